"""Each kind of input against its exact moments, through `fit` and through a file."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mlls_fem as ml
from mlls_fem.polynomials.product import as_inputs

RNG = np.random.default_rng(0)
TWO_PEAKS = np.r_[RNG.normal(0, 0.3, 100), RNG.normal(10, 0.3, 50)]
HISTOGRAM = stats.rv_histogram(np.histogram(TWO_PEAKS, 30), density=False)
KDE = stats.gaussian_kde(TWO_PEAKS, 0.05)
BOLTS = {"bolts": stats.randint(2, 6), "g": 9.81, "k": ml.Uniform(1, 3)}


def exact_model(f, inputs):
    return ml.FunctionModel(lambda _, y: f(y), inputs, max_level=0, work=lambda _: 1)


def reloaded(result, folder):
    result.save(folder / "result.npz")
    loaded, y = ml.load(folder).surrogate, result.surrogate.inputs.sample(5)
    assert_array_equal(loaded.inputs.sample(5), y)
    assert_allclose(loaded(y), result.surrogate(y), rtol=1e-13)
    return loaded


@pytest.mark.parametrize(
    ("law", "end"),
    [
        (stats.expon(scale=10), 0),
        (stats.gamma(3, scale=3), 0),
        (stats.weibull_min(0.8, 5, 10), 5),
        (stats.pareto(6, scale=20), 20),
        (stats.weibull_max(2, 4, 10), 4),
    ],
    ids=["expon", "gamma", "weibull", "pareto", "upper end"],
)
def test_a_half_line_is_served_up_to_its_end(law, end, tmp_path):
    surrogate = reloaded(ml.fit(exact_model(lambda y: 100 + y[:, 0], [law]), rtol=1e-5), tmp_path)
    y = np.array([end, *law.ppf([1e-9, 1e-3, 0.5, 0.999])])
    assert_allclose(surrogate(y), 100 + y, rtol=1e-3)
    assert surrogate.gradient([end]) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_response_may_be_singular_at_the_end_of_a_half_line(sign):
    law = stats.gamma(3) if sign > 0 else stats.weibull_max(3)
    result = ml.fit(exact_model(lambda y: 1 / y[:, 0], [law]), rtol=1e-3, budget=400)
    surrogate, y = result.surrogate, law.ppf([0.01, 0.5, 0.99])
    assert result.converged
    assert surrogate.mean == pytest.approx(law.expect(lambda y: 1 / y), rel=1e-3)
    assert surrogate.variance + surrogate.mean**2 == pytest.approx(
        law.expect(lambda y: y**-2), 2e-3
    )
    assert_allclose(surrogate.gradient(y[:, None])[:, 0], -(y**-2), rtol=0.05)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (HISTOGRAM, HISTOGRAM.mean(), HISTOGRAM.var()),
        (KDE, TWO_PEAKS.mean(), TWO_PEAKS.var() + KDE.covariance[0, 0]),
        (TWO_PEAKS, TWO_PEAKS.mean(), TWO_PEAKS.var()),
        (stats.poisson(3), 3, 3),
        (stats.binom(400, 0.5, loc=0.5), 200.5, 100),
        (stats.rv_discrete(values=([0.5, 4], [0.75, 0.25])), 1.375, 3.5**2 * 3 / 16),
    ],
    ids=["histogram", "kde", "sample", "poisson", "binomial", "values"],
)
def test_moments_meet_the_tolerance(law, mean, variance, tmp_path):
    result = ml.fit(exact_model(lambda y: y[:, 0], [law]), tol=1e-7)
    surrogate = reloaded(result, tmp_path)
    assert result.converged
    assert (surrogate.mean, surrogate.std) == pytest.approx((mean, variance**0.5), abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-6},
        {"budget": 1e4},
        {"method": ml.SingleLevel(level=0, degree=5)},
        {"method": ml.SingleLevel(level=0, degree=5, sampling="arcsine")},
        {"method": ml.SingleLevel(level=0, space=ml.IndexSet.tensor([6, 2, 2]))},
        {"method": ml.Greedy(steps=8)},
    ],
    ids=str,
)
def test_discrete_and_fixed_inputs_serve_every_method(options):
    def f(y):
        assert set(y[:, 0]) <= {2, 3, 4, 5} and set(y[:, 1]) == {9.81}
        return y[:, 0] ** 2 * y[:, 1] * y[:, 2]

    surrogate = ml.fit(exact_model(f, BOLTS), **options).surrogate
    assert surrogate.mean == pytest.approx(13.5 * 9.81 * 2, abs=1e-6)
    assert surrogate.variance == pytest.approx(9.81**2 * (244.5 * 13 / 3 - 27**2))
    assert (surrogate.indices[:, :2] <= [3, 0]).all()


@pytest.mark.parametrize("method", [ml.Adaptive(), ml.Greedy(), ml.SingleLevel(level=0)], ids=str)
def test_a_budget_beyond_the_number_of_points_ends(method):
    table = np.random.default_rng(1).normal(size=(3, 2))
    inputs = [stats.randint(0, 3), stats.bernoulli(0.5), 1]
    model = exact_model(lambda y: table[y[:, 0].astype(int), y[:, 1].astype(int)], inputs)
    result = ml.fit(model, budget=1000, method=method)
    assert result.work == 6 and result.surrogate.mean == pytest.approx(table.mean())


def test_discrete_polynomials_are_orthonormal_to_their_highest_degree():
    inputs = as_inputs([stats.randint(0, 200)])
    values = inputs.basis(ml.IndexSet.tensor([199])).evaluate(np.arange(200.0)[:, None])
    assert_allclose(values.T @ values / 200, np.eye(200), atol=1e-10)


def test_a_surrogate_warns_where_no_sample_can_fall():
    surrogate = ml.fit(exact_model(lambda y: np.cos(3 * y[:, 0]), [HISTOGRAM]), tol=1e-3).surrogate
    with warnings.catch_warnings(action="error"):
        surrogate(surrogate.inputs.sample(10_000))
    with pytest.warns(ml.ExtrapolationWarning, match="'y1' has values that its distribution"):
        surrogate(5.0)


def test_a_lognormal_by_its_own_moments():
    law = ml.LogNormal.from_moments(500, 27)
    assert_allclose(stats.lognorm(law.sigma, scale=np.exp(law.mu)).stats(), [500, 27**2])
    with pytest.warns(RuntimeWarning, match="median 7e.86.*from_moments"):
        ml.LogNormal(200, 10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ml.LogNormal(500, 27), "overflows: mu and sigma are .* of log y"),
        (lambda: ml.Uniform(-1e308, 1e308), "overflow"),
        (lambda: ml.Normal(0, 1e308), "overflow"),
        (lambda: ml.Beta(1e200, 1e200), "overflow"),
        (lambda: as_inputs([stats.lognorm(500, loc=1)]), "overflow"),
        (lambda: as_inputs({"k": [0, 1]}), "input 'k'.*ml.Uniform"),
        (lambda: as_inputs([np.array([1, np.nan, 2])]), "measurement 1 of the sample is nan"),
        (lambda: as_inputs([stats.randint(0, 10**9)]), "more than 1,000,000 values"),
        (lambda: as_inputs([stats.poisson]), "with its parameters"),
        (lambda: as_inputs([stats.multivariate_normal([0, 0])]), "GaussianCopula"),
        (lambda: as_inputs([np.inf]), "finite"),
    ],
)
def test_bad_inputs_are_refused_when_they_are_made(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
