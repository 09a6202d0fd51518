import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mlls_fem as ml
from mlls_fem.report import write_report


def exact_model(f, inputs):
    return ml.FunctionModel(lambda _, y: f(y), inputs, max_level=0, work=lambda _: 1)


def chain(dim, ratio):
    return ratio ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))


RATES = ml.Rates(alpha=2, sigma=1, beta_s=2, beta_w=2, gamma=2)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-6},
        {"method": ml.SingleLevel(level=0, degree=2)},
        {"method": ml.APriori(levels=1, rates=RATES, space=ml.IndexSet.total_degree(4, 2))},
    ],
    ids=["adaptive", "single level", "a priori"],
)
def test_correlated_normals(options):
    covariance = 0.01 * np.eye(4)
    covariance[0, 1] = covariance[1, 0] = 0.0075
    inputs = stats.multivariate_normal(np.ones(4), covariance)
    surrogate = ml.fit(exact_model(lambda y: y[:, 0] * y[:, 1], inputs), **options).surrogate
    assert (surrogate.mean, surrogate.std) == pytest.approx((1.0075, 0.1875), abs=1e-6)
    assert surrogate([1.1, 0.9, 1, 1]) == pytest.approx(0.99)
    assert_allclose(surrogate.gradient([1.1, 0.9, 1, 1]), [0.9, 1.1, 0, 0], atol=1e-6)


def test_sobol_indices_are_those_of_each_inputs_new_part():
    inputs = ml.GaussianCopula({"a": ml.Normal(), "b": ml.Normal()}, chain(2, 0.6))
    sobol = ml.fit(exact_model(lambda y: y[:, 1], inputs), tol=1e-8).surrogate.sobol()
    assert_allclose(sobol.first, [0.36, 0.64])
    assert "independent of those before it, in the order 'a', 'b'" in str(sobol)


@pytest.mark.parametrize("is_singular", [False, True])
def test_three_hundred_correlated_normals(is_singular):
    x, weights = np.linspace(0, 1, 300), np.zeros(300)
    covariance = np.exp(-((x - x[:, None]) ** 2)) if is_singular else chain(300, 0.7)
    weights[:6] = 1 / np.arange(1, 7)
    inputs = stats.multivariate_normal(x, covariance, allow_singular=True)
    model = exact_model(lambda y: y @ weights, inputs)
    surrogate = ml.fit(model, tol=1e-4).surrogate
    assert surrogate.mean == pytest.approx(x @ weights, abs=1e-4)
    assert surrogate.std == pytest.approx((weights @ covariance @ weights) ** 0.5, abs=1e-4)
    y = inputs.rvs(50, random_state=0)
    with warnings.catch_warnings(action="error"):
        assert_allclose(surrogate(y), y @ weights, atol=1e-3)
    with pytest.warns(ml.ExtrapolationWarning, match="joint distribution"):
        surrogate(x + 4 * (-1) ** np.arange(300))
    latent = model.inputs.latent.sample(9)
    assert_array_equal(model.inputs.from_latent(latent)[4:5], model.inputs.from_latent(latent[4:5]))


def test_any_marginals_keep_their_laws_and_their_rank_correlation():
    laws = [stats.beta(2, 5), stats.gamma(3), stats.lognorm(0.3), stats.triang(0.3)]
    y = ml.GaussianCopula(laws, chain(4, -0.6)).sample(20_000)
    for law, column in zip(laws, y.T, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    spearman = 6 / np.pi * np.arcsin(chain(4, -0.6) / 2)
    assert_allclose(stats.spearmanr(y).statistic, spearman, atol=0.02)


def test_a_copula_is_fitted_saved_and_resumed(tmp_path):
    marginals = {"u": ml.Uniform(0, 1), "n": stats.randint(1, 3), "v": stats.expon()}
    inputs = ml.GaussianCopula(marginals, [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    model = exact_model(lambda y: y[:, 1] * y[:, 0] * np.exp(-y[:, 2]), inputs)
    ml.fit(model, tol=1e-3, store=tmp_path / "store").save(tmp_path)
    result = ml.load(tmp_path)
    # exp(-v) is uniform too, and the product moment of a Gaussian copula is known.
    assert result.surrogate.mean == pytest.approx(
        1.5 * (0.25 - np.arcsin(0.25) / 2 / np.pi), abs=1e-3
    )
    assert ml.validate(result, model, level=0, samples=300).error.value < 2e-3
    exact = [2 * np.exp(-0.7), 0.5 * np.exp(-0.7), -np.exp(-0.7)]
    assert_allclose(result.surrogate.gradient([0.5, 2, 0.7]), exact, atol=0.02)
    write_report(result, tmp_path / "report.html")
    assert "independent of those before it" in (tmp_path / "report.html").read_text()
    model.inputs = ml.GaussianCopula(marginals, [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]])
    with pytest.raises(RuntimeError, match="inputs: changed"):
        ml.fit(model, tol=1e-3, store=tmp_path / "store")


@pytest.mark.parametrize(
    ("third", "correlation", "message"),
    [
        (ml.Normal(), np.eye(2), "3 rows of 3"),
        (ml.Normal(), 2 * np.eye(3), "a covariance"),
        (ml.Normal(), np.triu(chain(3, 0.5)), "symmetric"),
        (ml.Normal(), 1.9 * np.eye(3) - 0.9, "negative eigenvalue"),
        (stats.poisson(2), chain(3, 0.5), "'y3' is poisson.*only continuous"),
    ],
)
def test_bad_correlations_are_named(third, correlation, message):
    with pytest.raises(ValueError, match=message):
        ml.GaussianCopula([ml.Normal(), ml.Uniform(), third], correlation)
