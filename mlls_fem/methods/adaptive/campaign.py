"""The solves and fits of an adaptive run. What to solve is decided elsewhere."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mlls_fem.methods.adaptive import noise
from mlls_fem.methods.adaptive.allocation import growth_step
from mlls_fem.methods.adaptive.assessment import regressor_errors
from mlls_fem.methods.adaptive.ladder import choose_levels
from mlls_fem.methods.adaptive.rung import Rung, draw_first_points, draw_points
from mlls_fem.methods.adaptive.samples import Draw, Samples
from mlls_fem.methods.adaptive.selection import SAMPLES_PER_TERM
from mlls_fem.methods.protocol import Batch, Task
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

_MAX_EMPTY_DRAWS = 6
# Assumed for a level whose seconds have not been measured yet.
_UNMEASURED_GROWTH = 8.0


class Campaign:
    """Rung k holds the difference of levels[k] and levels[k - 1], or level[0] itself."""

    def __init__(self, task: Task, inputs: ProductInputs, max_terms: int) -> None:
        self.levels = choose_levels(task.model)
        self.rungs: list[Rung] = []
        self._task, self._inputs, self._max_terms = task, inputs, max_terms
        self._draws_made: Counter[int] = Counter()
        self._empty_draws: Counter[int] = Counter()
        self._twins: dict[int, tuple[Floats, Floats]] = {}

    def prices(self, count: int) -> list[float]:
        """The work of one sample on each of the first rungs: a solve there and on all below."""
        costs: list[float] = []
        for level in self.levels[:count]:
            cost = self._task.solver.cost(level)
            costs.append(cost or _UNMEASURED_GROWTH * (costs[-1] if costs else 1e-9))
        return list(np.cumsum(costs))

    def advance(self, counts: Sequence[int]) -> None:
        """Choose terms, draw `counts[k]` points for rung k, solve them in one round, and refit."""
        draws: dict[int, Draw] = {}
        for k, count in enumerate(counts):
            if k < len(self.rungs):
                self._choose_terms(k, count, sum(counts[k:]))
            if count:
                draws[k] = self._draw(k, count)
        solved = self._solve({k: draw.points for k, draw in draws.items()})
        for k in range(len(counts)):
            if finer := [(draws[j], solved[j][:, : k + 1]) for j in draws if j >= k]:
                self._absorb(k, finer)

    def probe_noise(self, positions: Sequence[int]) -> None:
        twins = {k: noise.twin_points(self._inputs, self.rungs[k]) for k in positions}
        for k, differences in self._solve(twins).items():
            rung = self.rungs[k]
            self._twins[k], rung.probed_count = (twins[k], differences), len(rung)
            rung.noise = noise.noise_level(rung, *self._twins[k])

    def _choose_terms(self, k: int, own: int, incoming: int) -> None:
        rung = self.rungs[k]
        step = growth_step(len(rung))
        if own or incoming >= step:
            room = int((len(rung) + max(incoming, step)) / SAMPLES_PER_TERM)
            rung.choose_terms(self._hints(k), self._regressor_errors(k), min(room, self._max_terms))

    def _hints(self, k: int) -> list[Sequence[Term]]:
        return [self.rungs[j].ranking() for j in sorted({0, k - 1}) if 0 <= j < k]

    def _regressor_errors(self, k: int) -> Floats:
        return regressor_errors(self.rungs[:k], self.rungs[0].samples.differences.shape[2])

    def _draw(self, k: int, count: int) -> Draw:
        # A stream for each draw, cut from a full step: a larger budget meets the same points.
        rng = np.random.default_rng([self._task.seed, self.levels[k], self._draws_made[k]])
        self._draws_made[k] += 1
        if k >= len(self.rungs):
            return draw_first_points(self._inputs, count, rng)
        full = max(count, growth_step(len(self.rungs[k])))
        return draw_points(self._inputs, self.rungs[k].selection, full, rng).subset(range(count))

    def _solve(self, points: dict[int, Floats]) -> dict[int, Floats]:
        """For each rung's points, the differences (n, rungs up to it, outputs)."""
        batches = [Batch(level, y) for k, y in points.items() for level in self.levels[: k + 1]]
        values = iter(self._task.solver.solve(batches))
        return {
            k: np.diff(np.stack([next(values) for _ in range(k + 1)], axis=1), axis=1, prepend=0.0)
            for k in points
        }

    def _absorb(self, k: int, arrivals: Sequence[tuple[Draw, Floats]]) -> None:
        differences = np.concatenate([values for _, values in arrivals])
        draw = Draw.joined([draw for draw, _ in arrivals])
        valid = np.flatnonzero(np.isfinite(differences).all(axis=(1, 2))).tolist()
        if k > len(self.rungs) or len(valid) < (1 if k < len(self.rungs) else 2):
            self._count_failure(k)
            return
        self._empty_draws[k] = 0
        if k == len(self.rungs):
            samples = Samples(
                self._inputs, draw.subset(valid), differences[valid], self._task.solver.crew
            )
            self.rungs.append(Rung(samples))
        else:
            self.rungs[k].samples.extend(draw.subset(valid), differences[valid])
        rung = self.rungs[k]
        if rung.is_stale():
            rung.refit(self._regressor_errors(k))
            if k in self._twins:
                # What looked like noise beside a poor fit may have been the response's slope.
                rung.noise = noise.noise_level(rung, *self._twins[k])

    def _count_failure(self, k: int) -> None:
        self._empty_draws[k] += 1
        if self._empty_draws[k] >= _MAX_EMPTY_DRAWS and not self._task.solver.stopped:
            raise RuntimeError(
                f"nearly every solve up to level {self.levels[k]} fails, so there is nothing to "
                "fit. Mend the model, or set its max_level below the level that fails."
            )
