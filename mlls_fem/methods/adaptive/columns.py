"""Which of the columns that are fitted belong to which output."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mlls_fem.support.arrays import Booleans, Floats


class Columns:
    """Each output has `widths` columns, on the last axis of an array; by default one.

    An output's columns share their slopes and their extrapolation, so that these carry over to
    whatever the columns are a sketch of. Those that are not `comparable` mean another thing on
    each rung, and get no regressors.
    """

    def __init__(self, widths: Sequence[int] = (), comparable: Sequence[bool] = ()) -> None:
        self._widths = np.array(widths, np.intp)
        self._starts = np.cumsum(self._widths) - self._widths
        self.are_comparable: Booleans = np.repeat(comparable or [True], widths or 1)

    def norms(self, sizes: Floats) -> Floats:
        """The outputs' norms, from those of the columns."""
        if not len(self._widths):
            return sizes
        return np.asarray(np.hypot.reduceat(np.abs(sizes), self._starts, axis=-1))

    def shared[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """For each output, the value that all its columns have."""
        return values[..., self._starts] if len(self._widths) else values

    def spread(self, values: Floats) -> Floats:
        """For each column, the value of its output."""
        return np.repeat(values, self._widths, axis=-1) if len(self._widths) else values

    def pooled(self, values: Floats) -> Floats:
        """For each column, the sum over those of its output."""
        if not len(self._widths):
            return values
        return self.spread(np.add.reduceat(values, self._starts, axis=-1))
