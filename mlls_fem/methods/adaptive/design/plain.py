"""The design matrix in NumPy alone, for when the C kernels are missing or do not apply."""

from collections.abc import Iterator

import numpy as np

from mlls_fem.methods.adaptive.design.interface import Design
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.support.arrays import Floats

_CHUNK_ENTRIES = 1 << 19
# 0.5 GB. The rows beyond are formed anew for each product.
_KEPT_ENTRIES = 1 << 26


class PlainDesign(Design):
    def __init__(self, basis: Basis, points: Floats) -> None:
        super().__init__(len(points))
        self._basis, self._points = basis, points
        self._kept: dict[int, Floats] = {}

    def matrix(self, scales: Floats) -> Floats:
        return self._basis.evaluate(self._points) * scales[:, None]

    def _sweep(
        self,
        coefficients: Floats | None,
        offsets: Floats,
        weights: Floats | None,
        squared: bool = False,
        exact: bool = False,
    ) -> tuple[Floats, Floats]:
        values, sums = offsets.copy(), np.zeros((len(self._basis), offsets.shape[1]))
        for rows, chunk in self._chunks():
            block = chunk**2 if squared else chunk
            if coefficients is not None:
                values[rows] += block @ coefficients
            if weights is not None:
                sums += block.T @ (weights[rows, None] * values[rows])
        return values, sums

    def _chunks(self) -> Iterator[tuple[slice, Floats]]:
        step = max(64, _CHUNK_ENTRIES // len(self._basis))
        for start in range(0, self._count, step):
            rows, chunk = slice(start, start + step), self._kept.get(start)
            if chunk is None:
                chunk = self._basis.evaluate(self._points[rows])
                if start * len(self._basis) < _KEPT_ENTRIES:
                    self._kept[start] = chunk
            yield rows, chunk
