"""Newton's method: hard starts, unlike units, and each of the attempts after a failure."""

from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from pde_problems import INPUTS, bratu, left, p_laplace, right, unit_mesh
from ufl import grad, inner

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.solvers.convergence import Convergence
from mlls_fem.fem.solvers.nonlinear import NonlinearSolver

LINE = unit_mesh("interval", 8)


@pytest.fixture(autouse=True, params=[True, False], ids=["fast", "general"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(fem, "PDEModel", partial(fem.PDEModel, fast=request.param))


def inputs(count):
    return [ml.Uniform()] * count


def stiffening(s):
    """-((1 + c w^2) w')' = 0 for w = u - offset, from 0 to top, with the equation scaled."""
    c, top, offset, scale = s.y
    w = s.u - offset
    return fem.Problem(
        scale * (1 + c * w**2) * s.u.dx(0) * s.v.dx(0) * s.dx,
        dirichlet={left: offset, right: offset + top},
        initial_guess=offset,
        outputs=w * s.dx,
    )


def stiffening_mean(c, top):
    return (top**2 / 2 + c * top**4 / 4) / (top + c * top**3 / 3)


def test_a_start_that_ignores_the_dirichlet_data():
    points = [[c, top, 0, 1] for c in (1, 8.245, 1000) for top in (1.448, -2)]
    values = fem.PDEModel(LINE, stiffening, inputs(4)).evaluate(8, points)
    assert values == pytest.approx([stiffening_mean(c, top) for c, top, *_ in points], rel=2e-5)


def test_neither_an_offset_nor_a_unit_changes_the_value():
    model = fem.PDEModel(LINE, stiffening, inputs(4))
    expected = model.evaluate(6, [10, 1, 0, 1])[0]
    assert model.evaluate(6, [10e18, 1e-9, 0, 1e-20]) == pytest.approx(1e-9 * expected, 1e-10, 0)
    assert model.evaluate(6, [10, 1, 3e7, 1e15]) == pytest.approx(expected, rel=1e-5)


def test_fields_of_unlike_size():
    def problem(s):
        (big, small), (v, w) = ufl.split(s.u), ufl.split(s.v)
        form = big.dx(0) * v.dx(0) + (1 + s.y[0] * (small / 1e-3) ** 2) * small.dx(0) * w.dx(0)
        dirichlet = {left: (1e7, 0), lambda x: np.isclose(x[0], 3e-4): (1e7, 1e-3)}
        return fem.Problem(2e-13 * form * s.dx, dirichlet=dirichlet, outputs=small / 3e-7 * s.dx)

    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    for element in (mixed, (2,)):
        mesh = meshes.create_interval(MPI.COMM_SELF, 8, [0, 3e-4])
        model = fem.PDEModel(mesh, problem, inputs(1), element=element)
        assert model.evaluate(6, [10.0]) == pytest.approx(9 / 13, rel=1e-5)


@pytest.fixture(scope="module")
def beam():
    def end(x):
        return np.isclose(x[0], 20)

    def problem(s):
        f = ufl.variable(ufl.Identity(2) + grad(s.u))
        mu, lam, log_j = 1e4 / 2.6, 3e3 / 0.52, ufl.ln(ufl.det(f))
        energy = mu / 2 * (inner(f, f) - 2) - mu * log_j + lam / 2 * log_j**2
        residual = inner(ufl.diff(energy, f), grad(s.v)) * s.dx + s.y[0] * s.v[1] * s.ds(end)
        return fem.Problem(residual, dirichlet={left: (0, 0)}, outputs=s.u[1] * s.ds(end))

    mesh = meshes.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [20, 1]], [20, 1], meshes.CellType.quadrilateral
    )
    return fem.PDEModel(mesh, problem, inputs(1), element=(2,), order=2, quadrature_degree=4)


def test_a_beam_that_turns(beam):
    assert beam.evaluate(1, [1.5]) == pytest.approx(-4.1707, abs=1e-4)
    # The elastica at P L^2 / EI = 10 sinks by 0.8106 L (Mattiasson 1981).
    stiffness = 1e4 / 0.91 / 12
    assert beam.evaluate(1, [10 * stiffness / 400]) == pytest.approx(-0.8106 * 20, rel=0.01)


def test_loads_so_small_that_the_stress_is_mostly_rounding(beam):
    loads = np.array([1e-3, 1e-6, 1e-9])
    compliances = beam.evaluate(0, loads[:, None]) / loads
    assert compliances == pytest.approx(compliances[0], rel=1e-4)
    assert beam.evaluate(0, [0.0]) == pytest.approx(0, abs=1e-10)


def test_a_jacobian_that_is_singular_or_infinite_at_the_start():
    p = np.array([1.6, 3, 6])
    values = fem.PDEModel(LINE, p_laplace, INPUTS).evaluate(5, np.column_stack([p / 2, p]))
    assert values == pytest.approx(1 - 1 / p, rel=1e-3)


