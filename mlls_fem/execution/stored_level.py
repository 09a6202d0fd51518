"""Looking up points among the stored solves of one level."""

import itertools
import math

import numpy as np

from mlls_fem.execution.solves import Solves, point_keys
from mlls_fem.support.arrays import Floats

# Another processor may round a point's last bits differently; it is still the same point.
_IGNORED_BITS = np.uint64(14)
_SAME_POINT = 1e-11


class StoredLevel:
    """`records` are (point, value, failure, seconds). Of two for one point, the later counts."""

    def __init__(
        self,
        records: list[tuple[bytes, bytes | None, str | None, float]],
        dim: int,
        shape: tuple[int, ...],
    ) -> None:
        points, values, self._failures, seconds = list(zip(*records, strict=True)) or [()] * 4
        missing = np.full(math.prod(shape), np.nan, "<f8").tobytes()
        self._points = np.frombuffer(b"".join(points), "<f8").reshape(len(records), dim)
        self._values = np.frombuffer(b"".join(value or missing for value in values), "<f8")
        self._values = self._values.reshape(len(records), *shape)
        self._seconds = np.array(seconds, float)
        self._rows = dict(zip(_rounded_keys(self._points), itertools.count()))
        self._tolerance = _SAME_POINT * np.ptp(self._points, axis=0) if records else 0.0

    def find(self, samples: Solves, points: Floats) -> Solves:
        if not self._rows:
            return samples
        stored = np.array([self._rows.get(key, -1) for key in _rounded_keys(points)], int)
        is_close = (np.abs(self._points[stored] - points) <= self._tolerance).all(axis=1)
        rows = np.flatnonzero((stored >= 0) & is_close)
        samples.set_values(rows, self._values[stored[rows]])
        samples.seconds[rows] = self._seconds[stored[rows]]
        for row, source in zip(rows.tolist(), stored[rows].tolist(), strict=True):
            if self._failures[source] is not None:
                samples.failures[row] = self._failures[source]
        return samples


def _rounded_keys(points: Floats) -> list[bytes]:
    bits = np.ascontiguousarray(points, float).view(np.uint64)
    return point_keys((bits >> _IGNORED_BITS).view(float))
