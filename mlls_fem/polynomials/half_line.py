"""The orthonormal functions of a measure on a half-line that ends at t = 0.

They begin as polynomials. Those cannot follow a response that is singular at the end, such as
1 / y, so some later ones add a pole beyond the end, each closer to it than the last. With
l[n] = 1 + t / d for a pole at -d, and l[n] = 1 for none, they obey

    b[n+1] l[n+1] p[n+1] = (t - a[n] l[n]) p[n] - b[n] l[n-1] p[n-1].
"""

from collections.abc import Iterator

import numpy as np

from mlls_fem.polynomials.quantile_table import QuantileTable, TabulatedFamily
from mlls_fem.support.arrays import Floats

# A response that is smooth at the end is resolved by then, and gets no pole.
_FIRST_POLE = 24
_DISTANCES = 0.02 * 0.3 ** np.arange(9)


class HalfLineFamily(TabulatedFamily):
    def __init__(self, table: QuantileTable) -> None:
        super().__init__(table)
        self._sign = float(np.sign(table.quantile(np.array(0.0))))
        # Poles that are closer to the end than all of the measure would be as good as one.
        distances = _DISTANCES[np.abs(table.quantiles).min() < _DISTANCES]
        self._poles = {_FIRST_POLE + 2 * k: float(d) for k, d in enumerate(distances)}

    def obeys_recurrence(self, degree: int) -> bool:
        return degree < _FIRST_POLE

    def values(self, t: Floats, degree: int) -> Floats:
        if self.obeys_recurrence(degree):
            return super().values(t, degree)
        a, b = self.recurrence(degree)
        table, previous = np.ones((degree + 1, *t.shape), t.dtype), np.zeros_like(t)
        for n in range(degree):
            current = self._factor(n, t) * table[n]
            following = t * table[n] - a[n] * current - b[n] * previous
            table[n + 1], previous = following / (b[n + 1] * self._factor(n + 1, t)), current
        return table

    def slopes(self, t: Floats, degree: int) -> Floats:
        if self.obeys_recurrence(degree):
            return super().slopes(t, degree)
        # A complex step gives them to rounding.
        return self.values(np.asarray(t + 1e-30j), degree).imag / 1e-30

    def log_values(self, t: Floats, degree: int) -> Iterator[tuple[Floats, Floats]]:
        for row in self.values(t, degree):
            yield np.sign(row), np.log(np.maximum(np.abs(row), 1e-300))

    def _envelope_grid(self, degree: int) -> Floats:
        return self._table.scores

    def _factor(self, n: int, t: Floats) -> Floats | float:
        if n not in self._poles:
            return 1.0
        # Extrapolation beyond the end must not meet the pole.
        return 1 + np.where(self._sign * t.real < 0, 0, self._sign * t) / self._poles[n]
