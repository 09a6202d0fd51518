"""Krylov methods with a multigrid cycle, and Galerkin matrices on the coarse grids."""

import enum

import numpy as np
from scipy import sparse

from mlls_fem.fem.fast.coarsening import Coarsening
from mlls_fem.fem.fast.direct import Elimination
from mlls_fem.fem.fast.native import Struct, Word, indices, routine
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.support.arrays import Booleans, Floats

# The most unknowns of the coarsest grid. Waves and convection need a grid that resolves them.
_COARSEST_SYMMETRIC, _COARSEST = 300, 1200
_DIRECTIONS = 6


class Goal(enum.IntEnum):
    """What is wanted of an iteration, as krylov.c numbers it."""

    SOLUTION = 0
    COMPLIANCE = 1
    ROUGH_SOLUTION = 2


class MultigridSolver:
    """Builds the grids and their patterns once; a solve fills in their values and iterates.

    `upper` is where a matrix's upper triangle starts, or 0 for conjugate gradients.
    """

    batch = 1

    def __init__(self, pattern: Pattern, upper: int, coarsening: Coarsening) -> None:
        patterns, component = [pattern], indices(coarsening.components)
        grids: list[Word] = []
        coarsest = _COARSEST if upper else _COARSEST_SYMMETRIC
        while pattern.size > coarsest and (prolongation := coarsening.step(pattern)) is not None:
            grids += _grid(pattern, upper, prolongation, finest=not grids)
            half = (prolongation.T.tocsr() > 0) @ pattern.ones() @ (prolongation > 0)
            pattern = Pattern.of(half + half.T)
            upper = pattern.entries if upper else 0
            patterns.append(pattern)
        grids += _grid(pattern, upper, sparse.csr_array((0, 0)), finest=not grids)
        elimination, memory = Elimination(pattern, upper), _DIRECTIONS if upper else 1
        self._struct = Struct(
            *(len(patterns), Struct(*grids), elimination.struct(1), np.zeros(elimination.fill)),
            *(component, memory, np.zeros((2 * memory + 1, patterns[0].size))),
        )
        self._coarse_entries = (2 if upper else 1) * sum(coarse.entries for coarse in patterns[1:])
        self.goal, self.iterations = Goal.SOLUTION, 0

    def with_coarse_grids(self, matrices: Floats) -> Floats:
        """Each row followed by the entries of its coarse matrices. This is a linear map."""
        extended = np.zeros((len(matrices), matrices.shape[1] + self._coarse_entries))
        extended[:, : matrices.shape[1]] = matrices
        for row in extended:
            routine("krylov.c", "coarsen_all", 1)(self._struct, row, row[matrices.shape[1] :])
        return extended

    def solve(self, matrices: Floats, loads: Floats, is_new: Booleans) -> Floats:
        """The one matrix comes `with_coarse_grids`."""
        (row,), solutions = matrices, np.empty_like(loads)
        if is_new[0] or self.iterations >= 0:
            coarse = row[len(row) - self._coarse_entries :]
            self.iterations = routine("krylov.c", "solve_iteratively", 1)(
                self._struct, row, coarse, bool(is_new[0]), loads, solutions, self.goal
            )
        return solutions if self.iterations >= 0 else np.full_like(loads, np.nan)


def _grid(
    pattern: Pattern, upper: int, prolongation: sparse.csr_array, *, finest: bool
) -> list[Word]:
    """The members of a `Grid` of multigrid.c. The matrix's values come with each solve."""
    members: list[Word] = [pattern.size, pattern.start, pattern.column, 0, upper]
    both = sparse.csr_array((0, 0)) if finest else pattern.mirrored()
    members += indices(both.indptr), indices(both.indices), indices(both.data - 1)
    for transfer in (prolongation, prolongation.T.tocsr()):
        transfer.sort_indices()  # Or SciPy may do so later, behind the back of the C code.
        members += indices(transfer.indptr), indices(transfer.indices), transfer.data
    return [*members, *np.zeros((4, pattern.size))]
