"""The largest eigenvalues of a symmetric operator, and their vectors."""

from collections.abc import Callable

import numpy as np

from mlls_fem.support.arrays import Floats

# ARPACK works on one vector at a time, so beyond this many it waits for memory most of the time.
_MOST_FOR_ARPACK = 150
_BLOCK = 16
# The Krylov space is tried at these multiples of the count. A flat spectrum needs restarts.
_SIZES = (2.5, 3.0, 4.0)
_SPARE_BLOCKS = 12
_RESIDUAL = 1e-13
NEGLIGIBLE = 1e-11
"""Eigenvalues below this part of the largest are lost in rounding."""


def largest_eigenpairs(
    multiply: Callable[[Floats], Floats], start: Floats, count: int
) -> tuple[Floats, Floats]:
    """In descending order, with the vectors as rows."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    found = _block_lanczos(multiply, start, count) if count > _MOST_FOR_ARPACK else None
    if found is None:
        operator = LinearOperator((start.size, start.size), matvec=multiply, dtype=float)
        # Spare modes keep the search going until close pairs among the wanted ones have parted.
        values, columns = eigsh(operator, k=count + 6, which="LA", v0=start)
        found = values, columns.T
    return found[0][::-1][:count], found[1][::-1][:count]


def _block_lanczos(
    multiply: Callable[[Floats], Floats], start: Floats, count: int
) -> tuple[Floats, Floats] | None:
    """With full reorthogonalisation and no restart. `None` if that does not suffice."""
    sizes = [_BLOCK * (int(factor * count) // _BLOCK + _SPARE_BLOCKS) for factor in _SIZES]
    basis = np.empty((sizes[-1] + _BLOCK, start.size))
    projected = np.zeros((len(basis), len(basis)))
    first = start * np.random.default_rng(0).standard_normal((_BLOCK, start.size))
    basis[:_BLOCK] = np.linalg.qr(first.T)[0].T
    for end in range(_BLOCK, sizes[-1] + 1, _BLOCK):
        latest, following = slice(end - _BLOCK, end), slice(end, end + _BLOCK)
        block = images = np.array([multiply(vector) for vector in basis[latest]])
        # The last two blocks hold all of it but rounding, which a second pass then removes.
        for known in basis[max(end - 2 * _BLOCK, 0) : end], basis[:end]:
            block = np.linalg.qr((block - (block @ known.T) @ known).T)[0].T
        basis[following] = block
        rows = slice(end - _BLOCK, end + _BLOCK)
        projected[rows, latest] = basis[rows] @ images.T
        if end in sizes:
            values, vectors = np.linalg.eigh(projected[:end, :end])
            values, vectors = values[-count:], vectors[:, -count:]
            residuals = np.linalg.norm(projected[following, latest] @ vectors[latest], axis=0)
            is_exact = residuals <= _RESIDUAL * values + np.finfo(float).eps * values[-1]
            if is_exact[values > NEGLIGIBLE * values[-1]].all():
                return values, vectors.T @ basis[:end]
    return None
