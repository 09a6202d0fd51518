"""Monte Carlo estimates with their sampling error."""

import statistics
from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.support.arrays import Floats

_TAIL = 0.025
_HALF_WIDTH = statistics.NormalDist().inv_cdf(1 - _TAIL)


@dataclass(frozen=True)
class Estimate:
    """A value, and the ends of its 95 % confidence interval. It covers sampling error alone."""

    value: float | Floats
    low: float | Floats
    high: float | Floats

    @property
    def error(self) -> float | Floats:
        """The standard error, as the interval's width implies it."""
        return (self.high - self.low) / (2 * _HALF_WIDTH)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        value, low, high = (
            np.array2string(np.asarray(part), formatter={"float_kind": "{:.6g}".format})
            for part in (self.value, self.low, self.high)
        )
        return f"{value} (95 % interval: {low} to {high})"


def estimate_of(parts: Floats) -> Estimate:
    """From the value and the interval's two ends, stacked on the first axis."""
    return Estimate(*(parts.tolist() if parts.ndim == 1 else parts))


def quantiles(values: Floats, probability: Floats) -> Floats:
    """The quantiles of each column, and the order statistics that bracket them.

    The number of samples below a quantile is binomial, whatever the distribution. Where the
    samples do not reach far enough into a tail, that end of the interval is infinite.
    """
    from scipy import stats  # slow to import

    beyond = np.full((1, values.shape[1]), np.inf)
    ordered = np.concatenate([-beyond, np.sort(values, axis=0), beyond])
    below = stats.binom(len(values), probability)
    low, high = below.ppf(_TAIL).astype(int), below.ppf(1 - _TAIL).astype(int) + 1
    return np.stack([np.quantile(values, probability, axis=0), ordered[low], ordered[high]])


def proportions(hits: Floats, count: int) -> Floats:
    """hits / count with Clopper and Pearson's interval, which stays honest at zero hits."""
    low = np.where(hits > 0, scipy.special.betaincinv(hits, count - hits + 1, _TAIL), 0.0)
    high = np.where(hits < count, scipy.special.betaincinv(hits + 1, count - hits, 1 - _TAIL), 1.0)
    return np.stack([hits / count, low, high])


def root_mean_square(squares: Floats) -> Floats:
    """sqrt(mean of squares), with the interval that Student's t gives for that mean."""
    mean, count = squares.mean(), len(squares)
    reach = scipy.special.stdtrit(count - 1, 1 - _TAIL) * squares.std(ddof=1) / np.sqrt(count)
    return np.sqrt([mean, max(mean - reach, 0.0), mean + reach])
