"""The lowest eigenvalues of A w = lam M w, by SLEPc. All is collective.

With a shift s below them all, they are s + 1 / t for the largest t of M w = t (A - s M) w. So A may
be singular, as for a free body, or M indefinite, as in buckling. Lanczos' method can miss a copy of
a multiple eigenvalue. So they are counted: A - s M has a negative pivot for each one below s.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import dolfinx
import numpy as np
import petsc4py.PETSc
import slepc4py.SLEPc
import ufl
from dolfinx.fem import petsc

from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.support.arrays import Floats, Integers

PETSc: Any = petsc4py.PETSc
SLEPc: Any = slepc4py.SLEPc

_SHIFTS = -np.logspace(-8, 4, 7)
"""For matrices of norm 1, whose highest eigenvalue is near 1."""
_DENSE_BELOW = 100
_SEARCHES = 10
_MUMPS_COUNTING_PIVOTS = {13: 1, 14: 100, 24: 1}


class Pencil:
    def __init__(self, space: Any, forms: Sequence[ufl.Form], fixed: Integers) -> None:
        self._comm, self._forms = space.mesh.comm, [dolfinx.fem.form(form) for form in forms]
        owned = np.arange(*np.multiply(space.dofmap.index_map.local_range, space.dofmap.bs))
        self._free = np.delete(owned, fixed[fixed < len(owned)]).astype(PETSc.IntType)
        self._size = self._comm.allreduce(len(self._free))

    def lowest(self, count: int) -> Floats:
        if count > self._size:
            raise Failure(f"the mesh has only {self._size} free unknowns, too few for the index")
        with ExitStack() as self._cleanup:
            (self._a, a_norm), (self._m, m_norm) = map(self._assembled, self._forms)
            return self._lowest(count) * a_norm / m_norm

    def _lowest(self, count: int) -> Floats:
        for shift in _SHIFTS:
            if (solver := self._factorised(shift)) and _negative_pivots(solver) == 0:
                break
        else:
            raise Failure(
                "the eigenvalues have no lowest one: check the forms' signs, and that the "
                "stiffness is no saddle point problem"
            )
        modes: list[Any] = []
        for search in range(_SEARCHES):
            modes += self._modes(solver, count, modes, search)
            values = np.sort([self._energy(self._a, w) / self._energy(self._m, w) for w in modes])
            if len(values) < count:
                break
            below = values[count - 1] - 1e-7 * abs(values[count - 1]) - 1e-14
            counter = self._factorised(below)
            if counter and _negative_pivots(counter) <= (values < below).sum():
                return values[:count]
        raise Failure(
            f"SLEPc did not find the lowest {count} eigenvalues: check that the mass is positive "
            "for so many modes"
        )

    def _modes(self, solver: Any, count: int, known: list[Any], seed: int) -> list[Any]:
        eps = self._own(SLEPc.EPS().create(self._comm))
        eps.setOperators(self._m, solver.getOperators()[0])
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        if self._size < max(_DENSE_BELOW, 4 * count):
            eps.setType(SLEPc.EPS.Type.LAPACK)
        else:
            eps.getST().setKSP(solver)
            eps.setTolerances(1e-10, 1000)
            eps.setInitialSpace(self._random(self._a, seed))
            eps.setDeflationSpace(known)
        eps.setDimensions(count)
        eps.solve()
        modes = [self._own(self._a.createVecRight()) for _ in range(min(eps.getConverged(), count))]
        thetas = [eps.getEigenpair(number, mode).real for number, mode in enumerate(modes)]
        return [mode for mode, theta in zip(modes, thetas, strict=True) if theta > 1e-10]

    def _assembled(self, form: Any) -> tuple[Any, float]:
        """The matrix of the free unknowns, scaled to norm 1, and its norm."""
        whole = self._own(petsc.assemble_matrix(form))
        whole.assemble()
        free = self._own(PETSc.IS().createGeneral(self._free, self._comm))
        matrix = self._own(whole.createSubMatrix(free, free))
        norm = matrix.norm(PETSc.NormType.INFINITY)
        if not 0 < matrix.norm() < np.inf:
            raise Failure("a form of the Eigenvalue is zero, or has NaN or infinite values")
        matrix.scale(1 / norm)
        x, product, difference = (self._random(matrix, 0) for _ in range(3))
        matrix.mult(x, product)
        matrix.multTranspose(x, difference)
        difference.axpy(-1, product)
        if difference.norm() > 1e-10 * product.norm():
            raise Failure("the forms of an Eigenvalue must be symmetric")
        return matrix, norm

    def _factorised(self, shift: float) -> Any:
        """A solver for A - shift M, or `None` if a pivot is zero."""
        matrix = self._own(self._a.copy())
        matrix.axpy(-shift, self._m)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        solver = self._own(PETSc.KSP().create(self._comm))
        solver.setOperators(matrix)
        solver.setType("preonly")
        factors = solver.getPC()
        factors.setType("cholesky")
        if self._comm.size == 1:
            factors.setFactorOrdering("nd")
        elif PETSc.Sys.hasExternalPackage("mumps"):
            factors.setFactorSolverType("mumps")
            factors.setFactorSetUpSolverType()
            for control, value in _MUMPS_COUNTING_PIVOTS.items():
                factors.getFactorMatrix().setMumpsIcntl(control, value)
        else:
            raise Failure("an Eigenvalue on several ranks needs MUMPS: give ranks_per_solve=1")
        solver.setUp()
        return None if factors.getFailedReason() else solver

    def _energy(self, matrix: Any, mode: Any) -> float:
        return float(mode.dot(self._own(matrix * mode)))

    def _random(self, matrix: Any, seed: int) -> Any:
        vector = self._own(matrix.createVecRight())
        vector.array[:] = np.random.default_rng([seed, self._comm.rank]).normal(
            size=len(self._free)
        )
        return vector

    def _own(self, petsc_object: Any) -> Any:
        self._cleanup.callback(petsc_object.destroy)  # On several ranks, petsc4py would keep it.
        return petsc_object


def _negative_pivots(solver: Any) -> int:
    return int(solver.getPC().getFactorMatrix().getInertia()[0])
