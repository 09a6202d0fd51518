"""APriori, SingleLevel and Greedy, on a hierarchy whose limit is known."""

import collections
import time

import numpy as np
import pytest

import mlls_fem as ml

RATES = ml.Rates(alpha=4, sigma=2, beta_s=2, beta_w=2, gamma=2)
BOUNDED = [ml.Uniform(0, 1), ml.Beta(2, 3)]
METHODS = [
    ml.APriori(),
    ml.APriori(nested=True),
    ml.APriori(sampling="arcsine", samples=1.2),
    ml.APriori(sampling="arcsine", samples=1.2, nested=True),
    ml.SingleLevel(level=2),
    ml.Greedy(),
]


def limit(y):
    return np.exp(y[:, 0] - y[:, 1] / 2)


def level_value(level, y):
    return limit(y) + 4.0**-level * np.cos(y.sum(axis=1) / 2)


def hierarchy(f=level_value, inputs=BOUNDED, **options):
    return ml.FunctionModel(
        f, inputs, **{"work": lambda level: 4**level, "rates": RATES, **options}
    )


def error(result):
    y = result.surrogate.inputs.sample(2000, seed=9)
    return np.sqrt(np.mean((result.surrogate(y) - limit(y)) ** 2))


def recorded_fit(method, budget):
    solves = []

    def response(level, y):
        solves.extend((level, *point) for point in y.tolist())
        return level_value(level, y)

    return ml.fit(hierarchy(response), method=method, budget=budget), solves


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampling": "arcsine"},
        {"sampling": "plain"},
        {"sampling": "metropolis"},
        {"nested": True},
        {"conditioned": True},
        {"solver": "cg"},
        {"space": "tensor", "samples": 8},
        {"space": lambda m: ml.IndexSet.weighted([1, 1.5], 1.5 * m), "samples": lambda m: 9 * m},
    ],
)
def test_a_priori_reaches_the_mesh_error(options):
    result = ml.fit(hierarchy(), method=ml.APriori(levels=5, **options))
    assert 0.5 * 4.0**-4 < error(result) < 1.2 * 4.0**-4
    assert result.status == "completed" and not result.converged


def test_unbounded_inputs_and_vector_outputs():
    def both(level, y):
        return np.column_stack([level_value(level, y), y[:, 0] ** 2])

    model = hierarchy(both, [ml.Normal(1, 0.5), ml.Normal(0, 1)])
    surrogate = ml.fit(model, method=ml.APriori(levels=6)).surrogate
    np.testing.assert_allclose(surrogate.mean, [np.exp(1.25), 1.25], atol=2e-3)


@pytest.mark.parametrize("nested", [False, True])
def test_plan_is_what_is_solved(nested):
    method = ml.APriori(nested=nested)
    plan, (result, solves) = method.plan(hierarchy(), budget=20_000), recorded_fit(method, 20_000)
    counts = collections.Counter(level for level, *_ in solves)
    assert [row.solves for row in plan.levels] == [counts[level] for level in sorted(counts)]
    assert [(r.terms, r.samples) for r in plan.levels] == [
        (r.terms, r.samples) for r in result.levels
    ]
    assert plan.work == result.work
    assert (counts[0] == plan.levels[0].samples) == nested
    assert f"{plan.work:,.0f}" in str(plan)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("budget", [300, 4321])
def test_budget_is_kept_and_every_solve_is_charged(method, budget):
    result, solves = recorded_fit(method, budget)
    assert len(set(solves)) == len(solves)
    assert budget / 5 < result.work == sum(4**level for level, *_ in solves) <= budget


@pytest.mark.parametrize(
    ("method", "share"), [(ml.APriori(), 0.7), (ml.SingleLevel(level=2), 0.7), (ml.Greedy(), 1)]
)
def test_larger_budget_reuses_solves(method, share):
    small, large = (set(recorded_fit(method, budget)[1]) for budget in (5000, 30_000))
    assert len(small & large) >= share * len(small)


def test_single_level_fits_that_level():
    result = ml.fit(hierarchy(), method=ml.SingleLevel(level=2, degree=10))
    y = result.surrogate.inputs.sample(100)
    np.testing.assert_allclose(result.surrogate(y), level_value(2, y), atol=1e-9)
    assert [row.level for row in result.levels] == [2]


def test_single_level_takes_an_index_set():
    result = ml.fit(hierarchy(), method=ml.SingleLevel(level=6, space=ml.IndexSet.tensor([5, 3])))
    assert result.levels[0].terms == 24 and error(result) < 4.0**-6


def test_finest_level_is_respected_and_named():
    for method in (ml.Greedy(), ml.APriori()):
        result = ml.fit(hierarchy(max_level=1), method=method, budget=3000)
        assert result.levels[-1].level == 1
    assert "max_level" in result.notes[0]


