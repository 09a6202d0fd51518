"""Correlated inputs reach a method as independent variables. Its points are mapped back here."""

import dataclasses
from collections.abc import Iterable, Sequence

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

    def solve(self, batches: Sequence[Batch]) -> list[Floats]:
        return self._solver.solve([self._mapped(batch) for batch in batches])

    def expect(self, batches: Iterable[Batch]) -> None:
        self._solver.expect(map(self._mapped, batches))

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
        return dataclasses.replace(batch, points=self._inputs.from_latent(batch.points))
