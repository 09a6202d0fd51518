"""Any continuous distribution, held as a table of its quantiles y(z) at standard normal z.

A table keeps saved results free of SciPy objects, and is quick where `ppf` is slow.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mlls_fem.polynomials.distributions import (
    Beta,
    Distribution,
    LogNormal,
    LogUniform,
    Normal,
    OnInterval,
    Uniform,
)
from mlls_fem.polynomials.families import Family, Hermite
from mlls_fem.support.arrays import Floats

_REACH = 8.0
_KNOTS = 4001


class QuantileTable:
    """Monotone cubic interpolation of y(z) and of its inverse, continued linearly."""

    def __init__(self, scores: Sequence[float], quantiles: Sequence[float]) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import, and rarely needed

        self.scores, self.quantiles = np.array(scores, float), np.array(quantiles, float)
        self._forward = PchipInterpolator(self.scores, self.quantiles)
        self._inverse = PchipInterpolator(self.quantiles, self.scores)

    def quantile(self, z: Floats) -> Floats:
        return self._continued(self._forward, self.scores, self.quantiles, z)

    def score(self, y: Floats) -> Floats:
        return self._continued(self._inverse, self.quantiles, self.scores, y)

    def score_slope(self, y: Floats) -> Floats:
        return np.asarray(self._inverse(np.clip(y, self.quantiles[0], self.quantiles[-1]), 1))

    @staticmethod
    def _continued(spline: Any, knots: Floats, values: Floats, x: Floats) -> Floats:
        inside = np.clip(x, knots[0], knots[-1])
        end_slopes = np.diff(values)[[0, -1]] / np.diff(knots)[[0, -1]]
        return np.asarray(spline(inside) + (x - inside) * np.where(x < inside, *end_slopes))


class TabulatedFamily(Family):
    """The polynomials of a tabulated measure on [-1, 1], by Stieltjes's procedure."""

    def __init__(self, table: QuantileTable) -> None:
        self._table = table
        self._known: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        if degree >= len(self._known[0]):
            self._known = self._stieltjes(2 * degree + 8)
        return self._known[0][: degree + 1], self._known[1][: degree + 1]

    def _stieltjes(self, degree: int) -> tuple[Floats, Floats]:
        nodes, weights = np.polynomial.legendre.leggauss(6)
        edges = self._table.scores
        half_widths = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
        mass = (half_widths * weights).ravel() * np.exp(-(z**2) / 2)
        t = self.from_chart(z)
        a, b = np.zeros(degree + 1), np.zeros(degree + 2)
        previous, current = np.zeros_like(t), np.sqrt(mass / mass.sum())
        for n in range(degree + 1):
            a[n] = current @ (t * current)
            following = (t - a[n]) * current - b[n] * previous
            b[n + 1] = np.linalg.norm(following)
            previous, current = current, following / b[n + 1]
        return a, b[:-1]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.from_chart(rng.standard_normal(count))

    def quantile(self, probability: Floats) -> Floats:
        return self.from_chart(special.ndtri(probability))

    def density(self, t: Floats) -> Floats:
        return Hermite().density(self.to_chart(t)) * self._table.score_slope(t)

    def to_chart(self, t: Floats) -> Floats:
        return self._table.score(t)

    def from_chart(self, s: Floats) -> Floats:
        return self._table.quantile(np.clip(s, *self.chart_range(0)))

    def chart_log_density(self, s: Floats) -> Floats:
        return -(s**2) / 2

    def chart_range(self, degree: int) -> tuple[float, float]:
        return float(self._table.scores[0]), float(self._table.scores[-1])


class Tabulated(Distribution):
    """A table with its label. An end of the support that is `None` is unbounded."""

    def __init__(
        self,
        label: str,
        low: float | None,
        high: float | None,
        scores: Sequence[float],
        quantiles: Sequence[float],
    ) -> None:
        self._label, self._table = label, QuantileTable(scores, quantiles)
        self._ends = low, high
        self.low = -math.inf if low is None else float(low)
        self.high = math.inf if high is None else float(high)

    def __repr__(self) -> str:
        return self._label

    def describe(self) -> dict[str, Any]:
        return {
            "kind": type(self).__name__,
            "label": self._label,
            "low": self._ends[0],
            "high": self._ends[1],
            "scores": self._table.scores.tolist(),
            "quantiles": self._table.quantiles.tolist(),
        }


