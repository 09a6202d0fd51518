from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from pde_problems import INPUTS, left, membrane, unit_mesh

import mlls_fem as ml
from mlls_fem import fem


def test_multiple_eigenvalues_are_all_found_and_converge_at_fourth_order():
    model, exact = membrane({"boundary": 0}, 6), np.pi**2 * np.array([2, 5, 5, 8, 10, 10])
    errors = np.array([model.evaluate(level, [1, 0])[0] / exact - 1 for level in range(3)])
    assert -np.diff(np.log2(errors), axis=0) == pytest.approx(4, abs=0.3)
    assert model.evaluate(2, [1e-15, 0])[0] == pytest.approx(1e-15 * exact, 2e-4, 0)


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("potential", [0, -50])
def test_zero_and_negative_eigenvalues(level, potential):
    values = membrane(None, 4).evaluate(level, [1, potential])[0] - potential
    assert values == pytest.approx(np.pi**2 * np.array([0, 1, 1, 2]), 1e-3 / 12**level, 1e-8)


def test_the_solution_can_enter_the_forms():
    def hanging_chain(s):
        """Its tension is the solution, 1 - x, and its frequencies are half the zeros of J_0."""
        w = ufl.TrialFunction(s.space)
        stiffness = s.u.dx(0) * w.dx(0) * s.v.dx(0) * s.dx
        return fem.Problem(
            s.u.dx(0) * s.v.dx(0) * s.dx == s.y["k"] * s.v * s.dx,
            dirichlet={left: 0},
            outputs=fem.Eigenvalue(stiffness, w * s.v * s.dx),
        )

    model = fem.PDEModel(unit_mesh("interval"), hanging_chain, INPUTS, order=2)
    expected = np.array([1, 2]) * (2.404825557695773 / 2) ** 2
    assert model.evaluate(5, [[1, 0], [2, 0]]) == pytest.approx(expected, rel=1e-8)


def test_a_mass_of_either_sign_gives_the_lowest_positive_eigenvalue():
    def problem(s):
        mass = ufl.conditional(s.x[0] < 0.5, 1, -1) * s.u * s.v * s.dx
        output = fem.Eigenvalue(s.u.dx(0) * s.v.dx(0) * s.dx, mass)
        return fem.Problem(None, dirichlet={"boundary": 0}, outputs=output)

    # The first root of tan(z) + tanh(z), for z = sqrt(lam) / 2.
    model = fem.PDEModel(unit_mesh("interval"), problem, INPUTS, order=2)
    assert model.evaluate(5, [1, 0]) == pytest.approx((2 * 2.365020372431352) ** 2, rel=1e-7)


def test_mistakes():
    def solve(stiffness, index=0):
        def problem(s):
            return fem.Problem(None, outputs=fem.Eigenvalue(stiffness(s), s.u * s.v * s.dx, index))

        return fem.PDEModel(unit_mesh("interval"), problem, INPUTS, order=2).evaluate(0, [1, 0])

    with pytest.raises(ml.SolveError, match="must be symmetric"):
        solve(lambda s: s.u.dx(0) * s.v * s.dx)
    with pytest.raises(ml.SolveError, match="only 9 free unknowns"):
        solve(lambda s: s.u * s.v * s.dx, 9)
    for wrong in (lambda s: s.u**2 * s.v * s.dx, lambda s: (s.u - 1) * s.v * s.dx, lambda s: s.u):
        with pytest.raises(ValueError, match="each linear in"):
            solve(wrong)
