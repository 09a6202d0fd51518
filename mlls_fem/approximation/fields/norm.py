"""The norm of an output with many values, and what is made small by it."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from mlls_fem.support.arrays import Floats, Integers

type Sparse = Any
"""A SciPy CSR array."""

_MODES_AT_ONCE = 16
_ENTRIES_AT_ONCE = 1 << 21


class LowRank(NamedTuple):
    """The matrix `factors @ modes`."""

    factors: Floats
    modes: Floats


def row_blocks(rows: Floats) -> list[slice]:
    """At least one, and each of a size that may be copied."""
    step = max(1, _ENTRIES_AT_ONCE // rows.shape[1])
    return [slice(start, start + step) for start in range(0, max(len(rows), 1), step)]


def applied(matrix: Sparse, rows: Floats) -> Floats:
    """A map between nodes, applied to each component of each row."""
    (after, before), count = matrix.shape, len(rows)
    components = rows.shape[1] // before
    mapped = np.empty((count, after, components))
    step = max(1, _ENTRIES_AT_ONCE // (max(after, before) * components))
    for start in range(0, count, step):
        some = rows[start : start + step].reshape(-1, before, components)
        product = matrix @ some.transpose(1, 0, 2).reshape(before, -1)
        mapped[start : start + step] = product.reshape(after, -1, components).transpose(1, 0, 2)
    return mapped.reshape(count, after * components)


def less_product(rows: Floats, factors: Floats, modes: Floats) -> Floats:
    """`rows - factors @ modes` in the rows' place, since they may be a run's largest array."""
    left = scipy.linalg.blas.dgemm(-1.0, modes.T, factors.T, 1.0, rows.T, overwrite_c=True)
    return np.asarray(left.T)


class Norm:
    """The norm |L v| of each component's values v at `count` nodes, summed in squares.

    `roots` gives L in blocks: the nodes (cells, n) and the rows (cells, rows, n) of some cells.
    """

    def __init__(
        self, roots: Callable[[], Iterable[tuple[Integers, Floats]]], count: int, components: int
    ) -> None:
        self._roots, self._count, self._components = roots, count, components
        self.size = count * components

    @classmethod
    def root_mean_square(cls, count: int) -> "Norm":
        block = np.arange(count)[:, None], np.full((count, 1, 1), count**-0.5)
        return cls(lambda: [block], count, 1)

    def duals(self, rows: Floats) -> Floats:
        """The rows whose plain products with others are the inner products."""
        return applied(self._matrix, rows)

    def __call__(self, rows: Floats) -> Floats:
        parts = (rows[block] for block in row_blocks(rows))
        squares = np.concatenate([np.einsum("ij,ij->i", part, self.duals(part)) for part in parts])
        return np.asarray(np.sqrt(np.maximum(squares, 0)))

    def products(self, rows: Floats, others: Floats) -> Floats:
        """The inner products of all rows with all others."""
        return np.concatenate([self.duals(rows[block]) @ others.T for block in row_blocks(rows)])

    def count_sketch(self, width: int, rng: np.random.Generator) -> Floats:
        """A matrix (width, values) that keeps squared norms on average.

        It adds each entry of L v, with a random sign, to one of `width` sums (Charikar, Chen and
        Farach-Colton 2002).
        """
        sketch = np.zeros((width, self._count, self._components))
        for nodes, roots in self._roots():
            for component in range(self._components):
                sums, signs = np.divmod(rng.integers(2 * width, size=(*roots.shape[:2], 1)), 2)
                entries = (sums * self._count + nodes[:, None]) * self._components + component
                np.add.at(sketch.ravel(), entries.ravel(), (roots * (1 - 2 * signs)).ravel())
        return sketch.reshape(width, -1)

    def low_rank(self, rows: Floats, error: float) -> LowRank:
        """Few modes that leave at most this error in all the rows together. It uses up `rows`.

        They come block by block, from the range of what is left times its transpose (Martinsson
        and Voronin 2016), so the error is measured and not estimated.
        """
        rng, most = np.random.default_rng(0), min(rows.shape)
        factors, modes = [rows[:, :0]], [rows[:0]]
        left = float(np.hypot.reduce(self(rows)))
        while left > error and (room := most - sum(map(len, modes))):
            trials = rng.standard_normal((min(_MODES_AT_ONCE, room), len(rows))) @ rows
            basis = np.linalg.qr(self.products(trials, rows).T)[0]
            block = basis.T @ rows
            rows = less_product(rows, basis, block)
            left = float(np.hypot.reduce(self(rows)))
            turn = np.linalg.eigh(self.products(block, block))[1]
            block = turn.T @ block
            is_needed = np.hypot(np.hypot.accumulate(self(block)), left) > error
            factors.append((basis @ turn)[:, is_needed])
            modes.append(block[is_needed])
        return LowRank(np.hstack(factors), np.vstack(modes))

    def expansion(self, coefficients: Floats, error: float) -> LowRank:
        """The same with the mean as a mode, so that values which do not vary get no variance."""
        factors, modes = self.low_rank(coefficients[1:], error)
        factors = np.pad(factors, [(1, 0), (1, 0)])
        factors[0, 0] = 1
        return LowRank(factors, np.vstack([coefficients[:1], modes]))

    @cached_property
    def _matrix(self) -> Sparse:
        shape = self._count, self._count
        total = scipy.sparse.csr_array(shape)
        for nodes, roots in self._roots():
            blocks = roots.swapaxes(1, 2) @ roots
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
            total += scipy.sparse.csr_array(
                (blocks.ravel(), (rows.ravel(), columns.ravel())), shape
            )
        return total
