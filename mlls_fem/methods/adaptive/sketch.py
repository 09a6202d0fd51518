"""A few coordinates that stand for an output's many values."""

import numpy as np

from mlls_fem.approximation.fields.norm import Norm
from mlls_fem.support.arrays import Floats, quotient

# What is left of a row below this share is rounding.
_ROUNDING = 1e-13


class Sketch:
    """One linear map to `width` coordinates, which keeps norms and is built as it is used.

    The directions that the first rows take get a coordinate each, and are kept exactly. What lies
    outside them is added by a random map, which keeps its norm on average.
    """

    def __init__(self, norm: Norm, width: int, rng: np.random.Generator) -> None:
        self._norm, self._width, self._rng = norm, width, rng
        self._basis: list[Floats] = []
        self._map: Floats | None = None

    def __call__(self, rows: Floats) -> Floats:
        if self._map is None:
            self._extend(rows)
        if self._map is not None:
            return rows @ self._map.T
        duals = self._norm.duals(rows)
        coordinates = np.zeros((len(rows), self._width))
        for column, direction in enumerate(self._basis):
            coordinates[:, column] = duals @ direction
        return coordinates

    def _extend(self, rows: Floats) -> None:
        """Gram-Schmidt, with the row that is least explained first."""
        sizes, left = self._norm(rows), self._outside(rows)
        while (shares := quotient(self._norm(left), sizes)).max(initial=0) > _ROUNDING:
            if len(self._basis) == self._width:
                self._close()
                return
            direction = self._outside(left[[shares.argmax()]])
            direction /= self._norm(direction)
            self._basis.append(direction[0])
            left -= (left @ self._norm.duals(direction).T) * direction

    def _outside(self, rows: Floats) -> Floats:
        left = rows.copy()
        for _ in range(2 * bool(self._basis)):  # Twice is enough (Kahan).
            basis = np.array(self._basis)
            left -= (self._norm.duals(left) @ basis.T) @ basis
        return left

    def _close(self) -> None:
        basis, self._basis = np.array(self._basis), []
        random = self._norm.count_sketch(self._width, self._rng)
        random += (np.eye(self._width) - random @ basis.T) @ self._norm.duals(basis)
        self._map = random
