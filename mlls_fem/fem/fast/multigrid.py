"""Multigrid-preconditioned conjugate gradients, with Galerkin matrices on the coarse grids."""

import numpy as np
from scipy import sparse

from mlls_fem.fem.fast.coarsening import Coarsening
from mlls_fem.fem.fast.direct import Elimination
from mlls_fem.fem.fast.native import Struct, Word, indices, routine
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.support.arrays import Floats

_COARSEST = 300


class MultigridSolver:
    """Builds the grids and their patterns once; a solve fills in their values and iterates."""

    least_batch = 1

    def __init__(self, pattern: Pattern, coarsening: Coarsening, *, compliance: bool) -> None:
        """`compliance` says that only multiples of load . solution are wanted."""
        patterns = [pattern]
        grids: list[Word] = []
        while pattern.size > _COARSEST and (prolongation := coarsening.step(pattern)) is not None:
            grids += _grid(pattern, prolongation, finest=not grids)
            half = (prolongation.T.tocsr() > 0) @ pattern.ones() @ (prolongation > 0)
            pattern = Pattern.of(half + half.T)
            patterns.append(pattern)
        grids += _grid(pattern, sparse.csr_array((0, 0)), finest=not grids)
        coarsest = Elimination(pattern).struct(lanes=1)
        work = np.zeros((2, patterns[0].size))
        self._struct = Struct(len(patterns), Struct(*grids), coarsest, *work)
        self._coarse_entries = sum(coarse.entries for coarse in patterns[1:])
        self._compliance = compliance
        self._coarsen = routine("multigrid.c", "coarsen_all")
        self._iterate = routine("multigrid.c", "solve_iteratively")
        self.iterations = 0

    def with_coarse_grids(self, matrices: Floats) -> Floats:
        """Each row followed by the entries of its coarse matrices. This is a linear map."""
        extended = np.pad(matrices, [(0, 0), (0, self._coarse_entries)])
        for row in extended:
            self._coarsen(self._struct, row, row[matrices.shape[1] :])
        return extended

    def solve(self, extended: Floats, loads: Floats) -> Floats:
        """One solution a row, or NaN where the iteration did not converge."""
        solutions = np.empty_like(loads)
        for row, load, solution in zip(extended, loads, solutions, strict=True):
            coarse = row[len(row) - self._coarse_entries :]
            self.iterations = self._iterate(
                self._struct, row, coarse, load, solution, self._compliance
            )
            if self.iterations < 0:
                solution[:] = np.nan
        return solutions


def _grid(pattern: Pattern, prolongation: sparse.csr_array, *, finest: bool) -> list[Word]:
    """The members of a `Grid` of multigrid.c. The matrix's values come with each solve."""
    members: list[Word] = [pattern.size, pattern.start, pattern.column, 0]
    both = sparse.csr_array((0, 0)) if finest else pattern.mirrored()
    members += indices(both.indptr), indices(both.indices), indices(both.data - 1)
    for transfer in (prolongation, prolongation.T.tocsr()):
        transfer.sort_indices()  # Or SciPy may do so later, behind the back of the C code.
        members += indices(transfer.indptr), indices(transfer.indices), transfer.data
    return [*members, *np.zeros((4, pattern.size))]
