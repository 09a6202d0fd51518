"""PETSc's SNES, for a user who gives it options."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from dolfinx.fem import petsc

from mlls_fem.fem.runtime.cleanup import destroy_after
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.solvers.methods import PLAIN_LU, Options, PETSc, configured, reason_name
from mlls_fem.fem.solvers.system import System
from mlls_fem.support.arrays import Floats


class Snes:
    """Collective. Its own test of convergence depends on the units, so its result is a start."""

    def __init__(self, system: System, options: Options) -> None:
        self._system, self._options, self._is_configured = system, options, False
        self._snes, matrix = (
            PETSc.SNES().create(system.comm),
            petsc.create_matrix(system.matrix.form),
        )
        self._x: Any = matrix.createVecRight()
        b = matrix.createVecLeft()
        destroy_after(self, [self._snes, self._x, b, matrix], system.comm)
        # Not DOLFINx's callbacks: a stop inside their local forms of vectors can crash petsc4py.
        self._snes.setFunction(_residual, b, args=(system,))
        self._snes.setJacobian(_jacobian, matrix, args=(system,))

    def run(self, start: Floats) -> None:
        first = self._system.matrix.attempts[0]
        defaults = PLAIN_LU if first is None else first
        self._x.array_w[:] = start
        setup = configured(self._snes, defaults, self._options)
        with nullcontext() if self._is_configured else setup:
            self._snes.solve(None, self._x)
        self._is_configured = True
        if (reason := self._snes.getConvergedReason()) < 0:
            self._snes.getKSP().getPC().setFailedReason(0)
            raise Failure(f"SNES ended with {reason_name(PETSc.SNES, reason)}")
        self._system.solution = self._x.array_r


def _residual(snes: Any, x: Any, b: Any, system: System) -> None:
    system.solution = u = np.array(x.array_r)
    b.array_w[:] = system.vector() - system.lifting(system.dirichlet_values() - u[system.fixed])


def _jacobian(snes: Any, x: Any, matrix: Any, preconditioner: Any, system: System) -> None:
    system.solution = x.array_r
    preconditioner.zeroEntries()
    conditions = system.equation.dirichlet.conditions
    petsc.assemble_matrix(preconditioner, system.matrix.form, bcs=conditions)  # type: ignore[misc]
    preconditioner.assemble()
    matrix.assemble()
