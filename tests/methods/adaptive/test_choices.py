import time

import numpy as np
import pytest
from hierarchies import CUBE, HIERARCHIES, UNIT, Hierarchy, decaying_sum, second_order, smooth
from paper_levels import l2_error, paper_model

import mlls_fem as ml
from mlls_fem.execution.ledger import Ledger

REGULAR = HIERARCHIES["second order"]


def test_the_seed_fixes_the_result():
    first, again, other = (ml.fit(REGULAR.model(), tol=1e-3, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.surrogate.coefficients, again.surrogate.coefficients)
    assert first.surrogate.mean != other.surrogate.mean


def test_undeclared_work_is_measured():
    def f(level, y):
        time.sleep(2e-5 * 3**level * len(y))
        return smooth(y) + second_order(level, y)

    result = ml.fit(ml.FunctionModel(f, CUBE), tol=1e-3)
    assert result.converged and result.work_is_measured
    assert REGULAR.error(result.surrogate) < 2e-3
    assert result.work >= sum(2e-5 * 3**row.level * row.solves for row in result.levels)


def test_levels_too_close_in_cost_are_skipped_and_the_papers_error_takes_far_less_work():
    result = ml.fit(paper_model(3, max_level=12), budget=14_600)
    assert np.diff([row.level for row in result.levels]).min() == 2
    assert l2_error(result.surrogate) < 1.7e-5  # the paper's a priori method: work 1.46e6


def test_regular_levels_are_extrapolated_beyond_the_finest():
    result = ml.fit(REGULAR.model(), tol=1e-5)
    y = result.surrogate.inputs.sample(2000)
    finest_defect = np.sqrt(np.mean(second_order(result.levels[-1].level, y) ** 2))
    assert REGULAR.error(result.surrogate) < finest_defect / 5
    assert any("extrapolated" in note for note in result.notes)


@pytest.mark.parametrize("name", ["oscillating", "changing shape"])
def test_irregular_levels_are_not_extrapolated(name):
    result = ml.fit(HIERARCHIES[name].model(), tol=1e-3)
    assert result.converged and not any("extrapolated" in note for note in result.notes)


@pytest.mark.parametrize("is_peaked", [False, True])
def test_proportional_corrections_need_few_fine_samples_unless_they_are_peaked(is_peaked):
    def defect(level, y):
        return 0.3 * 3.0**-level * (smooth(y) ** 3 + (0 if is_peaked else 3))

    rows = ml.fit(Hierarchy(CUBE, smooth, defect, 0).model(), tol=1e-6).levels
    assert rows[1].terms > 200 and (rows[-1].samples < 15) != is_peaked


def test_the_terms_keep_up_with_the_samples_at_high_degrees():
    runge = Hierarchy([UNIT] * 2, lambda y: 1 / (1 + 25 * (y**2).sum(axis=1)), lambda k, y: 0, 0)
    result = ml.fit(runge.model(max_level=0), tol=1e-5)
    assert result.converged and runge.error(result.surrogate) < 1e-5
    assert result.levels[0].samples < 4 * result.levels[0].terms


def test_a_round_asks_for_several_levels_at_once(monkeypatch):
    rounds, solve = [], Ledger.solve

    def watched(self, batches):
        rounds.append({batch.level for batch in batches})
        return solve(self, batches)

    monkeypatch.setattr(Ledger, "solve", watched)
    ml.fit(REGULAR.model(), tol=1e-5)
    assert len(rounds) < 40 and np.mean([len(levels) for levels in rounds]) > 2


def test_a_thousand_ordered_inputs():
    problem = Hierarchy([UNIT] * 1000, lambda y: np.exp(0.3 * decaying_sum(y)), second_order, 0)
    result = ml.fit(problem.model(), tol=1e-3)
    assert result.converged and problem.error(result.surrogate, 2000) < 1e-3
    assert result.levels[0].samples < 1000


def test_an_interaction_behind_many_main_effects_is_found():
    def limit(y):
        return y[:, :15].sum(axis=1) + 0.3 * y[:, 21] * y[:, 27]

    problem = Hierarchy([UNIT] * 30, limit, lambda k, y: 0.0, 0)
    result = ml.fit(problem.model(max_level=0), tol=1e-2, budget=1500)
    assert result.converged and problem.error(result.surrogate) < 1e-2


def test_a_few_inputs_among_a_thousand_are_found():
    def limit(y):
        return np.exp(y[:, 617]) + 0.5 * y[:, 999] * y[:, 617] + np.cos(y[:, 42])

    problem = Hierarchy([UNIT] * 1000, limit, lambda k, y: 0.0, 0)
    result = ml.fit(problem.model(max_level=0), tol=1e-4)
    assert result.converged and problem.error(result.surrogate, 2000) < 1e-4
    assert np.flatnonzero(result.surrogate.sobol().total > 1e-6).tolist() == [42, 617, 999]
