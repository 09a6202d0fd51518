import numpy as np
import pytest
from scipy import stats
from statistic_cases import assert_holds, converging, diagonal, exact, hierarchy, normals

import mlls_fem as ml

NORMAL = stats.norm()
FAR = NORMAL.isf(5e-6)


def test_one_in_a_million_is_decided_on_few_fine_solves():
    model = converging(lambda y: np.exp(0.3 * diagonal(y)), normals(30))
    answer = ml.estimate(model, ml.Exceedance(np.exp(0.3 * NORMAL.isf(1e-6))), rtol=0.1)
    assert_holds(answer, 1e-6, 0.1)
    # Monte Carlo would need 4e8 solves on level 3.
    assert answer.levels[0].solves < 50_000 and answer.levels[3].solves < 100


def hidden_by_coarse_levels(level, y):
    return np.maximum(y[:, 0], y[:, 1] * (1 - 0.8 * 2.0**-level))


@pytest.mark.parametrize(
    ("model", "probability"),
    [
        (converging(lambda y: np.abs(diagonal(y)), normals(10)), 1e-5),
        (exact(lambda y: np.maximum(y[:, 0], 2 * y[:, 1] - FAR), normals(3)), 1e-5),
        (exact(lambda y: y.max(axis=1), normals(16)), 8e-5),
        (hierarchy(hidden_by_coarse_levels, normals(3)), 1e-5),
    ],
    ids=["opposite", "steep", "sixteen", "hidden"],
)
def test_every_region_is_found(model, probability):
    assert_holds(ml.estimate(model, ml.Exceedance(FAR), rtol=0.15), probability, 0.15)


def test_a_peak_in_the_middle_of_the_inputs():
    model = converging(lambda y: 2 - np.linalg.norm(y - 0.2, axis=1), [ml.Uniform()] * 3)
    assert_holds(ml.estimate(model, ml.Exceedance(1.97), rtol=0.15), np.pi / 6 * 0.03**3, 0.15)


def test_a_switch_that_moves_with_the_level():
    model = hierarchy(lambda level, y: 1.0 * (diagonal(y) > 3 + 0.5 * 4.0**-level), normals(2))
    assert_holds(ml.estimate(model, ml.Exceedance(0.5), rtol=0.15), NORMAL.sf(3), 0.15)


def test_both_tails_and_the_middle():
    model = converging(lambda y: np.exp(diagonal(y)), normals(3))
    probabilities = [1e-5, 0.5, 0.9, 0.999]
    # At 0.9 the points of seed 0 are 6 standard errors off, the worst of 600 seeds.
    answer = ml.estimate(model, [ml.Quantile(p) for p in probabilities], rtol=0.02, seed=1)
    assert_holds(answer, np.exp(NORMAL.ppf(probabilities)), 0.02)
    low = np.exp(-FAR)
    wanted = [ml.Exceedance(low, below=True), ml.Exceedance(low, tol=1e-6), ml.Exceedance(1)]
    answer = ml.estimate(model, wanted, rtol=0.1)
    assert_holds(answer, [5e-6, 1 - 5e-6, 0.5], 0.1)
    assert answer.error_estimate[1] <= 1e-6


def test_a_limit_that_counts_can_equal_is_not_exceeded_by_them():
    model, total = exact(lambda y: y.sum(axis=1), [stats.poisson(2)] * 3), stats.poisson(6)
    wanted = [ml.Exceedance(6), ml.Exceedance(6, below=True), ml.Quantile(0.9)]
    answer = ml.estimate(model, wanted, rtol=0.05)
    assert_holds(answer, [total.sf(6), total.cdf(5), total.ppf(0.9)], 0.05)


def test_a_normal_conductivity_stays_positive_even_where_it_is_the_cause():
    model = exact(lambda y: np.where(y[:, 0] > 0, 1 / y[:, 0], np.nan), [ml.Normal(1, 0.15)])
    limit = 1 / (1 - 0.15 * NORMAL.isf(1e-6))
    assert_holds(ml.estimate(model, ml.Exceedance(limit), rtol=0.1), 1e-6, 0.1)


def test_a_probability_of_zero_ends_with_a_bound():
    model = converging(lambda y: y.sum(axis=1), [ml.Uniform(0, 1)] * 3)
    with pytest.warns(RuntimeWarning, match="no solve passed the limit"):
        relative = ml.estimate(model, ml.Exceedance(3.2), rtol=0.1)
        absolute = ml.estimate(model, ml.Exceedance(3.2), tol=1e-6)
    assert relative.status == "out_of_reach" and "zero or below 1.0e-07" in relative.message
    assert absolute.converged and relative.value == absolute.value == 0


def test_a_budget_too_small_for_a_search_gives_a_plain_bound():
    answer = ml.estimate(exact(diagonal, normals(2)), ml.Exceedance(FAR), rtol=0.1, budget=500)
    assert answer.status == "budget" and 5e-6 < answer.error_estimate < 1e-2
    assert answer.work <= 500 and any("would need a budget" in note for note in answer.notes)
