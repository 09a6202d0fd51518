"""The fast path against the general one, which is plain DOLFINx and PETSc."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.fast import system
from mlls_fem.fem.fast.direct import DirectSolver

INPUTS = [ml.Uniform(-1, 1)] * 3
POINTS = np.random.default_rng(0).uniform(-1, 1, (11, 3))
ONLY_FAST = ["Solver: the fast linear path."]
# By order, the first level that is too large for the direct solver.
MULTIGRID_LEVELS = {
    "interval": (None, None, None),
    "triangle": (5, 4, 4),
    "quadrilateral": (5, 4, 4),
    "tetrahedron": (3, 2, 1),
    "hexahedron": (3, 2, 1),
}


@pytest.fixture(autouse=True)
def multigrid_on_smaller_meshes(monkeypatch):
    monkeypatch.setitem(system._BEAT_MULTIGRID, 2, 2500)


def box(cell, n=2):
    """A unit box whose cells are neither alike nor, for quadrilaterals, parallelograms."""
    kind = dolfinx.mesh.to_type(cell)
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, n)
    elif cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x += 0.07 * np.sin(np.pi * x).prod(axis=1, keepdims=True)
    return mesh


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def stiffness(s):
    return ufl.inner(ufl.grad(s.u), ufl.grad(s.v))


def both_paths(mesh, problem, **options):
    return [fem.PDEModel(mesh, problem, INPUTS, fast=fast, **options) for fast in (True, False)]


def method(model, level):
    return next(iter(model._path(level, None)._solver.attempts))


def assert_agree(models, level, points=POINTS[:3]):
    fast, general = (model.evaluate(level, points) for model in models)
    assert models[0].result_notes() == ONLY_FAST
    np.testing.assert_allclose(fast, general, rtol=1e-9, atol=0)


def all_conditions(s):
    """Dirichlet, Robin and Neumann data, a coefficient and a source that all depend on y."""
    x, y = s.x[0], s.y
    residual = (ufl.exp(y[0] * x) * stiffness(s) - (2 + y[1] * x) * s.v) * s.dx
    residual += (2 + y[2]) * s.u * s.v * s.ds(right) - ufl.cos(y[1] + x) * s.v * s.ds
    outputs = {"mean": s.u * s.dx, "max": fem.Maximum(s.u)}
    dirichlet = {left: lambda x, y: 1 + y[2] * x[-1] / 2}
    return fem.Problem(residual, dirichlet=dirichlet, outputs=outputs)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("cell", MULTIGRID_LEVELS)
def test_paths_agree_across_cells_orders_and_conditions(cell, order):
    models = both_paths(box(cell), all_conditions, order=order, quadrature_degree=2 * order)
    assert_agree(models, 0, POINTS)
    assert isinstance(method(models[0], 0).method, DirectSolver)
    if level := MULTIGRID_LEVELS[cell][order - 1]:
        assert_agree(models, level, POINTS[:1])
        assert method(models[0], level).method.iterations <= 50


@pytest.mark.parametrize("level", [1, 5])
def test_a_value_depends_on_neither_its_batch_nor_earlier_solves(level):
    model = fem.PDEModel(box("triangle"), all_conditions, INPUTS, quadrature_degree=2)
    together = model.evaluate(level, POINTS)
    singly = [model.evaluate(level, point)[0] for point in POINTS[::-1]]
    np.testing.assert_array_equal(together, singly[::-1])


def test_meshes_that_are_not_nested_get_algebraic_multigrid():
    models = both_paths(
        lambda level: box("triangle", 5 + 90 * level), all_conditions, quadrature_degree=2
    )
    assert_agree(models, 1, POINTS[:1])
    assert method(models[0], 1).method.iterations <= 30


def test_elasticity_in_si_units_with_a_sliding_boundary():
    def problem(s):
        shear, bulk = 8e10 * (2 + s.y[0]), 1e11 * (2 + s.y[1] * s.x[0])
        strain = ufl.sym(ufl.grad(s.u))
        stress = 2 * shear * strain + bulk * ufl.div(s.u) * ufl.Identity(2)
        residual = (ufl.inner(stress, ufl.grad(s.v)) + 1e4 * (2 + s.y[2]) * s.v[1]) * s.dx
        dirichlet = {left: 0.0, right: (1e-8, None)}
        return fem.Problem(residual, dirichlet=dirichlet, outputs=s.u[1] * s.dx)

    models = both_paths(box("triangle"), problem, element=(2,))
    assert_agree(models, 1)
    assert_agree(models, 5, POINTS[:1])


def test_fields_materials_and_a_tensor_coefficient():
    def problem(s):
        field = s.field(lambda x, y: 2 + np.sin(3 * y[0] * x[1]))
        weight = dolfinx.fem.Function(dolfinx.fem.functionspace(s.mesh, ("P", 1)))
        weight.interpolate(lambda x: 1 + x[1])
        tensor = ufl.as_matrix([[field, s.y[1] / 2], [s.y[1] / 2, weight]])
        residual = (
            ufl.dot(tensor * ufl.grad(s.u), ufl.grad(s.v)) - s.field(lambda x: x[0]) * s.v
        ) * s.dx
        residual += 0.3 * s.y[2] * stiffness(s) * s.dx(lambda x: x[0] < 0.6)
        residual += field * weight * s.u * s.v * s.ds
        return fem.Problem(residual, outputs=s.u * s.dx)

    assert_agree(both_paths(box("triangle"), problem), 2, POINTS)


def test_each_operation_on_the_inputs_means_what_it_does_in_ufl():
    def problem(s):
        x, y = s.x, s.y
        t = ufl.variable(0.5 + y[0] * x[0] / 3)
        terms = [f(t) for f in (ufl.sqrt, ufl.exp, ufl.ln, ufl.erf, ufl.cos, ufl.sin, ufl.tan)]
        terms += [f(t) for f in (ufl.cosh, ufl.sinh, ufl.tanh, ufl.acos, ufl.asin, ufl.atan)]
        terms += [abs(t - 0.5), t**1.5, 1 / t, ufl.atan2(t, y[1]), ufl.diff(t**3, t)]
        terms += [ufl.min_value(t, y[1]), ufl.max_value(t, y[1]), (x[0] + y[1]) / (2 + y[2])]
        switches = [getattr(ufl, name)(t, y[1]) for name in ("lt", "le", "gt", "ge", "eq", "ne")]
        switches += [ufl.And(t < 0.5, y[1] < 0), ufl.Or(t < 0.5, y[1] < 0), ufl.Not(t < 0.5)]
        terms += [ufl.conditional(switch, 1, x[0]) for switch in switches]
        terms += [ufl.conditional(x[0] < 0.4, y[1], y[2] * x[0])]
        source = sum(term / k for k, term in enumerate(terms, start=1))
        residual = (stiffness(s) + (s.u - source) * s.v) * s.dx
        return fem.Problem(residual, outputs=s.u * s.dx)

    assert_agree(both_paths(box("interval"), problem, quadrature_degree=3), 2, POINTS)


def test_kernels_in_lanes_know_the_geometry_switches_and_special_functions():
    def problem(s):
        size = ufl.Circumradius(s.mesh) + ufl.CellVolume(s.mesh) + ufl.CellDiameter(s.mesh)
        switch = ufl.Or(ufl.Not(s.u < 0.1), ufl.And(s.x[0] < 0.3, s.y[0] > 0))
        source = ufl.bessel_J(1, s.y[1] + s.x[0]) + ufl.conditional(switch, 0, (s.u - 0.1) / 9)
        source += ufl.max_value(s.u, 0) ** 2 + ufl.atan2(s.x[1], 2 + s.y[2])
        residual = (stiffness(s) + (s.u - size + source / 9) * s.v) * s.dx
        residual += ufl.FacetArea(s.mesh) * (s.u - s.n[0]) * s.v * s.ds
        return fem.Problem(residual, outputs=s.u * s.dx)

    fast, general = both_paths(box("triangle"), problem, quadrature_degree=2)
    np.testing.assert_allclose(fast.evaluate(1, POINTS), general.evaluate(1, POINTS), rtol=1e-9)
    assert fast.result_notes() == ["Solver: the fast nonlinear path."]


def test_a_load_that_the_loops_cannot_read_takes_the_general_path():
    def problem(s):
        flux = dolfinx.fem.Function(dolfinx.fem.functionspace(s.mesh, ("RT", 1)))
        flux.interpolate(lambda x: x[:2])
        residual = (stiffness(s) + (s.u - s.y[0] * ufl.div(flux)) * s.v) * s.dx
        return fem.Problem(residual, outputs=s.u * s.dx)

    model = fem.PDEModel(box("triangle"), problem, INPUTS)
    assert model.evaluate(0, [0.5, 0, 0]) == pytest.approx(1)
    assert "general path" in model.result_notes()[0]


@pytest.fixture(scope="module")
def helmholtz():
    """-div((1 + y0 x0) grad u) + y1 u = x0, with terms that are symmetric only if y2 = 0."""

    def problem(s):
        x, y = s.x[0], s.y
        residual = (1 + y[0] * x) * stiffness(s) + (y[1] * s.u - x) * s.v
        residual += ufl.sin(y[2] * x) * s.u.dx(0) * s.v + ufl.tan(y[2] * x) * s.u * s.v.dx(0)
        return fem.Problem(residual * s.dx, outputs=s.u * s.dx)

    return both_paths(box("triangle"), problem, order=2, quadrature_degree=6)


@pytest.mark.parametrize("level", [1, 5])
@pytest.mark.parametrize(
    "awkward", [[0.5, -15, 0], [0.5, 1, 0.9]], ids=["indefinite", "unsymmetric"]
)
def test_the_next_method_takes_over_single_samples(helmholtz, level, awkward):
    points = np.array([[0.5, 1, 0], awkward, [-0.9, 2, 0]])
    fast, general = (model.evaluate(level, points) for model in helmholtz)
    np.testing.assert_allclose(fast, general, rtol=1e-9)
    assert helmholtz[0].result_notes() == ONLY_FAST
    first = method(helmholtz[0], level)
    assert [np.isnan(first.solve(point[None])).any() for point in points] == [False, True, False]


@pytest.mark.parametrize("level", [1, 5])
@pytest.mark.parametrize(
    ("bad", "cause"), [([-1.1, 1e3, 0], "not positive"), ([0.5, 0, 0], "singular")]
)
def test_a_bad_sample_is_named_with_its_cause(helmholtz, level, bad, cause):
    with pytest.raises(ml.SolveError, match=cause) as failure:
        helmholtz[0].evaluate(level, [[0.5, 1, 0], bad, [0.5, 1, 0]])
    assert (failure.value.level, failure.value.point.tolist()) == (level, bad)


@pytest.mark.parametrize(
    ("term", "element", "reason"),
    [
        (lambda s: ufl.jump(s.u) * ufl.jump(s.v) * s.dS, None, "interior facet"),
        (lambda s: 0, basix.ufl.element("RT", "triangle", 1), "orientation"),
    ],
)
def test_the_notes_say_why_the_path_does_not_apply(term, element, reason):
    def problem(s):
        residual = (stiffness(s) + s.y[0] * ufl.inner(s.u, s.v)) * s.dx + term(s)
        return fem.Problem(residual, outputs=ufl.inner(s.u, s.u) * s.dx)

    (note,) = fem.PDEModel(box("triangle"), problem, INPUTS, element=element).result_notes()
    assert "general path" in note
    assert reason in note