def test_a_jacobian_that_is_nearly_zero_at_the_start():
    def problem(s):
        flux = (1e-20 + s.u.dx(0) ** 2) ** 2 * s.u.dx(0)
        residual = (flux * s.v.dx(0) - s.v) * s.dx
        return fem.Problem(residual, dirichlet={left: 0}, outputs=fem.PointValue(s.u, 1))

    assert fem.PDEModel(LINE, problem, INPUTS).evaluate(5, [1, 0]) == pytest.approx(5 / 6, rel=1e-3)


def test_a_root_with_a_negative_coefficient_is_refused():
    def problem(s):
        residual = (1 + s.u) * s.u.dx(0) * s.v.dx(0) * s.dx
        return fem.Problem(residual, dirichlet={left: -2, right: -3}, outputs=s.u * s.dx)

    with pytest.raises(ml.SolveError, match="not positive"):
        fem.PDEModel(LINE, problem, INPUTS).evaluate(1, [1, 0])


def test_a_body_held_only_by_radiation():
    def problem(s):
        residual = (s.u.dx(0) * s.v.dx(0) - s.y[0] * s.v) * s.dx + 5.67e-8 * s.u**4 * s.v * s.ds
        return fem.Problem(residual, outputs=fem.PointValue(s.u, 0))

    value = fem.PDEModel(LINE, problem, inputs(1)).evaluate(2, [1e3])
    assert value == pytest.approx((500 / 5.67e-8) ** 0.25, rel=1e-10)


def test_a_small_step_out_of_a_stiff_contact_is_not_convergence():
    def problem(s):
        contact = s.y[0] * ufl.max_value(s.u - 1, 0) * s.v * s.ds(right)
        residual = s.u.dx(0) * s.v.dx(0) * s.dx + contact - s.y[1] * s.v * s.ds(right)
        start = (1 + 1e-14) * s.x[0]
        outputs = fem.PointValue(s.u, 1)
        return fem.Problem(residual, dirichlet={left: 0}, initial_guess=start, outputs=outputs)

    points = [[penalty, load] for penalty in (1e8, 1e12) for load in (0.5, 2)]
    values = fem.PDEModel(LINE, problem, inputs(2)).evaluate(2, points)
    assert values == pytest.approx([0.5, 1, 0.5, 1], rel=1e-7)


def test_a_switch_with_no_solution_is_an_error():
    def chatter(s):
        residual = (s.u.dx(0) * s.v.dx(0) - ufl.conditional(s.u < 0.05, 1, -1) * s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    with pytest.raises(ml.SolveError, match="Newton's method failed"):
        fem.PDEModel(unit_mesh("interval", 2), chatter, INPUTS).evaluate(0, [1, 0])


def test_either_side_of_a_fold():
    model = fem.PDEModel(unit_mesh("interval"), bratu, INPUTS, order=2)
    fold = 3.513830719
    assert model.evaluate(6, [fold - 1e-6, 0]) == pytest.approx(1.18684, abs=2e-3)
    with pytest.raises(ml.SolveError, match="Newton's method failed"):
        model.evaluate(6, [fold + 1e-6, 0])


@pytest.mark.parametrize("attempt", [1, 2, 3], ids=["full steps", "coarser level", "continuation"])
def test_each_later_attempt_finds_the_solution_alone(beam, monkeypatch, attempt):
    expected, attempts = beam.evaluate(1, [1.5]), NonlinearSolver._attempts
    coarsest = beam.unknowns(0)

    def fail():
        raise Failure("on purpose")

    def only_one(self, start, goal):
        every = list(attempts(self, start, goal))
        return every if len(start) == coarsest else [fail, every[attempt]]

    monkeypatch.setattr(NonlinearSolver, "_attempts", only_one)
    assert beam.evaluate(1, [1.5]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"snes_rtol": 0.5},
        {"snes_max_it": 1},
        {"snes_type": "newtontr"},
        {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-4},
    ],
    ids=str,
)
def test_no_options_make_it_return_an_unconverged_value(options):
    expected = fem.PDEModel(LINE, stiffening, inputs(4)).evaluate(2, [8, 1.4, 0, 1])
    model = fem.PDEModel(LINE, stiffening, inputs(4), petsc_options=options)
    assert model.evaluate(2, [8, 1.4, 0, 1]) == pytest.approx(expected, rel=1e-9)


def test_the_criterion_takes_batches_and_never_passes_nan():
    test = Convergence(np.array([0, 1, 0, 1]), 2)
    u = np.array([[1e7, 0, 1e7, 1e-3]] * 3)
    steps = np.array([[1e-9, 0, 0, 1e-14], [0, 0, 0, 1e-9], [0, np.nan, 0, 0]])
    assert (test.step_error(steps, test.tolerances(u)) <= 1).tolist() == [True, False, False]
