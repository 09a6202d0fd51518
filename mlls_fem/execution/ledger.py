"""The solves that one run asked for: their values, and what they cost."""

import functools
import itertools
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from mlls_fem.execution.solves import Solves, point_keys
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.supplier import Supplier
from mlls_fem.hierarchy.model import Model, SolveError, mesh_level
from mlls_fem.methods.protocol import BUDGET_AHEAD, Batch
from mlls_fem.results.findings import Round, Status
from mlls_fem.support.arrays import Floats, Integers
from mlls_fem.support.text import amount, number

_LOG = logging.getLogger("mlls_fem")
# Each fit has more data than the last, and takes longer.
_FIT_TIME_GROWTH = 2.0


class Ledger:
    """The `Solver` that methods are given.

    Stored solves count like new ones, with their stored seconds. So a resumed run sees the same
    values and costs as the first did, and its method asks for the same points.
    """

    def __init__(self, model: Model, supplier: Supplier, stop: Stop) -> None:
        self._model, self.supplier, self._stop = model, supplier, stop
        self.crew = supplier.crew
        self._declared_work = functools.cache(lambda job: model.work(mesh_level(job)))
        self._rows: defaultdict[int, dict[bytes, int]] = defaultdict(dict)
        self._values: dict[int, Floats] = {}
        self.solves: Counter[int] = Counter()
        self.seconds: defaultdict[int, float] = defaultdict(float)
        self.failures: list[SolveError] = []
        self._excused: dict[tuple[int, bytes], SolveError] = {}
        self.history: list[Round] = []
        self.budget: float | None = None
        # Under a budget: the work of every guessed solve that has not been asked for.
        self._stakes: dict[tuple[int, bytes], float] = {}
        self._round_ended, self._longest_fit = time.monotonic(), 0.0

    def solve(self, batches: Sequence[Batch], may_fail: bool = False) -> list[Floats]:
        self._reserve_time_to_fit()
        keys = [point_keys(batch.points) for batch in batches]
        new_keys, new_points = self._unknown(batches, keys)
        for level, samples in self.supplier.supply(new_points, may_fail).items():
            self._enter(new_keys[level], new_points[level], samples)
        if not may_fail:
            self._count_failures(batches, keys)
        self._round_ended = time.monotonic()
        return [self._look_up(batch.level, k) for batch, k in zip(batches, keys, strict=True)]

    def expect(self, batches: Iterable[Batch]) -> None:
        if not self.supplier.looks_ahead:
            return
        guess = [batch for batch in batches if not self._model.refusal(batch.level)]
        # A shared solve cannot be abandoned, and its group could not form around a busy rank.
        if any(self._model.group_size(batch.level) > 1 for batch in guess):
            guess = []
        self.supplier.expect([self._worth_a_guess(batch) for batch in guess])

    def inherited(self) -> list[Batch]:
        return self.supplier.inherited()

    def unused(self) -> tuple[int, float]:
        """The number and the work of the solves that were made ahead and not asked for."""
        unused = self.supplier.unused()
        return len(unused), math.fsum(self._declared_work(level) or s for level, s in unused)

    @property
    def excused(self) -> list[SolveError]:
        """The failures of rounds that may fail."""
        return list(self._excused.values())

    def cost(self, level: int) -> float | None:
        declared = self._declared_work(level)
        if declared is None and self.solves[level]:
            return max(self.seconds[level] / self.solves[level], 1e-12)
        return declared

    def work(self, level: int) -> float:
        return self.solves[level] * (self.cost(level) or 0.0)

    @property
    def spent(self) -> float:
        return math.fsum(map(self.work, self.solves))

    @property
    def stopped(self) -> Status | None:
        self._reserve_time_to_fit()
        return "interrupted" if self.supplier.has_run_dry else self._stop.reason

    def record(self, state: Round) -> None:
        self.history.append(state)
        _LOG.info(
            "round %d: %s solves, work %s, error estimate %s",
            len(self.history),
            amount(self.solves.total()),
            amount(state.work),
            number(state.error_estimate),
        )

    def _reserve_time_to_fit(self) -> None:
        self._longest_fit = max(self._longest_fit, time.monotonic() - self._round_ended)
        self._stop.reserve(_FIT_TIME_GROWTH * self._longest_fit)

    def _worth_a_guess(self, batch: Batch) -> Batch:
        """The points that were not asked for before, as far as the budget can spare their work."""
        level, points = batch.level, np.asarray(batch.points, float)
        new = {
            key: row for row, key in enumerate(point_keys(points)) if key not in self._rows[level]
        }
        if self.budget is not None:
            stakes = {
                at: work for at, work in self._stakes.items() if at[1] not in self._rows[at[0]]
            }
            work = self._declared_work(level) or math.inf
            affordable = int((BUDGET_AHEAD * self.budget - math.fsum(stakes.values())) / work)
            added = [(level, key) for key in new if (level, key) not in stakes][:affordable]
            self._stakes = stakes | dict.fromkeys(added, work)
            new = {key: row for key, row in new.items() if (level, key) in self._stakes}
        return Batch(level, points[list(new.values())])

    def _unknown(
        self, batches: Sequence[Batch], keys: list[list[bytes]]
    ) -> tuple[dict[int, list[bytes]], dict[int, Floats]]:
        """For each level, the keys and points that were not asked for before, each once."""
        new_keys, new_points = {}, {}
        for level in dict.fromkeys(batch.level for batch in batches):
            same = [index for index, batch in enumerate(batches) if batch.level == level]
            asked, known = itertools.chain(*(keys[index] for index in same)), self._rows[level]
            if new := {key: row for row, key in enumerate(asked) if key not in known}:
                if refusal := self._model.refusal(mesh_level(level)):
                    raise ValueError(refusal)
                points = np.concatenate([batches[index].points for index in same], dtype=float)
                new_keys[level], new_points[level] = list(new), points[list(new.values())]
        return new_keys, new_points

    def _enter(self, keys: list[bytes], points: Floats, samples: Solves) -> None:
        level, done = samples.level, samples.done
        if not done.any():
            return
        values = self._blank(len(samples), level) if samples.values is None else samples.values
        values = values.reshape(len(samples), -1)[done]
        if level not in self._values or np.isnan(self._values[level][1:, 0]).all():
            # Until a solve has worked, the number of a level's values is a guess.
            self._values[level] = np.full((1 + self.solves[level], values.shape[1]), np.nan)
            if level >= 0 and (worked := np.isfinite(values[:, 0])).any():
                self._model.account_for(level, points[done][worked.argmax()], values.shape[1])
        self._values[level] = np.concatenate([self._values[level], values])
        rows = itertools.count(1 + self.solves[level])
        self._rows[level].update(zip(itertools.compress(keys, done.tolist()), rows, strict=False))
        self.solves[level] += len(values)
        self.seconds[level] += math.fsum(samples.seconds[done].tolist())
        failed = sorted(samples.failures.items())
        for row, cause in failed:
            self._excused[level, keys[row]] = SolveError(cause, level, points[row])

    def _count_failures(self, batches: Sequence[Batch], keys: list[list[bytes]]) -> None:
        """Those among these points, also if they were first asked for in a round that may fail."""
        for batch, own in zip(batches, keys, strict=True) if self._excused else ():
            for place in ((batch.level, key) for key in own):
                if place in self._excused and not self.supplier.skips_failures:
                    raise self._excused[place]
                if place in self._excused:
                    self.failures.append(self._excused.pop(place))

    def _look_up(self, level: int, keys: list[bytes]) -> Floats:
        """Row 0 of a level's values is NaN, and stands for every point that has no solve."""
        if level not in self._values:
            return self._blank(len(keys), level)
        rows: Integers = np.array([self._rows[level].get(key, 0) for key in keys], np.intp)
        return self._values[level][rows]

    def _blank(self, count: int, level: int) -> Floats:
        if level in self._values:
            return np.full((count, self._values[level].shape[1]), np.nan)
        return np.full((count, math.prod(self.supplier.value_shape or ())), np.nan)
