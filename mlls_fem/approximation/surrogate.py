"""The polynomial surrogate."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.arrays import Floats, as_points, read_only
from mlls_fem.polynomials.inputs import Basis, Inputs

_CHUNK_ENTRIES = 1 << 18


class Surrogate:
    """An expansion in orthonormal polynomials whose first term is the constant.

    Coefficients have shape (terms,) for a scalar response and (terms, q) for a vector one.
    """

    def __init__(self, basis: Basis, coefficients: Floats, outputs: Sequence[str]) -> None:
        self._basis = basis
        self._coefficients = read_only(coefficients)
        self._outputs = tuple(outputs)

    @property
    def inputs(self) -> Inputs:
        return self._basis.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._outputs

    @property
    def coefficients(self) -> Floats:
        return self._coefficients

    @property
    def mean(self) -> float | Floats:
        return self._per_output(self._coefficients[0])

    @property
    def variance(self) -> float | Floats:
        return self._per_output(np.sum(self._coefficients[1:] ** 2, axis=0))

    def __call__(self, y: ArrayLike) -> Floats:
        points = as_points(y, len(self.inputs))
        values = np.empty((len(points), *self._coefficients.shape[1:]))
        step = max(1, _CHUNK_ENTRIES // len(self._basis))
        for start in range(0, len(points), step):
            chunk = slice(start, start + step)
            values[chunk] = self._basis.evaluate(points[chunk]) @ self._coefficients
        return values

    def _per_output(self, values: Floats) -> float | Floats:
        return float(values) if self._coefficients.ndim == 1 else values
