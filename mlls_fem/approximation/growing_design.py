"""Normal equations that are updated, not formed anew, as terms, points and values are appended."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from mlls_fem.approximation.least_squares import STABLE_EIGENVALUE, project, row_chunks
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.support.arrays import Floats


@dataclass(frozen=True)
class GrowingDesign:
    """A basis, points whose weights do not depend on it, and values at the first of the points.

    `sums` and `moments` are the two sides of the normal equations, not yet divided by N.
    """

    basis: Basis
    points: Floats
    log_weights: Floats
    values: Floats
    sums: Floats
    moments: Floats

    @classmethod
    def empty(cls, basis: Basis) -> "GrowingDesign":
        terms, points = len(basis), np.zeros((0, len(basis.inputs)))
        sums, moments = np.zeros((terms, terms)), np.zeros((terms, 1))
        return cls(basis, points, np.zeros(0), np.zeros((0, 1)), sums, moments)

    @property
    def unsolved(self) -> Floats:
        return self.points[len(self.values) :]

    def with_terms(self, basis: Basis) -> "GrowingDesign":
        """The design for a basis that starts with the present terms. No point may be unsolved."""
        old, added = len(self.basis), len(basis) - len(self.basis)
        sums, moments = np.pad(self.sums, (0, added)), np.pad(self.moments, ((0, added), (0, 0)))
        for rows, plain, weights in _chunks(basis, self.points, self.log_weights):
            weighted = (plain[:, old:] * weights).T
            sums[old:] += weighted @ plain
            moments[old:] += weighted @ self.values[rows]
        sums[:old, old:] = sums[old:, :old].T
        return replace(self, basis=basis, sums=sums, moments=moments)

    def with_points(self, points: Floats, log_weights: Floats) -> "GrowingDesign":
        sums = self.sums.copy()
        for _, plain, weights in _chunks(self.basis, points, log_weights):
            scaled = plain * np.sqrt(weights)
            sums += scaled.T @ scaled
        log_weights = np.concatenate([self.log_weights, log_weights])
        points = np.concatenate([self.points, points])
        return replace(self, points=points, log_weights=log_weights, sums=sums)

    def with_values(self, values: Floats) -> "GrowingDesign":
        """The design with these values (n, q) at the unsolved points. A failed solve is NaN."""
        known, moments = len(self.values), self.moments
        for rows, plain, weights in _chunks(self.basis, self.unsolved, self.log_weights[known:]):
            moments = moments + plain.T @ (weights * values[rows])
        # Before the first solve succeeds, the number of outputs is not known.
        earlier = np.broadcast_to(self.values, (known, values.shape[1]))
        return replace(self, values=np.concatenate([earlier, values]), moments=moments)

    def is_stable(self) -> bool:
        margin = STABLE_EIGENVALUE * len(self.points) * np.eye(len(self.basis))
        return _cholesky(self.sums - margin) is not None

    def coefficients(self) -> Floats:
        """The least squares coefficients (terms, q), without the points that failed."""
        solved = np.isfinite(self.values).all(axis=1)
        if solved.all() and (factor := _cholesky(self.sums)) is not None:
            return np.asarray(scipy.linalg.cho_solve((factor, True), self.moments))
        kept = self.points[solved], self.values[solved], self.log_weights[solved]
        return project(self.basis, *kept).coefficients


def _chunks(
    basis: Basis, points: Floats, log_weights: Floats
) -> Iterator[tuple[slice, Floats, Floats]]:
    """A few rows at a time: their positions, the basis at them, and their weights as a column."""
    for rows in row_chunks(len(points), len(basis)):
        yield rows, basis.evaluate(points[rows]), np.exp(log_weights[rows])[:, None]


def _cholesky(matrix: Floats) -> Floats | None:
    try:
        return np.asarray(scipy.linalg.cholesky(matrix, lower=True, check_finite=False))
    except np.linalg.LinAlgError:
        return None
