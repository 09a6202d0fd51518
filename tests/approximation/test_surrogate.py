import itertools
import math
import pickle
import tracemalloc

import numpy as np
import pytest
from answer_cases import random_surrogate
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mlls_fem as ml

MIXED = {
    "a": ml.Uniform(1e5, 2e5),
    "b": ml.Normal(10, 0.1),
    "c": ml.Beta(2, 5, -1, 3),
    "d": ml.LogNormal(0, 0.3),
}


def fitted(f, inputs, degree, **options):
    model = ml.FunctionModel(lambda _, y: f(y), inputs, work=lambda _: 1, max_level=0, **options)
    return ml.fit(model, method=ml.SingleLevel(level=0, degree=degree)).surrogate


def test_ishigami_has_its_analytic_moments_and_sobol_indices():
    def ishigami(_, y):
        return np.sin(y[:, 0]) * (1 + 0.1 * y[:, 2] ** 4) + 7 * np.sin(y[:, 1]) ** 2

    model = ml.FunctionModel(ishigami, [ml.Uniform(-np.pi, np.pi)] * 3, max_level=0)
    surrogate = ml.fit(model, tol=1e-6).surrogate
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance, sobol = v1 + v2 + v13, surrogate.sobol()
    assert surrogate.mean == pytest.approx(3.5, abs=1e-6)
    assert surrogate.variance == pytest.approx(variance, rel=1e-6)
    assert_allclose(sobol.first, np.array([v1, v2, 0]) / variance, atol=1e-6)
    assert_allclose(sobol.total, np.array([v1 + v13, v2, v13]) / variance, atol=1e-6)
    group = sobol.group(["y1", "y3"])
    assert group.closed == pytest.approx((v1 + v13) / variance, abs=1e-6)
    assert group.interaction == pytest.approx(v13 / variance, abs=1e-6)
    assert sobol.group([1, 2]).total == pytest.approx((v2 + v13) / variance, abs=1e-6)
    y = model.inputs.sample(20)
    exact = 0.4 * y[:, 2] ** 3 * np.sin(y[:, 0])
    assert_allclose(surrogate.gradient(y)[:, 2], exact, atol=1e-4)


def test_twelve_mixed_inputs_have_their_analytic_moments_and_sobol_indices():
    """A product of factors 1 + w_j z_j with standardised z_j: group u explains prod_u w_j^2."""
    laws = [
        stats.uniform(1e5, 1e5),
        stats.norm(10, 0.1),
        stats.beta(2, 5),
        stats.lognorm(0.2),
        stats.uniform(-1, 2),
        stats.gamma(9),
        stats.norm(-3, 2),
        stats.beta(0.5, 0.5, 2, 3),
        stats.triang(0.3),
        stats.uniform(0, 1e-6),
        stats.norm(),
        stats.beta(4, 2),
    ]
    means, stds = np.array([[law.mean(), law.std()] for law in laws]).T
    weights = 0.5 * 0.5 ** np.arange(12)

    def product(_, y):
        return np.prod(1 + weights * (y - means) / stds, axis=1)

    surrogate = ml.fit(ml.FunctionModel(product, laws, max_level=0), tol=1e-5).surrogate
    second_moment = np.prod(1 + weights**2)
    variance, sobol = second_moment - 1, surrogate.sobol()
    assert surrogate.mean == pytest.approx(1, abs=1e-5)
    assert surrogate.variance == pytest.approx(variance, abs=1e-5)
    assert_allclose(sobol.first, weights**2 / variance, atol=1e-5)
    assert_allclose(sobol.total, second_moment / (1 + weights**-2) / variance, atol=1e-5)
    closed = (np.prod(1 + weights[[0, 3, 5]] ** 2) - 1) / variance
    assert sobol.group([0, 3, 5]).closed == pytest.approx(closed, abs=1e-5)
    assert_matches_finite_differences(surrogate, stds)


