"""Fast evaluation of an expansion at many points, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mlls_fem.arrays import Floats
from mlls_fem.polynomials.index_sets import IndexSet, Term
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.polynomials.product import ProductBasis

type Evaluator = Callable[[Floats], Floats]
type Halves = list[tuple[Term, Term]]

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
        self._outputs = coefficients.shape[1]
        halves = min(_cuts(basis.indices), key=lambda cut: _cost(cut, self._outputs))
        left, right = ({pair[side] for pair in halves} for side in (0, 1))
        # In this order both sides are contiguous, and what they share is computed once.
        order = [*sorted(left - right), *sorted(left & right), *sorted(right - left)]
        factors = IndexSet(basis.indices.dim, order)
        self._factors = ProductBasis(basis.inputs, factors)
        self._lefts, self._rights = len(left), len(right)
        rows = factors._locate(pair[0] for pair in halves)
        columns = factors._locate(pair[1] for pair in halves) - (len(factors) - len(right))
        self._matrix = self._coefficient_matrix(rows, columns, coefficients)
        table_rows = int(self._factors._rows.max()) + 1
        self._entries_per_point = table_rows + len(factors) + self._outputs * len(left)

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self._outputs))
        for chunk in chunks(len(points), self._entries_per_point):
            factors = self._factors.evaluate(points[chunk]).T
            sums = (self._matrix @ factors[-self._rights :]).reshape(self._outputs, self._lefts, -1)
            values[chunk] = np.einsum("qan,an->qn", sums, factors[: self._lefts]).T
        return values

    def _coefficient_matrix(self, rows: Any, columns: Any, coefficients: Floats) -> Any:
        """The matrices C of all the outputs, one below the other."""
        shape = self._outputs * self._lefts, self._rights
        rows = (rows[:, None] + self._lefts * np.arange(self._outputs)).ravel()
        columns = np.repeat(columns, self._outputs)
        if self._lefts * self._rights > _DENSE_ADVANTAGE * len(coefficients):
            from scipy import sparse  # slow to import

            return sparse.csr_array((coefficients.ravel(), (rows, columns)), shape=shape)
        matrix = np.zeros(shape)
        matrix[rows, columns] = coefficients.ravel()
        return matrix


def _cuts(indices: IndexSet) -> Iterator[Halves]:
    """Ways to cut: not at all, each term in its middle, or all terms at one variable."""
    yield [((), term) for term in indices]
    yield [(term[: len(term) // 2], term[len(term) // 2 :]) for term in indices]
    variables, degrees = indices._padded
    if degrees.any():
        middle = int(np.median(variables[degrees > 0]))
        for first_right in (middle, middle + 1):
            places = ((variables < first_right) & (degrees > 0)).sum(axis=1).tolist()
            yield [(term[:at], term[at:]) for term, at in zip(indices, places, strict=True)]


def _cost(halves: Halves, outputs: int) -> float:
    """The time for one point, in entries of a sparse matrix product."""
    left, right = ({pair[side] for pair in halves} for side in (0, 1))
    product = min(len(left) * len(right) / _DENSE_ADVANTAGE, len(halves))
    return 3 * sum(map(len, left | right)) + outputs * (product + 2 * len(left))
