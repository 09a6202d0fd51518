"""The two ways from inputs to a level's outputs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mlls_fem.fem import fast
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.problems.coarser_start import level_solver
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.support.arrays import Floats, Integers

_DECLINED = "the fast solver could not vouch for them"


def fast_obstacle(level: Level) -> str | None:
    """Why the fast path does not apply to the problem, or `None` if it may."""
    if level.equation is None:
        return "the problem has its own solve"
    if level.problem.geometry is not None:
        return "the nodes move"
    if level.definition.petsc_options:
        return "petsc_options were given"
    return fast.obstacle(level.equation)


def fast_step(level: Level, equation: Equation) -> Callable[[], bool] | None:
    """For a user's own solve: a function that solves this equation, and says whether it could."""
    if level.mesh.comm.size > 1 or level.definition.petsc_options or fast.obstacle(equation):
        return None
    try:
        return fast.Stepper(level, equation)
    except fast.NotApplicable:
        return None


def fastest_path(level: Level, obstacle: str | None) -> "FastPath | GeneralPath":
    if obstacle is not None:
        return GeneralPath(level, obstacle)
    try:
        return FastPath(level)
    except fast.NotApplicable as reason:
        return GeneralPath(level, str(reason))


class GeneralPath:
    """One sample at a time, by PETSc or by the user's own solve. Collective."""

    def __init__(self, level: Level, obstacle: str) -> None:
        self.level, self.obstacle = level, obstacle
        self._solver = None if level.equation is None else level_solver(level)

    def evaluate(self, points: Floats) -> Floats:
        level = self.level
        own_solve: Any = level.problem.equation
        values = _Rows(level, len(points))
        for row, point in enumerate(points):
            with _blaming(level, point):
                level.begin(point)
                if self._solver is not None:
                    self._solver.solve()
                elif own_solve is not None:
                    own_solve(point.copy())
                    level.u.x.scatter_forward()
                    level.present.refresh(level.fields)
                values.put([row], [probe() for probe in level.probes])
        return values.array


class FastPath:
    """Batches of samples, on one rank."""

    def __init__(self, level: Level) -> None:
        self.level, self._solver = level, fast.fast_solver(level)
        self._general: GeneralPath | None = None

    @property
    def obstacle(self) -> str | None:
        return None if self._general is None else self._general.obstacle

    def evaluate(self, points: Floats) -> Floats:
        values, declined = _Rows(self.level, len(points)), np.ones(len(points), dtype=bool)
        for rows, solutions in self._solver.solve(points):
            if len(rows):
                values.put(rows, self._outputs(points[rows], solutions))
                declined[rows] = False
        # The general path solves the other samples, or finds out why that cannot be done.
        if len(rows := np.flatnonzero(declined)):
            self._general = self._general or GeneralPath(self.level, _DECLINED)
            values.put(rows, [self._general.evaluate(points[rows])])
        return values.array

    def _outputs(self, points: Floats, solutions: Floats) -> list[Any]:
        level = self.level
        values: list[Any] = [probe.of_solutions(solutions) for probe in level.probes]
        slow = {k: probe for k, probe in enumerate(level.probes) if values[k] is None}
        fields = [f for f in level.fields if any(probe.reads(f) for probe in slow.values())]
        updates = [field.updates(points) for field in fields if field.varies]
        values = [[] if quick is None else quick for quick in values]
        for row, point in enumerate(points if slow else ()):
            with _blaming(level, point):
                level.set_point(point, [])
                for update in updates:
                    next(update)
                level.u.x.array[:] = solutions[row]
                for k, probe in slow.items():
                    values[k].append(probe())
        return values


class _Rows:
    """A batch's values, whose number a function among the outputs may tell only when called."""

    def __init__(self, level: Level, count: int) -> None:
        self._count, self.array = count, np.empty((0, sum(probe.size for probe in level.probes)))

    def put(self, rows: Sequence[int] | Integers, outputs: list[Any]) -> None:
        block = np.concatenate([np.reshape(own, (len(rows), -1)) for own in outputs], axis=1)
        if not len(self.array):
            self.array = np.empty((self._count, block.shape[1]))
        self.array[rows] = block


@contextmanager
def _blaming(level: Level, point: Floats) -> Iterator[None]:
    try:
        yield
    except Failure as failure:
        raise SolveError(str(failure), level.number, point) from None
