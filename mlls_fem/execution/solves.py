"""The outcome of solving at some points."""

import hashlib
from typing import cast

import numpy as np

from mlls_fem.support.arrays import Booleans, Floats, Integers

_MOST_INPUTS_IN_A_KEY = 16


class Solves:
    """The solves at `count` points of one level. Each row is solved, failed or not done.

    `values` has the model's own shape, and is `None` until a row is solved. `failures` gives the
    cause of each failed row, whose values are NaN.
    """

    def __init__(self, level: int, count: int) -> None:
        self.level = level
        self.values: Floats | None = None
        self.failures: dict[int, str] = {}
        self.seconds = np.full(count, np.nan)

    def __len__(self) -> int:
        return len(self.seconds)

    @property
    def done(self) -> Booleans:
        return ~np.isnan(self.seconds)

    def set_values(self, rows: Integers, values: Floats) -> None:
        if self.values is None:
            self.values = np.full((len(self), *values.shape[1:]), np.nan)
        check_shape(self.level, self.values.shape[1:], values.shape[1:])
        self.values[rows] = values

    def set_failure(self, row: int, cause: str, seconds: float) -> None:
        self.failures[int(row)], self.seconds[row] = cause, seconds

    def row(self, row: int) -> "Solves":
        part = Solves(self.level, 1)
        part.seconds = self.seconds[row : row + 1]
        part.values = None if self.values is None else self.values[row : row + 1]
        part.failures = {0: self.failures[row]} if row in self.failures else {}
        return part

    def insert(self, rows: Integers, part: "Solves") -> None:
        if part.values is not None:
            self.set_values(rows, part.values)
        self.failures.update({int(rows[row]): cause for row, cause in part.failures.items()})
        self.seconds[rows] = part.seconds


def check_shape(level: int, before: tuple[int, ...], now: tuple[int, ...]) -> None:
    if now != before:
        raise ValueError(
            f"on level {level} the model returned values of shape {now} for a point, but of shape "
            f"{before} for others; every level and point must give the same outputs"
        )


def row_bytes(rows: Floats) -> list[bytes]:
    """Each row as little-endian float64."""
    packed = np.ascontiguousarray(rows, "<f8").view(f"V{8 * rows.shape[1]}")
    return cast(list[bytes], packed.ravel().tolist())


def point_keys(points: Floats) -> list[bytes]:
    """A short dictionary key for each row."""
    keys = row_bytes(points)
    is_short = points.shape[1] <= _MOST_INPUTS_IN_A_KEY
    return keys if is_short else [hashlib.sha256(key).digest() for key in keys]
