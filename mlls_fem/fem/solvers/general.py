"""The general solver: any equation, on any number of ranks, by PETSc's KSP or SNES."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mlls_fem.fem.forms.ellipticity import Diffusion
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.runtime.sizing import prefers_multigrid
from mlls_fem.fem.solvers.system import LinearSystem, NonlinearSystem, PETSc

type Options = Mapping[str, Any]

# Newton stops by its step. The residual mixes the units of the equation with those of the
# Dirichlet rows, so with a tiny coefficient it would look small far too early.
_TOLERANCES = {"ksp_rtol": 1e-12, "snes_rtol": 0, "snes_stol": 1e-9, "snes_max_it": 100}
_PLAIN_LU = {"ksp_type": "preonly", "pc_type": "lu"}
_PIVOTING_LU = _PLAIN_LU | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_MULTIGRID = {
    "ksp_type": "gmres",
    "ksp_max_it": 300,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": False,  # Or a value would depend on the first sample.
}
_PLAIN_LU_BELOW = 5000
_prefixes = (f"mlls_fem_{number}_" for number in itertools.count())


class GeneralSolver:
    """Solves an equation for the inputs that are set, into `u`. All of it is collective.

    It tries the quickest method that is likely to work, and then the most robust one.
    """

    def __init__(self, equation: Equation, options: Options) -> None:
        self._equation, self._user_options = equation, options
        self._diffusion = Diffusion(equation)
        self._system = LinearSystem(equation) if equation.is_linear else NonlinearSystem(equation)
        self._attempts = self._choose_attempts()
        self._methods: dict[int, Any] = {}

    def solve(self) -> None:
        """A nonlinear solve starts from the present `u`."""
        self._equation.dirichlet.update(self._equation.on.y.value)
        if self._system.update():
            self._diffusion.check()
        for attempt in range(len(self._attempts)):
            try:
                return self._try(attempt)
            except Failure:
                self._methods.pop(attempt).destroy()  # A failed factorisation stays failed.
                if attempt == len(self._attempts) - 1:
                    raise

    def _choose_attempts(self) -> list[Options]:
        if {"ksp_type", "pc_type"} & set(self._user_options):
            return [{}]
        space = self._equation.on.space
        unknowns = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        if self._diffusion.is_present and prefers_multigrid(space.mesh.topology.dim, unknowns):
            self._system.set_rigid_motions()
            return [_MULTIGRID, _PIVOTING_LU]
        if self._diffusion.is_present and space.mesh.comm.size == 1 and unknowns < _PLAIN_LU_BELOW:
            return [_PLAIN_LU, _PIVOTING_LU]
        return [_PIVOTING_LU]

    def _try(self, attempt: int) -> None:
        if attempt in self._methods:
            self._system.solve(self._methods[attempt])
            return
        method = self._system.create_method()
        # Some options are read only during the first solve.
        with _configured(method, {**_TOLERANCES, **self._attempts[attempt]}, self._user_options):
            self._methods[attempt] = method
            self._system.solve(method)


@contextmanager
def _configured(method: Any, defaults: Options, chosen: Options) -> Iterator[None]:
    prefix = next(_prefixes)
    database, options = PETSc.Options(prefix), {**defaults, **chosen}
    for name, value in options.items():
        database[name] = value
    try:
        method.setOptionsPrefix(prefix)
        method.setFromOptions()
        yield
        if unused := [name for name in chosen if not database.used(prefix + name)]:
            warnings.warn(f"PETSc did not use the options {', '.join(unused)}", stacklevel=1)
    except PETSc.Error as error:
        if chosen:
            error.add_note(f"The petsc_options were {dict(chosen)}.")
        raise
    finally:
        for name in options:
            del database[name]
