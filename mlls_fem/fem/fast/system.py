"""What all solvers of one equation on one level share, and which linear solvers they try."""

import enum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlls_fem.fem.fast.coarsening import Coarsening
from mlls_fem.fem.fast.direct import DirectSolver
from mlls_fem.fem.fast.multigrid import MultigridSolver
from mlls_fem.fem.fast.native import LANES, NotApplicable
from mlls_fem.fem.fast.pattern import Numbering, is_lagrange
from mlls_fem.fem.fast.pivoting import PivotingSolver
from mlls_fem.fem.fast.symbols import Binding
from mlls_fem.fem.forms.components import fields_of_unknowns, leaves
from mlls_fem.fem.forms.ellipticity import may_diffuse
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.runtime.sizing import prefers_multigrid
from mlls_fem.fem.solvers.convergence import Convergence
from mlls_fem.support.arrays import Booleans, Floats

# By the mesh's dimension, the most unknowns for which the lanes beat multigrid, and MUMPS.
_BEAT_MULTIGRID = {1: np.inf, 2: 5000, 3: 800}
_BEAT_MUMPS = {1: np.inf, 2: 70_000, 3: 5000}
# The factors of a saddle point problem or of a solid are denser.
_BEAT_MUMPS_COUPLED = {1: np.inf, 2: 20_000, 3: 4000}
# A batch's widest array should stay in the processor's cache.
_VALUES_A_BATCH = 2**17


class Method(Protocol):
    batch: int
    """The most systems that it takes at once."""

    def solve(self, matrices: Floats, loads: Floats, is_new: Booleans) -> Floats:
        """One solution a row, or NaN. A matrix that is not new is that of the call before."""


class Kind(enum.Enum):
    MULTIGRID = enum.auto()
    LANES = enum.auto()
    PIVOTING = enum.auto()


class Choice(NamedTuple):
    kind: Kind
    symmetric: bool = False


class System:
    """It raises `NotApplicable` if there is nothing to solve for."""

    def __init__(self, level: Level, equation: Equation) -> None:
        self.level, self.equation = level, equation
        self.numbering = Numbering(level.space, equation.dirichlet.dofs)
        self.free = len(self.numbering.free)
        if not self.free:
            raise NotApplicable("Dirichlet conditions fix all unknowns")
        self.binding = Binding(equation)

    def choices(self, *, reused: bool = False) -> list[Choice]:
        """In the order to try them. A matrix that is `reused` for many loads repays its factors."""
        space, tdim = self.level.space, self.level.mesh.topology.dim
        element, is_scalar = space.ufl_element(), not space.value_shape
        is_small = self.free <= (_BEAT_MUMPS if is_scalar else _BEAT_MUMPS_COUPLED)[tdim]
        is_huge = prefers_multigrid(tdim, self.free)
        iterates = is_lagrange(element) and self.free > _BEAT_MULTIGRID[tdim]
        if self.equation.is_linear:
            iterates &= not (reused and is_small)
            direct = [Kind.LANES] * is_small
        else:
            # Newton's method needs one factorisation, which no slender solid can slow down.
            iterates &= is_scalar or tdim == 3 or is_huge
            direct = [] if iterates and is_huge else [Kind.LANES if is_small else Kind.PIVOTING]
        kinds = [Kind.MULTIGRID] * iterates + direct
        definite = [Choice(kind, symmetric=True) for kind in kinds[: may_diffuse(element)]]
        return definite + [Choice(kind) for kind in kinds]

    def upper(self, choice: Choice) -> int:
        """Where a matrix's upper triangle starts, or 0 if it is symmetric."""
        return 0 if choice.symmetric else self.numbering.pattern.entries

    def method(self, choice: Choice) -> Method:
        pattern, upper = self.numbering.pattern.leading(self.free), self.upper(choice)
        if choice.kind is Kind.MULTIGRID:
            return MultigridSolver(pattern, upper, Coarsening(self.level, self.numbering.free))
        if choice.kind is Kind.PIVOTING:
            return PivotingSolver(pattern, upper)
        return DirectSolver(pattern, upper, self._patience())

    def batch(self, method: Method) -> int:
        # Newton's method makes many calls for each batch, so it needs more to share them.
        values = _VALUES_A_BATCH * (1 if self.equation.is_linear else 4)
        fitting = values // (2 * self.numbering.pattern.entries)
        return min(method.batch, max(LANES, fitting - fitting % LANES))

    @cached_property
    def convergence(self) -> Convergence:
        """For vectors in the numbering's order."""
        fields, count = fields_of_unknowns(self.level.space)
        return Convergence(fields[self.numbering.order], count)

    def terms(self, matrices: Floats, upper: int, sizes: Floats) -> Floats:
        """For each free equation, the size of what it sums, if the fields have these sizes."""
        x, width = (
            -sizes.take(self.convergence.fields, axis=1),
            self.numbering.pattern.entries + upper,
        )
        return self.numbering.minus_product(np.zeros_like(x), abs(matrices[:, :width]), upper, x)

    def fixed_values(self, points: Floats) -> Floats:
        """The Dirichlet data of each sample, or one row for all."""
        if not self.equation.dirichlet.varies:
            return self._constant_data
        return np.array([self._data_at(point) for point in points])

    def present_values(self) -> Floats:
        """The Dirichlet data as they are now, in a user's own solve."""
        dirichlet = self.equation.dirichlet
        return self._constant_data if dirichlet.is_constant else dirichlet.values()[None]

    @cached_property
    def _constant_data(self) -> Floats:
        return self.equation.dirichlet.values()[None]

    def _data_at(self, point: Floats) -> Floats:
        try:
            self.level.set_point(point)
        except Failure:
            return np.full(len(self.equation.dirichlet.dofs), np.nan)
        return self.equation.dirichlet.values()

    def _patience(self) -> Floats | None:
        """A field of lower degree than another may be a multiplier, with no diagonal entries."""
        if not self.level.space.ufl_element().is_mixed:
            return None
        elements: list[Any] = [leaf.ufl_element() for leaf in leaves(self.level.space)]
        degrees = np.array([element.embedded_superdegree for element in elements])
        # A discontinuous pressure is singular on any patch, so it must wait for the patch's rim.
        shares = np.array([1 if element.discontinuous else 0.5 for element in elements])
        return np.asarray(
            (shares * (degrees < degrees.max()))[self.convergence.fields[: self.free]]
        )


def prepared(method: Method, matrices: Floats) -> Floats:
    """The matrices as this method takes them. It is a linear map."""
    return method.with_coarse_grids(matrices) if isinstance(method, MultigridSolver) else matrices
