"""The samplers against distributions that are worked out with SciPy's own polynomials."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import mlls_fem as ml
from mlls_fem.approximation.least_squares import project
from mlls_fem.approximation.optimal_draws import chain_steps, draw_optimal
from mlls_fem.approximation.sample_rules import sample_counter
from mlls_fem.approximation.sample_sets import Arcsine, Metropolised, Optimal, Plain
from mlls_fem.polynomials.product import as_inputs

# An input, its law, and its orthogonal polynomials in any normalisation.
FAMILIES = {
    "Legendre": (
        ml.Uniform(2, 6),
        stats.uniform(2, 4),
        lambda n, y: special.eval_legendre(n, y / 2 - 2),
    ),
    "Jacobi": (
        ml.Beta(2, 5),
        stats.beta(2, 5),
        lambda n, y: special.eval_jacobi(n, 4, 1, 2 * y - 1),
    ),
    "Hermite": (
        ml.Normal(10, 0.1),
        stats.norm(10, 0.1),
        lambda n, y: special.eval_hermitenorm(n, 10 * y - 100),
    ),
}


def basis_of(inputs, degree):
    return as_inputs(inputs).basis(ml.IndexSet.total_degree(len(inputs), degree))


def mixture_cdf(family, degrees):
    """The distribution function of the mean of p_n^2 dmu over these degrees."""
    _, law, polynomial = FAMILIES[family]
    y = np.linspace(*((8.5, 11.5) if family == "Hermite" else law.support()), 20_001)
    densities = polynomial(np.array(degrees)[:, None], y) ** 2 * law.pdf(y)
    cdfs = integrate.cumulative_trapezoid(densities, y, initial=0)
    return lambda x: np.interp(x, y, np.mean(cdfs / cdfs[:, -1:], axis=0))


def follows(samples, cdf):
    return stats.kstest(samples, cdf).pvalue > 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_optimal_distribution(family):
    basis, cdf = basis_of([FAMILIES[family][0]], 12), mixture_cdf(family, range(13))
    assert follows(Optimal().draw(basis, 20_000, (0,))[:, 0], cdf)
    assert follows(draw_optimal(basis, 20_000, np.random.default_rng(0))[:, 0], cdf)
    assert not follows(Optimal().draw(basis_of([FAMILIES[family][0]], 4), 20_000, (0,))[:, 0], cdf)


def test_marginals_of_mixed_inputs():
    basis = basis_of([entry[0] for entry in FAMILIES.values()], 4)
    points = Optimal().draw(basis, 20_000, (1,))
    for family, column, degrees in zip(FAMILIES, points.T, basis.indices.to_array().T, strict=True):
        assert follows(column, mixture_cdf(family, degrees))


@pytest.mark.parametrize("family", ["Legendre", "Jacobi"])
def test_metropolised_chains_reach_the_optimal_distribution(family):
    points = Metropolised().draw(basis_of([FAMILIES[family][0]], 3), 8000, (2,))
    assert follows(points[:, 0], mixture_cdf(family, range(4)))


def test_chain_steps_are_at_least_the_papers():
    # For the constant alone, target / proposal peaks at (pi/2)^d in the centre of the box.
    needed = (math.pi / 2) ** 3 * math.log(24)
    assert needed <= chain_steps(basis_of([ml.Uniform()] * 3, 0)) <= 2 * needed
    with pytest.raises(ValueError, match="hardly ever accept"):
        chain_steps(basis_of([ml.Uniform()] * 30, 0))


def test_arcsine_and_plain_distributions():
    basis = basis_of([ml.Beta(2, 5, 1, 3)], 3)
    points = Arcsine().draw(basis, 10_000, (3,))
    assert follows(points[:, 0], stats.arcsine(1, 2).cdf)
    weights = stats.beta(2, 5, 1, 2).pdf(points[:, 0]) / stats.arcsine(1, 2).pdf(points[:, 0])
    np.testing.assert_allclose(
        np.exp(Arcsine().log_weights(basis, points)), weights, rtol=1e-6, atol=1e-12
    )
    assert follows(Plain().draw(basis, 10_000, (3,))[:, 0], stats.beta(2, 5, 1, 2).cdf)


@pytest.mark.parametrize("sampler", [Optimal(), Arcsine(), Plain(), Metropolised()], ids=type)
def test_certified_count_gives_a_gramian_near_the_identity(sampler):
    basis = basis_of([ml.Uniform(0, 1)] * 2, 3)
    count = sample_counter("certified", sampler, basis)(len(basis))
    points = sampler.draw(basis, count, (4,))
    fit = project(basis, points, np.zeros((count, 1)), sampler.log_weights(basis, points))
    assert fit.gramian_deviation < 0.25
    np.testing.assert_array_equal(sampler.draw(basis, 50, (4,)), points[:50])


def test_sample_rules():
    basis = basis_of([ml.Uniform()], 9)
    count = sample_counter("certified", Optimal(), basis, r=2)(10)
    kappa = 0.10819766 / 3
    assert kappa * count / math.log(count) >= 10 > kappa * (count - 1) / math.log(count - 1)
    assert sample_counter("practical", Optimal(), basis)(3) == 12
    assert sample_counter(2.5, Optimal(), basis)(3) == 8
    assert sample_counter(lambda m: m * m, Optimal(), basis)(3) == 9


def test_subset_has_the_smaller_spaces_distribution():
    large, small = basis_of([ml.Normal(10, 0.1)], 12), basis_of([ml.Normal(10, 0.1)], 5)
    points = Optimal().draw(large, 20_000, (5,))
    subset = Optimal().subset(large, small, points, 8000, (6,))[:, 0]
    assert np.isin(subset, points).all()
    assert follows(subset, mixture_cdf("Hermite", range(6)))


def test_larger_space_keeps_most_points():
    small = Optimal().draw(basis_of([ml.Uniform()] * 2, 6), 272, (7,))
    large = Optimal().draw(basis_of([ml.Uniform()] * 2, 12), 1200, (7,))
    assert np.isin(small[:, 0], large[:, 0]).mean() > 0.75
