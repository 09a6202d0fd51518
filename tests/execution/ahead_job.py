"""Guesses on three real ranks: `python ahead_job.py FOLDER`. Rank 0 plays the method."""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from run_cases import logged, response, stored, take_log, wait_for, write_log

import mlls_fem as ml
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.methods.protocol import Batch

FOLDER = Path(sys.argv[1])
STORE = FOLDER / "samples.sqlite"
Y = np.random.default_rng(0).uniform(-1, 1, (40, 2))
SLOW, FAILING, ENDLESS = 2, 3, 4


def f(level, y):
    (FOLDER / f"began-{level}").touch()
    time.sleep({SLOW: 0.3, ENDLESS: 600}.get(level, 0))
    if level == FAILING:
        raise KeyError("too fine")
    write_log(FOLDER, level, y[None])
    return response(level, y[None])[0]


def play(method, **options):
    model = ml.FunctionModel(f, [ml.Uniform()] * 2, work=lambda level: 4**level, vectorized=False)
    with Stop() as stop:
        Session(model, Team.of(MPI.COMM_WORLD), stop, **options).run(method)


def ask(ledger, level, points):
    (values,) = ledger.solve([Batch(level, points)])
    np.testing.assert_allclose(values[:, 0], response(level, points), rtol=1e-14)


def unused_at_the_end(ledger):
    ledger.supplier.finish()
    return ledger.unused()


def has_begun(level):
    wait_for((FOLDER / f"began-{level}").exists)
    (FOLDER / f"began-{level}").unlink()


def right_and_wrong_guesses(ledger):
    ask(ledger, 0, Y[:2])
    ledger.expect([Batch(0, Y[:10]), Batch(1, Y[:10]), Batch(1, Y[:5])])
    wait_for(lambda: len(stored(STORE)) == 20)  # as if rank 0 were fitting
    assert ledger.spent == 2
    ask(ledger, 1, Y[:6])
    assert ledger.spent == 2 + 6 * 4 and len(logged(FOLDER)) == 20

    ledger.expect([Batch(SLOW, Y[:1])])
    has_begun(SLOW)
    ask(ledger, SLOW, Y[:2])

    ledger.expect([Batch(ENDLESS, Y)])
    has_begun(ENDLESS)
    ask(ledger, 0, Y[20:])
    assert unused_at_the_end(ledger) == (8 + 4, 8 + 4 * 4) and ledger.supplier.ahead.count == 19


def a_replay_solves_nothing(ledger):
    solves = take_log(FOLDER)
    assert sorted(solves) == sorted(stored(STORE)) and len(set(solves)) == len(solves)
    ledger.expect([Batch(1, Y)])
    ask(ledger, 1, Y[:10])
    time.sleep(0.1)
    assert unused_at_the_end(ledger) == (0, 0) and not logged(FOLDER)


def a_failure_counts_once_asked_for(ledger):
    ask(ledger, 0, Y[:1])
    ledger.expect([Batch(FAILING, Y[:2])])
    has_begun(FAILING)
    ask(ledger, 1, Y)
    with pytest.raises(ml.SolveError, match="too fine"):
        ledger.solve([Batch(FAILING, Y[:1])])


def a_skipped_failure_likewise(ledger):
    ask(ledger, 0, Y[:1])
    ledger.expect([Batch(FAILING, Y[:30])])
    wait_for(lambda: ledger.supplier.ahead.count == 30)
    assert not ledger.failures
    assert np.isnan(ledger.solve([Batch(FAILING, Y[:2])])).all() and len(ledger.failures) == 2


def guesses_waste_a_fiftieth_of_a_budget_at_most(ledger):
    ledger.budget = 1000
    ask(ledger, 0, Y[:1])
    ledger.expect([Batch(1, Y[:20])])
    wait_for(lambda: ledger.supplier.ahead.count == 5)
    ask(ledger, 1, Y[:2])
    ledger.expect([Batch(1, Y[20:])])
    wait_for(lambda: ledger.supplier.ahead.count == 7)
    time.sleep(0.1)
    assert unused_at_the_end(ledger) == (5, 20)


play(right_and_wrong_guesses, store=STORE)
play(a_replay_solves_nothing, store=STORE)
play(a_failure_counts_once_asked_for)
play(a_skipped_failure_likewise, skip_failures=True)
play(guesses_waste_a_fiftieth_of_a_budget_at_most)
