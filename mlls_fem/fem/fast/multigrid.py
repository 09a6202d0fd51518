"""Multigrid-preconditioned conjugate gradients, with Galerkin matrices on the coarse grids."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mlls_fem.arrays import Floats
from mlls_fem.fem.fast.coarsening import Coarsening
from mlls_fem.fem.fast.direct import Elimination
from mlls_fem.fem.fast.native import Struct, Word, indices, routine
from mlls_fem.fem.fast.pattern import Pattern

_COARSEST = 300
_MAX_ITERATIONS = 300
# Of the error beside the solution, in the energy norm and in the Euclidean norm.
_TOLERANCES = np.array([1e-11, 1e-11])
# From a start at zero, the error of load . solution is the square of the energy error.
_COMPLIANCE_TOLERANCES = np.array([1e-6, 1.0])


class MultigridSolver:
    """Builds the grids and their patterns once; a solve fills in their values and iterates."""

    least_batch = 1

    def __init__(self, pattern: Pattern, coarsening: Coarsening, *, compliance: bool) -> None:
        """`compliance` says that only multiples of load . solution are wanted."""
        grids: list[Word] = []
        size, depth, matrix = pattern.size, 1, _matrix(pattern, finest=True)
        while pattern.size > _COARSEST and (prolongation := coarsening.step(pattern)) is not None:
            grids += _grid(pattern, matrix, prolongation)
            half = (prolongation.T.tocsr() > 0) @ pattern.ones() @ (prolongation > 0)
            pattern = Pattern.of(half + half.T)
            depth, matrix = depth + 1, _matrix(pattern, finest=False)
        grids += _grid(pattern, matrix, sparse.csr_array((0, 0)))
        coarsest = Elimination(pattern).struct(lanes=1)
        self._struct = Struct(depth, Struct(*grids), coarsest, np.zeros(size), np.zeros(size))
        self._tolerances = _COMPLIANCE_TOLERANCES if compliance else _TOLERANCES
        self._kernel = routine("multigrid.c", "solve_iteratively")
        self.description = f"{coarsening.kind} multigrid"
        self.iterations = 0

    def solve(self, matrices: Floats, loads: Floats) -> Floats:
        """One solution a row, or NaN where the iteration did not converge."""
        solutions = np.empty_like(loads)
        for matrix, load, solution in zip(matrices, loads, solutions, strict=True):
            self.iterations = self._kernel(
                self._struct, matrix, load, solution, self._tolerances, _MAX_ITERATIONS
            )
            if self.iterations < 0:
                solution[:] = np.nan
        return solutions


def _matrix(pattern: Pattern, *, finest: bool) -> list[Word]:
    """The members `matrix`, `neighbours` and `neighbour_entry` of a `Grid` of multigrid.c."""
    if finest:  # Its values come with each solve.
        return [pattern.start, pattern.column, 0, 0, 0, 0]
    both = pattern.mirrored()
    neighbours = indices(both.indptr), indices(both.indices), indices(both.data - 1)
    return [pattern.start, pattern.column, np.zeros(pattern.entries), *neighbours]


def _grid(pattern: Pattern, matrix: list[Word], prolongation: sparse.csr_array) -> Iterator[Word]:
    """The members of a `Grid` of multigrid.c."""
    yield pattern.size
    yield from matrix
    for transfer in (prolongation, prolongation.T.tocsr()):
        transfer.sort_indices()  # Or SciPy may do so later, behind the back of the C code.
        yield from (indices(transfer.indptr), indices(transfer.indices), transfer.data)
    yield from np.zeros((4, pattern.size))
