"""Products with the Gramian of a product basis, without forming the basis."""

import numpy as np

from mlls_fem.approximation.evaluation import chunks
from mlls_fem.polynomials.product import ProductBasis
from mlls_fem.polynomials.row_products import RowProducts, cuts
from mlls_fem.support.arrays import Floats

# How many entries of a dense matrix product cost as much as forming and using one term.
_DENSE_ADVANTAGE = 40
# With a smaller weight the polynomials may overflow at the point.
_LEAST_LOG_WEIGHT = -500.0


class FactoredGramian:
    """Each term is cut into halves L_a R_b, which many terms share.

    An expansion is then the bilinear form L^T C R, and both passes are dense matrix products.
    """

    def __init__(self, basis: ProductBasis, points: Floats, log_weights: Floats) -> None:
        self._basis, self._points, self._log_weights = basis, points, log_weights
        halves = min(cuts(basis.rows), key=lambda cut: len(cut[0].distinct) * len(cut[1].distinct))
        self._left, self._right = (RowProducts(half.distinct) for half in halves)
        self._lefts, self._rights = (len(half.distinct) for half in halves)
        self._places = halves[0].choice, halves[1].choice

    def suits(self, columns: int) -> bool:
        """Whether it is safe, and cheaper than forming the basis, for this many vectors."""
        is_cheap = columns * self._lefts * self._rights < _DENSE_ADVANTAGE * len(self._basis)
        return is_cheap and bool(self._log_weights.min() > _LEAST_LOG_WEIGHT)

    def __call__(self, vectors: Floats) -> Floats:
        """G times vectors (terms, k)."""
        forms = np.zeros((vectors.shape[1], self._lefts, self._rights))
        forms[:, *self._places] = vectors.T
        sums = np.zeros_like(forms)
        for rows in chunks(len(self._points), 8 * (self._lefts + self._rights)):
            table = self._basis.table(self._points[rows])
            left, right = self._left(table), self._right(table)
            weights = np.exp(self._log_weights[rows]) / len(self._points)
            for form, total in zip(forms, sums, strict=True):
                values = np.einsum("an,an->n", left, form @ right)
                total += (left * (weights * values)) @ right.T
        return sums[:, *self._places].T
