"""Sparse factorisation by MUMPS, one matrix at a time, for systems too large for the lanes."""

from typing import Any

import numpy as np

from mlls_fem.fem.fast.native import NotApplicable
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.support.arrays import Booleans, Floats

_SINGULAR_MISMATCH = 1e-2


class PivotingSolver:
    """Keeps the symbolic factorisation. `upper` is as for an `Elimination`."""

    batch = 1

    def __init__(self, pattern: Pattern, upper: int) -> None:
        import petsc4py.PETSc  # Late, so that most problems never load PETSc.

        self._petsc: Any = petsc4py.PETSc
        if not self._petsc.Sys.hasExternalPackage("mumps"):
            raise NotApplicable("this PETSc has no MUMPS")
        self._rows = rows = pattern.mirrored()
        is_upper = rows.indices > np.repeat(np.arange(pattern.size), np.diff(rows.indptr))
        self._places = rows.data - 1 + upper * is_upper
        rows.data = np.ones(rows.nnz)
        arrays = (*(a.astype(self._petsc.IntType) for a in (rows.indptr, rows.indices)), rows.data)
        self._matrix = self._petsc.Mat().createAIJWithArrays(
            rows.shape, arrays, comm=self._petsc.COMM_SELF
        )
        self._kind = "lu" if upper else "cholesky"
        self._load, self._solution = self._matrix.createVecs()
        self._factors: Any = None

    def solve(self, matrices: Floats, loads: Floats, is_new: Booleans) -> Floats:
        if is_new[0]:
            self._factorise(matrices[0])
        if self._factors is None:
            return np.full_like(loads, np.nan)
        return self._substitute(loads[0])[None] if loads.any() else np.zeros_like(loads)

    def _factorise(self, matrix: Floats) -> None:
        factors, self._factors = self._factors, None
        if not np.isfinite(matrix.take(self._places, out=self._rows.data)).all():
            return
        self._matrix.assemble()
        if factors is None:
            factors = self._petsc.PC().create(self._petsc.COMM_SELF)
            factors.setType(self._kind)
            factors.setFactorSolverType("mumps")
            factors.setOperators(self._matrix)
            factors.setFactorSetUpSolverType()
            factors.getFactorMatrix().setMumpsIcntl(14, 100)  # Spare room for pivoting, in percent.
        factors.setUp()
        self._factors = factors
        if factors.getFailedReason() or not self._is_regular():
            self._factors = None  # A failed factorisation stays failed.

    def _is_regular(self) -> bool:
        """Rounding hides zero pivots, but a singular matrix cannot match a generic load."""
        sizes = np.add.reduceat(abs(self._rows.data), self._rows.indptr[:-1])
        load = sizes * (1 + np.sin(np.arange(len(sizes)) ** 2.0) / 2)
        mismatch = self._rows @ self._substitute(load) - load
        return bool((abs(mismatch) < _SINGULAR_MISMATCH * sizes).all())

    def _substitute(self, load: Floats) -> Floats:
        self._load.array[:] = load
        self._factors.apply(self._load, self._solution)
        return np.array(self._solution.array_r)
