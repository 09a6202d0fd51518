from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from pde_problems import INPUTS, left, poisson, right, unit_mesh
from ufl import div, grad, inner

from mlls_fem import fem


def bottom(x):
    return np.isclose(x[1], 0)


def top(x):
    return np.isclose(x[1], 1)


def plate(s):
    """u = exp(x + y / 2). The left side meets Dirichlet data below and Robin data above."""
    exact, a = ufl.exp(s.x[0] + s.x[1] / 2), s.y["k"]
    residual = (s.field(lambda x, y: y[0]) * inner(grad(s.u), grad(s.v))) * s.dx
    residual += div(a * grad(exact)) * s.v * s.dx
    residual += (s.u - exact - a * inner(grad(exact), s.n)) * s.v * s.ds((top, right))
    outputs = {
        "left": fem.Reaction(left),
        "top": fem.Reaction(top),
        "all": fem.Reaction("boundary"),
    }
    return fem.Problem(residual, dirichlet={(left, bottom): exact}, outputs=outputs)


@pytest.mark.parametrize("fast", [True, False])
def test_fluxes_converge_at_second_order_whatever_their_neighbours(fast):
    model = fem.PDEModel(unit_mesh(), plate, INPUTS, fast=fast, quadrature_degree=4)
    along_x, along_y = np.e - 1, 2 * (np.e**0.5 - 1)
    exact = np.outer([1.5, 2], [-along_y, np.e**0.5 * along_x / 2, 1.25 * along_x * along_y])
    coarse, fine = (model.evaluate(level, [[1.5, 0], [2, 0]]) - exact for level in (3, 4))
    assert (np.log2(coarse[:, :2] / fine[:, :2]) > 1.75).all()
    assert abs(fine[:, :2]).max() < 2e-3
    assert abs(fine[:, 2]).max() < 1e-8  # The whole flux balances the source on any mesh.


def test_forces_on_rollers_that_meet_at_a_corner():
    def pressed(s):
        stress = 2 * s.y["k"] * ufl.sym(grad(s.u)) + div(s.u) * ufl.Identity(2)
        force = s.probe(fem.Reaction(right, (1, 0)))
        return fem.Problem(
            inner(stress, grad(s.v)) * s.dx,
            dirichlet={left: (0, None), right: (s.y["g"], None), (bottom, top): (None, 0)},
            outputs={"twice": lambda: 2 * force(), "floor": fem.Reaction(bottom, (1, 1))},
        )

    model = fem.PDEModel(unit_mesh(), pressed, INPUTS, element=(2,))
    assert model.evaluate(0, [1.5, 0.1])[0] == pytest.approx([0.8, -0.1])


def test_the_heat_that_enters_in_time_is_the_heat_that_is_stored():
    def warming(s):
        previous, entered = dolfinx.fem.Function(s.space), []
        residual = ((s.u - previous) / 0.01 * s.v + s.y["k"] * inner(grad(s.u), grad(s.v))) * s.dx
        step, inflow = s.solver(residual, dirichlet={left: 1}), s.probe(fem.Reaction(left))

        def solve(y):
            entered.clear()
            for _ in range(5):
                previous.x.array[:] = s.u.x.array
                step()
                entered.append(0.01 * inflow())

        return fem.Problem(solve, outputs={"in": lambda: sum(entered), "stored": s.u * s.dx})

    entered, stored = fem.PDEModel(unit_mesh("interval"), warming, INPUTS).evaluate(2, [1, 0])[0]
    assert entered == pytest.approx(stored, rel=1e-12)
    assert stored == pytest.approx(2 * np.sqrt(0.05 / np.pi), rel=0.03)


def test_mistakes():
    with pytest.raises(ValueError, match="needs a weak form"):
        fem.PDEModel(unit_mesh(), lambda s: fem.Problem(print, outputs=fem.Reaction(left)), INPUTS)

    def two_solvers(s):
        for _ in range(2):
            s.solver(poisson(s).equation)
        return fem.Problem(print, outputs=fem.Reaction(left))

    with pytest.raises(ValueError, match="several solvers"):
        fem.PDEModel(unit_mesh(), two_solvers, INPUTS)

    def no_direction(s):
        return fem.Problem(inner(s.u, s.v) * s.dx, outputs=fem.Reaction(left))

    with pytest.raises(ValueError, match="needs a direction"):
        fem.PDEModel(unit_mesh(), no_direction, INPUTS, element=(2,))
