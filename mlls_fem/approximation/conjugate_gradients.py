"""CG for several right-hand sides at once, with an estimate of the matrix's spectrum."""

from collections.abc import Callable

import numpy as np
import scipy

from mlls_fem.support.arrays import Floats

_TOLERANCE = 1e-12
_LANCZOS_STEPS = 25
_MOST_STEPS = 500


def conjugate_gradients(
    multiply: Callable[[Floats], Floats], right_sides: Floats, least_steps: int = _LANCZOS_STEPS
) -> tuple[Floats, float, float]:
    """Solve G X = right_sides; return X and the smallest and largest eigenvalue seen of G.

    Starting from zero gives the solution of least norm. A Lanczos vector rides along in each
    product, because the right-hand sides may miss the extreme eigenvectors.
    """
    residual, direction = right_sides.copy(), right_sides.copy()
    solution, squares = np.zeros_like(residual), np.sum(residual**2, axis=0)
    goal = _TOLERANCE**2 * squares
    lanczos = _Lanczos(len(residual))
    for step in range(_MOST_STEPS):
        active = squares > goal
        if step >= least_steps and not active.any():
            break
        vectors = np.column_stack([lanczos.vector, direction[:, active]])
        products = multiply(vectors)
        lanczos.advance(products[:, 0])
        vectors, products = vectors[:, 1:], products[:, 1:]
        length = squares[active] / np.sum(vectors * products, axis=0)
        solution[:, active] += length * vectors
        residual[:, active] -= length * products
        previous, squares = squares[active], np.sum(residual**2, axis=0)
        direction[:, active] = residual[:, active] + squares[active] / previous * vectors
    return solution, *lanczos.extreme_eigenvalues()


class _Lanczos:
    """Estimates a symmetric matrix's spectrum, from inside, from its products with `vector`."""

    def __init__(self, size: int) -> None:
        start = np.random.default_rng(0).standard_normal(size)
        self.vector = start / np.linalg.norm(start)
        self._previous = np.zeros(size)
        self._diagonal: list[float] = []
        self._beside = [0.0]

    def advance(self, product: Floats) -> None:
        if self._diagonal and self._beside[-1] < _TOLERANCE:
            return  # the Krylov space is exhausted
        self._diagonal.append(float(self.vector @ product))
        following = product - self._diagonal[-1] * self.vector - self._beside[-1] * self._previous
        self._beside.append(float(np.linalg.norm(following)))
        self._previous, self.vector = self.vector, following / (self._beside[-1] or 1.0)

    def extreme_eigenvalues(self) -> tuple[float, float]:
        spectrum = scipy.linalg.eigvalsh_tridiagonal(self._diagonal, self._beside[1:-1])
        return max(float(spectrum[0]), 0.0), float(spectrum[-1])
