"""A few coordinates that stand for an output's many values."""

import numpy as np

from mlls_fem.approximation.fields.norm import Norm, less_product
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
        self._basis = np.zeros((0, norm.size))
        self._map: Floats | None = None

    def __call__(self, rows: Floats) -> Floats:
        if self._map is None:
            self._extend(rows)
        if self._map is not None:
            return rows @ self._map.T
        coordinates = self._norm.products(rows, self._basis)
        return np.pad(coordinates, [(0, 0), (0, self._width - len(self._basis))])

    def _extend(self, rows: Floats) -> None:
        """Gram-Schmidt, with the row that is least explained first."""
        sizes, left = self._norm(rows), self._outside(rows.copy())
        while (shares := quotient(self._norm(left), sizes)).max(initial=0) > _ROUNDING:
            if len(self._basis) == self._width:
                self._close()
                return
            direction = self._outside(left[[shares.argmax()]])
            direction /= self._norm(direction)
            self._basis = np.vstack([self._basis, direction])
            left = less_product(left, left @ self._norm.duals(direction).T, direction)

    def _outside(self, rows: Floats) -> Floats:
        """What the basis leaves of the rows, in their place."""
        for _ in range(2 * bool(len(self._basis))):  # The second pass removes the first's rounding.
            rows = less_product(rows, self._norm.products(rows, self._basis), self._basis)
        return rows

    def _close(self) -> None:
        random = self._norm.count_sketch(self._width, self._rng)
        excess = random @ self._basis.T - np.eye(self._width)
        self._map = less_product(random, excess, self._norm.duals(self._basis))
        self._basis = self._basis[:0].copy()
