"""A level's equation, solved for batches of y by the first method that can vouch for each."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from mlls_fem.fem.fast.coarsening import from_coarser
from mlls_fem.fem.fast.kernels import INTEGRAL_TYPES
from mlls_fem.fem.fast.linear import LinearSolver
from mlls_fem.fem.fast.native import NotApplicable
from mlls_fem.fem.fast.newton import Newton
from mlls_fem.fem.fast.positivity import KernelPositivity
from mlls_fem.fem.fast.system import Choice, System
from mlls_fem.fem.fast.tables import Unsymmetric
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.support.arrays import Floats, Integers

# With fewer unknowns, a start from the level below saves less than it costs.
_COARSE_START_ABOVE = 200
# A start needs four digits, of the ten that a solution has.
_START_SLACK = 1e6
_VALUES_OF_STARTS = 2**20


def obstacle(equation: Equation) -> str | None:
    """Why the fast path cannot take an equation, as far as that shows without compiling."""
    if equation.null_space:
        return "the problem has a null space"
    if equation.on.space.element.needs_dof_transformations:
        return "the element's unknowns depend on the orientation of edges or faces"
    for form in equation.forms:
        for integral in form.integrals():
            if integral.integral_type() not in INTEGRAL_TYPES:
                return f"the weak form has {integral.integral_type().replace('_', ' ')} integrals"
    return None


class Attempts[T]:
    """A solver for each choice that applies, set up when it is first needed."""

    def __init__(self, choices: list[Choice], set_up: Callable[[Choice], T]) -> None:
        self._choices, self._set_up = choices, set_up
        self._ready: list[T] = []
        self._refusal = "only a large factorisation solves it, which the general path does as well"
        if next(iter(self), None) is None:
            raise NotApplicable(self._refusal)

    def __iter__(self) -> Iterator[T]:
        yield from self._ready
        while self._choices:
            try:
                self._ready.append(self._set_up(self._choices[0]))
            except (NotApplicable, Unsymmetric) as reason:
                self._refusal = str(reason) or self._refusal
                del self._choices[0]
            else:
                del self._choices[0]  # Only now, since a stop may interrupt the set-up.
                yield self._ready[-1]


class FastSolver:
    """Does once all that does not depend on y. It raises `NotApplicable` if it cannot."""

    def __init__(self, level: Level) -> None:
        assert level.equation is not None
        self._system = system = System(level, level.equation)
        kind = LinearSolver if level.equation.is_linear else _NonlinearSolver
        with np.errstate(all="ignore"):
            self.attempts = Attempts(system.choices(), lambda choice: kind(system, choice))

    def solve(self, points: Floats, slack: float = 1.0) -> Iterator[tuple[Integers, Floats]]:
        """Some rows of `points` with their solutions' arrays, until it can vouch for no more."""
        waiting, attempts = np.arange(len(points)), iter(self.attempts)
        while len(waiting) and (attempt := next(attempts, None)):
            declined = []
            if isinstance(attempt, LinearSolver):
                attempt.expect(len(waiting))
            for start in range(0, len(waiting), attempt.batch):
                rows = waiting[start : start + attempt.batch]
                with np.errstate(all="ignore"):
                    batch = points[rows]  # A new array, since evaluators know a batch by identity.
                    values = (
                        attempt.solve(batch)
                        if isinstance(attempt, LinearSolver)
                        else attempt.solve(batch, slack)
                    )
                    solved = np.isfinite(values.sum(axis=1))
                declined.append(rows[~solved])
                values = values if solved.all() else values[solved]
                yield rows[solved], values.take(self._system.numbering.place, axis=1)
            waiting = np.concatenate(declined)


def fast_solver(level: Level) -> FastSolver:
    """The level's one solver, which finer levels use as well."""
    if level.is_variant:
        return FastSolver(level)
    shared, key = level.definition.shared, (FastSolver, level.number)
    if key not in shared:
        shared[key] = FastSolver(level)
    solver: FastSolver = shared[key]
    return solver


class _NonlinearSolver:
    """Starts from the initial guess, or if there is none, from the solution on the level below."""

    def __init__(self, system: System, choice: Choice) -> None:
        self._system, self._level, self._newton = system, system.level, Newton(system, choice)
        self._is_positive = KernelPositivity(system.binding)
        self.method, self._newton_batch = self._newton.method, system.batch(self._newton.method)
        # The levels below gain from batches, even if this one takes a sample at a time.
        self.batch = max(self._newton_batch, min(32, _VALUES_OF_STARTS // system.numbering.size))

    def solve(self, points: Floats, slack: float) -> Floats:
        guesses = np.zeros((len(points), self._system.numbering.size))
        if self._level.problem.initial_guess is not None:
            guesses[:] = [self._guess(point) for point in points]
        values, waiting = np.full_like(guesses, np.nan), np.ones(len(points), dtype=bool)
        if self._coarser is not None:
            solver, prolongation = self._coarser
            for rows, coarse in solver.solve(points, _START_SLACK):
                # A start that needs damping is not near its solution, and may lead to another.
                starts = (prolongation @ coarse.T).T
                values[rows] = self._iterate(
                    points[rows], guesses[rows], starts, slack, damped=False
                )
            waiting = ~np.isfinite(values.sum(axis=1))
        starts = guesses[waiting]
        values[waiting] = self._iterate(points[waiting], starts, starts, slack, damped=True)
        return values

    def _iterate(
        self, points: Floats, guesses: Floats, starts: Floats, slack: float, *, damped: bool
    ) -> Floats:
        values = starts.take(self._system.numbering.order, axis=1)
        for first in range(0, len(points), self._newton_batch):
            batch = slice(first, first + self._newton_batch)
            inputs, start = self._system.binding.inputs(points[batch]), values[batch]
            is_positive = self._is_positive(len(start), {**inputs, self._level.u: guesses[batch]})
            start[~is_positive] = np.nan
            fixed = self._system.fixed_values(points[batch])
            values[batch] = self._newton.solve(inputs, start, fixed, slack, damped=damped)
        return values

    def _guess(self, point: Floats) -> Floats:
        try:
            self._level.begin(point)
        except Failure:
            return np.full(self._system.numbering.size, np.nan)
        return np.array(self._level.u.x.array)

    @cached_property
    def _coarser(self) -> tuple[FastSolver, sparse.csr_array] | None:
        level = self._level
        has_one = level.number and level.definition.meshes.nested
        if (
            has_one
            and level.problem.initial_guess is None
            and self._system.free > _COARSE_START_ABOVE
        ):
            coarser = level.definition.serial_level(level.number - 1)
            is_alike = coarser.equation is not None and not obstacle(coarser.equation)
            if is_alike and (prolongation := from_coarser(level, coarser)) is not None:
                with suppress(NotApplicable):
                    return fast_solver(coarser), prolongation
        return None
