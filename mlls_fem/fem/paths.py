"""The two ways from inputs to a level's outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mlls_fem.fem import fast
from mlls_fem.fem.problems.coarser_start import level_solver
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.support.arrays import Floats

_DECLINED = "the fast solver found them not positive definite, or did not converge"


def fast_obstacle(level: Level) -> str | None:
    """Why the fast path does not apply to the problem, or `None` if it may."""
    if level.equation is None:
        return "the problem has its own solve"
    if level.problem.geometry is not None:
        return "the nodes move"
    if level.equation.null_space:
        return "the problem has a null space"
    if not level.equation.is_linear:
        return "the problem is nonlinear"
    if level.definition.petsc_options:
        return "petsc_options were given"
    if not level.equation.check_ellipticity:
        return "check_ellipticity=False was given"
    return fast.obstacle(level)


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
        self._level, self.obstacle = level, obstacle
        self._solver = None if level.equation is None else level_solver(level)

    def evaluate(self, points: Floats) -> Floats:
        level = self._level
        own_solve: Any = level.problem.equation
        values = np.empty((len(points), len(level.probes)))
        for row, point in enumerate(points):
            with _blaming(level, point):
                level.begin(point)
                if self._solver is not None:
                    self._solver.solve()
                elif own_solve is not None:
                    own_solve(point.copy())
                    level.u.x.scatter_forward()
                    level.present.refresh(level.fields)
                values[row] = [probe() for probe in level.probes]
        return values


class FastPath:
    """Batches of a linear problem's samples, on one rank."""

    def __init__(self, level: Level) -> None:
        self._level, self._solver = level, fast.FastSolver(level)
        self._general: GeneralPath | None = None

    @property
    def obstacle(self) -> str | None:
        return None if self._general is None else self._general.obstacle

    def evaluate(self, points: Floats) -> Floats:
        values = np.empty((len(points), len(self._level.probes)))
        for start in range(0, len(points), self._solver.batch):
            rows = slice(start, start + self._solver.batch)
            values[rows] = self._evaluate_batch(points[rows])
        return values

    def _evaluate_batch(self, points: Floats) -> Floats:
        solutions = self._solver.solve(points)
        # The fast solver gives NaN where it cannot vouch for a solution. The general path
        # then solves the sample, or finds out why that cannot be done.
        declined = ~np.isfinite(solutions.sum(axis=1))
        if not declined.any():
            return self._outputs(points, solutions)
        self._general = self._general or GeneralPath(self._level, _DECLINED)
        values = np.empty((len(points), len(self._level.probes)))
        values[declined] = self._general.evaluate(points[declined])
        values[~declined] = self._outputs(points[~declined], solutions[~declined])
        return values

    def _outputs(self, points: Floats, solutions: Floats) -> Floats:
        level, slow = self._level, {}
        values = np.empty((len(points), len(level.probes)))
        for column, probe in enumerate(level.probes):
            if (quick := probe.of_solutions(solutions)) is None:
                slow[column] = probe
            else:
                values[:, column] = quick
        fields = [f for f in level.fields if any(probe.reads(f) for probe in slow.values())]
        for row, point in enumerate(points if slow else ()):
            with _blaming(level, point):
                level.set_point(point, fields)
                level.u.x.array[:] = solutions[row]
                for column, probe in slow.items():
                    values[row, column] = probe()
        return values


@contextmanager
def _blaming(level: Level, point: Floats) -> Iterator[None]:
    try:
        yield
    except Failure as failure:
        raise SolveError(str(failure), level.number, point) from None