def assert_matches_finite_differences(surrogate, scales):
    y = surrogate.inputs.sample(5, seed=1)
    slopes = surrogate.gradient(y) * scales
    for j, step in enumerate(np.diag(1e-6 * scales)):
        difference = (surrogate(y + step) - surrogate(y - step)) / 2e-6
        assert_allclose(slopes[..., j], difference, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("outputs", [None, ["u", "v"]])
def test_gradients_match_finite_differences(outputs):
    surrogate = random_surrogate(MIXED, ml.IndexSet.total_degree(4, 4), outputs)
    assert_matches_finite_differences(surrogate, np.array([1e4, 0.1, 1, 1]))


def sparse_indices(dim, terms, top, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.zeros((terms, dim), dtype=int)
    for row in rows[1:]:
        row[rng.integers(dim, size=rng.integers(1, 6))] = rng.integers(1, top + 1)
    return ml.IndexSet.from_array(rows)


@pytest.mark.parametrize("outputs", [None, ["u", "v"], [f"u{k}" for k in range(60)]])
@pytest.mark.parametrize(
    "indices",
    [
        ml.IndexSet.total_degree(3, 0),
        ml.IndexSet.total_degree(1, 300),
        ml.IndexSet.total_degree(6, 6),
        ml.IndexSet.hyperbolic_cross(5, 30),
        sparse_indices(40, 600, 3),
        sparse_indices(3, 500, 200),
    ],
)
def test_values_are_those_of_numpys_legendre_polynomials(indices, outputs):
    surrogate = random_surrogate([ml.Uniform()] * indices.dim, indices, outputs)
    y, terms = surrogate.inputs.sample(50), 1
    for column, degrees in zip(y.T, surrogate.indices.T, strict=True):
        table = np.polynomial.legendre.legvander(column, degrees.max())
        terms = terms * table[:, degrees] * np.sqrt(2 * degrees + 1)
    assert_allclose(surrogate.basis.evaluate(y), terms, atol=1e-9)
    assert_allclose(surrogate(y), terms @ surrogate.coefficients, atol=1e-8)


def test_a_million_points_take_bounded_memory():
    surrogate = random_surrogate([ml.Uniform()] * 4, ml.IndexSet.total_degree(4, 8))
    y = surrogate.inputs.sample(1_000_000)
    tracemalloc.start()
    values = surrogate(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * values.nbytes
    assert_allclose(values[-3:], surrogate(y[-3:]))


def test_vector_outputs_have_their_covariance_and_names():
    def pair(y):
        return np.column_stack([y[:, 0] + y[:, 1], y[:, 0] - 2 * y[:, 1] + 3])

    surrogate = fitted(pair, {"p": ml.Normal(0, 1), "q": ml.Normal(0, 2)}, 1, outputs=["s", "t"])
    assert_allclose(surrogate.covariance, [[5, -7], [-7, 17]])
    assert_allclose(surrogate.std, np.sqrt([5, 17]))
    assert_allclose(surrogate.sobol().first, [[1 / 5, 4 / 5], [1 / 17, 16 / 17]])
    assert_allclose(surrogate.sobol().group("q").total, [4 / 5, 16 / 17])
    assert surrogate.output("t").mean == pytest.approx(3)
    assert surrogate.quantile([0.1, 0.5, 0.9]).value.shape == (3, 2)
    assert_allclose(surrogate.exceedance([0, 3]).value, 0.5, atol=0.01)
    with pytest.raises(ValueError, match="no output 'x'; the outputs are 's', 't'"):
        surrogate.output("x")
    with pytest.raises(ValueError, match="one for each of the 2 outputs"):
        surrogate.exceedance([1, 2, 3])


def test_the_interactions_of_all_groups_make_up_the_variance():
    sobol = random_surrogate(MIXED, ml.IndexSet.total_degree(4, 5)).sobol()
    groups = [group for size in range(1, 5) for group in itertools.combinations(MIXED, size)]
    assert sum(sobol.group(group).interaction for group in groups) == pytest.approx(1)


def test_a_constant_has_zero_sobol_indices_despite_rounding():
    sobol = fitted(lambda y: np.full(len(y), 7.0), [ml.Uniform()] * 2, 3).sobol()
    assert not sobol.total.any()


def test_dependent_inputs_have_moments_but_no_sobol_indices():
    disc = ml.Density(lambda y: (y**2).sum(axis=1) <= 1, [(-1, 1), (-1, 1)])
    surrogate = fitted(lambda y: (y**2).sum(axis=1), disc, 2)
    assert surrogate.mean == pytest.approx(0.5, abs=1e-3)
    assert surrogate.quantile(0.3).value == pytest.approx(0.3, abs=0.01)
    with pytest.raises(ValueError, match="need independent inputs"):
        surrogate.sobol()


def test_intervals_of_quantiles_and_exceedance_cover_the_truth():
    surrogate, law = fitted(lambda y: y.sum(axis=1), [ml.Normal(1, 1)] * 4, 1), stats.norm(4, 2)
    for ask, truth in [
        (lambda **options: surrogate.quantile(0.9, **options), law.ppf(0.9)),
        (lambda **options: surrogate.exceedance(7, **options), law.sf(7)),
    ]:
        estimates = [ask(samples=2000, seed=seed) for seed in range(100)]
        assert sum(each.low <= truth <= each.high for each in estimates) >= 89
        scatter = np.std([each.value for each in estimates])
        assert np.mean([each.error for each in estimates]) == pytest.approx(scatter, rel=0.25)


def test_events_beyond_the_sample_are_not_declared_certain():
    surrogate = fitted(lambda y: y[:, 0], [ml.Normal()], 1)
    never = surrogate.exceedance(9, samples=1000)
    assert (never.value, never.low) == (0, 0)
    assert never.high == pytest.approx(1 - 0.025 ** (1 / 1000))
    assert surrogate.quantile(1 - 1e-6, samples=1000).high == math.inf
    with pytest.raises(ValueError, match="between 0 and 1"):
        surrogate.quantile(95)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
def test_scipy_minimises_a_surrogate(method):
    surrogate = fitted(lambda y: ((y - [0.3, -0.2]) ** 2).sum(axis=1), [ml.Normal()] * 2, 2)
    found = optimize.minimize(surrogate, [0, 0], jac=surrogate.gradient, method=method)
    assert_allclose(found.x, [0.3, -0.2], atol=1e-5)


def test_points_may_be_single_grids_or_named_columns():
    surrogate = fitted(lambda y: y[:, 0] - 2 * y[:, 1], {"p": ml.Normal(), "q": ml.Normal()}, 1)
    assert isinstance(surrogate([1, 2]), float)
    assert surrogate(np.zeros((0, 2))).shape == (0,)
    assert surrogate.gradient(np.zeros((4, 5, 2))).shape == (4, 5, 2)
    assert_allclose(surrogate({"q": [1, 2], "p": 0.5}), [-1.5, -3.5])
    line = fitted(lambda y: 3 * y[:, 0], [ml.Normal()], 1)
    assert_allclose(line([1, 2]), [3, 6])
    assert line(2.0) == pytest.approx(6)
    for bad, cause in [([[1, 2, 3]], "shape"), ([1, np.nan], "not finite"), ({"p": 1}, "'q'")]:
        with pytest.raises(ValueError, match=cause):
            surrogate(bad)


@pytest.mark.filterwarnings("error")
def test_points_outside_the_range_get_a_warning():
    surrogate = random_surrogate(MIXED, ml.IndexSet.total_degree(4, 2))
    surrogate([[1e5, 99, 3, 50], [2e5, 10, -1, 1]])
    for ask in (surrogate, surrogate.gradient):
        with pytest.warns(ml.ExtrapolationWarning, match=r"1 of 2 points.*'c' is in \[-1, 3\]"):
            ask([[1e5, 10, 3.1, 1], [2e5, 10, 0, 1]])


def test_a_surrogate_and_its_copies_cannot_be_changed():
    surrogate = random_surrogate(MIXED, ml.IndexSet.total_degree(4, 2), ["u", "v"])
    for each in (surrogate, pickle.loads(pickle.dumps(surrogate, protocol=4))):
        with pytest.raises(ValueError, match="read-only"):
            each.mean[0] = 1.0
        with pytest.raises(AttributeError):
            each.coefficients = None
