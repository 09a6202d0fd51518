import numpy as np
import pytest
import sleeping_model

import mlls_fem as ml
from mlls_fem.execution.ledger import Ledger
from mlls_fem.execution.solves import point_keys
from mlls_fem.methods.protocol import BUDGET_AHEAD


def solves_in(batches):
    return {(batch.level, key) for batch in batches for key in point_keys(batch.points)}


@pytest.mark.parametrize("seed", [0, 1])
def test_the_long_solves_are_guessed_in_an_earlier_round(monkeypatch, seed):
    guessed, latest, foreseen, solve = set(), set(), {}, Ledger.solve

    def watched(ledger, batches):
        foreseen.update({wanted: wanted in guessed for wanted in solves_in(batches)})
        guessed.update(latest)
        return solve(ledger, batches)

    monkeypatch.setattr(Ledger, "solve", watched)
    monkeypatch.setattr(Ledger, "expect", lambda ledger, guess: latest.update(solves_in(guess)))
    result = ml.fit(sleeping_model.build(), tol=5e-4, seed=seed)
    finest = result.levels[-1].level
    long = [was_foreseen for (level, _), was_foreseen in foreseen.items() if level >= 3]
    assert np.mean(long) > 0.7 and max(level for level, _ in guessed) <= finest + 1


def test_a_run_that_guesses_leaves_room_in_its_budget():
    work = ml.fit(sleeping_model.build(), tol=1e-9, budget=1000).work
    assert 900 < work <= 1000 * (1 - BUDGET_AHEAD)
