"""A continuous distribution as its quantiles y(z) at standard normal z, and its own polynomials."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mlls_fem.polynomials.families import ContinuousFamily, Hermite
from mlls_fem.support.arrays import Floats

# A cell is halved while it may move the mean by more than this share of the spread.
_CELL_ERROR = 2e-13
_MOST_HALVINGS, _MOST_KNOTS = 45, 100_000


class QuantileTable:
    """Monotone cubic interpolation of y(z) and of its inverse, continued linearly."""

    def __init__(self, scores: ArrayLike, quantiles: ArrayLike) -> None:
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

    def refined(self, knots_near: Callable[[Floats, Floats], tuple[Floats, Floats]]) -> Floats:
        """The further knots (z, y) that gaps, steps and peaks of the density need, as two rows.

        `knots_near(z, y)` gives exact knots at the scores z, or at the values y.
        """
        spread = np.ptp(self.quantile(np.array([-1.5, 1.5])))
        table, cells = self, np.arange(len(self.scores) - 1)
        for _ in range(_MOST_HALVINGS):
            if not cells.size or len(table.scores) + len(cells) > _MOST_KNOTS:
                break
            knots = np.array([table.scores, table.quantiles])
            left, right = knots[:, cells], knots[:, cells + 1]
            middle = np.array(knots_near(*(left + right) / 2))
            mass = (right[0] - left[0]) * Hermite().density(middle[0])
            missed = np.abs(table.quantile(np.nan_to_num(middle[0])) - middle[1]) * mass
            split = ((left < middle) & (middle < right)).all(axis=0)
            split &= missed > _CELL_ERROR * spread
            table = QuantileTable(*np.insert(knots, cells[split] + 1, middle[:, split], axis=1))
            halves = cells[split] + np.arange(split.sum())
            # A new knot also changes the slopes at its neighbours.
            cells = np.unique(np.clip(halves[:, None] + [-1, 0, 1, 2], 0, len(table.scores) - 2))
        return np.array([table.scores, table.quantiles])[:, ~np.isin(table.scores, self.scores)]

    def mapped(self, increasing: Callable[[Floats], Floats]) -> "QuantileTable":
        """The table of a function of y, without the knots that rounding merges."""
        t = increasing(self.quantiles)
        distinct = np.append(True, np.diff(t) > 0)
        return QuantileTable(self.scores[distinct], t[distinct])

    @staticmethod
    def _continued(spline: Any, knots: Floats, values: Floats, x: Floats) -> Floats:
        inside = np.clip(x, knots[0], knots[-1])
        end_slopes = np.diff(values)[[0, -1]] / np.diff(knots)[[0, -1]]
        return np.asarray(spline(inside) + (x - inside) * np.where(x < inside, *end_slopes))


class TabulatedFamily(ContinuousFamily):
    """The polynomials of a tabulated measure, by Stieltjes's procedure."""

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
            own, divisor = self._factor(n, t) * current, self._factor(n + 1, t)
            following = (t * current - b[n] * previous) / divisor
            a[n] = (current @ following) / (current @ (own / divisor))
            following -= a[n] * own / divisor
            b[n + 1] = np.linalg.norm(following)
            previous, current = own, following / b[n + 1]
        return a, b[:-1]

    def _factor(self, n: int, t: Floats) -> Floats | float:
        """What p[n] is multiplied by in the recurrence. Polynomials have no such factor."""
        return 1.0

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.from_chart(rng.standard_normal(count))

    def quantile(self, probability: Floats) -> Floats:
        return self.from_chart(scipy.special.ndtri(probability))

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

    def _envelope_grid(self, degree: int) -> Floats:
        # Where the density is low, a short step of the score crosses several humps.
        return np.union1d(super()._envelope_grid(degree), self._table.scores)
