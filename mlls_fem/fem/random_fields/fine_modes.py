"""The narrow bells of a correlation, as a cosine series with independent coefficients.

On a box, that series has the correlation plus its mirror images in the walls. Narrow bells need
little room between the domain and the walls for those to vanish. Lengths are in correlation
lengths, from the lower corner of the domain.
"""

import functools
from collections.abc import Callable

import numpy as np

from mlls_fem.fem.random_fields import seeded
from mlls_fem.fem.random_fields.box import MARGIN
from mlls_fem.fem.random_fields.covariance import Correlation
from mlls_fem.support.arrays import Booleans, Floats

# In widths of the widest bell. Its image is then below 4e-5 on the domain's boundary.
_ROOM = 2.25
# Cosines of a frequency below this over the width are left to the leading modes.
_SLOW = 3.0


class FineModes:
    """Level l has 2^l times the `cells` of level 0 along each axis, and a cosine for each cell."""

    def __init__(
        self, correlation: Correlation, width: float, sides: Floats, spacing: float
    ) -> None:
        from scipy.fft import next_fast_len

        self._correlation, self._width = correlation, width
        # A regular mesh then lies alike in the cells of every level, and converges regularly.
        inner = np.ceil(sides / spacing - 1e-6)
        self.spacing: Floats = np.where(inner > 1, sides / inner, spacing)
        outer = np.ceil(np.maximum(_ROOM * width, MARGIN * sides) / self.spacing + 1e-6)
        self.cells = [next_fast_len(int(count), real=True) for count in inner + 2 * outer]
        self.low: Floats = -outer * self.spacing
        self._sides = self.spacing * self.cells
        self._amplitudes = functools.cache(self._fast_amplitudes)

    def shape(self, level: int) -> list[int]:
        return [count * 2**level for count in self.cells]

    def slow_covariance(self, axes: list[Floats]) -> Floats:
        """That of the slow cosines, between the nodes of a tensor grid."""
        shape = [int(_SLOW / self._width * side / np.pi) + 1 for side in self._sides]
        variances, is_slow = self._variances(shape)
        waves = [
            np.cos(np.outer(np.arange(count), np.pi * (axis - low) / side))
            for count, axis, low, side in zip(shape, axes, self.low, self._sides, strict=True)
        ]
        table = functools.reduce(np.kron, waves)[is_slow.ravel()]
        return np.asarray((table.T * variances[is_slow]) @ table)

    def fast_sum(self, level: int, window: list[slice]) -> Callable[[Floats], Floats | float]:
        """From seeds (n,) to the sum of the level's other cosines, at the centres of some cells."""
        from scipy.fft import dct

        amplitudes = self._amplitudes(level)
        if not amplitudes.any():
            return lambda seeds: 0.0

        def values(seeds: Floats) -> Floats:
            series = seeded.on_grid(seeds, amplitudes.shape)
            series *= amplitudes
            for axis in range(len(window), 0, -1):
                series = dct(series, 3, axis=axis, overwrite_x=True)
                series = series[(slice(None),) * axis + (window[axis - 1],)]
            return series

        return values

    def _fast_amplitudes(self, level: int) -> Floats:
        variances, is_slow = self._variances(self.shape(level))
        # The transform doubles every cosine but the constant.
        return np.asarray(np.sqrt(variances * ~is_slow) / _doubled(self.shape(level)))

    def _variances(self, shape: list[int]) -> tuple[Floats, Booleans]:
        """Of the first cosines' coefficients, and whether each is slow."""
        frequencies = [np.pi * np.arange(n) / s for n, s in zip(shape, self._sides, strict=True)]
        squares = functools.reduce(np.add.outer, [omega**2 for omega in frequencies])
        spectrum = self._correlation.narrow_spectrum(self._width, squares, len(shape))
        return spectrum * _doubled(shape) / self._sides.prod(), squares < (_SLOW / self._width) ** 2


def _doubled(shape: list[int]) -> Floats:
    """2 to the number of axes along which a cosine is not constant."""
    factors = [np.where(np.arange(count), 2.0, 1.0) for count in shape]
    return functools.reduce(np.multiply.outer, factors)
