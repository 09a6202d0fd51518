"""A stored design matrix: a small one, or one that the C kernels cannot form."""

from collections.abc import Callable, Iterator

import numpy as np

from mlls_fem.methods.adaptive.design.interface import Design
from mlls_fem.support.arrays import Floats

_CHUNK_ENTRIES = 1 << 19
# 0.5 GB. The rows beyond are formed anew for each product.
_KEPT_ENTRIES = 1 << 26


class PlainDesign(Design):
    """`rows` gives the rows of the matrix in a slice."""

    def __init__(self, count: int, terms: int, rows: Callable[[slice], Floats]) -> None:
        super().__init__(count)
        self._terms, self._rows = terms, rows
        self._kept: dict[int, Floats] = {}

    def matrix(self, scales: Floats) -> Floats:
        return self._rows(slice(None)) * scales[:, None]

    def _sweep(
        self,
        coefficients: Floats | None,
        offsets: Floats,
        weights: Floats | None,
        squared: bool = False,
        exact: bool = False,
    ) -> tuple[Floats, Floats]:
        values, sums = offsets.copy(), np.zeros((self._terms, offsets.shape[1]))
        for rows, chunk in self._chunks():
            block = chunk**2 if squared else chunk
            if coefficients is not None:
                values[rows] += block @ coefficients
            if weights is not None:
                sums += block.T @ (weights[rows, None] * values[rows])
        return values, sums

    def _chunks(self) -> Iterator[tuple[slice, Floats]]:
        step = max(64, _CHUNK_ENTRIES // self._terms)
        for start in range(0, self._count, step):
            rows, chunk = slice(start, start + step), self._kept.get(start)
            if chunk is None:
                chunk = self._rows(rows)
                if start * self._terms < _KEPT_ENTRIES:
                    self._kept[start] = chunk
            yield rows, chunk
