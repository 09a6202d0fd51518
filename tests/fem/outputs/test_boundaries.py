"""Maxima on a boundary, and the normal in them and in Dirichlet data."""

from mpi4py import MPI  # noqa: F401

import pytest
from pde_problems import INPUTS, MESHES, mixed_darcy, poisson, right, unit_mesh
from ufl import dot, grad, inner

from mlls_fem import fem


def test_a_maximum_on_the_boundary_ignores_the_cells_beside_it():
    def bowl(s):
        exact = 1 - (s.x[0] - 0.31) ** 2 - (s.x[1] - 0.57) ** 2
        outputs = {
            "right": fem.Maximum(s.u, s.ds(right)),
            "anywhere": fem.Maximum(s.u, "boundary"),
            "steepest": fem.Maximum(-dot(grad(s.u), s.n), s.ds),
        }
        residual = (inner(grad(s.u), grad(s.v)) - 4 * s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": exact}, outputs=outputs)

    values = fem.PDEModel(unit_mesh(), bowl, INPUTS, order=2).evaluate(0, [1, 0])[0]
    assert values == pytest.approx([1 - 0.69**2, 1 - 0.31**2, 1.38], abs=2e-5)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_normal_flux_for_raviart_thomas_elements(cell):
    model = mixed_darcy(unit_mesh(cell, 2))
    assert model.evaluate(1, [2, 0.5])[0] == pytest.approx([-0.5, 0.125])


def test_a_lagrange_node_takes_the_mean_of_its_facets_normals():
    def problem(s):
        return poisson(s, dirichlet={"boundary": s.n[0]}, outputs=s.u * s.ds(right))

    # 1 along the side, and 1/2 at its ends.
    assert fem.PDEModel(unit_mesh(), problem, INPUTS).evaluate(0, [1, 0]) == pytest.approx(7 / 8)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("only on the outer boundary", lambda s: {"dirichlet": {"joint": s.n[0]}}),
        ("only on the outer boundary", lambda s: {"initial_guess": s.n[0]}),
        ("needs a boundary", lambda s: {"outputs": fem.Maximum(s.n[0])}),
        ("a measure such as s.ds", lambda s: {"outputs": fem.Maximum(s.u, s.dS)}),
    ],
)
def test_the_normal_away_from_the_boundary(message, options):
    with pytest.raises(ValueError, match=message):
        fem.PDEModel(MESHES / "plate-4.1-text.msh", lambda s: poisson(s, **options(s)), INPUTS)
