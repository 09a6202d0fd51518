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


@pytest.mark.parametrize("goal", [{"rtol": 1e-8}, {"budget": 400}])
@pytest.mark.parametrize("seed", range(3))
def test_the_limits_do_not_hold_up_a_smooth_response(goal, seed):
    model = ml.FunctionModel(
        lambda level, y: np.exp(y[:, 0]), [ml.Normal()], max_level=0, work=lambda level: 1
    )
    result = ml.fit(model, seed=seed, walltime=30, **goal)
    assert result.status in ("converged", "completed") and result.work <= 400
    assert result.surrogate.std == pytest.approx((np.e**2 - np.e) ** 0.5, rel=3e-8)


def test_growth_that_the_coarsest_level_lacks_is_followed():
    def f(level, y):
        return 1 + np.exp(1.5 * y[:, 0]) * (1 - 4.0**-level)

    result = ml.fit(ml.FunctionModel(f, [ml.Normal()], work=lambda level: 4**level), rtol=3e-3)
    assert result.converged
    assert result.surrogate.variance == pytest.approx(np.exp(4.5) - np.exp(2.25), rel=6e-3)
