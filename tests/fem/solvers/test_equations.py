from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from pde_problems import INPUTS, TAYLOR_HOOD, bratu, channel, left, poisson, right, unit_mesh
from scipy.optimize import brentq
from ufl import div, grad, inner

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.runtime.compilation import shared_cache

BOTH_PATHS = pytest.mark.parametrize("fast", [True, False], ids=["fast", "general"])


def manufactured(s):
    """Inputs in the coefficient, the source, and the Dirichlet and Robin data."""
    exact = ufl.exp(s.y["g"] * s.x[0]) * ufl.cos(sum(s.x))
    a = s.y["k"] + s.x[0]
    residual = (a * inner(grad(s.u), grad(s.v)) + div(a * grad(exact)) * s.v) * s.dx
    residual += (s.u - exact - a * inner(grad(exact), s.n)) * s.v * s.ds(right)
    error = s.u - exact
    return fem.Problem(
        residual,
        dirichlet={(left, lambda x: np.isclose(x[1] * (1 - x[1]), 0)): exact},
        outputs={"L2": error**2 * s.dx, "H1": inner(grad(error), grad(error)) * s.dx},
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_convergence_slopes(order):
    model = fem.PDEModel(unit_mesh(n=2), manufactured, INPUTS, order=order, quadrature_degree=8)
    coarse, fine = (np.sqrt(model.evaluate(level, [1.5, 0.8])[0]) for level in (2, 3))
    assert np.log2(coarse / fine) == pytest.approx([order + 1, order], abs=0.1)


@BOTH_PATHS
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_agrees_with_plain_dolfinx(cell, fast):
    def forms(mesh, u, v, k):
        x = ufl.SpatialCoordinate(mesh)
        return ufl.exp(k * x[0]) * inner(grad(u), grad(v)) * ufl.dx, ufl.sin(x[1]) * v * ufl.dx

    def problem(s):
        a, load = forms(s.mesh, ufl.TrialFunction(s.space), s.v, s.y["k"])
        return fem.Problem(a == load, dirichlet={left: 0}, outputs=s.u**2 * ufl.dx)

    mesh = unit_mesh(cell, 8)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    condition = dolfinx.fem.dirichletbc(
        0.0, dolfinx.fem.locate_dofs_geometrical(space, left), space
    )
    k = dolfinx.fem.Constant(mesh, 1.7)
    with shared_cache():
        u = LinearProblem(
            *forms(mesh, ufl.TrialFunction(space), ufl.TestFunction(space), k),
            bcs=[condition],
            petsc_options_prefix="plain_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        ).solve()
        expected = dolfinx.fem.assemble_scalar(dolfinx.fem.form(u**2 * ufl.dx))
    model = fem.PDEModel(unit_mesh(cell, 2), problem, INPUTS, fast=fast)
    assert model.evaluate(2, [1.7, 0]) == pytest.approx(expected, rel=1e-10)
    assert ("fast linear path" if fast else "general path (PETSc KSP)") in model.result_notes()[0]


@BOTH_PATHS
def test_numpy_fields_work_in_the_cells_on_the_boundary_and_at_points(fast):
    class Conductivity:
        tabulated = 0

        def at(self, x):
            self.tabulated += 1
            return lambda points: np.exp(points[:, :1] * x[0])

    conductivity = Conductivity()

    def problem(s):
        a, weight = s.field(conductivity), s.field(lambda x: 2 * x[0])
        return fem.Problem(
            a * inner(grad(s.u), grad(s.v)) * s.dx,
            dirichlet={left: 0, right: lambda x, y: y[1]},
            outputs={
                "outflow": a * inner(grad(s.u), s.n) * s.ds(right),
                "inner flow": fem.PointValue(a * s.u.dx(0), 0.3),
                "mean flow": weight * a * s.u.dx(0) * s.dx,
            },
        )

    model = fem.PDEModel(unit_mesh("interval", 64), problem, INPUTS, order=3, fast=fast)
    k, g = (points := model.inputs.sample(5)).T
    flow = g * k / (1 - np.exp(-k))
    assert model.evaluate(1, points) == pytest.approx(np.column_stack([flow] * 3), rel=1e-7)
    before = conductivity.tabulated
    model.evaluate(1, points)
    assert conductivity.tabulated == before


def test_a_maximum_between_the_nodes():
    def bowl(s):
        exact = 1 - (s.x[0] - 0.31) ** 2 - (s.x[1] - 0.57) ** 2
        residual = (inner(grad(s.u), grad(s.v)) - 4 * s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": exact}, outputs=fem.Maximum(s.u))

    model = fem.PDEModel(unit_mesh(), bowl, INPUTS, order=2)
    assert model.evaluate(0, [1, 0]) == pytest.approx(1, abs=5e-5)  # The nodes give 0.993.


def test_a_condition_inside_the_domain_holds_between_the_vertices():
    def split(s):
        return poisson(s, dirichlet={lambda x: np.isclose(x[0], 0.5): 0})

    model = fem.PDEModel(unit_mesh(), split, INPUTS, order=2)
    assert model.evaluate(0, [1, 0]) == pytest.approx(1 / 12)


def test_nonlinear_problem_and_initial_guess():
    def from_above(s):
        guess = 16 * s.x[0] * (1 - s.x[0])
        return fem.Problem(**vars(bratu(s)) | {"initial_guess": guess})

    for problem, bracket in ((bratu, (0, 4.8)), (from_above, (4.8, 20))):
        theta = brentq(lambda t: t - np.sqrt(2) * np.cosh(t / 4), *bracket)
        model = fem.PDEModel(unit_mesh("interval"), problem, INPUTS, order=2)
        assert model.evaluate(5, [1, 0]) == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-7)
    assert model.result_notes() == ["Solver: the fast nonlinear path."]


def test_newton_is_as_accurate_in_any_units():
    def seepage(s):
        residual = s.y["k"] * (1 + s.u) * s.u.dx(0) * s.v.dx(0) * s.dx
        dirichlet = {left: 0, right: s.y["g"]}
        return fem.Problem(residual, dirichlet=dirichlet, outputs=fem.PointValue(s.u, 0.5))

    model = fem.PDEModel(unit_mesh("interval"), seepage, INPUTS)
    values = model.evaluate(4, [[1e-18, 2], [1, 2], [1e12, 2], [1, 0]])
    assert values == pytest.approx([np.sqrt(5) - 1] * 3 + [0], rel=1e-10)


@BOTH_PATHS
def test_a_switch_on_the_position_is_linear(fast):
    def layers(s):
        flux = ufl.conditional(s.x[0] < 0.5, s.y["k"] * s.u.dx(0), s.u.dx(0))
        return fem.Problem(
            flux * s.v.dx(0) * s.dx, dirichlet={left: 0, right: 1}, outputs=flux * s.dx
        )

    model = fem.PDEModel(unit_mesh("interval"), layers, INPUTS, fast=fast)
    assert model.evaluate(1, [3, 0]) == pytest.approx(1.5)
    assert "nonlinear" not in model.result_notes()[0]


def test_a_switch_on_the_solution_is_nonlinear():
    def thermostat(s):
        source = ufl.conditional(s.u < 5, 1, 0)
        residual = (inner(grad(s.u), grad(s.v)) - source * s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=fem.Maximum(s.u))

    model = fem.PDEModel(unit_mesh("interval"), thermostat, INPUTS)
    assert model.evaluate(0, [1, 0]) == pytest.approx(1 / 8)


@pytest.mark.parametrize("level", [0, 1])
def test_elasticity_with_conditions_on_components(level):
    def tension(s):
        strain = ufl.sym(grad(s.u))
        stress = 2 * s.y["k"] * strain + ufl.tr(strain) * ufl.Identity(2)
        return fem.Problem(
            inner(stress, grad(s.v)) * s.dx == s.y["g"] * s.v[0] * s.ds(right),
            dirichlet={left: (0, None), lambda x: np.hypot(x[0], x[1]) < 1e-9: (None, 0)},
            outputs={axis: fem.PointValue(s.u[i], (1, 1)) for i, axis in enumerate("xy")},
        )

    model = fem.PDEModel(unit_mesh(), tension, INPUTS, element=(2,))
    expected = np.linalg.solve([[4, 1], [1, 4]], [0.5, 0])
    assert model.evaluate(level, [1.5, 0.5])[0] == pytest.approx(expected)
    assert model.unknowns(level) == 2 * (4 * 2**level + 1) ** 2


def test_stokes_flow_in_mixed_elements():
    model = fem.PDEModel(unit_mesh(), lambda s: channel(s, 0), INPUTS, element=TAYLOR_HOOD)
    assert model.evaluate(1, [[1.5, 0.5], [1e13, 1]]) == pytest.approx([1.5, 2e13])
    assert model.unknowns(1) == 2 * 17**2 + 9**2


def test_time_stepping_with_an_own_solve():
    def heat(s):
        previous, time = dolfinx.fem.Function(s.space), dolfinx.fem.Constant(s.mesh, 0.0)
        rate = (s.u - previous) / 0.01
        step = s.solver(
            ((rate - 1) * s.v + s.y["k"] * inner(grad(s.u), grad(s.v))) * s.dx,
            dirichlet={"boundary": time},
        )
        middle, history = s.probe(fem.PointValue(s.u - time, 0.5)), []

        def solve(y):
            history.clear()
            for time.value in 0.01 * np.arange(1, 6):
                previous.x.array[:] = s.u.x.array
                step()
                history.append(middle())

        start = ufl.sin(np.pi * s.x[0])
        return fem.Problem(solve, initial_guess=start, outputs=lambda: sum(history))

    model = fem.PDEModel(unit_mesh("interval"), heat, INPUTS, order=2, work=lambda level: 4**level)
    assert model.work(3) == 64
    expected = [sum((1 + 0.01 * k * np.pi**2) ** -n for n in range(1, 6)) for k in (1, 2, 1)]
    assert model.evaluate(4, [[1, 0], [2, 0], [1, 0]]) == pytest.approx(expected, rel=1e-7)


def test_definite_and_indefinite_samples_in_one_batch():
    def helmholtz(s):
        residual = (inner(grad(s.u), grad(s.v)) - s.y["k"] ** 2 * s.u * s.v) * s.dx
        return fem.Problem(residual, dirichlet={left: 0, right: 1}, outputs=s.u * s.dx)

    model, k = fem.PDEModel(unit_mesh("interval"), helmholtz, INPUTS, order=3), np.array([1, 4, 2])
    values = model.evaluate(4, np.column_stack([k, k]))
    assert values == pytest.approx(np.tan(k / 2) / k, rel=1e-8)


def test_algebraic_multigrid_on_a_large_solid_agrees_with_the_fast_path():
    fast, general = (
        fem.PDEModel(unit_mesh("tetrahedron", 3), poisson, INPUTS, fast=fast).evaluate(3, [1.3, 0])
        for fast in (True, False)
    )
    assert general == pytest.approx(fast, rel=1e-9)


@pytest.mark.filterwarnings("error")
def test_petsc_options_reach_petsc():
    def solve(**options):
        model = fem.PDEModel(unit_mesh(), poisson, INPUTS, petsc_options=options)
        return model.evaluate(2, [1, 0])

    assert solve(ksp_type="cg", pc_type="jacobi") == pytest.approx(solve(), rel=1e-9)
    with pytest.raises(ml.SolveError, match=r"DIVERGED_(MAX_IT|ITS) after 2 iterations"):
        solve(ksp_type="cg", pc_type="jacobi", ksp_max_it=2)
    with pytest.raises(ml.SolveError, match="preonly needs an exact pc_type"):
        solve(ksp_type="preonly", pc_type="jacobi")
    with pytest.warns(UserWarning, match="did not use the options ksp_tpye"):
        solve(ksp_tpye="cg")
