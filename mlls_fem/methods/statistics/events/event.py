"""An exceedance or a quantile: on the common points, or on points of its own if it is rare."""

import numpy as np
import scipy

from mlls_fem.methods.statistics.controls.folds import Folds
from mlls_fem.methods.statistics.estimator import ROUNDING, Estimator, Figure, Wish, nested
from mlls_fem.methods.statistics.events.climb import Climber
from mlls_fem.methods.statistics.events.search import Finding, least_price, search
from mlls_fem.methods.statistics.events.tail import Tail
from mlls_fem.methods.statistics.events.tally import Stage, Tally
from mlls_fem.methods.statistics.kinds import RAREST, Exceedance, Quantile
from mlls_fem.methods.statistics.sampling.mixture import effective_count
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.support.arrays import Floats, Integers

_RARE = 0.03
# The points that the first rungs solve at least, and then all others.
_FEWEST_SOLVES = (96, 48, 12)
_FIRST_GUIDED_COUNT = 16
# What the surrogate takes at a point, beside a coarsest solve.
_SURROGATE_PRICE = 0.05
# A search uses the coarsest rung whose values are so well correlated with the finest.
_FAITHFUL = 0.8
# Points are poor if, of enough of them, so few count as hits. There are only so many searches.
_ENOUGH_TO_JUDGE, _POOR, _MOST_SEARCHES = 1500, 0.01, 3


