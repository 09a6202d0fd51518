"""A level's linear problem, solved for batches of y."""

import numpy as np
from basix import ElementFamily
from scipy import sparse

from mlls_fem.fem.fast.assembly import assembler
from mlls_fem.fem.fast.coarsening import Coarsening
from mlls_fem.fem.fast.coefficients import Coefficients, Separable, mapped
from mlls_fem.fem.fast.direct import DirectSolver
from mlls_fem.fem.fast.kernels import INTEGRAL_TYPES
from mlls_fem.fem.fast.multigrid import MultigridSolver
from mlls_fem.fem.fast.native import NotApplicable
from mlls_fem.fem.fast.pattern import Numbering
from mlls_fem.fem.fast.positivity import Positivity
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.support.arrays import Floats

# By the mesh's dimension, the most unknowns for which a factorisation beats multigrid.
_DIRECT_LIMIT = {1: np.inf, 2: 2500, 3: 800}
# A batch's widest array should stay in the processor's cache.
_VALUES_A_BATCH = 2**17


def obstacle(level: Level) -> str | None:
    """Why the fast path cannot take a linear problem, as far as that shows without compiling."""
    assert level.equation is not None
    element = level.space.ufl_element()
    if element.is_mixed or element.element_family != ElementFamily.P or element.discontinuous:
        return "the element is not continuous Lagrange"
    if not element.basix_element.interpolation_is_identity or element.is_symmetric:
        return "the element's unknowns are not values at nodes"
    for form in (level.equation.bilinear, level.equation.load):
        for integral in form.integrals():
            if integral.integral_type() not in INTEGRAL_TYPES:
                return f"the weak form has {integral.integral_type().replace('_', ' ')} integrals"
    return None


class FastSolver:
    """Does once all that does not depend on y. It raises `NotApplicable` if it cannot."""

    def __init__(self, level: Level) -> None:
        assert level.equation is not None
        self._level, self._dirichlet = level, level.equation.dirichlet
        self._numbering = numbering = Numbering(level.space, self._dirichlet.dofs)
        if not len(numbering.free):
            raise NotApplicable("Dirichlet conditions fix all unknowns")
        coefficients = Coefficients(level)
        try:
            self._matrix = assembler(level.equation.bilinear, coefficients, numbering)
            self._load = assembler(level.equation.load, coefficients, numbering)
            self._is_positive = Positivity(level.equation.bilinear, coefficients)
        except RecursionError:
            raise NotApplicable("an expression is nested too deeply") from None
        self._output_weights = [probe.weights for probe in level.probes]
        self._fixed = None if self._dirichlet.varies else self._dirichlet.values()[None]
        self._lifting = None
        if self._fixed is None or self._fixed.any():
            self._lifting = _Lifting(numbering)
        self._solver = self._linear_solver()
        if isinstance(self._solver, MultigridSolver):
            self._matrix = mapped(self._matrix, self._solver.with_coarse_grids)
        least = self._solver.least_batch
        self.batch = least * max(1, _VALUES_A_BATCH // (least * 2 * numbering.pattern.entries))

    def solve(self, points: Floats) -> Floats:
        """The solution's array for each point, or a row of NaN if this path cannot vouch for it."""
        free, points = self._numbering.free, points.copy()  # Evaluators know a batch by identity.
        with np.errstate(all="ignore"):
            matrices = self._matrix(points)
            loads = np.ascontiguousarray(self._load(points)[:, : len(free)])
            positive = self._is_positive(points)
            fixed = self._fixed
            if fixed is None:
                fixed = np.array([self._dirichlet_values(point) for point in points])
            if self._lifting is not None:
                loads -= self._lifting(matrices, fixed)
        values = np.empty((len(points), self._numbering.size))
        values[:, : len(free)] = self._solver.solve(matrices, loads)
        values[:, len(free) :] = fixed
        values[~(positive & np.isfinite(values).all(axis=1))] = np.nan
        return values.take(self._numbering.place, axis=1)

    def _dirichlet_values(self, point: Floats) -> Floats:
        try:
            self._level.set_point(point)
        except Failure:
            return np.full(len(self._dirichlet.dofs), np.nan)
        return self._dirichlet.values()

    def _linear_solver(self) -> DirectSolver | MultigridSolver:
        free = self._numbering.free
        pattern = self._numbering.pattern.leading(len(free))
        if len(free) <= _DIRECT_LIMIT[self._level.mesh.topology.dim]:
            return DirectSolver(pattern)
        coarsening = Coarsening(self._level, free)
        return MultigridSolver(pattern, coarsening, compliance=self._outputs_are_compliances())

    def _outputs_are_compliances(self) -> bool:
        """Whether each output is a multiple of load . solution, for every y."""
        if self._lifting or not isinstance(self._load, Separable):
            return False
        free = self._numbering.free
        vectors = list(self._load.table[:, : len(free)])
        for weights in self._output_weights:
            if weights is None:
                return False
            vectors.append(weights[free])
        units = [vector / np.linalg.norm(vector) for vector in vectors if vector.any()]
        return all(np.linalg.norm(unit - (unit @ units[0]) * units[0]) < 1e-10 for unit in units)


class _Lifting:
    """What the Dirichlet values contribute to the equations of the free unknowns."""

    def __init__(self, numbering: Numbering) -> None:
        pattern, free = numbering.pattern, len(numbering.free)
        self._entries = np.flatnonzero((pattern.row >= free) & (pattern.column < free))
        self._sources = pattern.row[self._entries] - free
        self._sum = sparse.eye_array(free, format="csr")[pattern.column[self._entries]].T

    def __call__(self, matrices: Floats, fixed: Floats) -> Floats:
        return np.asarray(self._sum @ (matrices[:, self._entries] * fixed[:, self._sources]).T).T
