"""Products of a table's rows, at about one multiplication an entry however many factors they have.

A product is named by its factors' row numbers, padded with 0, and row 0 of the table holds ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlls_fem.support.arrays import Booleans, Floats, Integers

_CACHED_ENTRIES = 1 << 14
_FEW_PRODUCTS = 200


@dataclass(frozen=True)
class Halves:
    """One half of each product: the `distinct` halves, and which of them each product has."""

    distinct: Integers
    choice: Integers


class RowProducts:
    """Each product is that of two halves, which many share, and which are formed likewise."""

    def __init__(self, rows: Integers) -> None:
        self._choices = list(np.ascontiguousarray(rows.T))
        self._halves: list[RowProducts] = []
        if len(rows) > _FEW_PRODUCTS and rows.shape[1] > 2:
            cut = min(cuts(rows), key=factor_count)
            if factor_count(cut) < np.count_nonzero(rows):
                self._choices = [half.choice for half in cut]
                self._halves = [RowProducts(half.distinct) for half in cut]

    def __call__(self, table: Floats) -> Floats:
        """The products, of shape (products, table's columns)."""
        sources = [half(table) for half in self._halves] or [table] * len(self._choices)
        products = np.empty((len(self._choices[0]), table.shape[1]))
        step = 1 + _CACHED_ENTRIES // max(1, table.shape[1])
        for start in range(0, len(products), step):
            block = products[start : start + step]
            first, *others = (choice[start : start + step] for choice in self._choices)
            # Any mode but the default one writes to `out` without a buffer.
            sources[0].take(first, axis=0, out=block, mode="clip")
            for source, choice in zip(sources[1:], others, strict=True):
                block *= source.take(choice, axis=0)
        return products


def cuts(rows: Integers) -> Iterator[tuple[Halves, Halves]]:
    """Cut each product in its middle, which suits many variables; or all at one row, for few."""
    present = rows > 0
    yield _cut(rows, 2 * present.cumsum(axis=1) <= present.sum(axis=1, keepdims=True))
    if present.any():
        yield _cut(rows, rows < np.median(rows[present]))


def factor_count(cut: tuple[Halves, Halves]) -> int:
    return sum(int(np.count_nonzero(half.distinct)) for half in cut)


def _cut(rows: Integers, is_left: Booleans) -> tuple[Halves, Halves]:
    return _halves(rows * is_left), _halves(rows * ~is_left)


def _halves(rows: Integers) -> Halves:
    width = max(1, np.count_nonzero(rows, axis=1).max())
    packed = np.sort(rows, axis=1)[:, -width:]
    order = np.lexsort(packed.T)
    is_new = np.append(True, np.diff(packed[order], axis=0).any(axis=1))
    choice = np.empty_like(order)
    choice[order] = np.cumsum(is_new) - 1
    return Halves(packed[order[is_new]], choice)
