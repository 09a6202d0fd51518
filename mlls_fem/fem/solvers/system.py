"""An equation's PETSc matrix and vectors, and checked solves with them. All is collective."""

from functools import partial
from typing import Any

import dolfinx
import numpy as np
import petsc4py.PETSc
import ufl
from dolfinx.fem import petsc

from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.cleanup import destroy_after
from mlls_fem.fem.runtime.failures import SINGULAR, Failure

PETSc: Any = petsc4py.PETSc

_SINGULAR_MISMATCH = 1e-2


class System:
    def __init__(self, equation: Equation) -> None:
        on = equation.on
        self._u, self._comm = on.u, on.mesh.comm
        self._conditions = equation.dirichlet.conditions
        self._bilinear: Any = dolfinx.fem.form(equation.bilinear)
        self._matrix: Any = petsc.create_matrix(self._bilinear)
        self._b: Any = petsc.create_vector(on.space)
        self._x: Any = petsc.create_vector(on.space)
        self._petsc_objects = [self._matrix, self._b, self._x]
        destroy_after(self, self._petsc_objects, self._comm)

    def set_rigid_motions(self) -> None:
        """Algebraic multigrid needs them for elasticity."""
        space = self._u.function_space
        gdim = space.mesh.geometry.dim
        if space.value_shape == (gdim,) and gdim > 1:
            coordinates = self._matrix.createVecRight()
            x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :gdim]
            coordinates.array[:] = x.ravel()
            motions = PETSc.NullSpace().createRigidBody(coordinates)
            self._matrix.setNearNullSpace(motions)
            self._petsc_objects += [coordinates, motions]

    def _check_regular(self, ksp: Any) -> None:
        """Rounding hides zero pivots, but a singular matrix cannot match a generic load."""
        if ksp.getType() != "preonly":
            return
        load, response = self._matrix.createVecs()
        starts, _, entries = self._matrix.getValuesCSR()
        rows = np.arange(len(starts) - 1)
        row_sizes = np.bincount(np.repeat(rows, np.diff(starts)), abs(entries), len(rows))
        load.array[:] = row_sizes * (1 + np.sin(rows**2.0) / 2)
        ksp.solve(load, response)
        matched = self._matrix * response
        close = abs(matched.array_r - load.array_r) < _SINGULAR_MISMATCH * row_sizes
        for vector in (load, response, matched):
            vector.destroy()  # On several ranks, petsc4py would keep them.
        if ksp.getConvergedReason() < 0 or self._comm.allreduce(not close.all()):
            is_direct = ksp.getPC().getType() in ("lu", "cholesky")
            raise Failure(SINGULAR if is_direct else "ksp_type preonly needs an exact pc_type")

    def _store_solution(self) -> None:
        self._u.x.array[: self._x.getLocalSize()] = self._x.array_r
        self._u.x.scatter_forward()


class LinearSystem(System):
    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        zero: Any = ufl.ZeroBaseForm((ufl.TestFunction(equation.on.space),))
        self._load: Any = dolfinx.fem.form(zero if equation.load.empty() else equation.load)
        self._data = [function.x.array for function in equation.bilinear.coefficients()]
        self._data += [constant.value for constant in equation.bilinear.constants()]
        self._solved_with: list[Any] | None = None
        self._is_new = True

    def update(self) -> bool:
        """Assemble. Whether the matrix is new: between time steps it often is not."""
        same = self._solved_with is not None and all(
            map(np.array_equal, self._data, self._solved_with)
        )
        self._is_new = bool(self._comm.allreduce(not same))
        if self._is_new:
            self._solved_with = None
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._bilinear, bcs=self._conditions)  # type: ignore[misc]
            self._matrix.assemble()
        with self._b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self._b, self._load)
        petsc.apply_lifting(self._b, [self._bilinear], [self._conditions])
        self._b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self._b, self._conditions)
        if not np.isfinite(self._b.norm() + (self._matrix.norm() if self._is_new else 0)):
            raise Failure("the weak form or the Dirichlet data have NaN or infinite values")
        return self._is_new

    def create_method(self) -> Any:
        ksp = PETSc.KSP().create(self._comm)
        self._petsc_objects.append(ksp)
        ksp.setOperators(self._matrix)
        return ksp

    def solve(self, ksp: Any) -> None:
        if self._is_new:
            self._check_regular(ksp)
        ksp.solve(self._b, self._x)
        if (reason := ksp.getConvergedReason()) < 0:
            raise Failure(
                f"the linear solver failed with {_name(PETSc.KSP, reason)} after "
                f"{ksp.getIterationNumber()} iterations; check petsc_options, and that the "
                "problem is not singular"
            )
        if self._is_new:
            self._solved_with = [array.copy() for array in self._data]
        self._store_solution()


class NonlinearSystem(System):
    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self._residual = dolfinx.fem.form(equation.residual)
        self._start = self._u.x.array.copy()

    def update(self) -> bool:
        """Take the present solution as the start of Newton's method."""
        self._start[:] = self._u.x.array
        return True

    def create_method(self) -> Any:
        snes = PETSc.SNES().create(self._comm)
        self._petsc_objects.append(snes)
        shared = {"u": self._u, "jacobian": self._bilinear, "bcs": self._conditions}
        residual = partial(petsc.assemble_residual, residual=self._residual, **shared)
        jacobian = partial(petsc.assemble_jacobian, preconditioner=None, **shared)
        snes.setFunction(residual, self._b)
        snes.setJacobian(jacobian, self._matrix)
        return snes

    def solve(self, snes: Any) -> None:
        self._x.array[:] = self._start[: self._x.getLocalSize()]
        snes.solve(None, self._x)
        reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
        if reason < 0:
            hint = "the problem may have no solution here, or need an initial_guess"
            if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
                hint = "the Jacobian may be singular, which an initial_guess can mend"
            raise Failure(
                f"Newton's method failed with {_name(PETSc.SNES, reason)} after {steps} steps, "
                f"at a residual of {snes.getFunctionNorm():.2g}; {hint}"
            )
        if steps:
            self._check_regular(snes.getKSP())
        self._store_solution()


def _name(method: Any, reason: int) -> str:
    return next(str(name) for name, code in vars(method.ConvergedReason).items() if code == reason)
