"""Functions with levels, whose statistics are known in closed form or by a 1D quadrature."""

from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import mlls_fem as ml

NORMAL = stats.norm()
CASES = []


class Case(NamedTuple):
    """The tolerance is relative, unless the exact answer is zero."""

    model: ml.Model
    statistic: Any
    exact: float
    tolerance: float


def listed(make):
    CASES.append(make)
    return make


def normals(count):
    return [ml.Normal(0, 1)] * count


def with_levels(response, inputs, order=2, growth=4):
    """The response times 1 + an error of this order, and of a higher one beside it."""

    def f(level, y):
        step = 2.0 ** (-order * level)
        return response(y) * (1 + 0.1 * step * (1 + 0.5 * np.cos(y[:, 0]) - 0.4 * step**0.5))

    return ml.FunctionModel(f, inputs, work=lambda level: growth**level)


def without_levels(response, inputs):
    return ml.FunctionModel(lambda level, y: response(y), inputs, work=lambda level: 1, max_level=0)


def diagonal(y):
    """Standard normal, if the inputs are."""
    return y.sum(axis=1) / np.sqrt(y.shape[1])


@listed
def euler_steps():
    def f(level, y):
        steps = 4 * 2**level
        return y[:, 1] * (1 - y[:, 0] / steps) ** steps

    model = ml.FunctionModel(f, [ml.Uniform(0, 2), ml.Normal(1, 0.1)], work=lambda level: 2**level)
    return Case(model, ml.Mean(), (1 - np.exp(-2)) / 2, 1e-4)


@listed
def errors_that_cancel():
    """Levels 1 and 2 are equal on average, and both wrong."""

    def f(level, y):
        error = 0.2 * 2.0**-level - 0.8 / 3 * 4.0**-level + 0.3 * y[:, 0] * 4.0**-level
        return np.exp(0.3 * diagonal(y)) + error

    model = ml.FunctionModel(f, normals(4), work=lambda level: 3**level)
    return Case(model, ml.Mean(), np.exp(0.045), 5e-3)


@listed
def half_order():
    model = with_levels(
        lambda y: np.exp(y.sum(axis=1)), [ml.Uniform(0, 1)] * 3, order=0.5, growth=2
    )
    return Case(model, ml.Std(), np.sqrt(((np.e**2 - 1) / 2) ** 3 - (np.e - 1) ** 6), 5e-3)


@listed
def jump_that_moves_with_the_level():
    def f(level, y):
        return np.exp(y[:, 0] / 2) * (diagonal(y) > 0.5 + 0.2 * 4.0**-level)

    model = ml.FunctionModel(f, normals(9), work=lambda level: 4**level)
    return Case(model, ml.Mean(), np.exp(1 / 8) * NORMAL.sf(0.5 - 1 / 6), 5e-2)


@listed
def rare_jump_in_the_mean():
    """One point in 200 carries a fifth of the mean."""
    limit = NORMAL.isf(5e-3)
    model = with_levels(lambda y: 2 + 0.1 * y[:, 0] + 100 * (diagonal(y) > limit), normals(3))
    return Case(model, ml.Mean(), 2.5, 5e-2)


@listed
def heavy_lognormal():
    model = with_levels(lambda y: np.exp(2 * diagonal(y)), normals(5))
    return Case(model, ml.Mean(), np.exp(2), 5e-2)


@listed
def pareto_without_a_third_moment():
    model = without_levels(lambda y: y[:, 0] * y[:, 1], [stats.pareto(2.5), stats.pareto(3)])
    return Case(model, ml.Mean(), 2.5 / 1.5 * 1.5, 1e-2)


@listed
def spread_of_a_lognormal():
    model = with_levels(lambda y: np.exp(diagonal(y)), normals(6))
    return Case(model, ml.Std(), np.sqrt(np.e * (np.e - 1)), 5e-2)


@listed
def small_spread_in_pascal():
    """A pressure of 1e5 that varies by 1e-3."""

    def f(level, y):
        return 101325 + 1e-3 * (1 + 0.3 * 4.0**-level) * (np.sin(y[:, 0]) + y[:, 1] ** 2)

    inputs = [ml.Uniform(-np.pi, np.pi), ml.Normal(0, 1)]
    model = ml.FunctionModel(f, inputs, work=lambda level: 4**level)
    return Case(model, ml.Std(), 1e-3 * np.sqrt(2.5), 5e-3)


@listed
def thousand_equal_inputs():
    model = with_levels(lambda y: np.maximum(1 + diagonal(y), 0), normals(1000))
    return Case(model, ml.Mean(), NORMAL.cdf(1) + NORMAL.pdf(1), 4e-2)


@listed
def thousand_inputs_the_last_first():
    """Sobol's g function."""
    a = np.arange(1000.0)[::-1] ** 2
    model = without_levels(
        lambda y: ((np.abs(4 * y - 2) + a) / (1 + a)).prod(axis=1), [ml.Uniform(0, 1)] * 1000
    )
    return Case(model, ml.Std(), np.sqrt(np.prod(1 + 1 / (3 * (1 + a) ** 2)) - 1), 3e-2)


