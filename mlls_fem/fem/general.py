"""The general path: any equation, on any number of ranks, by PETSc's KSP or SNES."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from mlls_fem.fem.ellipticity import Diffusion
from mlls_fem.fem.equation import Equation
from mlls_fem.fem.failures import SINGULAR, Failure
from mlls_fem.fem.sizing import prefers_multigrid

type Options = Mapping[str, Any]

_PETSc: Any = PETSc
_TOLERANCES = {"ksp_rtol": 1e-12, "snes_rtol": 1e-12, "snes_stol": 1e-9, "snes_max_it": 100}
_PLAIN_LU = {"ksp_type": "preonly", "pc_type": "lu"}
_PIVOTING_LU = _PLAIN_LU | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_MULTIGRID = {
    "ksp_type": "gmres",
    "ksp_max_it": 300,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": False,  # Or a value would depend on the first sample.
}
_SINGULAR_MISMATCH = 1e-2
_prefixes = (f"mlls_fem_{number}_" for number in itertools.count())


class GeneralSolver:
    """Solves an equation for the inputs that are set, into `u`. All of it is collective."""

    def __init__(self, equation: Equation, options: Options) -> None:
        self._equation, self._user_options = equation, options
        self._diffusion = Diffusion(equation)
        self._system = _System(equation)
        self._attempts = self._choose_attempts()
        self._methods: dict[int, Any] = {}

    def solve(self) -> None:
        """A nonlinear solve starts from the present `u`."""
        equation, u = self._equation, self._equation.on.u
        equation.dirichlet.update(equation.on.y.value)
        start = u.x.array.copy()
        is_new = not equation.is_linear or self._system.matrix_is_stale()
        if is_new:
            self._diffusion.check()
        if equation.is_linear:
            self._system.assemble_linear(is_new)
        for attempt in range(len(self._attempts)):
            u.x.array[:] = start
            try:
                self._try(attempt, is_new)
            except Failure:
                self._methods.pop(attempt).destroy()  # A failed factorisation stays failed.
                if attempt == len(self._attempts) - 1:
                    raise
            else:
                return

    def _choose_attempts(self) -> list[Options]:
        if {"ksp_type", "pc_type"} & set(self._user_options):
            return [{}]
        space = self._equation.on.space
        unknowns = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        if self._diffusion.is_present and prefers_multigrid(space.mesh.topology.dim, unknowns):
            self._system.set_rigid_motions()
            return [_MULTIGRID, _PIVOTING_LU]
        if self._diffusion.is_present and space.mesh.comm.size == 1 and unknowns < 10_000:
            return [_PLAIN_LU, _PIVOTING_LU]
        return [_PIVOTING_LU]

    def _try(self, attempt: int, is_new: bool) -> None:
        run = self._system.solve_linear if self._equation.is_linear else self._system.solve_newton
        if attempt in self._methods:
            run(self._methods[attempt], is_new)
            return
        method = self._methods[attempt] = self._system.create_method()
        # Some options are read only during the first solve.
        with _configured(method, _TOLERANCES | dict(self._attempts[attempt]), self._user_options):
            run(method, True)


class _System:
    """The matrix and vectors of an equation."""

    def __init__(self, equation: Equation) -> None:
        on = equation.on
        self._u, self._comm, self._is_linear = on.u, on.mesh.comm, equation.is_linear
        self._conditions = equation.dirichlet.conditions
        self._bilinear: Any = dolfinx.fem.form(equation.bilinear)
        right = equation.load if equation.is_linear else equation.residual
        self._right: Any = dolfinx.fem.form(
            ufl.ZeroBaseForm((ufl.TestFunction(on.space),)) if right.empty() else right
        )
        self._matrix: Any = petsc.create_matrix(self._bilinear)
        self._b: Any = petsc.create_vector(on.space)
        self._x: Any = petsc.create_vector(on.space)
        self._data = [f.x.array for f in equation.bilinear.coefficients()]
        self._data += [constant.value for constant in equation.bilinear.constants()]
        self._assembled: list[Any] | None = None

    def matrix_is_stale(self) -> bool:
        """If it is not, as between time steps, the factorisation is used again."""
        same = self._assembled is not None and all(map(np.array_equal, self._data, self._assembled))
        return bool(self._comm.allreduce(not same))

    def assemble_linear(self, with_matrix: bool) -> None:
        if with_matrix:
            self._assembled = None
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._bilinear, bcs=self._conditions)
            self._matrix.assemble()
        with self._b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self._b, self._right)
        petsc.apply_lifting(self._b, [self._bilinear], [self._conditions])
        self._b.ghostUpdate(_PETSc.InsertMode.ADD, _PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self._b, self._conditions)
        if not np.isfinite(self._b.norm() + (self._matrix.norm() if with_matrix else 0)):
            raise Failure("the weak form or the Dirichlet data have NaN or infinite values")

    def create_method(self) -> Any:
        if self._is_linear:
            ksp = _PETSc.KSP().create(self._comm)
            ksp.setOperators(self._matrix)
            return ksp
        snes = _PETSc.SNES().create(self._comm)
        shared = {"u": self._u, "jacobian": self._bilinear, "bcs": self._conditions}
        snes.setFunction(partial(petsc.assemble_residual, residual=self._right, **shared), self._b)
        snes.setJacobian(
            partial(petsc.assemble_jacobian, preconditioner=None, **shared), self._matrix
        )
        return snes

    def solve_linear(self, ksp: Any, is_new: bool) -> None:
        if is_new and ksp.getType() == "preonly":
            self._check_regular(ksp)
        ksp.solve(self._b, self._x)
        if (reason := ksp.getConvergedReason()) < 0:
            raise Failure(
                f"the linear solver failed with {_name(_PETSc.KSP, reason)} after "
                f"{ksp.getIterationNumber()} iterations; check petsc_options, and that the "
                "problem is not singular"
            )
        self._assembled = [array.copy() for array in self._data]
        self._store_solution()

    def solve_newton(self, snes: Any, is_new: bool) -> None:
        self._x.array[:] = self._u.x.array[: self._x.getLocalSize()]
        snes.solve(None, self._x)
        reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
        if reason < 0:
            hint = "the problem may have no solution here, or need an initial_guess"
            if reason == _PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
                hint = "the Jacobian may be singular, which a better initial_guess can mend"
            raise Failure(
                f"Newton's method failed with {_name(_PETSc.SNES, reason)} after {steps} steps, "
                f"at a residual of {snes.getFunctionNorm():.2g}; {hint}"
            )
        if steps and snes.getKSP().getType() == "preonly":
            self._check_regular(snes.getKSP())
        self._store_solution()

    def set_rigid_motions(self) -> None:
        """Algebraic multigrid needs them for elasticity."""
        space = self._u.function_space
        gdim = space.mesh.geometry.dim
        if space.value_shape == (gdim,) and gdim > 1:
            coordinates = self._matrix.createVecRight()
            x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :gdim]
            coordinates.array[:] = x.ravel()
            self._matrix.setNearNullSpace(_PETSc.NullSpace().createRigidBody(coordinates))

    def _check_regular(self, ksp: Any) -> None:
        """Rounding hides zero pivots, but a singular matrix cannot match a generic load."""
        load, response = self._matrix.createVecs()
        starts, _, entries = self._matrix.getValuesCSR()
        rows = np.arange(len(starts) - 1)
        row_sizes = np.bincount(np.repeat(rows, np.diff(starts)), abs(entries), len(rows))
        load.array[:] = row_sizes * (1 + np.sin(rows**2.0) / 2)
        ksp.solve(load, response)
        matched = self._matrix * response
        close = abs(matched.array_r - load.array_r) < _SINGULAR_MISMATCH * row_sizes
        if ksp.getConvergedReason() < 0 or self._comm.allreduce(not close.all()):
            raise Failure(SINGULAR)

    def _store_solution(self) -> None:
        self._u.x.array[: self._x.getLocalSize()] = self._x.array_r
        self._u.x.scatter_forward()


@contextmanager
def _configured(method: Any, defaults: Options, chosen: Options) -> Iterator[None]:
    prefix = next(_prefixes)
    database, options = _PETSc.Options(prefix), {**defaults, **chosen}
    for name, value in options.items():
        database[name] = value
    try:
        method.setOptionsPrefix(prefix)
        method.setFromOptions()
        yield
        if unused := [name for name in chosen if not database.used(name)]:
            warnings.warn(f"PETSc did not use the options {', '.join(unused)}", stacklevel=1)
    finally:
        for name in options:
            del database[name]


def _name(method: Any, reason: int) -> str:
    return next(name for name, code in vars(method.ConvergedReason).items() if code == reason)
