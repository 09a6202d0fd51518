"""What the rungs of an event's estimator add up to, and which points each of them needs.

Every rung predicts the final value from what is solved so far. It adds the change in the event's
indicator at its own points, divided by their chance of being chosen.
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

# However sure a prediction is, a point has these chances: far from the limit, and around it.
_FAR_CHANCE, _CLOSE_CHANCE = 1 / 64, 1 / 8
# A point is in doubt within this many root mean square errors of its prediction.
_IN_DOUBT = 2.0
# A safe point's weight raises its chance by no more than this.
_HEAVIEST = 4.0
# One that outweighs most hits by this factor is a hit only if a solve says so.
_MOST_HITS, _TOO_HEAVY = 0.7, 300.0
# The share of the points that counts as lying around the limit.
_NARROWEST, _WIDEST = 0.05, 0.3
# A difference of so many medians is a jump. Those of all finer levels add up to a multiple.
_JUMP, _JUMPS_TO_COME = 3.0, 1.5
# The most by which a rung's few points are taken to misjudge a difference's size.
_MISJUDGED = 3.0


@dataclass(frozen=True)
class Stage:
    """A rung's `rows`, what each weighs in its replicate, and its signed value on all rungs."""

    rows: Integers
    masses: Floats
    levels: Floats


class Tally:
    """`weights` are those of the first rung's rows, and `counts` those of the estimator."""

    def __init__(self, tail: Tail, stages: list[Stage], weights: Floats, counts: Integers) -> None:
        self._stages, self._weights, self._counts, self.tail = stages, weights, counts, tail
        self._judge(0.0)
        self.mesh = self._mesh_error()
        if extrapolation := float(self.mesh.extrapolation[0]):
            self._judge(extrapolation)
        changes = map(np.subtract, self._afters[1:], self._befores[1:])
        self._spreads = [0.0, *(self._norm(k, change) for k, change in enumerate(changes, 1))]
        self._jumps = self._jump_masses()
        self.sampling = self._sampling_error()

    def chances(self, rung: int, levels: Floats, weights: Floats, slack: float) -> Floats:
        """For points that the coarser rungs have predicted, to be solved on this one.

        They are powers of two, so that small changes choose the same points again. The limit itself
        is uncertain by `slack`.
        """
        values, ratios = self._final(levels, rung - 1, weights), weights / self._typical
        distances = np.maximum(np.abs(values - self._focus) - slack, 0)
        # A point that is not solved here is not solved on any finer rung either.
        doubt = _IN_DOUBT * max(self._spreads[rung:], default=self._width)
        floor = np.maximum(_FAR_CHANCE, _CLOSE_CHANCE * _kernel(distances, self._width))
        # The inputs' own distribution gives many points that are very heavy, and safe.
        is_safe = (values < self._focus) & ((distances > doubt) | (weights > self.heavy))
        ratios = np.where(is_safe, np.minimum(ratios, _HEAVIEST), ratios)
        chances = ratios * np.maximum(_kernel(distances, doubt), floor)
        return np.asarray(2.0 ** np.ceil(np.log2(np.clip(chances, 1e-300, 1e300))))

    def mesh_probability(self, shift: float) -> float:
        """How much the probability may change if the output is off by `shift`."""
        if np.isinf(shift):
            return np.inf
        # Over a window that holds enough points.
        window = max(shift, self._width / 2)
        ends = np.array([self.survival(self.limit + side * window) for side in (-1, 1)])
        return float(np.abs(ends - self.probability).max() * shift / window) if window else 0.0

    def limit_error(self, error: float) -> float:
        """How far a quantile may move if probabilities are off by `error`."""
        ends = [self.survival.limit(self.tail.probability + side * error) for side in (-1, 1)]
        return float(np.abs(np.subtract(ends, self.limit)).max())

    @property
    def jumps(self) -> float:
        """The probability that jumps on finer levels will carry across the limit."""
        return _JUMPS_TO_COME * self._jumps[-1]

    def _judge(self, extrapolation: float) -> None:
        self._extrapolation, self.heavy = extrapolation, np.inf
        self._add_up()
        if self.is_hit.any():
            self.heavy = _TOO_HEAVY * float(np.quantile(self._weights[self.is_hit], _MOST_HITS))
            if (self._weights > self.heavy).any():
                self._add_up()

    def _add_up(self) -> None:
        latest = np.full(len(self._weights), -np.inf)
        self._befores: list[Floats] = []
        self._afters: list[Floats] = []
        for k, stage in enumerate(self._stages):
            self._befores.append(latest[stage.rows])
            self._afters.append(self._final(stage.levels, k, self._weights[stage.rows]))
            latest[stage.rows] = self._afters[-1]
        masses = [stage.masses / REPLICATES for stage in self._stages]
        self.survival = Survival(
            np.concatenate([*self._afters, *self._befores[1:]]),
            np.concatenate([*masses, *(-part for part in masses[1:])]),
        )
        self.limit = self.tail.limit(self.survival)
        self.probability, self.is_hit = self.survival(self.limit), latest > self.limit
        # Until there are hits, the highest points stand in for them.
        self._focus = float(np.clip(self.limit, latest.min(), latest.max()))
        leading = self._weights[self.is_hit if self.is_hit.any() else latest == latest.max()]
        self._typical = max(float(leading @ leading / max(leading.sum(), 1e-300)), 1e-300)
        distances, hits = np.abs(latest - self._focus), self.is_hit.mean()
        share = np.clip(min(hits, 1 - hits), _NARROWEST, _WIDEST)
        self._width = float(np.quantile(distances, share))
        self._closeness = _kernel(distances, self._width)
        self.relevance = np.minimum(self._weights / self._typical, 1) * self._closeness

    def _final(self, levels: Floats, solved: int, weights: Floats) -> Floats:
        """A heavy point that was wrongly taken for a hit would outweigh all true ones."""
        values = levels[:, -1]
        if self._extrapolation:
            values = values + self._extrapolation * (values - levels[:, -2])
        if solved >= len(self._stages) - 1:
            return values
        return np.where(weights > self.heavy, np.minimum(values, levels[:, solved]), values)

    def _shares(self, rung: int) -> Floats:
        """Of the rung's points, in a mean around the limit. Differences may grow with distance."""
        rows = self._stages[rung].rows
        shares = self.relevance[rows] * self._closeness[rows]
        return (
            shares / total if (total := float(shares.sum())) else np.full(len(rows), 1 / len(rows))
        )

    def _norm(self, rung: int, values: Floats) -> float:
        return float(np.sqrt(self._shares(rung) @ values**2))

    def _mesh_error(self) -> MeshError:
        """Of the output around the limit. The coarser difference corrects a rung's few points."""
        steps: list[float] = []
        for k, stage in enumerate(self._stages[1:], start=1):
            *coarser, own = (self._norm(k, d) for d in np.diff(stage.levels[:, : k + 1], axis=1).T)
            correction = steps[-1] / coarser[-1] if coarser and coarser[-1] else 1.0
            steps.append(own * float(np.clip(correction, 1 / _MISJUDGED, _MISJUDGED)))
        finest = self._stages[-1].levels
        rounding = ROUNDING * self._norm(-1, finest[:, -1])
        return estimate_mesh_error(
            np.maximum(np.array(steps) - rounding, 0)[:, None],
            np.diff(finest, axis=1)[:, :, None],
            self._shares(-1),
        )

    def _unseen(self, rung: int, chance: float) -> float:
        """The probability that the rung's points could all have missed."""
        count = min(float(self._counts[rung]) * chance, float(self._counts[0]))
        return UNSEEN_POINTS * self._typical / (REPLICATES * count)

    def _jump_masses(self) -> list[float]:
        """By rung, what crosses the limit by a jump: as seen, or half the coarser rung's."""
        masses = [0.0]
        for k, stage in enumerate(self._stages[1:], start=1):
            coarse, fine = stage.levels[:, k - 1 : k + 1].T
            sizes = np.abs(fine - coarse)
            usual = np.quantile(sizes, 0.5, weights=self._shares(k), method="inverted_cdf")
            is_jump = sizes > max(_JUMP * float(usual), self._width)
            crosses = (coarse > self.limit) != (fine > self.limit)
            seen = float(stage.masses @ (is_jump & crosses)) / REPLICATES
            masses.append(seen or min(masses[-1] / 2, self._unseen(k, _CLOSE_CHANCE)))
        return masses

    def _sampling_error(self) -> Sampling:
        sums, unseen = [], []
        for k, stage in enumerate(self._stages):
            changes = (self._afters[k] > self.limit) * 1.0 - (self._befores[k] > self.limit)
            contributions = stage.masses * changes
            sums.append(np.bincount(stage.rows % REPLICATES, contributions, REPLICATES))
            missed = self._unseen(k, 1.0)
            if k:
                distances = np.abs(self._afters[k - 1] - self.limit)
                doubts = scipy.special.ndtr(-distances / max(self._spreads[k], 1e-150))
                expected = float(self._stages[k - 1].masses @ doubts) / REPLICATES
                jumps = min(self._jumps[k - 1] / 2, self._unseen(k, _CLOSE_CHANCE))
                # Changes are few, so their scatter may be small by chance.
                missed = max(min(expected, max(missed, np.sqrt(expected * missed))), jumps)
            unseen.append(max(unseen_error(contributions), missed))
        return sampling_error(np.array(sums), unseen)


def _kernel(distances: Floats, width: float) -> Floats:
    """One within the width, and falling with the square of the distance beyond."""
    return np.where(distances <= width, 1.0, quotient(width, np.maximum(distances, width)) ** 2)
