"""A level's linear problem, solved for batches of y."""

from functools import cached_property, partial

import numpy as np

from mlls_fem.fem.fast.assembly import Assembly
from mlls_fem.fem.fast.multigrid import Goal, MultigridSolver
from mlls_fem.fem.fast.system import Choice, Kind, Method, System, prepared
from mlls_fem.fem.solvers.convergence import RESIDUAL_TOLERANCE, ROUNDING
from mlls_fem.support.arrays import Booleans, Floats

_REFINEMENTS = 3


class LinearSolver:
    """By one method. It raises `Unsymmetric` if that needs a symmetry which the form lacks."""

    def __init__(self, system: System, choice: Choice) -> None:
        self._system, self._choice = system, choice
        self._assembly = Assembly(
            system.binding, system.numbering, system.upper(choice), is_brief=system.level.is_variant
        )
        self.method = system.method(choice)
        self._assembly.extend_matrices(partial(prepared, self.method))
        self.batch, self.expect = system.batch(self.method), self._assembly.expect

    def solve(self, points: Floats) -> Floats:
        """The solutions in the numbering's order, with NaN where it cannot vouch for one."""
        matrices, loads, positive = self._assembly(points)
        fixed, is_new = self._system.fixed_values(points), np.ones(len(points), dtype=bool)
        if isinstance(self.method, MultigridSolver):
            is_compliance = not fixed.any() and self._outputs_are_multiples(loads[0])
            self.method.goal = Goal.COMPLIANCE if is_compliance else Goal.SOLUTION
        values = solutions(self._system, self._choice, self.method, matrices, loads, fixed, is_new)
        values[~positive] = np.nan
        return values

    def _outputs_are_multiples(self, load: Floats) -> bool:
        """Whether each output is a multiple of load . solution."""
        load = load[: self._system.free]
        return self._output is not None and _is_parallel(load, self._output)

    @cached_property
    def _output(self) -> Floats | None:
        """The one vector of which all outputs' weights are multiples, if there is one."""
        weights = [probe.weights for probe in self._system.level.probes]
        vectors = [w[self._system.numbering.free] for w in weights if w is not None]
        is_one = len(vectors) == len(weights) and all(_is_parallel(v, vectors[0]) for v in vectors)
        return vectors[0] if is_one else None


def solutions(
    system: System,
    choice: Choice,
    method: Method,
    matrices: Floats,
    loads: Floats,
    fixed: Floats,
    is_new: Booleans,
) -> Floats:
    """All unknowns, from the assembled systems and their Dirichlet data."""
    numbering, free, upper = system.numbering, system.free, system.upper(choice)
    values = np.empty((len(loads), numbering.size))
    values[:, free:] = fixed
    lifted = (
        numbering.minus_product(loads, matrices, upper, fixed) if fixed.any() else loads[:, :free]
    )
    values[:, :free] = method.solve(matrices, np.ascontiguousarray(lifted), is_new)
    if choice != Choice(Kind.LANES):
        return values
    # Without pivoting, only a residual as small as rounding shows that the factors were sound.
    test = system.convergence
    terms = system.terms(matrices, upper, test.sizes(values))
    for _ in range(_REFINEMENTS):
        residuals = numbering.minus_product(loads, matrices, upper, values)
        inexact = test.residual_error(residuals, terms) > ROUNDING / RESIDUAL_TOLERANCE
        if not inexact.any():
            return values
        corrections = method.solve(matrices, residuals * inexact[:, None], np.zeros_like(is_new))
        values[inexact, :free] += corrections[inexact]
    values[inexact] = np.nan
    return values


def _is_parallel(vector: Floats, other: Floats) -> bool:
    return bool(
        np.linalg.norm(vector - (vector @ other) / (other @ other) * other)
        < 1e-10 * np.linalg.norm(vector)
    )
