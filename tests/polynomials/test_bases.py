import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import mlls_fem as ml
from mlls_fem.polynomials.product import as_inputs

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
places, widths, shapes = st.floats(-100, 100), st.floats(0.1, 1e5), st.floats(0.3, 8)
marginals = st.one_of(
    st.builds(lambda low, width: ml.Uniform(low, low + width), places, widths),
    st.builds(lambda a, b, low, w: ml.Beta(a, b, low, low + w), shapes, shapes, places, widths),
    st.builds(ml.Normal, places, widths),
    st.builds(ml.LogNormal, st.floats(-3, 3), st.floats(0.1, 2)),
)


def gauss_rule(marginal, count):
    """SciPy's nodes, in the user's units, and weights of sum one."""
    if isinstance(marginal, ml.Normal | ml.LogNormal):
        t, weights = special.roots_hermitenorm(count)
        is_normal = isinstance(marginal, ml.Normal)
        y = (
            marginal.mean + marginal.std * t
            if is_normal
            else np.exp(marginal.mu + marginal.sigma * t)
        )
    else:
        a, b = (marginal.a, marginal.b) if isinstance(marginal, ml.Beta) else (1, 1)
        t, weights = special.roots_jacobi(count, b - 1, a - 1)
        y = marginal.low + (marginal.high - marginal.low) * (t + 1) / 2
    return y, weights / weights.sum()


def basis(distributions, indices):
    return as_inputs(distributions).basis(indices)


@seeded
@given(st.lists(marginals, min_size=1, max_size=3), st.integers(0, 5))
def test_mixed_bases_are_orthonormal_in_the_users_units(distributions, degree):
    nodes, weights = zip(*(gauss_rule(m, degree + 1) for m in distributions), strict=True)
    points = np.stack(np.meshgrid(*nodes), axis=-1).reshape(-1, len(nodes))
    weight = np.prod(np.meshgrid(*weights), axis=0).reshape(-1, 1)
    values = basis(distributions, ml.IndexSet.total_degree(len(nodes), degree)).evaluate(points)
    np.testing.assert_allclose(values.T @ (weight * values), np.eye(values.shape[1]), atol=1e-9)


@pytest.mark.parametrize("marginal", [ml.Uniform(1e5, 2e5), ml.Beta(2, 5), ml.Beta(0.5, 0.5)])
def test_bounded_inputs_are_orthonormal_to_degree_1000(marginal):
    y, weights = gauss_rule(marginal, 1001)
    values = basis([marginal], ml.IndexSet.tensor([1000])).evaluate(y[:, None])
    np.testing.assert_allclose(values.T @ (weights[:, None] * values), np.eye(1001), atol=1e-7)


def test_normal_inputs_are_orthonormal_to_degree_1000():
    # Values and weights leave the range of floats. At the Gauss nodes the Christoffel function
    # is the weight, so the normalised rows must form an orthogonal matrix.
    y, _ = gauss_rule(ml.Normal(10, 0.1), 1001)
    rows, _ = basis([ml.Normal(10, 0.1)], ml.IndexSet.tensor([1000])).normalised(y[:, None])
    np.testing.assert_allclose(rows.T @ rows / 1001, np.eye(1001), atol=1e-8)


def test_a_thousand_variables_match_scipy():
    indices = np.zeros((3, 1000), dtype=int)
    indices[1, 999], indices[2, [3, 500]] = 7, (2, 1)
    y = np.random.default_rng(0).uniform(-1, 1, (20, 1000))
    values = basis([ml.Uniform()] * 1000, ml.IndexSet.from_array(indices)).evaluate(y)
    factors = np.sqrt(2 * indices + 1) * special.eval_legendre(indices, y[:, None])
    np.testing.assert_allclose(values, factors.prod(axis=2), atol=1e-12)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(3, 2),
        stats.uniform(1, 4),
        stats.beta(2, 5, 1, 3),
        stats.lognorm(0.4, scale=2),
        stats.loguniform(0.1, 10),
        stats.gamma(3, scale=0.5),
        stats.weibull_min(1.7),
        stats.gumbel_r(1, 2),
        stats.triang(0.3, 1, 2),
        stats.truncnorm(-1, 2),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_scipy_inputs_keep_their_distribution(frozen):
    model = ml.FunctionModel(lambda _, y: y[:, 0], [frozen], work=lambda _: 1, max_level=0)
    assert stats.kstest(model.inputs.sample(4000, seed=1)[:, 0], frozen.cdf).pvalue > 1e-3
    surrogate = ml.fit(model, tol=1e-5).surrogate
    assert surrogate.mean == pytest.approx(frozen.mean(), abs=1e-5)
    assert surrogate.variance**0.5 == pytest.approx(frozen.std(), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ml.Uniform(1, 1), "low < high"),
        (lambda: ml.Uniform(0, np.inf), "high"),
        (lambda: ml.Normal(0, 0), "std"),
        (lambda: ml.Beta(2, -1), "Beta's b"),
        (lambda: as_inputs([]), "one or more"),
        (lambda: as_inputs(ml.Uniform()), "list or a dict"),
    ],
)
def test_bad_inputs_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