def test_rejected_and_unstable_projections_are_reported():
    result = ml.fit(
        hierarchy(), method=ml.SingleLevel(level=0, degree=5, conditioned=True, samples=2)
    )
    assert result.surrogate.mean == 0 and "exceeds 1/2" in result.notes[0]
    result = ml.fit(
        hierarchy(), method=ml.SingleLevel(level=0, degree=8, sampling="plain", samples=1)
    )
    assert "unstable" in result.notes[0]


@pytest.mark.parametrize("method", [ml.APriori(levels=2, sampling="arcsine"), ml.Greedy(steps=12)])
def test_arcsine_samples_are_added_in_many_dimensions(method):
    result = ml.fit(hierarchy(inputs=[ml.Uniform(0, 1)] * 14), method=method)
    terms, samples = result.levels[0].terms, result.levels[0].samples
    assert samples > 2 * terms * np.log2(terms + 1) + 1
    assert not result.notes


def test_greedy_takes_dyadic_blocks_where_they_gain():
    model = hierarchy(lambda _, y: np.abs(y[:, 0] - 0.3), max_level=0)
    assert ml.fit(model, method=ml.Greedy(steps=0)).levels[0].terms == 1
    result = ml.fit(model, method=ml.Greedy(steps=8))
    tops = result.surrogate.basis.indices.to_array().max(axis=0)
    assert tops[0] in (14, 30, 62) and tops[1] in (2, 6)
    assert len(result.history) == 9


def test_greedy_converges_with_declared_work():
    assert error(ml.fit(hierarchy(), method=ml.Greedy(), budget=30_000)) < 2e-3


def test_greedy_measures_work_that_is_not_declared():
    def slow_above_level_0(level, y):
        time.sleep(0.02 * level * len(y))
        return level_value(level, y)

    result = ml.fit(hierarchy(slow_above_level_0, work=None), method=ml.Greedy(steps=6))
    assert result.work_is_measured and len(result.history) == 7


@pytest.mark.filterwarnings("ignore:.*(fail|skip)")
@pytest.mark.parametrize("method", [ml.APriori(), ml.Greedy()], ids=repr)
def test_skipped_failures_are_left_out(method):
    def failing(level, y):
        return np.where(y[:, 0] * 1e6 % 1 < 0.05, np.nan, level_value(level, y))

    result = ml.fit(hierarchy(failing), method=method, budget=30_000, on_failure="skip")
    assert result.failures > 0 and error(result) < 5e-3


@pytest.mark.filterwarnings("ignore:The walltime")
def test_stop_at_the_walltime_leaves_a_surrogate():
    def slow(level, y):
        time.sleep(0.3 * (level >= 4) * len(y))
        return level_value(level, y)

    result = ml.fit(hierarchy(slow), method=ml.APriori(levels=7), walltime=6)
    assert result.status == "walltime" and error(result) < 0.05


@pytest.mark.parametrize(
    ("method", "model", "goal", "message"),
    [
        (ml.APriori(), hierarchy(), {"tol": 1e-3}, "no error estimate"),
        (ml.Greedy(), hierarchy(), {"rtol": 1e-3}, "no error estimate"),
        (ml.APriori(), hierarchy(), {}, "levels=..."),
        (ml.Greedy(), hierarchy(), {}, "steps=..."),
        (ml.APriori(), hierarchy(), {"budget": 5}, "too small"),
        (ml.APriori(levels=4), hierarchy(), {"budget": 100}, "too small"),
        (ml.Greedy(), hierarchy(), {"budget": 1}, "too small"),
        (ml.APriori(), hierarchy(work=None), {"budget": 5}, "declares its work"),
        (ml.APriori(levels=2, rates={"alpha": 1}), hierarchy(rates=None), {}, "sigma, beta_s"),
        (ml.APriori(levels=3), hierarchy(max_level=1), {}, "max_level"),
        (ml.SingleLevel(level=3), hierarchy(max_level=1), {"budget": 1e4}, "max_level"),
        (ml.Greedy(steps=1), hierarchy(inputs={"load": ml.Normal()}), {}, "'load' is unbounded"),
        (ml.APriori(levels=1, sampling="plain", samples="certified"), hierarchy(), {}, "Uniform"),
        (ml.APriori(levels=1, samples=lambda m: 1), hierarchy(), {}, "need as many"),
    ],
)
def test_requests_that_cannot_be_served(method, model, goal, message):
    with pytest.raises(ValueError, match=message):
        ml.fit(model, method=method, **goal)


@pytest.mark.parametrize(
    "options",
    [{"levels": 0}, {"sampling": "best"}, {"samples": 0.5}, {"nested": "no"}, {"space": 3}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        ml.APriori(**options)
