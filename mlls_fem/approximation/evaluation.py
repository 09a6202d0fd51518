"""Fast evaluation of an expansion at many points, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mlls_fem.polynomials.copula import CopulaBasis
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.polynomials.product import ProductBasis
from mlls_fem.polynomials.row_products import Halves, RowProducts, cuts
from mlls_fem.support.arrays import Floats

type Evaluator = Callable[[Floats], Floats]

# Long enough to hide Python's overhead; longer chunks only fall out of the processor's cache.
_CHUNK_POINTS = 2048
_CHUNK_ENTRIES = 1 << 22
# How many entries of a dense matrix product cost as much as one of a sparse product.
_DENSE_ADVANTAGE = 10


def chunks(count: int, entries_per_point: int) -> Iterator[slice]:
    step = max(1, min(_CHUNK_POINTS, _CHUNK_ENTRIES // entries_per_point))
    return (slice(start, start + step) for start in range(0, count, step))


def evaluator(basis: Basis, coefficients: Floats) -> Evaluator:
    """The function from points (n, d) to values (n, q), for coefficients (terms, q)."""
    if isinstance(basis, ProductBasis):
        return _BilinearForm(basis, coefficients)
    if isinstance(basis, CopulaBasis):
        form = _BilinearForm(basis.latent, coefficients)
        return lambda points: form(basis.inputs.to_latent(points))

    def evaluate(points: Floats) -> Floats:
        values = np.empty((len(points), coefficients.shape[1]))
        for chunk in chunks(len(points), len(basis)):
            values[chunk] = basis.evaluate(points[chunk]) @ coefficients
        return values

    return evaluate


class _BilinearForm:
    """The expansion as sum_ab L_a(y) C_ab R_b(y), with each term cut into halves L_a R_b.

    Terms share their halves, so that far fewer polynomials are formed, and most of the work
    is one matrix product.
    """

    def __init__(self, basis: ProductBasis, coefficients: Floats) -> None:
        self._basis, self._outputs = basis, coefficients.shape[1]
        terms = len(basis)
        # With many outputs it is cheapest to form all the terms once.
        whole = (
            Halves(np.zeros((1, 1), np.intp), np.zeros(terms, np.intp)),
            Halves(basis.rows, np.arange(terms)),
        )
        left, right = min([whole, *cuts(basis.rows)], key=self._cost)
        self._left, self._right = RowProducts(left.distinct), RowProducts(right.distinct)
        self._matrix = _stacked_matrices(left, right, coefficients)
        self._entries_per_point = int(basis.rows.max()) + sum(self._matrix.shape)

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self._outputs))
        for chunk in chunks(len(points), self._entries_per_point):
            table = self._basis.table(points[chunk])
            sums = (self._matrix @ self._right(table)).reshape(self._outputs, -1, table.shape[1])
            values[chunk] = np.einsum("qan,an->qn", sums, self._left(table)).T
        return values

    def _cost(self, cut: tuple[Halves, Halves]) -> float:
        """The time for one point, in entries of a sparse matrix product."""
        lefts, rights = len(cut[0].distinct), len(cut[1].distinct)
        product = min(lefts * rights / _DENSE_ADVANTAGE, len(self._basis))
        return float(4 * (lefts + rights) + self._outputs * (product + 2 * lefts))


def _stacked_matrices(left: Halves, right: Halves, coefficients: Floats) -> Any:
    """The matrices C of all the outputs, one below the other."""
    (terms, outputs), lefts, rights = coefficients.shape, len(left.distinct), len(right.distinct)
    rows = (left.choice[:, None] + lefts * np.arange(outputs)).ravel()
    columns = np.repeat(right.choice, outputs)
    if lefts * rights > _DENSE_ADVANTAGE * terms:
        from scipy import sparse  # slow to import

        return sparse.csr_array((coefficients.ravel(), (rows, columns)), (outputs * lefts, rights))
    matrix = np.zeros((outputs * lefts, rights))
    matrix[rows, columns] = coefficients.ravel()
    return matrix
