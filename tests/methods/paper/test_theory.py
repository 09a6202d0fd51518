"""The theorem's exponents, and the paper's experiment."""

import dataclasses
import math

import numpy as np
import paper_comparison
import paper_complexity
import paper_levels
import pytest

import mlls_fem as ml


@pytest.fixture(autouse=True, scope="module")
def private_cache(tmp_path_factory):
    paper_levels.CACHE = tmp_path_factory.mktemp("tables")


@pytest.mark.parametrize(
    ("dim", "regime", "exponent", "log_exponent"),
    [(2, "mesh", 1, 1), (3, "balanced", 1, 4), (6, "polynomial", 2, 2)],
)
def test_exponents_of_the_papers_section_7(dim, regime, exponent, log_exponent):
    rates = ml.Rates(alpha=3, sigma=dim, beta_s=2, beta_w=2, gamma=2)
    assert (rates.regime, rates.exponent, rates.log_exponent) == (regime, exponent, log_exponent)
    assert rates.single_level_exponent == pytest.approx(1 + dim / 3)
    assert rates.with_fitting_cost().exponent == pytest.approx(2 * dim / 3)
    assert rates.shift(5) == 1


def test_shift_is_exp_l_delta():
    rates = ml.Rates(alpha=2, sigma=1, beta_s=1, beta_w=3, gamma=2, refinement=math.exp(1 / 3))
    assert rates.shift(6) == pytest.approx(math.exp(6 * (3 - 1) / (2 * (2 + 1))))
    assert (rates.exponent, rates.log_exponent) == (pytest.approx(1), 2)
    assert dataclasses.replace(rates, sigma=5).shift(6) == 1


@pytest.mark.parametrize("wrong", [{"alpha": 0}, {"beta_w": 1}, {"refinement": 1}])
def test_impossible_rates(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        ml.Rates(**{"alpha": 3, "sigma": 2, "beta_s": 2, "beta_w": 2, "gamma": 2, **wrong})


@pytest.mark.parametrize("regime", paper_complexity.REGIMES)
def test_work_grows_with_the_theorems_exponent(regime):
    rates = paper_complexity.REGIMES[regime]
    slope, without_logarithms = paper_complexity.fitted_slopes(rates, seeds=1)
    assert without_logarithms < 1.1 * rates.exponent
    assert slope > 0.95 * rates.exponent
    if regime != "balanced":
        # There t is not sharp: it adds the levels' errors, which are in fact nearly orthogonal.
        assert without_logarithms > 0.9 * rates.exponent
    assert regime.startswith(rates.regime)


def test_multilevel_gain_on_kink():
    works = paper_complexity.kink_works(1e-5, seeds=1)
    assert 10 * works["`APriori()`"] < works["best `SingleLevel`"] < math.inf


def test_finite_differences_give_the_authors_values():
    y = np.array([[0.0, 0.0], [0.6, 0.8]])
    checks = {0: [0.25737124, 0.16484765], 1: [0.27237919, 0.17534793], 8: [0.30235248, 0.19601392]}
    for level, expected in checks.items():
        solved = paper_levels.paper_model(2, tabulated=False).evaluate(level, y)
        np.testing.assert_allclose(solved, expected, atol=1e-8, rtol=0)
        np.testing.assert_allclose(
            paper_levels.paper_model(2).evaluate(level, y), solved, rtol=1e-13
        )
    exact = 2 * np.array([0.151346092583, 0.098124346402])
    np.testing.assert_allclose(paper_levels.exact_response(y), exact, atol=1e-10, rtol=0)


def test_first_plans_in_two_dimensions():
    methods = [ml.APriori(levels=levels, space="dyadic") for levels in range(1, 7)]
    works = [paper_comparison.paper_work(m.plan(paper_levels.paper_model(2))) for m in methods]
    assert works == pytest.approx([12, 36, 105.69, 245.06, 610.13, 1340.26], abs=0.005)


@pytest.mark.parametrize("dim", paper_comparison.DIMS)
def test_plans_have_the_published_work(dim):
    model = paper_levels.paper_model(dim)
    for _, work in paper_comparison.published(dim, "a priori"):
        plan = paper_comparison.paper_plan(model, work)
        assert paper_comparison.paper_work(plan) == pytest.approx(work, rel=1e-7)


@pytest.mark.parametrize("dim", paper_comparison.DIMS)
def test_errors_follow_the_published_curves(dim):
    model = paper_levels.paper_model(dim)
    measure = paper_comparison.figures.measurer(model, paper_levels.exact_response)
    rows = list(paper_comparison.a_priori_rows(model, measure, most_terms=70, seeds=3))
    assert len(rows) >= 6
    assert all(1 / 3 < run.error / error < 3 for run, _, (error, _) in rows)


def test_algorithm_1_follows_the_published_curve():
    result = ml.fit(paper_levels.paper_model(2), method=ml.Greedy(), budget=60_000)
    assert paper_levels.l2_error(result.surrogate) < 2 * 1.07e-4  # the paper's, at work 56,440