class BoundedTable(Tabulated, OnInterval):
    """On a bounded interval the distribution's own polynomials in y are used."""

    @cached_property
    def _own_family(self) -> Family:
        t = self.to_standard(self._table.quantiles)
        distinct = np.append(True, np.diff(t) > 0)
        table = QuantileTable(self._table.scores[distinct].tolist(), t[distinct].tolist())
        return TabulatedFamily(table)

    @property
    def family(self) -> Family:
        return self._own_family


class UnboundedTable(Tabulated):
    """Hermite polynomials in the normal score z, which are dense whatever the tails."""

    @property
    def family(self) -> Family:
        return Hermite()

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def to_standard(self, y: Floats) -> Floats:
        return self._table.score(y)

    def from_standard(self, t: Floats) -> Floats:
        # Beyond the table, stay inside a finite end of the support.
        floor = self._table.quantiles[0] if math.isfinite(self.low) else -math.inf
        ceiling = self._table.quantiles[-1] if math.isfinite(self.high) else math.inf
        return np.clip(self._table.quantile(t), floor, ceiling)

    def standard_slope(self, y: Floats) -> Floats:
        return self._table.score_slope(y)


def from_scipy(frozen: Any) -> Distribution:
    """Convert a continuous `scipy.stats` distribution; classical families are kept exact."""
    from scipy import stats  # slow to import, and the caller has done so already

    family = getattr(frozen, "dist", frozen)
    is_classic = isinstance(family, stats.rv_continuous)
    is_modern = any(base.__name__ == "ContinuousDistribution" for base in type(frozen).__mro__)
    if not (is_classic or is_modern) or (family is frozen and getattr(family, "shapes", None)):
        raise TypeError(
            "an input must be Uniform, Beta, Normal, LogNormal or a continuous scipy.stats "
            f"distribution with its parameters, such as scipy.stats.gamma(3); got {frozen!r}"
        )
    ends = np.asarray(frozen.support(), dtype=float)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise ValueError(f"{_label(frozen)} needs valid scalar parameters")
    low, high = float(ends[0]), float(ends[1])
    if type(family) is type(stats.uniform):
        return Uniform(low, high)
    if type(family) is type(stats.norm):
        return Normal(frozen.mean(), frozen.std())
    if type(family) is type(stats.beta):
        return Beta(_shape(frozen, 0, "a"), _shape(frozen, 1, "b"), low, high)
    if type(family) is type(stats.lognorm) and low == 0:
        return LogNormal(math.log(frozen.median()), _shape(frozen, 0, "s"))
    if type(family) is type(stats.loguniform) and low == _shape(frozen, 0, "a"):
        return LogUniform(low, high)
    lower, upper = (frozen.ppf, frozen.isf) if is_classic else (frozen.icdf, frozen.iccdf)
    z = np.linspace(-_REACH, _REACH, _KNOTS)
    y = np.concatenate([lower(special.ndtr(z[z < 0])), upper(special.ndtr(-z[z >= 0]))])
    z, y = _increasing_part(z[np.isfinite(y)], y[np.isfinite(y)])
    kind = BoundedTable if np.isfinite(ends).all() else UnboundedTable
    finite_low, finite_high = (end if math.isfinite(end) else None for end in (low, high))
    return kind(_label(frozen), finite_low, finite_high, z.tolist(), y.tolist())


def _increasing_part(z: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Drop the far-tail knots where rounding stalls the quantiles, going out from the median."""
    middle = int(np.abs(z).argmin())
    above = y[middle + 1 :] > np.maximum.accumulate(y[middle:-1])
    below = y[:middle][::-1] < np.minimum.accumulate(y[1 : middle + 1][::-1])
    keep = np.concatenate([below[::-1], [True], above])
    return z[keep], y[keep]


def _shape(frozen: Any, position: int, name: str) -> float:
    return float(frozen.kwds[name] if name in frozen.kwds else frozen.args[position])


def _label(frozen: Any) -> str:
    if not hasattr(frozen, "dist"):
        return type(frozen).__name__
    arguments = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
    return f"{frozen.dist.name}({', '.join(arguments)})"
