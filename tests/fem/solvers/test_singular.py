"""Singular systems: caught under any options, or solved if the null space is given."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from pde_problems import INPUTS, TAYLOR_HOOD, channel, left, poisson, right, unit_mesh
from ufl import grad, inner

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.solvers import methods

OPTIONS = [
    {"pc_type": "lu"},
    {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1},
    {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_shift_type": "nonzero"},
    {"ksp_type": "cg", "pc_type": "jacobi"},
    {"ksp_type": "minres", "pc_type": "none"},
    {"ksp_type": "gmres", "pc_type": "gamg", "ksp_max_it": 200},
    {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_rtol": 1e-4},
]


def insulated(s, **options):
    """-k u'' + c u' = x - 1/2 + g, with no flux through either end."""
    k, g, c = s.y
    residual = k * inner(grad(s.u), grad(s.v)) + (c * s.u.dx(0) - s.x[0] + 0.5 - g) * s.v
    outputs = {"mean": s.u * s.dx, "end": s.u * s.ds(right)}
    return fem.Problem(residual * s.dx, outputs=outputs, **options)


def insulated_model(petsc_options=None, **options):
    return fem.PDEModel(
        unit_mesh(),
        lambda s: insulated(s, **options),
        [ml.Uniform()] * 3,
        petsc_options=petsc_options,
    )


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_singular_system_is_caught_under_any_options(options):
    model = insulated_model(options)
    for imbalance in (0, 1):
        with pytest.raises(ml.SolveError, match="singular"):
            model.evaluate(2, [1.37, imbalance, 0])
    held, default = (insulated_model(chosen, dirichlet={left: 0}) for chosen in (options, None))
    assert held.evaluate(2, [1, 1, 0]) == pytest.approx(default.evaluate(2, [1, 1, 0]), rel=1e-3)


@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "gamg"}], ids=str)
def test_a_pure_neumann_problem_has_mean_zero(options):
    model = insulated_model(options, null_space=[1])
    values = model.evaluate(3, [[1, 0, 0], [1e-12, 0, 0]]) * [[1], [1e-12]]
    assert values == pytest.approx(np.array([[0, 1 / 24]] * 2), abs=1e-4)
    assert abs(values[:, 0]).max() < 1e-12


def test_with_convection_the_balance_is_not_that_of_the_mean():
    # With c = k = 1 the load must be orthogonal to exp(-x).
    g = 0.5 - (np.e - 2) / (np.e - 1)
    slope = np.polynomial.Polynomial([0.5 + g, 1])  # u' = slope(x) - slope(0) exp(x)
    end = (np.polynomial.Polynomial([0, 1]) * slope).integ()(1) - slope(0)
    model = insulated_model(null_space=[1])
    assert model.evaluate(3, [1, g, 1])[0] == pytest.approx([0, end], abs=1e-4)
    with pytest.raises(ml.SolveError, match="out of balance"):
        model.evaluate(3, [1, 0, 1])


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("100.0% out of balance", {"null_space": [1]}),
        ("no null vector", {"null_space": [lambda x: x[0]]}),
        ("not independent", {"null_space": [1, 2]}),
        ("Dirichlet data rule it out", {"null_space": [1], "dirichlet": {left: 0}}),
    ],
)
def test_a_null_space_that_does_not_fit(message, options):
    with pytest.raises(ml.SolveError, match=message):
        insulated_model(**options).evaluate(1, [1, 1, 0])


def test_a_free_body():
    def pulled(s, count):
        stress = 2 * s.y["k"] * ufl.sym(grad(s.u))
        modes = [(1, 0), (0, 1), (-s.x[1], s.x[0])][:count]
        residual = inner(stress, grad(s.v)) * s.dx - s.n[0] * s.v[0] * s.ds
        outputs = {axis: fem.PointValue(s.u[i], (1, 1)) for i, axis in enumerate("xy")}
        return fem.Problem(residual, null_space=modes, outputs=outputs)

    model = fem.PDEModel(unit_mesh(), lambda s: pulled(s, 3), INPUTS, element=(2,))
    assert model.evaluate(1, [2, 0])[0] == pytest.approx([1 / 8, 0])
    with pytest.raises(ml.SolveError, match="singular"):
        fem.PDEModel(unit_mesh(), lambda s: pulled(s, 2), INPUTS, element=(2,)).evaluate(1, [2, 0])


@pytest.mark.parametrize("has_mumps", [True, False])
def test_an_enclosed_flow(monkeypatch, has_mumps):
    if not has_mumps:
        monkeypatch.setattr(methods, "_PIVOTING_PACKAGES", {})

    def solve(**options):
        model = fem.PDEModel(
            unit_mesh(), lambda s: channel(s, **options), INPUTS, element=TAYLOR_HOOD
        )
        return model.evaluate(1, [[1.5, 0.5], [1e13, 1], [1e-6, 1]])

    assert solve(pressure=None, null_space=[(None, 1)]) == pytest.approx([0.75, 1e13, 1e-6])
    assert solve(pressure=0) == pytest.approx([1.5, 2e13, 2e-6])
    with pytest.raises(ml.SolveError, match="singular"):
        solve(pressure=None)


def test_a_null_space_is_a_list():
    with pytest.raises(TypeError, match="must be a list"):
        fem.PDEModel(unit_mesh(), lambda s: poisson(s, null_space=(None, 1)), INPUTS)
