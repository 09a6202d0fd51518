"""Standard normal numbers that depend on a seed and their own label alone.

So any level, rank or batch can draw those that it needs, and gets the same ones.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mlls_fem.support.arrays import Floats, Integers

type Words = NDArray[np.uint64]


def on_grid(seeds: Floats, shape: Sequence[int]) -> Floats:
    """Of shape (seeds, *shape). A larger shape keeps these numbers, and adds others."""
    # A word gives four numbers.
    labels = np.ix_(*map(np.arange, shape[:-1]), np.arange(-(-shape[-1] // 4)))
    return _quantiles().take(_words(seeds, labels).view(np.uint16)[..., : shape[-1]])


def with_labels(seeds: Floats, labels: Integers) -> Floats:
    """Of shape (seeds, m), for labels (axes, m). They are independent of those `on_grid`."""
    return _quantiles().take(_words(-seeds, list(labels)).astype(np.uint16))


def _words(seeds: Floats, labels: Sequence[Integers]) -> Words:
    keys = _mixed(seeds.astype(float).view(np.uint64)).reshape(-1, *[1] * labels[0].ndim)
    for axis, label in enumerate(labels, 1):
        keys = keys + _mixed((4 * label + axis).astype(np.uint64))
    return _mixed(keys)


def _mixed(words: Words) -> Words:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014), in place."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words


@functools.cache
def _quantiles() -> Floats:
    """65,536 equally likely values of variance 1. Thousands are summed at each place."""
    from scipy.special import ndtri

    values = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return np.asarray(values / values.std())
