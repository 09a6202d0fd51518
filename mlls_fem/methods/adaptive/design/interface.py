"""What a fit needs of B, the matrix of some terms' values at some points."""

from abc import ABC, abstractmethod

import numpy as np

from mlls_fem.support.arrays import Floats


class Design(ABC):
    """Products are good to single precision, beside their largest entry, unless `exact`."""

    def __init__(self, count: int) -> None:
        self._count = count

    @abstractmethod
    def matrix(self, scales: Floats) -> Floats:
        """B itself, with each row times its scale."""

    def times(self, coefficients: Floats) -> Floats:
        """B coefficients, exact."""
        zeros = np.zeros((self._count, coefficients.shape[1]))
        return self._sweep(coefficients, zeros, None, exact=True)[0]

    def misfit(
        self, coefficients: Floats, targets: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """r = targets - B coefficients and B^T (weights r), both exact."""
        return self._sweep(-coefficients, targets, weights, exact=True)

    def normal(self, vectors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """v = B vectors, and B^T (weights v)."""
        return self._sweep(vectors, np.zeros((self._count, vectors.shape[1])), weights)

    def overlaps(self, values: Floats, weights: Floats) -> Floats:
        """B^T (weights values)."""
        return self._sweep(None, values, weights)[1]

    def squared_norms(self, weights: Floats) -> Floats:
        """The diagonal of B^T weights B."""
        return self._sweep(None, np.ones((self._count, 1)), weights, squared=True)[1][:, 0]

    def mixture(self, shares: Floats) -> Floats:
        """At each point, the sum of the terms' squares times their shares. It is exact."""
        zeros = np.zeros((self._count, 1))
        return self._sweep(shares[:, None], zeros, None, squared=True, exact=True)[0][:, 0]

    @abstractmethod
    def _sweep(
        self,
        coefficients: Floats | None,
        offsets: Floats,
        weights: Floats | None,
        squared: bool = False,
        exact: bool = False,
    ) -> tuple[Floats, Floats]:
        """v = offsets + B coefficients, and B^T (weights v). `None` stands for zeros."""
