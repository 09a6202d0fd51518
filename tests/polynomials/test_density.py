"""Inputs with a joint density, against the known moments of the disc and the triangle."""

import numpy as np
import pytest
from scipy import special, stats

import mlls_fem as ml
from mlls_fem.approximation.sample_sets import Metropolised

RATES = ml.Rates(alpha=4, sigma=2, beta_s=2, beta_w=2, gamma=2)


@pytest.fixture(scope="module")
def disc():
    return ml.Density(lambda y: (y**2).sum(axis=1) <= 1, {"a": (-1, 1), "b": (-1, 1)})


def on_disc(disc):
    def response(level, y):
        assert ((y**2).sum(axis=1) <= 1).all()
        return np.exp(y[:, 0]) + 8.0**-level * y[:, 1] ** 2

    return ml.FunctionModel(response, disc, work=lambda level: 4**level, rates=RATES)


def test_orthonormal_to_high_degree_on_a_weighted_triangle():
    triangle = ml.Density(lambda y: y[:, 0] * (y[:, 0] + y[:, 1] / 5 <= 1), [(0, 1), (0, 5)])
    x, w = special.roots_sh_legendre(32)
    u, v = (part.ravel() for part in np.meshgrid(x, x))
    weights = 6 * np.outer(w, w).ravel() * u * (1 - u)
    basis = triangle.basis(ml.IndexSet.total_degree(2, 25))
    values = basis.evaluate(np.column_stack([u, 5 * v * (1 - u)]))
    np.testing.assert_allclose(values.T * weights @ values, np.eye(len(basis)), atol=1e-8)


def test_a_term_leads_with_its_monomial():
    box = ml.Density(lambda y: np.ones(len(y)), [(-1, 1)] * 3)
    y, indices = box.sample(20), ml.IndexSet.hyperbolic_cross(3, 5)
    degrees = indices.to_array()
    legendre = np.sqrt(2 * degrees + 1) * special.eval_legendre(degrees, y[:, None])
    np.testing.assert_allclose(box.basis(indices).evaluate(y), legendre.prod(axis=2), atol=1e-9)


def test_draws_follow_their_distributions(disc):
    # With the basis 1, 2a, 2b the optimal density is (1 + 4 r^2) / 3, and r^2 is uniform.
    points = Metropolised().draw(disc.basis(ml.IndexSet.total_degree(2, 1)), 8000, (0,))
    assert stats.kstest((points**2).sum(axis=1), lambda s: (s + 2 * s**2) / 3).pvalue > 1e-3
    assert stats.kstest((disc.sample(8000) ** 2).sum(axis=1), "uniform").pvalue > 1e-3


def test_domain_with_a_hole():
    ring = ml.Density(lambda y: np.abs((y**2).sum(axis=1) - 0.625) <= 0.375, [(-1, 1)] * 2)
    model = ml.FunctionModel(lambda _, y: (y**2).sum(axis=1), ring, max_level=0)
    surrogate = ml.fit(model, method=ml.SingleLevel(level=0, degree=2)).surrogate
    assert surrogate.mean == pytest.approx(0.625, abs=ring.quadrature_error)
    assert ring.quadrature_error < 1e-3


@pytest.mark.parametrize(
    "method",
    [
        ml.APriori(levels=6),
        ml.APriori(levels=6, sampling="metropolis", nested=True),
        ml.APriori(levels=6, sampling="arcsine"),
        ml.APriori(levels=6, sampling="plain"),
        ml.Greedy(steps=25),
    ],
    ids=repr,
)
def test_multilevel_fit(disc, method):
    surrogate, y = ml.fit(on_disc(disc), method=method).surrogate, disc.sample(1000)
    assert np.sqrt(np.mean((surrogate(y) - np.exp(y[:, 0])) ** 2)) < 2e-3
    assert surrogate.mean == pytest.approx(2 * special.i1(1), abs=1e-3)


def test_result_loads_without_the_function(disc, tmp_path):
    result = ml.fit(on_disc(disc), method=ml.SingleLevel(level=20, degree=12, sampling="arcsine"))
    result.save(tmp_path / "disc.npz")
    loaded, y = ml.load(tmp_path / "disc.npz").surrogate, disc.sample(50)
    np.testing.assert_array_equal(loaded(y), result.surrogate(y))
    np.testing.assert_allclose(loaded.gradient(y), np.outer(np.exp(y[:, 0]), [1, 0]), atol=1e-8)
    assert loaded.variance == pytest.approx(special.i1(2) - 4 * special.i1(1) ** 2, rel=1e-7)
    assert loaded.inputs.names == ("a", "b")
    assert stats.kstest((loaded.inputs.sample(8000) ** 2).sum(axis=1), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("density", "bounds", "message"),
    [
        (lambda y: y[:, 0], [(-1, 1)], "density is -"),
        (lambda y: 1.0, [(0, 1)], "returned shape"),
        (lambda y: y[:, 0] > 2, [(0, 1)], "zero wherever"),
        (lambda y: y[:, 0], [(0, np.inf)], "finite"),
        (lambda y: y[:, 0], (0, 1), "each input"),
        (lambda y: 1e-30 + np.exp(-1e5 * y[:, 0] ** 2), [(-1, 1)], "too narrow"),
    ],
)
def test_bad_density(density, bounds, message):
    with pytest.raises(ValueError, match=message):
        ml.Density(density, bounds)


def test_degree_limit(disc):
    with pytest.raises(ValueError, match="up to total degree 42"):
        ml.SingleLevel(level=0, degree=43).plan(on_disc(disc))
    plan = ml.SingleLevel(level=0).plan(on_disc(disc), budget=1e9)
    assert "not used up" in str(plan)
