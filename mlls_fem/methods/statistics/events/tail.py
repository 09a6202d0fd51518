"""The event that an output is in a tail, and a distribution known from weighted points."""

import math
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.statistics.kinds import Exceedance, Quantile
from mlls_fem.support.arrays import Floats


class Survival:
    """P(X > x), from values with masses. Some masses are negative, so it need not be monotone."""

    def __init__(self, values: Floats, masses: Floats) -> None:
        order = np.argsort(values, kind="stable")
        self._values, self._masses = values[order], masses[order]
        self._beyond = np.append(np.cumsum(masses[order][::-1])[::-1], 0.0)

    def __call__(self, limit: float) -> float:
        return float(self._beyond[np.searchsorted(self._values, limit, side="right")])

    def heaviest_near(self, limit: float) -> float:
        """The largest mass of the points next to the limit, or at it."""
        place = int(np.searchsorted(self._values, limit))
        return float(np.abs(self._masses[max(place - 1, 0) : place + 2]).max(initial=0.0))

    def limit(self, probability: float) -> float:
        """The x that is exceeded so often, after a monotone rearrangement (Chernozhukov et al.)."""
        if not 0 < probability < self._beyond.max():
            return math.inf if probability <= 0 else -math.inf
        is_above = self._beyond[1:-1] > probability
        first = int(np.argmin(np.append(is_above, False)))
        return float(self._values[first] + np.diff(self._values)[first:] @ is_above[first:])


@dataclass(frozen=True)
class Tail:
    """`sign` times the output is above a limit. Either that or its `probability` is given.

    The wanted probability is that of the other outcomes if it `is_complement`.
    """

    sign: int
    given_limit: float | None = None
    probability: float = 0.0
    is_complement: bool = False

    @classmethod
    def of(cls, statistic: Exceedance | Quantile, unit: float) -> "Tail":
        if isinstance(statistic, Exceedance):
            sign = -1 if statistic.below else 1
            return cls(sign, sign * statistic.limit / unit)
        below = statistic.probability
        return cls(1, None, 1 - below) if below >= 0.5 else cls(-1, None, below)

    def limit(self, survival: Survival) -> float:
        return survival.limit(self.probability) if self.given_limit is None else self.given_limit

    def complement(self) -> "Tail":
        assert self.given_limit is not None
        limit = math.nextafter(-self.given_limit, -math.inf)
        return Tail(-self.sign, limit, is_complement=not self.is_complement)
