"""Looking up points among the stored solves of one level, with 16 bytes of memory for each."""

import json
import sqlite3
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mlls_fem.execution.solves import Solves
from mlls_fem.support.arrays import Floats

# Another processor may round a point's last bits differently; it is still the same point.
_IGNORED_BITS = np.uint64(14)
_SAME_POINT = 1e-11
_ROWS_AT_ONCE = 4096


class StoredLevel:
    """The rows that the level has now. Of two for one point, a value beats a failure."""

    def __init__(self, connection: sqlite3.Connection, level: int) -> None:
        self._connection, self._level = connection, level
        cursor = connection.execute(
            "SELECT rowid, point, value IS NULL FROM samples WHERE level = ?", (level,)
        )
        hashes, rows, bounds = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)], []
        while records := cursor.fetchmany(_ROWS_AT_ONCE):
            numbers, blobs, has_failed = zip(*records, strict=True)
            points = as_rows(blobs)
            hashes.append(_hashes(points))
            rows.append(np.where(has_failed, -1, 1) * np.array(numbers))
            bounds += [points.min(axis=0), points.max(axis=0)]
        self._hashes, self._rows = np.concatenate(hashes), np.concatenate(rows)
        del hashes, rows
        order = np.lexsort((-self._rows, self._hashes))
        self._hashes, self._rows = self._hashes[order], self._rows[order]
        self._tolerance = _SAME_POINT * np.ptp(bounds, axis=0) if bounds else 0.0
        # Failures on a level where nothing ever worked say little about their points.
        self._has_values = bool((self._rows > 0).any())
        query = "SELECT length(value) / 8 FROM samples WHERE rowid = ?"
        found = connection.execute(query, (int(self._rows.max(initial=0)),)).fetchone()
        self._width: int = found[0] if found else 0

    def find(self, points: Floats, is_scalar: bool, with_failures: bool) -> Solves:
        samples = Solves(self._level, len(points))
        if not self._has_values:
            return samples
        hashes = _hashes(points)
        places = np.searchsorted(self._hashes, hashes).clip(max=len(self._hashes) - 1)
        stored = self._rows[places]
        candidates = np.flatnonzero(
            (self._hashes[places] == hashes) & ((stored > 0) | with_failures)
        )
        shape = () if is_scalar else (self._width,)
        missing = np.full(self._width, np.nan, "<f8").tobytes()
        for start in range(0, len(candidates), _ROWS_AT_ONCE):
            rows = candidates[start : start + _ROWS_AT_ONCE]
            records = self._connection.execute(
                "SELECT point, coalesce(samples.value, ?), failure, seconds FROM json_each(?) AS "
                "wanted CROSS JOIN samples ON samples.rowid = wanted.value",
                (missing, json.dumps(np.abs(stored[rows]).tolist())),
            )
            blobs, values, failures, seconds = zip(*records, strict=True)
            same = (np.abs(as_rows(blobs) - points[rows]) <= self._tolerance).all(axis=1)
            samples.set_values(rows[same], as_rows(values).reshape(len(rows), *shape)[same])
            samples.seconds[rows[same]] = np.array(seconds)[same]
            for row, is_same, failure in zip(rows.tolist(), same.tolist(), failures, strict=True):
                if is_same and failure is not None:
                    samples.failures[row] = failure
        return samples


def as_rows(blobs: Sequence[bytes]) -> Floats:
    return np.frombuffer(b"".join(blobs), "<f8").reshape(len(blobs), -1)


def _hashes(points: Floats) -> NDArray[np.uint64]:
    """Should two points share a hash, one of them is merely solved again."""
    hashes = np.zeros(len(points), np.uint64)
    for bits in np.ascontiguousarray(points, float).view(np.uint64).T:
        hashes = (hashes ^ (bits >> _IGNORED_BITS)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return hashes
