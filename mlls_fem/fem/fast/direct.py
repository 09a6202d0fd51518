"""Sparse factorisation of a batch of matrices with one pattern, without pivoting."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from mlls_fem.fem.fast.native import (
    LANES,
    Indices,
    NotApplicable,
    Struct,
    aligned,
    indices,
    routine,
)
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.support.arrays import Booleans, Floats, Integers

# A batch's factors should stay in the processor's cache.
_VALUES_A_BATCH = 2**20


class DirectSolver:
    """Orders the unknowns once, then factorises `LANES` matrices at a time, one a SIMD lane.

    `upper` and `patience` are as for an `Elimination`.
    """

    def __init__(self, pattern: Pattern, upper: int, patience: Floats | None = None) -> None:
        self._elimination = elimination = Elimination(pattern, upper, patience)
        self._structs = {lanes: elimination.struct(lanes) for lanes in (1, LANES)}
        self._factors = np.empty(0)
        self.batch = LANES * max(1, _VALUES_A_BATCH // (LANES * elimination.fill))

    def solve(self, matrices: Floats, loads: Floats, is_new: Booleans) -> Floats:
        count = len(loads)
        lanes = LANES if count > 2 else 1
        if len(self._factors) < (needed := -(-count // lanes) * lanes * self._elimination.fill):
            self._factors = aligned(needed)
        solutions = np.zeros(loads.shape)
        routine("factorisation.c", "solve_directly", lanes)(
            self._structs[lanes],
            self._factors,
            count,
            is_new,
            matrices,
            matrices.shape[1],
            loads,
            solutions,
        )
        return solutions


class Elimination:
    """A minimum degree ordering and the pattern of the factor that it leads to.

    `upper` is where a matrix's upper triangle starts, or 0 if it is symmetric and must be positive
    definite. An unknown that may have no diagonal entry, as a pressure, has some `patience`: it
    waits for that share of its neighbours, which give it a pivot.
    """

    def __init__(self, pattern: Pattern, upper: int, patience: Floats | None = None) -> None:
        size, rank = pattern.size, _minimum_degree(pattern)
        if patience is not None:
            rank = _delayed(pattern, rank, patience)
        rank = _tree(pattern, rank)[2][rank]
        lower, parent, _ = _tree(pattern, rank)
        factor = _factor(lower, parent)
        first, second = rank[pattern.row], rank[pattern.column]
        position = np.empty(pattern.entries, dtype=np.intc)
        routine("graphs.c", "find_all")(
            len(position),
            np.minimum(first, second),
            np.maximum(first, second),
            factor.indptr,
            factor.indices,
            position,
        )
        factor.data = np.arange(factor.nnz, dtype=np.intc)
        rows = factor.tocsr()
        inner = np.ones(factor.nnz, dtype=bool)
        inner[rows.indptr[1:] - 1] = False
        second_factor = factor.nnz if upper else 0
        self.fill = factor.nnz + second_factor
        places = (
            position + second_factor * (first < second),
            position + second_factor * (first > second),
        )
        by_rows = rows.indptr - np.arange(size + 1), rows.indices[inner], rows.data[inner]
        self._sizes = size, pattern.entries, upper
        self._arrays = [
            indices(a) for a in (rank, *places, factor.indptr, factor.indices, *by_rows)
        ]

    def struct(self, lanes: int) -> Struct:
        """An `Elimination` of factorisation.c."""
        return Struct(*self._sizes, *self._arrays, aligned(lanes * self._sizes[0]))


def _minimum_degree(pattern: Pattern) -> Indices:
    """SuperLU's ordering. It comes only with a factorisation, so that is made a trivial one."""
    entries = (pattern.row == pattern.column) + 1e-30
    matrix = sparse.csc_array((entries, pattern.column, pattern.start))
    options: Any = {"SymmetricMode": True}
    factors = spilu(matrix, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return indices(factors.perm_c)


def _delayed(pattern: Pattern, rank: Indices, patience: Floats) -> Indices:
    graph = pattern.mirrored()
    ranks = sparse.csr_array((patience[graph.indices] == 0, rank[graph.indices], graph.indptr))
    ranks.eliminate_zeros()
    ranks.sort_indices()
    counts = np.diff(ranks.indptr)
    late = np.flatnonzero((patience > 0) & (counts > 0))
    awaited = ranks.indptr[late] + np.ceil(patience[late] * counts[late]).astype(int) - 1
    turn = rank.astype(float)
    turn[late] = np.maximum(turn[late], ranks.indices[awaited] + 0.5)
    return indices(np.argsort(np.argsort(turn, kind="stable")))


def _tree(pattern: Pattern, rank: Indices) -> tuple[sparse.csr_array, Indices, Indices]:
    """The reordered lower triangle, its elimination tree, and a postorder of that."""
    first, second = rank[pattern.row], rank[pattern.column]
    places = np.maximum(first, second), np.minimum(first, second)
    lower = sparse.csr_array((np.ones(pattern.entries, dtype=bool), places))
    parent, place, work = np.empty((3, pattern.size + 1), dtype=np.intc)
    routine("graphs.c", "order_by_subtrees")(
        pattern.size, indices(lower.indptr), indices(lower.indices), parent, place, work
    )
    return lower, parent, place


def _factor(lower: sparse.csr_array, parent: Indices) -> sparse.csc_array:
    size = lower.shape[0]
    start: Integers = np.empty(size + 1, dtype=np.intp)
    arguments = size, indices(lower.indptr), indices(lower.indices), parent, start
    visited = np.empty(size, dtype=np.intc)
    routine("graphs.c", "fill_in")(*arguments, 0, visited)
    if 2 * start[-1] > np.iinfo(np.intc).max:
        raise NotApplicable("the factors are too large for 32-bit indices")
    columns = np.empty(start[-1], dtype=np.intc)
    routine("graphs.c", "fill_in")(*arguments, columns, visited)
    return sparse.csr_array((np.ones(len(columns), dtype=bool), columns, indices(start))).tocsc()
