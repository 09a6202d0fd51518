"""Nothing is stale when nodes move and callables change, nor broken after a stop."""

import inspect
import sys

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx.fem.petsc import NonlinearProblem
from pde_problems import INPUTS, Clock, bratu, heated_wall, poisson, strip, unit_mesh
from ufl import grad, inner

import mlls_fem as ml
from mlls_fem import fem

LINE = unit_mesh("interval", 4)


@pytest.mark.parametrize("how", ["from a copy", "twice, in place", "geometry"])
def test_moved_nodes_reach_everything(how):
    model = fem.PDEModel(LINE, lambda s: strip(s, how), INPUTS, order=3)
    k = np.array([1, 1.8, 1.2, 1])
    exact = [k**4 / 24 + k**2 / 2, 0.1 * (k**2 - 0.36) + 0.6, 0.6 + 0 * k, k, 1 - k**2 / 3]
    assert model.evaluate(1, np.column_stack([k, k])) == pytest.approx(np.transpose(exact))
    with pytest.raises(ml.SolveError, match=r"nodes have moved, the point \(0.6,\) is outside"):
        model.evaluate(1, [0.5, 0])


def test_a_geometry_that_folds_the_mesh():
    def folded(s):
        return poisson(s, geometry=lambda x, y: [x[0] - y[1] * x[0] ** 2, x[1]])

    model = fem.PDEModel(unit_mesh(), folded, INPUTS)
    assert model.evaluate(0, [1, 0]) == fem.PDEModel(
        unit_mesh(), poisson, INPUTS, fast=False
    ).evaluate(0, [1, 0])
    with pytest.raises(ml.SolveError, match="inside out"):
        model.evaluate(0, [1, 0.8])


@pytest.mark.parametrize("through", ["a callable", "a field"])
def test_data_that_change_in_time(through):
    values = fem.PDEModel(LINE, lambda s: heated_wall(s, through), INPUTS).evaluate(
        1, [[1, 0], [2, 0]]
    )
    assert values == pytest.approx(np.array([[0.55, 7]] * 2))


def test_a_coefficient_that_changes_in_time_reaches_the_matrix():
    def problem(s):
        clock = Clock()
        equation = s.field(clock) * inner(grad(s.u), grad(s.v)) * s.dx == s.v * s.dx
        step = s.solver(equation, dirichlet={"boundary": 0})

        def solve(y):
            for clock.time in (1.0, 4.0):
                step()

        return fem.Problem(solve, outputs=fem.Maximum(s.u))

    assert fem.PDEModel(LINE, problem, INPUTS).evaluate(0, [1, 0]) == pytest.approx(1 / 32)


def test_fields_made_in_a_loop_keep_their_values():
    def problem(s):
        first, second = (s.field(lambda x: k * x[0]) for k in (1, 3))  # noqa: B023
        return fem.Problem(lambda y: None, outputs=(first + second) * s.dx)

    assert fem.PDEModel(LINE, problem, INPUTS).evaluate(0, [1, 0]) == pytest.approx(2)


def own_snes(s):
    plain = NonlinearProblem(
        (inner(grad(s.u), grad(s.v)) + (s.u + s.u**3 - s.y["k"]) * s.v) * s.dx,
        s.u,
        petsc_options_prefix="own_",
    )
    return fem.Problem(lambda y: plain.solve(), outputs=s.u * s.dx)


@pytest.mark.parametrize(
    ("problem", "options"),
    [(bratu, {}), (bratu, {"petsc_options": {"snes_rtol": 1e-6}}), (own_snes, {}), (poisson, {})],
    ids=["newton", "snes", "own snes", "linear"],
)
def test_a_stop_at_any_moment_leaves_the_model_usable(problem, options):
    model = fem.PDEModel(LINE, problem, INPUTS, order=2, **options)
    expected, calls, stop_at = model.evaluate(0, [1.5, 0]), 0, 0

    def interrupt(frame, event, argument):
        nonlocal calls
        # Python would swallow it in a generator that it closes. In the few lines by which
        # contextlib enters or leaves a vector's local form, petsc4py cannot bear it.
        code = frame.f_code
        calls += not code.co_flags & inspect.CO_GENERATOR and "contextlib" not in code.co_filename
        if calls == stop_at:
            calls += 1
            raise KeyboardInterrupt

    def solve():
        sys.settrace(interrupt)
        try:
            model.evaluate(0, [1.2, 0])
        finally:
            sys.settrace(None)

    stop_at = -1
    solve()
    for stop_at in np.linspace(0.3 * calls, 0.8 * calls, 5).astype(int):  # noqa: B007
        calls = 0
        with pytest.raises((KeyboardInterrupt, RuntimeError)):
            solve()
        assert model.evaluate(0, [1.5, 0]) == pytest.approx(expected, rel=1e-12)
