"""An equation as a matrix and vectors. All is collective.

Vectors are NumPy arrays of the unknowns that this rank owns.
"""

from typing import Any

import dolfinx
import numpy as np
import ufl

from mlls_fem.fem.forms.ellipticity import Diffusion
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.solvers.matrix import Matrix
from mlls_fem.fem.solvers.methods import Options
from mlls_fem.fem.solvers.null_space import FloatingMatrix
from mlls_fem.support.arrays import Floats


class System:
    """`fixed` are the unknowns with Dirichlet data. Their rows of the matrix are the identity's."""

    def __init__(self, equation: Equation, options: Options) -> None:
        self.equation, self.comm = equation, equation.on.mesh.comm
        self.diffusion = Diffusion(equation)
        kind = FloatingMatrix if equation.null_space else Matrix
        self.matrix = kind(equation, options, self.diffusion.is_present)
        self._u, self._owned = equation.on.u.x, len(self.matrix.fields)
        self._conditions = equation.dirichlet.conditions
        self.fixed = equation.dirichlet.dofs[equation.dirichlet.dofs < self._owned]
        form = equation.load if equation.is_linear else equation.residual
        zero: Any = ufl.ZeroBaseForm((ufl.TestFunction(equation.on.space),))
        self.form: Any = dolfinx.fem.form(zero if form.empty() else form)
        self._sum = dolfinx.fem.Function(equation.on.space).x
        self._origin = dolfinx.fem.Function(equation.on.space).x

    @property
    def solution(self) -> Floats:
        return np.array(self._u.array[: self._owned])

    @solution.setter
    def solution(self, values: Floats) -> None:
        self._u.array[: self._owned] = values
        self._u.scatter_forward()

    def dirichlet_values(self) -> Floats:
        """The data at `fixed`, as they were last updated."""
        for condition in self._conditions:
            condition.set(self._origin.array)
        return np.asarray(self._origin.array[self.fixed])

    def vector(self) -> Floats:
        """The load, or the residual of the present solution. It is 0 at `fixed`."""
        self._sum.array[:] = 0
        dolfinx.fem.assemble_vector(self._sum.array, self.form)
        return self._summed(0.0)

    def lifting(self, change: Floats) -> Floats | float:
        """The load whose solution makes this change at `fixed`, and none in the other equations."""
        if not self.anywhere(change.any()):
            return 0.0
        self._origin.array[self.fixed] = self.dirichlet_values() - change
        self._origin.scatter_forward()
        self._sum.array[:] = 0
        dolfinx.fem.apply_lifting(
            self._sum.array, [self.matrix.form], [self._conditions], [self._origin.array]
        )
        return self._summed(change)

    def anywhere(self, holds_here: Any) -> bool:
        return bool(holds_here if self.comm.size == 1 else self.comm.allreduce(bool(holds_here)))

    def _summed(self, at_fixed: Floats | float) -> Floats:
        self._sum.scatter_reverse(dolfinx.la.InsertMode.add)
        self._sum.array[self.fixed] = at_fixed
        return np.array(self._sum.array[: self._owned])
