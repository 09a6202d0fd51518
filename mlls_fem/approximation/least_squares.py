"""Weighted least squares in an orthonormal basis (the paper's section 2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from mlls_fem.arrays import Floats
from mlls_fem.polynomials.inputs import Basis

type LinearSolver = Literal["auto", "direct", "cg"]

STABLE_EIGENVALUE = 0.1
"""A Gramian with a smaller eigenvalue can amplify the approximation error more than threefold."""

# Forming the Gramian squares the condition number; beyond this an SVD is worth its cost.
_WELL_CONDITIONED = 1e4
# About here, forming the Gramian costs as much as the passes of CG over the basis.
_MOST_DIRECT_TERMS = 4000
_CHUNK_ENTRIES = 1 << 21
_CG_TOLERANCE = 1e-12
_LANCZOS_STEPS = 25
_MOST_CG_STEPS = 500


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
    system = _WeightedSystem(basis, points, values, log_weights)
    if solver == "cg" or (solver == "auto" and len(basis) > _MOST_DIRECT_TERMS):
        return _conjugate_gradients(system)
    return _direct(system)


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
    log_weights: Floats | None

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        log_count = np.log(len(self.points))
        for rows in row_chunks(len(self.points), len(self.basis)):
            design, log_density = self.basis.normalised(self.points[rows])
            log_weights = -log_density if self.log_weights is None else self.log_weights[rows]
            design *= np.exp((log_weights + log_density - log_count) / 2)[:, None]
            yield design, self.values[rows] * np.exp((log_weights - log_count) / 2)[:, None]


def _direct(system: _WeightedSystem) -> Projection:
    terms = len(system.basis)
    gramian, moments = np.zeros((terms, terms)), np.zeros((terms, system.values.shape[1]))
    for design, targets in system:
        gramian += design.T @ design
        moments += design.T @ targets
    smallest, largest = linalg.eigvalsh(gramian)[[0, -1]].tolist()
    if smallest * _WELL_CONDITIONED > largest:
        coefficients = linalg.cho_solve(linalg.cho_factor(gramian), moments)
    else:
        coefficients = _least_norm_solution(system)
    return Projection(coefficients, max(smallest, 0.0), largest)


def _least_norm_solution(system: _WeightedSystem) -> Floats:
    terms = len(system.basis)
    triangle = np.zeros((0, terms + system.values.shape[1]))
    for chunk in system:
        triangle = np.linalg.qr(np.vstack([triangle, np.hstack(chunk)]), mode="r")
    return np.asarray(np.linalg.lstsq(triangle[:, :terms], triangle[:, terms:])[0], dtype=float)


def _conjugate_gradients(system: _WeightedSystem) -> Projection:
    """CG on G x = c through products M^T (M x); neither matrix is stored (Remark 1).

    Starting from zero gives the least norm. A Lanczos vector rides along for the spectrum.
    """
    residual = np.sum([design.T @ targets for design, targets in system], axis=0)
    solution, direction = np.zeros_like(residual), residual.copy()
    squares = np.sum(residual**2, axis=0)
    goal = _CG_TOLERANCE**2 * squares
    lanczos = _Lanczos(len(system.basis))
    for step in range(_MOST_CG_STEPS):
        active = squares > goal
        if step >= _LANCZOS_STEPS and not active.any():
            break
        vectors = np.column_stack([lanczos.vector, direction[:, active]])
        products = np.zeros_like(vectors)
        for design, _ in system:
            products += design.T @ (design @ vectors)
        lanczos.advance(products[:, 0])
        length = squares[active] / np.sum(vectors * products, axis=0)[1:]
        solution[:, active] += length * vectors[:, 1:]
        residual[:, active] -= length * products[:, 1:]
        previous, squares = squares[active], np.sum(residual**2, axis=0)
        direction[:, active] = residual[:, active] + squares[active] / previous * vectors[:, 1:]
    return Projection(solution, *lanczos.extreme_eigenvalues())


class _Lanczos:
    """Estimates a symmetric matrix's spectrum, from inside, from its products with `vector`."""

    def __init__(self, size: int) -> None:
        start = np.random.default_rng(0).standard_normal(size)
        self.vector = start / np.linalg.norm(start)
        self._previous = np.zeros(size)
        self._diagonal: list[float] = []
        self._beside = [0.0]

    def advance(self, product: Floats) -> None:
        if self._diagonal and self._beside[-1] < _CG_TOLERANCE:
            return  # the Krylov space is exhausted
        self._diagonal.append(float(self.vector @ product))
        following = product - self._diagonal[-1] * self.vector - self._beside[-1] * self._previous
        self._beside.append(float(np.linalg.norm(following)))
        self._previous, self.vector = self.vector, following / (self._beside[-1] or 1.0)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        spectrum = linalg.eigvalsh_tridiagonal(self._diagonal, self._beside[1:-1])
        return max(float(spectrum[0]), 0.0), float(spectrum[-1])
