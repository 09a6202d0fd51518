"""PETSc's SNES, for a user who gives it options."""

from contextlib import nullcontext
from functools import partial
from typing import Any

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
        on, jacobian = system.equation.on, system.matrix.form
        self._snes = PETSc.SNES().create(system.comm)
        self._x: Any = petsc.create_vector(on.space)
        b, matrix = petsc.create_vector(on.space), petsc.create_matrix(jacobian)
        destroy_after(self, [self._snes, self._x, b, matrix], system.comm)
        shared = {"u": on.u, "jacobian": jacobian, "bcs": system.equation.dirichlet.conditions}
        self._snes.setFunction(partial(petsc.assemble_residual, residual=system.form, **shared), b)
        self._snes.setJacobian(
            partial(petsc.assemble_jacobian, preconditioner=None, **shared), matrix
        )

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
