"""What the stages of an event's estimator add up to, and which points they need next.

Stage 0 is the surrogate, and stage j solves on rung j - 1. Each predicts the final value, and adds
the change in the event's indicator at its own points, divided by their chance of being chosen.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.methods.mesh_error import MeshError, estimate_mesh_error
from mlls_fem.methods.statistics.bounds import UNSEEN_POINTS, Sampling, sampling_error, unseen_error
from mlls_fem.methods.statistics.estimator import ROUNDING
from mlls_fem.methods.statistics.events.tail import Survival, Tail
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.support.arrays import Floats, Integers, quotient

# However sure a prediction is, this share of the points is solved on the first and the later rungs.
_FIRST_FLOOR, _FLOOR = 1 / 8, 1 / 64
# A point is near the limit within this many root mean square errors of its prediction.
_NEAR = 2.0
_HEAVIEST = 4.0
# The share of the points that counts as lying around the limit.
_NARROWEST, _WIDEST = 0.05, 0.3
# A difference of this many steps is a jump. The jumps of all finer levels add up to a multiple.
_JUMP, _JUMPS_TO_COME = 3.0, 1.5
# The most by which a rung's few points are taken to misjudge a difference's size.
_MISJUDGED = 3.0


@dataclass(frozen=True)
class Stage:
    """The stream's `rows`, what each weighs in its replicate, and its signed value on all rungs."""

    rows: Integers
    masses: Floats
    levels: Floats


