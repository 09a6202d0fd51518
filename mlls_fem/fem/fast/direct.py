"""Sparse Cholesky factorisation of a batch of matrices with one pattern."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mlls_fem.fem.fast.native import Indices, Struct, aligned, indices, routine
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.support.arrays import Floats

LANES = 8


class DirectSolver:
    """Orders the unknowns once, then factorises `LANES` matrices at a time, one a SIMD lane."""

    least_batch = LANES

    def __init__(self, pattern: Pattern) -> None:
        elimination = Elimination(pattern)
        self._kernels = {
            lanes: (routine("cholesky.c", "solve_directly", lanes), elimination.struct(lanes))
            for lanes in (1, LANES)
        }

    def solve(self, matrices: Floats, loads: Floats) -> Floats:
        """One solution a row, or NaN where the matrix is not positive definite."""
        count = len(loads)
        kernel, struct = self._kernels[LANES if count > 2 else 1]
        solutions, solved = np.empty_like(loads), np.empty(count, dtype=bool)
        kernel(struct, count, matrices, matrices.shape[1], loads, solutions, solved)
        solutions[~solved] = np.nan
        return solutions


class Elimination:
    """A minimum degree ordering and the pattern of the factor that it leads to."""

    def __init__(self, pattern: Pattern) -> None:
        size = pattern.size
        rank, factor = _factorise_laplacian(pattern)
        columns = np.repeat(np.arange(size), np.diff(factor.indptr))
        first, second = np.sort([rank[pattern.row], rank[pattern.column]], axis=0).astype(np.int64)
        position = np.searchsorted(columns * size + factor.indices, first * size + second)
        factor.data = np.arange(factor.nnz)
        rows = sparse.tril(factor, k=-1, format="csr")
        arrays = rank, position, factor.indptr, factor.indices, rows.indptr, rows.indices, rows.data
        self._pattern, self._fill = pattern, factor.nnz
        self._arrays = [indices(array) for array in arrays]

    def struct(self, lanes: int) -> Struct:
        """A `Cholesky` of cholesky.c."""
        size, entries = self._pattern.size, self._pattern.entries
        return Struct(
            size, entries, *self._arrays, aligned(lanes * self._fill), aligned(lanes * size)
        )


def _factorise_laplacian(pattern: Pattern) -> tuple[Indices, sparse.csc_array]:
    """SuperLU's factor of a shifted graph Laplacian, in which no entry can cancel to zero."""
    graph = (pattern.mirrored() > 0).astype(float)
    laplacian = sparse.diags_array(graph.sum(axis=1) + 1e-6) - graph
    factors = splu(
        laplacian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    factor = sparse.csc_array(factors.L)
    factor.eliminate_zeros()
    factor.sort_indices()
    return factors.perm_c, factor
