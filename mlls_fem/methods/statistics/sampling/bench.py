"""A model's solves, within the budget. Rung k is the k-th of the levels that are worth using."""

import math
from collections.abc import Mapping

import numpy as np

from mlls_fem.hierarchy.model import blind_probe
from mlls_fem.methods.adaptive.ladder import choose_levels
from mlls_fem.methods.protocol import Batch, Task
from mlls_fem.methods.statistics.columns import by_column, without_fields
from mlls_fem.methods.statistics.sampling.scores import Scores
from mlls_fem.results.answer_data import Ending
from mlls_fem.support.arrays import Floats

# Assumed for a level whose seconds have not been measured yet.
_UNMEASURED_GROWTH = 8.0
_PROBES = 3
_USUAL_EXPONENT = 100


class Halt(Exception):
    """The solves that were asked for cannot be had."""

    def __init__(self, status: Ending) -> None:
        self.status = status


class Bench:
    """It gives values as multiples of the `units`, which keeps their squares within range."""

    def __init__(self, task: Task) -> None:
        self.model, self.seed, self._task = task.model, task.seed, task
        self.levels, self.scores = choose_levels(task.model), Scores(task.model.inputs)
        self.units = np.zeros(0)

    @property
    def spent(self) -> float:
        return self._task.solver.spent

    @property
    def stopped(self) -> Ending | None:
        reason = self._task.solver.stopped
        return reason and ("walltime" if reason == "walltime" else "interrupted")

    def cost(self, rung: int) -> float:
        known = self._task.solver.cost(self.levels[rung])
        return known or (_UNMEASURED_GROWTH * self.cost(rung - 1) if rung else 1e-9)

    def probing_fee(self, rung: int) -> float:
        return _PROBES * self.cost(rung) * self.model.has_blind_spots()

    def allowance(self) -> float:
        left = math.inf if self._task.budget is None else self._task.budget - self.spent
        # Measured solves may take longer than their average so far. Sums of work are rounded.
        return left / 2 if self.model.work(0) is None else left * (1 - 1e-12)

    def refusal(self, rung: int) -> str | None:
        """Why there is no such rung; empty if the levels have merely run out."""
        return self.model.refusal(self.levels[rung]) if rung < len(self.levels) else ""

    def solve(
        self, standard: Mapping[int, Floats], reach: float, may_fail: bool
    ) -> dict[int, Floats]:
        """One round: the values (n, q) at each rung's points. A skipped failure gives NaN."""
        self._afford(sum(len(points) * self.cost(k) for k, points in standard.items()))
        batches = [Batch(self.levels[k], self.scores.inputs(t, reach)) for k, t in standard.items()]
        solved = zip(standard, self._solved(batches, may_fail), strict=True)
        values = {k: without_fields(self.model, self.levels[k], block) for k, block in solved}
        if not len(self.units):
            self.units = _units(values[0])
        return {k: block / self.units for k, block in values.items()}

    def blind_error(self, rung: int, standard: Floats, reach: float) -> Floats:
        """What the levels' differences do not show of each output, at the first points."""
        self._afford(self.probing_fee(rung))
        points = self.scores.inputs(standard[:_PROBES], reach)
        (sizes,) = self._solved([Batch(blind_probe(self.levels[rung]), points)])
        if not len(valid := sizes[np.isfinite(sizes).all(axis=1)]):
            return by_column(self.model, np.full(len(self.model.kinds()) or sizes.shape[1], np.inf))
        return by_column(self.model, np.hypot.reduce(valid) / np.sqrt(len(valid))) / self.units

    def _afford(self, price: float) -> None:
        if price > self.allowance():
            raise Halt("budget")

    def _solved(self, batches: list[Batch], may_fail: bool = False) -> list[Floats]:
        values = self._task.solver.solve(batches, may_fail)
        if any(np.isnan(block).any() for block in values) and (status := self.stopped):
            raise Halt(status)
        return values


def _units(values: Floats) -> Floats:
    """Powers of two, and one for all usual sizes."""
    _, exponents = np.frexp(np.nan_to_num(np.abs(values)).max(axis=0))
    return np.asarray(np.ldexp(1.0, exponents * (np.abs(exponents) > _USUAL_EXPONENT)))