class Tally:
    """`weights` are those of the first stage's rows, and `counts` those of the estimator."""

    def __init__(self, tail: Tail, stages: list[Stage], weights: Floats, counts: Integers) -> None:
        self._stages, self._weights, self._counts, self._tail = stages, weights, counts, tail
        self._judge(0.0)
        self.mesh = self._mesh_error()
        if extrapolation := float(self.mesh.extrapolation[0]):
            self._judge(extrapolation)
        self._spreads = [self._norm(j, self._change(j)) for j in range(1, len(stages))]
        self._jumps = self._jump_masses()
        self.sampling = self._sampling_error()

    def chances(self, stage: int, levels: Floats, weights: Floats, slack: float) -> Floats:
        """For points that are predicted by the stage before, to be solved in this one.

        They are powers of two, so that small changes choose the same points again. The limit itself
        is uncertain by `slack`.
        """
        distances = np.maximum(np.abs(self._final(levels) - self._focus) - slack, 0)
        # A point that is not solved here is not solved on any finer rung either.
        spread = max(self._spreads[stage - 1 :], default=self._width)
        near = _kernel(distances, _NEAR * spread)
        floor: Floats | float = _FIRST_FLOOR
        if stage > 1:
            floor = np.maximum(_FLOOR, _FIRST_FLOOR * _kernel(distances, self._width))
        chances = np.minimum(weights / self._typical, _HEAVIEST) * np.maximum(near, floor)
        return np.asarray(2.0 ** np.ceil(np.log2(np.clip(chances, 1e-300, 1))))

    def mesh_probability(self, shift: float) -> float:
        """How much the probability may change if the output is off by `shift`."""
        if np.isinf(shift):
            return np.inf
        # Over a window that holds enough points.
        window = max(shift, self._width / 2)
        ends = np.array([self.survival(self.limit + side * window) for side in (-1, 1)])
        return float(np.abs(ends - self.probability).max() * shift / window) if window else 0.0

    @property
    def jumps(self) -> float:
        """The probability that jumps on finer levels will carry across the limit."""
        return _JUMPS_TO_COME * self._jumps[-1]

    def _judge(self, extrapolation: float) -> None:
        self._extrapolation = extrapolation
        first = self._stages[0]
        self.latest, self._befores, self._afters = np.full(len(first.rows), -np.inf), [], []
        for stage in self._stages:
            self._befores.append(self.latest[stage.rows])
            self._afters.append(self._final(stage.levels))
            self.latest[stage.rows] = self._afters[-1]
        masses = [stage.masses / REPLICATES for stage in self._stages]
        self.survival = Survival(
            np.concatenate([*self._afters, *self._befores[1:]]),
            np.concatenate([*masses, *(-part for part in masses[1:])]),
        )
        self.limit = self._tail.limit(self.survival)
        self.probability = self.survival(self.limit)
        # Until there are hits, the highest points stand in for them.
        highest = np.partition(self.latest, -REPLICATES // 2)[-REPLICATES // 2]
        self._focus = float(np.clip(self.limit, self.latest.min(), self.latest.max()))
        self.is_hit = self.latest > self.limit
        leading = self._weights[self.is_hit if self.is_hit.any() else self.latest >= highest]
        self._typical = max(float(leading @ leading / max(leading.sum(), 1e-300)), 1e-300)
        distances = np.abs(self.latest - self._focus)
        share = np.clip(min(self.is_hit.mean(), 1 - self.is_hit.mean()), _NARROWEST, _WIDEST)
        self._width = float(np.quantile(distances, share))
        self.relevance = np.minimum(self._weights / self._typical, 1)
        self.relevance *= np.maximum(_kernel(distances, self._width), _FLOOR)

    def _final(self, levels: Floats) -> Floats:
        if not self._extrapolation:
            return levels[:, -1]
        return np.asarray(levels[:, -1] + self._extrapolation * (levels[:, -1] - levels[:, -2]))

    def _change(self, stage: int) -> Floats:
        return self._afters[stage] - self._befores[stage]

    def _shares(self, stage: int) -> Floats:
        relevance = self.relevance[self._stages[stage].rows]
        return relevance / max(float(relevance.sum()), 1e-300)

    def _norm(self, stage: int, values: Floats) -> float:
        return float(np.sqrt(self._shares(stage) @ values**2))

    def _mesh_error(self) -> MeshError:
        """Of the output around the limit. The coarser difference corrects a rung's few points."""
        steps: list[float] = []
        for j, stage in enumerate(self._stages[2:], start=2):
            *coarser, own = (self._norm(j, d) for d in np.diff(stage.levels[:, :j], axis=1).T)
            correction = steps[-1] / coarser[-1] if coarser and coarser[-1] else 1.0
            steps.append(own * float(np.clip(correction, 1 / _MISJUDGED, _MISJUDGED)))
        finest = self._stages[-1].levels
        rounding = ROUNDING * self._norm(-1, finest[:, -1])
        return estimate_mesh_error(
            np.maximum(np.array(steps) - rounding, 0)[:, None],
            np.diff(finest, axis=1)[:, :, None],
            self._shares(-1),
        )

    def _unseen(self, stage: int, chance: float) -> float:
        """The probability that the stage's points could all have missed."""
        return UNSEEN_POINTS * self._typical / (REPLICATES * float(self._counts[stage]) * chance)

    def _jump_masses(self) -> list[float]:
        """By stage, what crosses the limit by a jump: as seen, or half the coarser stage's."""
        masses = [0.0, 0.0]
        for j, stage in enumerate(self._stages[2:], start=2):
            coarse, fine = stage.levels[:, j - 2 : j].T
            is_jump = np.abs(fine - coarse) > max(_JUMP * self.mesh.steps[j - 2, 0], self._width)
            crosses = (coarse > self.limit) != (fine > self.limit)
            seen = float(stage.masses @ (is_jump & crosses)) / REPLICATES
            masses.append(seen or min(masses[-1] / 2, self._unseen(j, _FLOOR)))
        return masses

    def _sampling_error(self) -> Sampling:
        sums, unseen = [], []
        for j, stage in enumerate(self._stages):
            changes = (self._afters[j] > self.limit) * 1.0 - (self._befores[j] > self.limit)
            contributions = stage.masses * changes
            sums.append(np.bincount(stage.rows % REPLICATES, contributions, REPLICATES))
            # The surrogate may know nothing of a region, where a coarse mesh knows something.
            missed = self._unseen(j, _FIRST_FLOOR if j else 1.0)
            if j > 1:
                distances = np.abs(self._afters[j - 1] - self.limit)
                doubts = scipy.special.ndtr(-distances / max(self._spreads[j - 1], 1e-150))
                expected = float(self._stages[j - 1].masses @ doubts) / REPLICATES
                jumps = min(self._jumps[j - 1] / 2, self._unseen(j, _FLOOR))
                missed = max(min(expected, self._unseen(j, 1.0)), jumps * (not changes.any()))
            unseen.append(max(unseen_error(contributions), missed))
        return sampling_error(np.array(sums), unseen)


def _kernel(distances: Floats, width: float) -> Floats:
    """One within the width, and falling with the square of the distance beyond."""
    return np.where(distances <= width, 1.0, quotient(width, distances) ** 2)
