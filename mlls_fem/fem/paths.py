"""The two ways from inputs to a level's outputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mlls_fem.arrays import Floats
from mlls_fem.fem import fast
from mlls_fem.fem.failures import Failure
from mlls_fem.fem.level import Level
from mlls_fem.model import SolveError


class GeneralPath:
    """One sample at a time, by PETSc or by the user's own solve. Collective."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._solver: Any = None
        if level.equation is not None:
            from mlls_fem.fem.general import GeneralSolver  # The fast path never loads PETSc.

            self._solver = GeneralSolver(level.equation, level.definition.petsc_options)

    def evaluate(self, points: Floats) -> Floats:
        level: Any = self._level
        values = np.empty((len(points), len(level.probes)))
        for row, point in enumerate(points):
            with _blaming(level, point):
                level.set_point(point)
                level.u.x.array[:] = 0
                if self._solver is None:
                    level.problem.equation(point.copy())
                else:
                    self._solver.solve()
                values[row] = [probe() for probe in level.probes]
        return values


class FastPath:
    """Batches of a linear problem's samples, on one rank."""

    def __init__(self, level: Level) -> None:
        self._level, self._solver = level, fast.FastSolver(level)
        self.description: str = self._solver.description
        self._general: GeneralPath | None = None

    @property
    def handed_over(self) -> bool:
        return self._general is not None

    def evaluate(self, points: Floats) -> Floats:
        values = np.empty((len(points), len(self._level.probes)))
        for start in range(0, len(points), self._solver.batch):
            rows = slice(start, start + self._solver.batch)
            self._read(points[rows], self._solver.solve(points[rows]), values[rows])
        # The fast solver gives NaN where it cannot vouch for a solution. The general path
        # then solves the sample, or finds out why that cannot be done.
        if (declined := np.isnan(values).any(axis=1)).any():
            self._general = self._general or GeneralPath(self._level)
            values[declined] = self._general.evaluate(points[declined])
        return values

    def _read(self, points: Floats, solutions: Floats, values: Floats) -> None:
        level, slow = self._level, {}
        for column, probe in enumerate(level.probes):
            if (quick := probe.of_solutions(solutions)) is None:
                slow[column] = probe
            else:
                values[:, column] = quick
        for row, point in enumerate(points if slow else ()):
            with _blaming(level, point):
                if any(probe.varies for probe in slow.values()):
                    level.set_point(point)
                level.u.x.array[:] = solutions[row]
                for column, probe in slow.items():
                    values[row, column] = probe()


@contextmanager
def _blaming(level: Level, point: Floats) -> Iterator[None]:
    try:
        yield
    except Failure as failure:
        raise SolveError(str(failure), level.number, point) from None
