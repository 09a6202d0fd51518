"""Unsymmetric, mixed, nonlinear and transient problems on the fast path, against plain DOLFINx."""

import functools

import numpy as np
import pytest
import solver_kinds_problems as problems

from mlls_fem.fem.fast import system
from mlls_fem.fem.fast.multigrid import MultigridSolver
from mlls_fem.fem.fast.pivoting import PivotingSolver
from mlls_fem.fem.solvers.general import GeneralSolver

POINTS = np.random.default_rng(0).uniform(-1, 1, (7, 3))
ADVECTION, NONLINEAR, FLOW, SOLID, HEAT = problems.KINDS
each_kind = pytest.mark.parametrize("kind", problems.KINDS, ids=lambda kind: kind.name)


@functools.cache
def model_of(kind):
    return problems.model(kind)


@pytest.fixture(autouse=True)
def no_general_path(monkeypatch):
    monkeypatch.setattr(GeneralSolver, "solve", lambda _: pytest.fail("the general path"))


def assert_agrees(model, kind, level, points):
    expected = problems.plain(kind, 8 * 2**level, kind.solvers[0])(points)
    np.testing.assert_allclose(model.evaluate(level, points), expected, rtol=1e-9)


def first_method(model, level):
    return next(iter(model._path(level, None)._solver.attempts)).method


@each_kind
def test_values_agree_with_plain_dolfinx(kind):
    assert_agrees(model_of(kind), kind, 1, POINTS[:3])


@each_kind
def test_a_value_depends_on_neither_its_batch_nor_earlier_solves(kind):
    model, order = model_of(kind), np.random.default_rng(1).permutation(len(POINTS))
    together = model.evaluate(1, POINTS)
    np.testing.assert_array_equal(model.evaluate(1, POINTS[order]), together[order])
    np.testing.assert_array_equal(model.evaluate(1, POINTS[3]), together[3])


@pytest.mark.parametrize("kind", [ADVECTION, NONLINEAR], ids=lambda kind: kind.name)
def test_multigrid_solves_unsymmetric_systems_in_few_cycles(kind):
    assert_agrees(model := model_of(kind), kind, 4, POINTS[:1])
    assert isinstance(method := first_method(model, 4), MultigridSolver)
    assert 0 < method.iterations <= 20


@pytest.mark.parametrize("kind", [FLOW, SOLID], ids=lambda kind: kind.name)
def test_mumps_takes_what_is_too_large_for_the_lanes(kind, monkeypatch):
    monkeypatch.setitem(system._BEAT_MUMPS_COUPLED, 2, 0)
    assert_agrees(model := problems.model(kind), kind, 0, POINTS[:2])
    assert isinstance(first_method(model, 0), PivotingSolver)


def test_a_bad_start_from_the_level_below_gives_way_to_the_guess():
    model = problems.model(SOLID)
    solver = next(iter(model._path(1, None)._solver.attempts))
    coarser, prolongation = solver._coarser
    solver._coarser = coarser, -30 * prolongation  # It turns cells inside out.
    assert_agrees(model, SOLID, 1, POINTS[:2])
    assert len(model._path(1, None)._solver.attempts._ready) == 1
