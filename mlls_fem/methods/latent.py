"""Correlated inputs reach a method as independent variables. Its points are mapped back here."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from mlls_fem.methods.protocol import Batch, Solver, Task
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.results.findings import Round, Status
from mlls_fem.support.arrays import Floats


def in_latent_variables(task: Task) -> Task:
    """The task for a method to run. `inputs.summed` turns its corrections into the user's terms."""
    model = task.model.in_latent_variables()
    if model is task.model:
        return task
    solver = _LatentSolver(task.solver, task.model.inputs)
    return dataclasses.replace(task, model=model, solver=solver)


class _LatentSolver:
    def __init__(self, solver: Solver, inputs: Inputs) -> None:
        self._solver, self._inputs, self.crew = solver, inputs, solver.crew
        # A store knows a point by its bits, which a way there and back would change.
        self._originals: dict[bytes, Floats] = {}

    def solve(self, batches: Sequence[Batch], may_fail: bool = False) -> list[Floats]:
        return self._solver.solve([self._mapped(batch) for batch in batches], may_fail)

    def expect(self, batches: Iterable[Batch]) -> None:
        self._solver.expect(map(self._mapped, batches))

    def inherited(self) -> list[Batch]:
        known: dict[bytes, Floats] = {}
        batches = []
        for batch in self._solver.inherited():
            rows = zip(batch.points, self._inputs.to_latent(batch.points), strict=True)
            # A point on several levels must have the very same latent variables on each.
            latent = np.array([known.setdefault(point.tobytes(), x) for point, x in rows])
            self._originals.update(zip(map(np.ndarray.tobytes, latent), batch.points, strict=True))
            batches.append(Batch(batch.level, latent))
        return batches

    def cost(self, level: int) -> float | None:
        return self._solver.cost(level)

    def record(self, state: Round) -> None:
        self._solver.record(state)

    @property
    def spent(self) -> float:
        return self._solver.spent

    @property
    def stopped(self) -> Status | None:
        return self._solver.stopped

    def _mapped(self, batch: Batch) -> Batch:
        points = self._inputs.from_latent(batch.points)
        for row, latent in enumerate(batch.points if self._originals else ()):
            points[row] = self._originals.get(latent.tobytes(), points[row])
        return dataclasses.replace(batch, points=points)