class Event(Estimator):
    """Its first stage is the surrogate's. `number` sets its random numbers apart from others'."""

    def __init__(self, common: Stream, wish: Wish, number: int) -> None:
        assert isinstance(wish.statistic, Exceedance | Quantile)
        self._common, self._bench, self._wish, self._number = common, common.bench, wish, number
        self._tail = Tail.of(wish.statistic)
        self._findings: list[Finding] = []
        self._solves = np.zeros(0)
        self.figures = []
        self._turn_to(common)

    @property
    def rungs(self) -> int:
        return len(self.counts) - 1

    def prices(self, opening: bool = False) -> Floats:
        costs = np.array([self._bench.cost(k) for k in range(self.rungs + opening)])
        surrogate = _SURROGATE_PRICE * REPLICATES * costs[0]
        solves = np.append(self._solves / self.counts[1:], [REPLICATES] * opening)
        return np.append(surrogate, solves * costs)

    def least_counts(self) -> Integers:
        wanted = np.array([_fewest_solves(k) for k in range(self.rungs)])
        least = np.where(self._solves < wanted, 2 * self.counts[1:], 0)
        return nested(np.append(0, least))

    def advance(self, counts: Integers) -> None:
        """It opens one rung at a time, since each one's values choose the next one's points."""
        if not len(self.counts):
            counts = np.append(counts[0], counts)
        for size in range(min(len(self.counts) + 1, len(counts)), len(counts) + 1):
            if size > 1:
                self._fill(
                    np.concatenate(
                        [
                            np.maximum(self.counts, counts[: len(self.counts)]),
                            counts[len(self.counts) : size],
                        ]
                    )
                )

    def reconsider(self) -> bool:
        tally = self._tally
        assert tally is not None
        probability = self._tail.probability or tally.probability
        if self.stream is self._common:
            if self._findings or _RARE <= probability <= 1 - _RARE:
                return False
            starts = [np.zeros(self._bench.scores.dim)]
        else:
            hits = self.stream.weights[: len(tally.is_hit)] * tally.is_hit
            is_poor = 0 < effective_count(hits) < _POOR * len(hits) and len(hits) > _ENOUGH_TO_JUDGE
            if not is_poor or len(self._findings) >= _MOST_SEARCHES:
                return False
            heaviest = self.stream.scores(hits.argmax(keepdims=True))
            starts = [*(region.centre for region in self._findings[-1].regions), *heaviest]
        rung, fine = (
            self._faithful_rung(),
            min(self.rungs, len(_FEWEST_SOLVES) + len(self._findings)) - 1,
        )
        if (
            2 * least_price(self._bench.cost(rung), self._bench.cost(fine))
            > self._bench.allowance()
        ):
            return False
        tail = self._tail.complement() if probability > 0.5 else self._tail
        number = self._number * _MOST_SEARCHES + len(self._findings) + 1
        rng = np.random.default_rng((self._bench.seed, number, 1))
        finding = search(Climber(self._bench, self._wish.output, tail, fine, rng), rung, starts)
        self._findings.append(finding)
        self._tail, rungs = tail, self.rungs
        self._turn_to(
            Stream(self._bench, finding.mixture, number) if finding.is_complete else self._common
        )
        self.advance(np.array([_FIRST_GUIDED_COUNT] + [1] * (rungs - 1)))
        return True

    def notes(self) -> list[str]:
        if not self._findings:
            return []
        finding = self._findings[-1]
        if not finding.is_complete:
            return ["the event has too many separate regions to aim at, so no points were guided"]
        count, reach = len(finding.regions), finding.mixture.reach
        found = (
            f"{count} centre{'s' * (count > 1)} of the event" if finding.is_reached else "no hit"
        )
        return [
            f"the search found {found}. No unbounded input was solved beyond a probability of "
            f"{scipy.special.ndtr(-reach):.0e} on either side"
        ]

    def warnings(self) -> list[str]:
        if not self._is_beyond_search():
            return []
        solves = len(self._common.solved(0)) + len(self.stream.solved(0))
        return [
            f"no solve {'stayed within' if self._tail.is_complement else 'passed'} the limit, "
            "though a search went far into the inputs' tails. The bound holds for an event that "
            "widens outwards, as failures do. For a narrow one elsewhere, these solves show only "
            f"that it is rarer than about {3 / solves:.0e}"
        ]

    def _is_beyond_search(self) -> bool:
        has_hits = self._tally is not None and bool(self._tally.is_hit.any())
        is_guided = self.stream is not self._common
        return is_guided and self._tail.given_limit is not None and not has_hits

    def _turn_to(self, stream: Stream) -> None:
        self.stream, self._folds = stream, Folds(stream, self._wish.output)
        self._tally: Tally | None = None
        self.counts, self._slack = np.zeros(0, np.intp), 0.0

    def _faithful_rung(self) -> int:
        values = self.stream.values(
            self.stream.solved(self.rungs - 1), self.rungs, self._wish.output
        )
        centred = np.nan_to_num(values - np.nanmean(values, axis=0))
        lengths = np.linalg.norm(centred, axis=0)
        return int((centred[:, -1] @ centred >= _FAITHFUL * lengths * lengths[-1]).argmax())

    def _fill(self, counts: Integers) -> None:
        """A row is solved in a stage if its number in its replicate is below its horizon there."""
        stream, folds, sign, counts = self.stream, self._folds, self._tail.sign, counts.copy()
        rows = np.arange(counts[0] * REPLICATES)
        stream.extend(len(rows))
        weights = stream.weights[: len(rows)]
        places = rows // REPLICATES + stream.tickets[: len(rows)]
        horizons = np.full(len(rows), float(counts[0]))
        chosen = [(rows, horizons)]
        for k in range(len(counts) - 1):
            chances = np.ones(len(rows))
            if self._tally is not None:
                levels = sign * folds.levels(rows, k)
                chances = self._tally.chances(k + 1, levels, weights[rows], self._slack)
            while True:
                own = np.minimum(horizons, counts[k + 1] * chances)
                is_in = places[rows] < own
                if is_in.sum() >= _fewest_solves(k) or counts[k + 1] >= counts[k] << 10:
                    break
                counts[k + 1] *= 2
            rows, horizons = rows[is_in], own[is_in]
            stream.solve({k: rows})
            chosen.append((rows, horizons))
        folds.refit(len(counts) - 1, self._relevance(len(weights)))
        stages = [
            Stage(rows, weights[rows] / horizons, sign * folds.levels(rows, j))
            for j, (rows, horizons) in enumerate(chosen)
        ]
        counts = np.minimum.accumulate(counts)
        tally = Tally(self._tail, stages, weights, counts)
        nearest = rows[np.argsort(-tally.relevance[rows], kind="stable")]
        blind = stream.blind_error(len(counts) - 2, nearest)[self._wish.output]
        self.counts, self._tally = counts, tally
        self._solves = np.array([len(rows) for rows, _ in chosen[1:]])
        self.figures = [self._figure(tally, blind)]

    def _relevance(self, size: int) -> Floats | None:
        return None if self._tally is None else self._tally.relevance

    def _figure(self, tally: Tally, blind: float) -> Figure:
        tail, sampling = self._tail, tally.sampling.bound
        shift = 0.0 if self._bench.model.is_exact() else float(np.hypot(tally.mesh.bound[0], blind))
        if tail.given_limit is None:

            def width(error: float) -> float:
                ends = [tally.survival.limit(tail.probability + side * error) for side in (-1, 1)]
                return float(np.abs(np.subtract(ends, tally.limit)).max())

            value, floor = tail.sign * tally.limit, ROUNDING * abs(tally.limit)
            sampling, mesh = width(sampling), shift + width(tally.jumps)
            self._slack = sampling
        else:
            value = float(np.clip(tally.probability, 0, 1))
            value, mesh = (
                1 - value if tail.is_complement else value,
                tally.mesh_probability(shift) + tally.jumps,
            )
            floor = float(scipy.special.ndtr(-self.stream.mixture.reach))
            floor = RAREST if self._is_beyond_search() else floor
        return Figure(
            wish=self._wish,
            value=value,
            sampling=sampling,
            parts=tally.sampling.parts,
            mesh=mesh,
            certain_mesh=mesh,
            floor=floor,
            convergence=tally.mesh,
        )


def _fewest_solves(rung: int) -> int:
    return _FEWEST_SOLVES[min(rung, len(_FEWEST_SOLVES) - 1)]