@listed
def discrete_inputs():
    inputs = {
        "n": stats.poisson(3),
        "on": stats.bernoulli(0.1),
        "bolts": stats.randint(2, 6),
        "g": 2,
    }
    model = with_levels(lambda y: y[:, 3] * 1.3 ** y[:, 0] * (1 + 5 * y[:, 1]) / y[:, 2], inputs)
    return Case(model, ml.Mean(), 2 * np.exp(0.9) * 1.5 * np.mean(1 / np.arange(2, 6)), 2e-2)


@listed
def sum_of_counts():
    model = without_levels(lambda y: y.sum(axis=1), [stats.poisson(2)] * 5)
    return Case(model, ml.Exceedance(23.5), stats.poisson(10).sf(23), 0.1)


@listed
def correlated_cantilever():
    """The deflection F L^3 / (3 E I) in metres, which is lognormal."""
    means, sigmas = np.log([1e3, 2.1e11, 8e-6]), np.array([0.2, 0.05, 0.1])
    correlation, signs = (
        np.array([[1, 0, -0.4], [0, 1, 0.6], [-0.4, 0.6, 1]]),
        np.array([1, -1, -1]),
    )
    inputs = ml.GaussianCopula(list(map(ml.LogNormal, means, sigmas)), correlation)
    model = with_levels(lambda y: y[:, 0] / (3 * y[:, 1] * y[:, 2]), inputs)
    spread = np.sqrt((signs * sigmas) @ correlation @ (signs * sigmas))
    exact = np.exp(signs @ means + spread * NORMAL.ppf(0.999)) / 3
    return Case(model, ml.Quantile(0.999), exact, 1e-2)


@listed
def median_of_a_cauchy_ratio():
    model = with_levels(lambda y: 3 + y[:, 0] / y[:, 1], normals(2))
    return Case(model, ml.Quantile(0.5), 3.0, 1e-2)


@listed
def low_quantile_of_the_weakest_link():
    model = with_levels(lambda y: y.min(axis=1), [stats.weibull_min(5, scale=4e8)] * 8)
    exact = stats.weibull_min(5, scale=4e8 * 8**-0.2).ppf(1e-3)
    return Case(model, ml.Quantile(1e-3), exact, 3e-2)


@listed
def four_branches():
    """The series system of Waarts, with a higher limit. Two regions are flat, and two curved."""

    def response(y):
        u, v = (y[:, 0] + y[:, 1]) / np.sqrt(2), (y[:, 0] - y[:, 1]) / np.sqrt(2)
        return np.maximum(np.abs(u) - 0.2 * v**2, np.sqrt(2) * (np.abs(v) - 4.5) + 4.4)

    curved = integrate.quad(lambda v: 2 * NORMAL.sf(4.4 + 0.2 * v**2) * NORMAL.pdf(v), -4.5, 4.5)
    model = with_levels(response, normals(2))
    return Case(model, ml.Exceedance(4.4), 2 * NORMAL.sf(4.5) + curved[0], 0.1)


@listed
def two_opposite_regions():
    model = with_levels(lambda y: np.abs(diagonal(y)), normals(20))
    return Case(model, ml.Exceedance(NORMAL.isf(5e-7)), 1e-6, 0.1)


@listed
def steep_second_region():
    """Half of the probability comes from a mode of failure that one point in a hundred shows."""
    limit = NORMAL.isf(5e-6)
    model = with_levels(lambda y: np.maximum(y[:, 0], 2 * y[:, 3] - limit), normals(5))
    return Case(model, ml.Exceedance(limit), 1 - (1 - 5e-6) ** 2, 0.1)


@listed
def failure_all_around():
    model = without_levels(lambda y: (y**2).sum(axis=1), normals(8))
    return Case(model, ml.Exceedance(stats.chi2(8).isf(1e-5)), 1e-5, 0.15)


@listed
def sum_of_exponentials():
    model = with_levels(lambda y: y.sum(axis=1), [stats.expon()] * 10)
    return Case(model, ml.Exceedance(stats.gamma(10).isf(1e-6)), 1e-6, 0.3)


@listed
def corner_of_a_box():
    model = without_levels(lambda y: y.sum(axis=1), [ml.Uniform(0, 1)] * 4)
    return Case(model, ml.Exceedance(3.85), 0.15**4 / 24, 0.1)


@listed
def tail_of_a_thousand_inputs():
    weights = 1 / np.arange(1, 1001)
    weights /= np.linalg.norm(weights)
    model = with_levels(lambda y: np.exp(0.3 * y @ weights), normals(1000))
    return Case(model, ml.Exceedance(np.exp(0.3 * NORMAL.isf(1e-4))), 1e-4, 0.3)
