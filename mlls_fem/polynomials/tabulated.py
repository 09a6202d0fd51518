"""Any continuous distribution, held as a table of its quantiles y(z) at standard normal z.

A table keeps saved results free of SciPy objects, and is quick where `ppf` is slow.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mlls_fem.polynomials.distributions import Distribution, OnInterval
from mlls_fem.polynomials.families import Family, Hermite
from mlls_fem.polynomials.half_line import HalfLineFamily
from mlls_fem.polynomials.quantile_table import QuantileTable, TabulatedFamily
from mlls_fem.support.arrays import Booleans, Floats

# A density this small, in units of the spread, counts as a gap.
_EMPTY = 1e-5


class Tabulated(Distribution):
    """A table with its label. An end of the support that is `None` is unbounded.

    `refinement` holds the scores and the quantiles of further knots.
    """

    def __init__(
        self,
        label: str,
        low: float | None,
        high: float | None,
        scores: Sequence[float],
        quantiles: Sequence[float],
        refinement: Sequence[Sequence[float]] = ((), ()),
    ) -> None:
        self._label, self._ends = label, (low, high)
        self._knots = np.array([scores, quantiles], float)
        self._refinement = np.array(refinement, float)
        self._table = QuantileTable(*np.sort(np.hstack([self._knots, self._refinement])))
        self.low = -math.inf if low is None else float(low)
        self.high = math.inf if high is None else float(high)

    def __repr__(self) -> str:
        return self._label

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    @cached_property
    def _own_family(self) -> Family:
        return TabulatedFamily(self._table.mapped(self.to_standard))

    @property
    def family(self) -> Family:
        return self._own_family

    def is_improbable(self, y: Floats) -> Booleans:
        return np.asarray(self._empty_cells[np.searchsorted(self._table.quantiles[1:-1], y)])

    @cached_property
    def _empty_cells(self) -> Booleans:
        table = self._table
        spread = np.ptp(table.quantile(np.array([-1.0, 1.0])))
        masses = np.diff(scipy.special.ndtr(table.scores))
        return np.asarray(masses * spread < _EMPTY * np.diff(table.quantiles))

    def describe(self) -> dict[str, Any]:
        """The distribution alone, whichever polynomials and further knots it is given."""
        return {
            "kind": "UnboundedTable" if None in self._ends else "BoundedTable",
            "label": self._label,
            "low": self._ends[0],
            "high": self._ends[1],
            "scores": self._knots[0].tolist(),
            "quantiles": self._knots[1].tolist(),
        }

    def record(self) -> dict[str, Any]:
        kind, refinement = type(self).__name__, self._refinement.tolist()
        return self.describe() | {"kind": kind, "refinement": refinement}


class BoundedTable(Tabulated, OnInterval):
    """On a bounded interval the distribution's own polynomials in y are used."""


class HalfBoundedTable(Tabulated):
    """Its own polynomials in t = log(1 + (y - end) / scale), mirrored below an upper end.

    t has a finite slope at the end, where the normal score has none, so that a surrogate holds up
    to there. The logarithm keeps the polynomials dense for heavy tails.
    """

    @cached_property
    def _own_family(self) -> Family:
        return HalfLineFamily(self._table.mapped(self.to_standard))

    @cached_property
    def _frame(self) -> tuple[float, float, float]:
        """The end, the direction away from it, and the scale."""
        end, sign = (self.low, 1.0) if math.isfinite(self.low) else (self.high, -1.0)
        return end, sign, abs(float(self._table.quantile(np.array(sign / 2))) - end)

    def to_standard(self, y: Floats) -> Floats:
        end, sign, scale = self._frame
        distance = sign * (y - end) / scale
        return np.asarray(sign * (np.log1p(np.maximum(distance, 0)) + np.minimum(distance, 0)))

    def from_standard(self, t: Floats) -> Floats:
        end, sign, scale = self._frame
        y = end + sign * scale * np.expm1(sign * t)
        return np.asarray(np.clip(y, *self._table.quantiles[[0, -1]]))

    def standard_slope(self, y: Floats) -> Floats:
        end, sign, scale = self._frame
        return np.asarray(1 / (scale + np.maximum(sign * (y - end), 0)))


class MixtureTable(Tabulated):
    """Its own polynomials in t = asinh((y - median) / scale), which is nearly y but in far tails.

    Between two peaks the quantiles nearly jump, so polynomials in the normal score would not do.
    """

    @cached_property
    def _frame(self) -> tuple[float, float]:
        low, median, high = self._table.quantile(np.array([-3.0, 0.0, 3.0])).tolist()
        return median, high - low

    def to_standard(self, y: Floats) -> Floats:
        median, scale = self._frame
        return np.arcsinh((y - median) / scale)

    def from_standard(self, t: Floats) -> Floats:
        median, scale = self._frame
        return median + scale * np.sinh(t)

    def standard_slope(self, y: Floats) -> Floats:
        median, scale = self._frame
        return np.asarray(1 / np.hypot(scale, y - median))


class UnboundedTable(Tabulated):
    """Hermite polynomials in the normal score z, which are dense whatever the tails."""

    @property
    def family(self) -> Family:
        return Hermite()

    def to_standard(self, y: Floats) -> Floats:
        return self._table.score(y)

    def from_standard(self, t: Floats) -> Floats:
        # Beyond the table, stay inside a finite end of the support.
        floor = self._table.quantiles[0] if math.isfinite(self.low) else -math.inf
        ceiling = self._table.quantiles[-1] if math.isfinite(self.high) else math.inf
        return np.clip(self._table.quantile(t), floor, ceiling)

    def standard_slope(self, y: Floats) -> Floats:
        return self._table.score_slope(y)
