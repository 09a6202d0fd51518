"""The solves of one run: their values, and what they cost."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from mlls_fem.arrays import Floats
from mlls_fem.methods.protocol import Batch
from mlls_fem.model import Model
from mlls_fem.result import Round, Status


class Ledger:
    """The `Solver` that methods are given."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._values: dict[tuple[int, bytes], Floats] = {}
        self.solves: Counter[int] = Counter()
        self.seconds: defaultdict[int, float] = defaultdict(float)
        self.history: list[Round] = []
        self.value_shape: tuple[int, ...] = ()
        self.stopped: Status | None = None

    def solve(self, batches: Sequence[Batch]) -> list[Floats]:
        return [self._solve(batch) for batch in batches]

    def _solve(self, batch: Batch) -> Floats:
        keys = [(batch.level, point.tobytes()) for point in batch.points]
        missing = {key: row for row, key in enumerate(keys) if key not in self._values}
        if missing:
            self._model._prepare(batch.level, None)
            start = time.perf_counter()
            values = self._model._evaluate(batch.level, batch.points[list(missing.values())], None)
            self.seconds[batch.level] += time.perf_counter() - start
            self.solves[batch.level] += len(missing)
            self.value_shape = values.shape[1:]
            self._values.update(zip(missing, values.reshape(len(missing), -1), strict=True))
        return np.array([self._values[key] for key in keys]).reshape(-1, *self.value_shape or (1,))

    def cost(self, level: int) -> float | None:
        declared = self._model.work(level)
        if declared is None and self.solves[level]:
            return self.seconds[level] / self.solves[level]
        return declared

    def work(self, level: int) -> float:
        return self.solves[level] * (self.cost(level) or 0.0)

    @property
    def spent(self) -> float:
        return sum(map(self.work, self.solves))

    def record(self, state: Round) -> None:
        self.history.append(state)
