"""Unbounded inputs are solved as far out as the tolerance needs, and no further."""

import numpy as np
import pytest
from scipy import integrate, stats

import mlls_fem as ml


def reciprocal(law):
    def f(level, y):
        if (y <= 0).any():
            raise ValueError("the conductivity is not positive")
        return 1 / y[:, 0]

    return ml.FunctionModel(f, {"k": law}, max_level=0, work=lambda level: 1)


MEAN = integrate.quad(lambda k: stats.norm(1, 0.15).pdf(k) / k, 0.1, 2)[0]


@pytest.mark.parametrize("seed", range(10))
def test_a_tail_that_does_not_matter_is_left_out_and_its_probability_stated(seed):
    result = ml.fit(reciprocal(ml.Normal(1, 0.15)), rtol=1e-3, seed=seed)
    assert result.converged and not result.warnings
    assert result.surrogate.mean == pytest.approx(MEAN, rel=1e-3)
    assert 0 < float(result.notes[-1].split()[-1].rstrip(".")) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_pole_that_a_tight_tolerance_would_reach_gets_a_warning(seed):
    with pytest.warns(RuntimeWarning, match="blows up below k = 0.25"):
        result = ml.fit(reciprocal(ml.Normal(1, 0.15)), rtol=5e-5, seed=seed)
    assert result.converged and result.surrogate.mean == pytest.approx(MEAN, rel=5e-5)


def test_a_bad_region_that_matters_is_an_error_with_its_probability():
    with pytest.raises(ml.SolveError, match=r"'k' is not positive with .* 6.2e-03.*ml.LogNormal"):
        ml.fit(reciprocal(ml.Normal(1, 0.4)), rtol=1e-3)


@pytest.mark.parametrize(("sigma", "rtol"), [(1, 1e-6), (2, 1e-3)])
def test_a_response_that_lives_in_the_tail_is_followed_there(sigma, rtol):
    model = ml.FunctionModel(lambda level, y: y[:, 0], [ml.LogNormal(0, sigma)], max_level=0)
    result = ml.fit(model, rtol=rtol)
    z = np.linspace(5, 14, 200)
    y, weights = np.exp(sigma * z), stats.norm.pdf(z) * (z[1] - z[0])
    assert result.converged and not result.warnings
    assert weights @ (result.surrogate(y) - y) ** 2 < rtol**2 * np.exp(2 * sigma**2)
