"""The fast path under high contrast and large offsets, and what a level's set-up costs."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from ufl import conditional, dot, grad, lt

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.fast import assembly, symbols, system
from mlls_fem.fem.fast.separation import scalar_form

SAND, SHALE, LEVEL = 1e-13, 1e-20, 4


@pytest.fixture(autouse=True)
def multigrid_on_smaller_meshes(monkeypatch):
    monkeypatch.setitem(system._BEAT_MULTIGRID, 2, 2500)


def at_x(place):
    return lambda x: np.isclose(x[0], place)


def square(side=1):
    return dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [side, side]], [4, 4])


def cap_rock(s, blended=False, drift=False):
    """The flux through sand with a layer of shale. The inputs are its permeability, its width,
    and the pressure at the outlet, which is 1 bar below that at the inlet."""
    shale, width, _ = s.y
    inside = conditional(lt(abs(s.x[0] - 50 - width / 2), width / 2), 1.0, 0.0)
    k = conditional(inside > 0.5, shale, SAND)
    if blended:
        k = SAND + (shale - SAND) * conditional(lt(abs(s.x[0] - 62.5), 12.5), 1.0, 0.0)
    residual = k * dot(grad(s.u), grad(s.v))
    if drift:  # Across the flow, where the pressure does not change.
        residual += k * s.u.dx(1) * s.v / 100
    return fem.Problem(
        residual * s.dx,
        dirichlet={at_x(0): lambda x, y: y[2] + 1e5, at_x(100): lambda x, y: y[2]},
        outputs=-SAND * s.u.dx(0) * s.ds(at_x(100)),
    )


@pytest.mark.parametrize("variant", [{}, {"blended": True}, {"drift": True}], ids=str)
def test_the_flux_through_cap_rock_is_as_accurate_as_rounding_allows(variant):
    inputs = [ml.Uniform(1e-20, 1e-19), ml.Uniform(1, 25), ml.Uniform(0, 3e7)]
    model = fem.PDEModel(square(100), lambda s: cap_rock(s, **variant), inputs)
    # A layer one cell thick leaves no trace of the contrast on the matrix's diagonal.
    for width in (25,) if "blended" in variant else (25, 100 / 64):
        exact = 1e7 / ((100 - width) / SAND + width / SHALE)
        flux = model.evaluate(LEVEL, [[SHALE, width, 3e7], [SHALE, width, 0]]) / exact
        assert flux[0] == pytest.approx(1, abs=3e-4)
        assert flux[1] == pytest.approx(1, abs=1e-8)
    assert model.result_notes() == ["Solver: the fast linear path."]


def pulled_back(s):
    """Poisson's equation on the rectangle (1 + y0) x (1 + y1), with its inside bent by y2."""
    bend = s.y[2] * s.x[0] * (1 - s.x[0]) * s.x[1] * (1 - s.x[1])
    f = grad(ufl.as_vector([(1 + s.y[0]) * (s.x[0] + bend), (1 + s.y[1]) * (s.x[1] - bend)]))
    gradients = [ufl.inv(f).T * grad(w) for w in (s.u, s.v)]
    residual = (dot(*gradients) - s.v) * ufl.det(f) * s.dx
    return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=s.u * ufl.det(f) * s.dx)


def test_symbolic_work_is_done_once_for_all_levels(monkeypatch):
    expanded = []
    monkeypatch.setattr(symbols, "scalar_form", lambda e: expanded.append(e) or scalar_form(e))
    model = fem.PDEModel(square(), pulled_back, [ml.Uniform(0, 1)] * 3, quadrature_degree=2)
    model.evaluate(0, [1, 1, 0.5])
    assert expanded
    expanded.clear()
    assert model.evaluate(4, [1, 1, 0.5]) == pytest.approx(16 * 0.03514425374, rel=1e-3)
    assert not expanded


def test_a_large_level_makes_tables_only_once_they_repay(monkeypatch):
    def problem(s):
        a = 2 + s.y[0] * s.x[0] + s.y[1] * s.x[1]
        residual = (a * dot(grad(s.u), grad(s.v)) - s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    monkeypatch.setattr(assembly, "_SMALL_TABLES", 0)
    model = fem.PDEModel(square(), problem, [ml.Uniform(-1, 1)] * 2)
    points = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    tables = next(iter(model._path(LEVEL, None)._solver.attempts))._assembly._tables
    by_kernels = model.evaluate(LEVEL, points[:4])
    assert 0 not in tables
    with pytest.raises(ml.SolveError, match="not positive"):
        model.evaluate(LEVEL, [-1.03, -1])
    np.testing.assert_allclose(model.evaluate(LEVEL, points)[:4], by_kernels, rtol=1e-12)
    assert 0 in tables
