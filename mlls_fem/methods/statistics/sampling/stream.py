"""An endless sequence of weighted points, and the values that are known at them."""

from collections.abc import Iterator, Mapping

import numpy as np

from mlls_fem.methods.statistics.sampling.bench import Bench
from mlls_fem.methods.statistics.sampling.mixture import Mixture
from mlls_fem.methods.statistics.sampling.sobol import Sobol
from mlls_fem.support.arrays import Booleans, Floats, Integers

# In numbers. Points beyond those that are kept are made again when they are needed.
_CHUNK, _KEPT = 1 << 22, 1 << 24


class Stream:
    """Rows are those of `Sobol`. Each has a weight, and a `ticket` that is uniform on (0, 1)."""

    def __init__(self, bench: Bench, mixture: Mixture, number: int) -> None:
        self.bench, self.mixture = bench, mixture
        self.weights, self.tickets = np.zeros(0), np.zeros(0)
        self._dim = bench.scores.dim
        self._sobol = Sobol(self._dim + 2, (bench.seed, number))
        self._kept = np.zeros((0, self._dim))
        self._values: dict[int, Floats] = {}
        self._is_solved: dict[int, Booleans] = {}
        self._blind: dict[int, Floats] = {}

    @property
    def outputs(self) -> int:
        return int(self._values[0].shape[1])

    def extend(self, size: int) -> None:
        """Make sure of the weights and tickets of the first rows."""
        weights, tickets, kept = [self.weights], [self.tickets], [self._kept]
        for rows in self.chunks(np.arange(len(self.weights), size)):
            uniforms = self._sobol.points(rows)
            scores = self.mixture.scores(uniforms)
            weights.append(self.mixture.weights(scores))
            tickets.append(uniforms[:, -1].copy())
            if rows[0] * self._dim < _KEPT:
                kept.append(self.bench.scores.standard(scores))
        self.weights, self.tickets = np.concatenate(weights), np.concatenate(tickets)
        self._kept = np.concatenate(kept) if len(kept) > 1 else self._kept

    def chunks(self, rows: Integers) -> Iterator[Integers]:
        size = max(_CHUNK // self._dim, 1)
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def scores(self, rows: Integers) -> Floats:
        return self.mixture.scores(self._sobol.points(rows))

    def standard(self, rows: Integers) -> Floats:
        if rows.max(initial=0) < len(self._kept):
            return self._kept[rows]
        return self.bench.scores.standard(self.scores(rows))

    def solved(self, rung: int) -> Integers:
        return np.flatnonzero(self._is_solved.get(rung, ()))

    def values(self, rows: Integers, rungs: int, output: int) -> Floats:
        """On the first rungs, of shape (rows, rungs). The rows must have been solved there."""
        columns = [self._values[k][rows, output] for k in range(rungs)]
        return np.column_stack(columns) if rungs else np.zeros((len(rows), 0))

    def levels_differ(self) -> bool:
        """Whether a solve has differed from the one on the rung below, or all have given zero."""
        steps = (
            self._values[k][self.solved(k)] - self._values[k - 1][self.solved(k)]
            for k in self._values
            if k
        )
        return (
            any(np.nan_to_num(step).any() for step in steps)
            or not np.nan_to_num(self._values[0]).any()
        )

    def solve(self, wanted: Mapping[int, Integers]) -> None:
        """Solve the rows that each rung lacks: in one round, unless they are very many.

        Points from far out, where a model may have no meaning, are allowed to fail.
        """
        may_fail = not self.mixture.is_nominal
        missing = {
            k: list(self.chunks(rows[~np.isin(rows, self.solved(k))])) for k, rows in wanted.items()
        }
        while batches := {k: chunks.pop(0) for k, chunks in missing.items() if chunks}:
            points = {k: self.standard(rows) for k, rows in batches.items()}
            for k, values in self.bench.solve(points, self.mixture.reach, may_fail).items():
                self._enter(k, batches[k], values)

    def insist(self, rung: int, rows: Integers) -> None:
        """Have the failures at these rows count, and so end a run that does not skip them."""
        self.bench.solve({rung: self.standard(rows)}, self.mixture.reach, may_fail=False)

    def blind_error(self, rung: int, rows: Integers) -> Floats:
        """By output. It is probed once, at the first of these rows."""
        if not self.bench.model.has_blind_spots():
            return np.zeros(self.outputs)
        if rung not in self._blind:
            points = self.standard(next(self.chunks(rows)))
            self._blind[rung] = self.bench.blind_error(rung, points, self.mixture.reach)
        return self._blind[rung]

    def _enter(self, rung: int, rows: Integers, values: Floats) -> None:
        known = self._values.setdefault(rung, values[:0])
        if (more := len(self.weights) - len(known)) and rows.max() >= len(known):
            more = min(more, 2 * int(rows.max()) + 1)
            self._values[rung] = np.pad(known, ((0, more), (0, 0)), constant_values=np.nan)
            self._is_solved[rung] = np.pad(self._is_solved.get(rung, np.zeros(0, bool)), (0, more))
        self._values[rung][rows], self._is_solved[rung][rows] = values, True
