"""An equation's matrix, and checked solves with it. All is collective.

Vectors are NumPy arrays of the unknowns that this rank owns.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx.fem import petsc
from scipy import sparse

from mlls_fem.fem.forms.components import fields_of_unknowns
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.cleanup import destroy_after
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.runtime.sizing import prefers_multigrid
from mlls_fem.fem.solvers import methods
from mlls_fem.fem.solvers.methods import Method, Options, PETSc
from mlls_fem.support.arrays import Floats

NOT_FINITE = "the weak form or the Dirichlet data have NaN or infinite values"
_PLAIN_LU_BELOW = 5000
_SINGULAR_MISMATCH = 1e-2
_REFINEMENTS = 3


class Matrix:
    """It tries the quickest method that is likely to work, and then the most robust one."""

    def __init__(self, equation: Equation, options: Options, diffuses: bool) -> None:
        self._space, self._comm = equation.on.space, equation.on.mesh.comm
        self._conditions, self._options = equation.dirichlet.conditions, options
        self.form: Any = dolfinx.fem.form(equation.bilinear)
        self._matrix: Any = petsc.create_matrix(self.form)
        self._x: Any = self._matrix.createVecRight()
        self._b: Any = self._matrix.createVecLeft()
        self._petsc_objects: list[Any] = [self._matrix, self._x, self._b]
        destroy_after(self, self._petsc_objects, self._comm)
        fields, self.field_count = fields_of_unknowns(self._space)
        self.fields = fields[: self._x.getLocalSize()]
        self.attempts = self._choose_attempts(diffuses)
        self._methods: dict[int, Method] = {}
        self._attempt = 0
        self._magnitudes: Any = None

    def assemble(self) -> None:
        self._attempt, self._magnitudes = 0, None
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self.form, bcs=self._conditions)  # type: ignore[misc]
        self._matrix.assemble()
        if not np.isfinite(self._matrix.norm(PETSc.NormType.FROBENIUS)):
            raise Failure(NOT_FINITE)

    def solve(self, load: Floats, *, roughly: bool = False, check: bool = False) -> Floats:
        """With `check`, it also makes sure that the matrix is regular."""

        def solve_by(method: Method) -> Floats:
            solution = method.solve(load, roughly)
            if check:
                self._check_regular(method)
            return solution

        return self._by_any_method(solve_by)

    def check_regular(self) -> None:
        self._by_any_method(self._check_regular)

    def unbalanced(self, residual: Floats) -> Floats:
        """The part of a residual that a solve can remove."""
        return residual

    def times(self, vector: Floats) -> Floats:
        self._x.array_w[:] = vector
        self._matrix.mult(self._x, self._b)
        return np.array(self._b.array_r)

    def terms(self, sizes: Floats) -> Floats:
        """For each row, the sum of its entries' magnitudes, each times the size of its field."""
        if self._magnitudes is None:
            starts, columns, entries = self._matrix.getValuesCSR()
            self._magnitudes = sparse.csr_array(
                (abs(entries), self._fields_of_all_ranks[columns], starts),
                (len(self.fields), self.field_count),
            )
        return np.asarray(self._magnitudes @ sizes)

    @cached_property
    def ripple(self) -> Floats:
        """Numbers between -1 and 1 that follow no pattern of the mesh."""
        return np.sin(np.arange(*self._matrix.getOwnershipRange()) ** 2.0)

    @cached_property
    def _fields_of_all_ranks(self) -> Any:
        return np.concatenate(self._comm.allgather(self.fields.astype(np.int32)))

    def _by_any_method[T](self, task: Callable[[Method], T]) -> T:
        while True:
            if self._attempt not in self._methods:
                self._methods[self._attempt] = self._create(self.attempts[self._attempt])
                self._petsc_objects.append(self._methods[self._attempt])
            try:
                return task(self._methods[self._attempt])
            except Failure:
                failed = self._methods.pop(self._attempt)  # A failed factorisation stays failed.
                self._petsc_objects.remove(failed)
                failed.destroy()
                if self._attempt == len(self.attempts) - 1:
                    raise
                self._attempt += 1

    def _create(self, attempt: Options | None) -> Method:
        if attempt is None:
            return methods.GatheredLU(self._matrix)
        return methods.Krylov(self._matrix, attempt, self._options)

    def _check_regular(self, method: Method) -> None:
        """Rounding hides zero pivots, but a singular matrix cannot match a generic load."""
        row_sizes = self.terms(np.ones(self.field_count))
        load = row_sizes * (1 + self.ripple / 2)
        response = method.solve(load, True)
        for _ in range(_REFINEMENTS):
            mismatch = load - self.times(response)
            close = abs(mismatch) < _SINGULAR_MISMATCH * row_sizes
            if not self._comm.allreduce(not close.all()):
                return
            response += method.solve(mismatch, True)
        raise Failure(method.mismatch())

    def _choose_attempts(self, diffuses: bool) -> list[Options | None]:
        if {"ksp_type", "pc_type"} & set(self._options):
            return [{}]
        unknowns, robust = self._matrix.getSize()[0], methods.pivoting_lu()
        if diffuses and prefers_multigrid(self._space.mesh.topology.dim, unknowns):
            self._set_rigid_motions()
            return [methods.MULTIGRID, robust]
        if diffuses and self._comm.size == 1 and (unknowns < _PLAIN_LU_BELOW or robust is None):
            return [methods.PLAIN_LU, robust]
        return [robust]

    def _set_rigid_motions(self) -> None:
        """Algebraic multigrid needs them for elasticity."""
        space = self._space
        gdim = space.mesh.geometry.dim
        if space.value_shape == (gdim,) and gdim > 1:
            x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :gdim]
            self._x.array_w[:] = x.ravel()
            motions = PETSc.NullSpace().createRigidBody(self._x)
            self._matrix.setNearNullSpace(motions)
            self._petsc_objects.append(motions)
