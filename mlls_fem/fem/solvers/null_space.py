"""The matrix of an equation that fixes its solution only up to given modes z.

It solves A x + M z mu = b with (z, x) = 0 in L2, as a Lagrange multiplier mu would, but with no
dense row. A spring on one unknown for each mode makes A regular, and mu is what leaves the springs
at rest. That holds for an unsymmetric A too.
"""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.linalg
import ufl

from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.solvers.matrix import Matrix
from mlls_fem.fem.solvers.methods import Options
from mlls_fem.support.arrays import Floats

_NEGLIGIBLE = 1e-8


class FloatingMatrix(Matrix):
    """All is collective."""

    def __init__(self, equation: Equation, options: Options, diffuses: bool) -> None:
        super().__init__(equation, options, diffuses)
        self._equation = equation
        self._mode: Any = dolfinx.fem.Function(self._space)
        self._moves: int | None = None
        topology = self._space.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        # Quadrature and interpolation upset a true balance by up to the mesh size.
        self._allowed_imbalance = min(0.5, cells ** (-1 / topology.dim))

    def assemble(self) -> None:
        super().assemble()
        self._update_modes()
        row_sizes = self.terms(np.ones(self.field_count))
        for number, mode in enumerate(self._modes):
            terms = self.terms(self._largest([abs(mode[where]) for where in self._by_field]))
            change, scale = self._largest([abs(self.times(mode)), terms])
            if change > _NEGLIGIBLE * scale:
                raise Failure(f"null_space[{number}] is no null vector: the weak form resists it")
        self._springs = row_sizes * self._pins.any(axis=0)
        self._x.array_w[:] = self._springs
        self._matrix.setDiagonal(self._x, addv=True)
        self._magnitudes = None
        self._responses: Floats | None = None

    def solve(self, load: Floats, *, roughly: bool = False, check: bool = False) -> Floats:
        solution = super().solve(load, roughly=roughly, check=check)
        if self._responses is None:
            self._responses = np.array([Matrix.solve(self, source) for source in self._sources])
        stretches = self._sum(self._pins @ self._responses.T)
        multipliers = np.linalg.solve(stretches, self._sum(self._pins @ solution))
        return np.asarray(solution - multipliers @ self._responses)

    def unbalanced(self, residual: Floats) -> Floats:
        return np.asarray(residual - self._shares(self._modes @ residual) @ self._sources)

    def centred(self, solution: Floats) -> Floats:
        """The solution that is orthogonal to the modes."""
        self._update_modes()
        return np.asarray(solution - self._shares(self._sources @ solution) @ self._modes)

    def applied(self, solution: Floats) -> Floats:
        """The product with the matrix, less its springs."""
        return self.times(solution) - self._springs * solution

    def check_balance(self, solution: Floats, residual: Floats) -> None:
        sizes = self._largest([abs(solution[where]) for where in self._by_field])
        loads = abs(self.applied(solution) - residual) + _NEGLIGIBLE * self.terms(sizes)
        net, gross = abs(self._sum(self._modes @ residual)), self._sum(abs(self._modes) @ loads)
        for number in np.flatnonzero(net > self._allowed_imbalance * gross):
            raise Failure(
                f"the loads and boundary data are {net[number] / gross[number]:.1%} out of balance "
                f"along null_space[{number}], so there is no solution, or the mesh is too coarse"
            )

    def _update_modes(self) -> None:
        equation, mode, owned = self._equation, self._mode.x, len(self.fields)
        moves = equation.on.present.moves
        if self._moves == moves and not any(given.varies for given in equation.null_space):
            return
        modes, sources = [], []
        for number, given in enumerate(equation.null_space):
            mode.array[:] = 0
            mode.array[given.dofs] = given.values()
            held, size = self._largest([abs(mode.array[equation.dirichlet.dofs]), abs(mode.array)])
            if not held < _NEGLIGIBLE * size:
                raise Failure(f"null_space[{number}] is zero, or the Dirichlet data rule it out")
            mode.array[:] /= size
            source = dolfinx.fem.assemble_vector(self._mass)
            source.scatter_reverse(dolfinx.la.InsertMode.add)
            source.array[equation.dirichlet.dofs] = 0
            modes.append(mode.array[:owned].copy())
            sources.append(source.array[:owned].copy())
        self._modes, self._sources = np.array(modes), np.array(sources)
        self._gram = self._sum(self._modes @ self._sources.T)
        if np.linalg.matrix_rank(self._gram, rtol=1e-12) < len(modes):
            raise Failure("the modes of null_space are not independent")
        self._pins, self._moves = self._choose_pins(), moves

    def _choose_pins(self) -> Floats:
        """Rows that each pick one unknown, where the modes differ most."""
        count, owned = self._modes.shape
        first = self._matrix.getOwnershipRange()[0]
        best = scipy.linalg.qr(self._modes, mode="r", pivoting=True)[1][:count]
        numbers = np.concatenate(self._comm.allgather(first + best))
        values = np.hstack(self._comm.allgather(self._modes[:, best]))
        chosen = numbers[scipy.linalg.qr(values, mode="r", pivoting=True)[1][:count]]
        return np.asarray(chosen[:, None] == first + np.arange(owned), dtype=float)

    @cached_property
    def _mass(self) -> Any:
        on = self._equation.on
        return dolfinx.fem.form(ufl.inner(self._mode, ufl.TestFunction(on.space)) * ufl.dx)

    @cached_property
    def _by_field(self) -> list[Any]:
        return [self.fields == field for field in range(self.field_count)]

    def _shares(self, products: Floats) -> Floats:
        return np.linalg.solve(self._gram, self._sum(products))

    def _sum(self, values: Floats) -> Floats:
        return np.asarray(self._comm.allreduce(values))

    def _largest(self, arrays: list[Floats]) -> Floats:
        here = [array.max(initial=0) for array in arrays]
        return np.asarray(np.max(self._comm.allgather(here), axis=0))
