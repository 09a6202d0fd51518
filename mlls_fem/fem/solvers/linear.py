"""A linear equation, with its factorisation kept for as long as the matrix stays the same."""

import numpy as np

from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.runtime.snapshot import Snapshot
from mlls_fem.fem.solvers.matrix import NOT_FINITE
from mlls_fem.fem.solvers.methods import Options
from mlls_fem.fem.solvers.null_space import FloatingMatrix
from mlls_fem.fem.solvers.system import System


class LinearSolver:
    def __init__(self, equation: Equation, options: Options) -> None:
        self._system = System(equation, options)
        self._matrix_data = Snapshot.of_forms(equation.on.mesh, [equation.bilinear])

    def solve(self) -> None:
        """Collective."""
        system = self._system
        if is_new := self._matrix_data.has_changed():
            self._matrix_data.forget()
            system.matrix.assemble()
            system.diffusion.check()
        load = system.vector() + system.lifting(system.dirichlet_values())
        if system.anywhere(not np.isfinite(load).all()):
            raise Failure(NOT_FINITE)
        solution = system.matrix.solve(load, check=is_new)
        if is_new:
            self._matrix_data.take()
        if isinstance(matrix := system.matrix, FloatingMatrix):
            matrix.check_balance(solution, matrix.applied(solution) - load)
            solution = matrix.centred(solution)
        system.solution = solution
