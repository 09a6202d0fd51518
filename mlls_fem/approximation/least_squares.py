"""Weighted least squares in an orthonormal basis (the paper's section 2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from mlls_fem.approximation.conjugate_gradients import conjugate_gradients
from mlls_fem.approximation.factored_gramian import FactoredGramian
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.polynomials.product import ProductBasis
from mlls_fem.support.arrays import Floats

type LinearSolver = Literal["auto", "direct", "cg"]

STABLE_EIGENVALUE = 0.1
"""A Gramian with a smaller eigenvalue can amplify the approximation error more than threefold."""

# Forming the Gramian squares the condition number; beyond this an SVD is worth its cost.
_WELL_CONDITIONED = 1e4
# From these sizes on, CG is quicker than forming the Gramian: with factored products, and without.
_MOST_DIRECT_TERMS_IF_FACTORED, _MOST_DIRECT_TERMS = 1500, 4000
# Below this eigenvalue CG may not have converged.
_LEAST_CG_EIGENVALUE = 0.01
_CHUNK_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Projection:
    """Coefficients (terms, q), and the extreme eigenvalues of the Gramian G behind them."""

    coefficients: Floats
    smallest_eigenvalue: float
    largest_eigenvalue: float

    @property
    def gramian_deviation(self) -> float:
        """The spectral norm ||G - I||."""
        return max(1 - self.smallest_eigenvalue, self.largest_eigenvalue - 1)

    def conditioned(self) -> "Projection":
        """The projection of Theorem 2.1 (iii), which is zero unless ||G - I|| <= 1/2."""
        if self.gramian_deviation <= 0.5:
            return self
        zero = np.zeros_like(self.coefficients)
        return Projection(zero, self.smallest_eigenvalue, self.largest_eigenvalue)


def project(
    basis: Basis,
    points: Floats,
    values: Floats,
    log_weights: Floats | None = None,
    *,
    solver: LinearSolver = "auto",
) -> Projection:
    """Minimise sum w |values - v(points)|^2 over the span of the basis, for values (n, q).

    Without `log_weights` the optimal weight of the basis is used. All outputs share one
    factorisation, or with "cg" each pass over the basis. If the Gramian is singular the solution
    of least L2 norm is returned.
    """
    if len(points) == 0:
        return Projection(np.zeros((len(basis), values.shape[1])), 0.0, 0.0)
    if log_weights is None:
        log_weights = optimal_log_weights(basis, points)
    system = _WeightedSystem(basis, points, values, log_weights)
    if solver == "direct" or (solver == "auto" and len(basis) <= _MOST_DIRECT_TERMS_IF_FACTORED):
        return _direct(system)
    factored = system.factored_gramian()
    may_go_direct = solver == "auto" and len(basis) <= _MOST_DIRECT_TERMS
    if may_go_direct and factored is None:
        return _direct(system)
    moments = np.sum([design.T @ targets for design, targets in system], axis=0)
    projection = Projection(*conjugate_gradients(factored or system.gramian_times, moments))
    if may_go_direct and projection.smallest_eigenvalue < _LEAST_CG_EIGENVALUE:
        return _direct(system)
    return projection


def optimal_log_weights(basis: Basis, points: Floats) -> Floats:
    """log w for the optimal weight w = 1 / mean(B_j^2)."""
    log_weights = np.empty(len(points))
    for rows in row_chunks(len(points), len(basis)):
        log_weights[rows] = -basis.normalised(points[rows])[1]
    return log_weights


def row_chunks(rows: int, columns: int) -> Iterator[slice]:
    """Slices of rows that keep a matrix of this width small."""
    step = max(1, _CHUNK_ENTRIES // columns)
    return (slice(start, start + step) for start in range(0, rows, step))


@dataclass(frozen=True)
class _WeightedSystem:
    """The matrix M with G = M^T M, and the weighted values, a few rows at a time."""

    basis: Basis
    points: Floats
    values: Floats
    log_weights: Floats

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        log_count = np.log(len(self.points))
        for rows in row_chunks(len(self.points), len(self.basis)):
            design, log_density = self.basis.normalised(self.points[rows])
            log_weights = self.log_weights[rows]
            design *= np.exp((log_weights + log_density - log_count) / 2)[:, None]
            yield design, self.values[rows] * np.exp((log_weights - log_count) / 2)[:, None]

    def gramian_times(self, vectors: Floats) -> Floats:
        """M^T (M vectors), as in the paper's Remark 1; neither matrix is stored."""
        return np.asarray(sum(design.T @ (design @ vectors) for design, _ in self))

    def factored_gramian(self) -> FactoredGramian | None:
        """A quicker `gramian_times`, if there is one."""
        if not isinstance(self.basis, ProductBasis):
            return None
        factored = FactoredGramian(self.basis, self.points, self.log_weights)
        return factored if factored.suits(1 + self.values.shape[1]) else None


def _direct(system: _WeightedSystem) -> Projection:
    terms = len(system.basis)
    gramian, moments = np.zeros((terms, terms)), np.zeros((terms, system.values.shape[1]))
    for design, targets in system:
        gramian += design.T @ design
        moments += design.T @ targets
    smallest, largest = scipy.linalg.eigvalsh(gramian)[[0, -1]].tolist()
    if smallest * _WELL_CONDITIONED > largest:
        coefficients = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gramian), moments)
    else:
        coefficients = _least_norm_solution(system)
    return Projection(coefficients, max(smallest, 0.0), largest)


def _least_norm_solution(system: _WeightedSystem) -> Floats:
    terms = len(system.basis)
    triangle = np.zeros((0, terms + system.values.shape[1]))
    for chunk in system:
        triangle = np.linalg.qr(np.vstack([triangle, np.hstack(chunk)]), mode="r")
    return np.asarray(np.linalg.lstsq(triangle[:, :terms], triangle[:, terms:])[0], dtype=float)
