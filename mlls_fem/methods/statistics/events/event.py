"""An exceedance or a quantile: on the common points, or on points of its own if it is rare."""

from dataclasses import replace

import numpy as np

from mlls_fem.methods.statistics.bounds import UNSEEN_POINTS
from mlls_fem.methods.statistics.controls.folds import Folds
from mlls_fem.methods.statistics.estimator import Estimator, Figure, Wish, nested
from mlls_fem.methods.statistics.events import reading
from mlls_fem.methods.statistics.events.climb import Climber
from mlls_fem.methods.statistics.events.search import Finding, Search, improve, least_price
from mlls_fem.methods.statistics.events.tail import Tail
from mlls_fem.methods.statistics.events.tally import Stage, Tally
from mlls_fem.methods.statistics.kinds import RAREST, Exceedance, Quantile
from mlls_fem.methods.statistics.sampling.bench import Halt
from mlls_fem.methods.statistics.sampling.mixture import effective_count
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.support.arrays import Floats, Integers

_RARE = 0.03
_FIRST = np.arange(REPLICATES)
# The points that the second rung solves at least, and then all finer ones.
_FEWEST_SOLVES = (48, 12)
_FIRST_COUNT, _FIRST_GUIDED_COUNT = 8, 16
# The finest rung that a search uses.
_FINE_RUNG = 2
# A search uses the coarsest rung whose values are so well correlated with the finest.
_FAITHFUL = 0.8
# Points are poor if so few count as hits. They are replaced while the error is so far from its aim.
_POOR, _EARLY = 0.06, 2.0
_ENOUGH_TO_JUDGE, _MOST_ATTEMPTS, _MOST_HITS = 350, 4, 5000


class Event(Estimator):
    """`number` sets its random numbers apart from others'."""

    def __init__(self, common: Stream, wish: Wish, number: int) -> None:
        assert isinstance(wish.statistic, Exceedance | Quantile)
        self._common, self._bench, self._wish, self._number = common, common.bench, wish, number
        self._unit = float(self._bench.units[wish.output])
        self._tail = Tail.of(wish.statistic, self._unit)
        self._finding: Finding | None = None
        self._attempts, self._unpaid = 0, 0.0
        self._solves = np.zeros(0)
        self.figures = []
        self._turn_to(common)

    def prices(self) -> Floats:
        prices = self._solves / self.counts * [self._bench.cost(k) for k in range(self.rungs)]
        # Rungs that solve every point of the first grow with it.
        first = self._finding.first_rung if self._finding else 0
        prices[0] = prices[: first + 1].sum()
        return np.asarray(prices)

    def least_counts(self) -> Integers:
        is_short = self._solves < [_fewest_solves(k) for k in range(self.rungs)]
        return nested(np.append(_FIRST_COUNT, (2 * self.counts * is_short)[1:]))

    def advance(self, counts: Integers) -> None:
        """It opens one rung at a time, since each one's values choose the next one's points."""
        for rungs in range(min(self.rungs + 1, len(counts)), len(counts) + 1):
            self._fill(np.maximum(counts[:rungs], np.pad(self.counts, (0, rungs - self.rungs))))

    def reconsider(self) -> bool:
        if not (self._needs_a_search() or self._has_poor_points()):
            return False
        bench, rung, finding = self._bench, self._faithful_rung(), self._finding
        fine = min(self.rungs - 1, _FINE_RUNG)
        if (price := least_price(bench.cost(rung), bench.cost(fine))) > bench.allowance() / 1.5:
            self._unpaid = price * (finding is None)
            return False
        tail = self._tail.complement() if self._probability > 0.5 else self._tail
        self._attempts += 1
        number = (1 + self._number) * _MOST_ATTEMPTS + self._attempts
        rng = np.random.default_rng((bench.seed, number, 1))
        climber = Climber(bench, self._wish.output, tail, fine, rng)
        if finding is None:
            finding = Search(climber, rung).run()
        else:
            rows = self._hits()[:_MOST_HITS]
            hits, weights = self.stream.scores(rows), self.stream.weights[rows]
            finding = replace(finding, cover=improve(climber, rung, finding.cover, hits, weights))
        before, self._finding, self._tail = vars(self).copy(), finding, tail
        counts = np.array([_FIRST_GUIDED_COUNT] + [1] * (self.rungs - 1))
        guided = Stream(bench, finding.cover.mixture, number)
        self._turn_to(guided if finding.is_complete else self._common)
        try:
            self.advance(counts)
        except Halt:
            vars(self).update(before)
            raise
        return True

    def notes(self) -> list[str]:
        if (finding := self._finding) is None:
            text = f"a search for the event would need a budget of about {3 * self._unpaid:.1g}"
            return [self._wish.sentence(text)] * bool(self._unpaid)
        if not finding.is_complete:
            return [
                self._wish.sentence("there are too many regions to aim at, so sampling is plain")
            ]
        count = len(finding.cover.centres)
        found = (
            f"{count} centre{'s' * (count > 1)} of the event" if finding.is_reached else "no hit"
        )
        text = (
            f"the search found {found}. It meets any region that is about as wide as a half-space, "
            "and may miss a narrow one. No unbounded input was solved beyond a probability of "
            f"{reading.unsolved_probability(self.stream):.0e} on either side"
        )
        return [self._wish.sentence(text)]

    def warnings(self) -> list[str]:
        if not self._is_beyond_search():
            return []
        solves = len(self._common.solved(0))
        text = (
            f"no solve {'stayed within' if self._tail.is_complement else 'passed'} the limit, "
            "though a search went far into the inputs' tails. The bound holds for an event that "
            "widens outwards, as failures do. For a narrow one elsewhere, the solves show "
            f"only that it is rarer than about {UNSEEN_POINTS / solves:.0e}"
        )
        return [self._wish.sentence(text)]

    def _is_beyond_search(self) -> bool:
        has_hits = self._tally is not None and bool(self._tally.is_hit.any())
        is_guided = self.stream is not self._common
        return is_guided and self._tail.given_limit is not None and not has_hits

    def _turn_to(self, stream: Stream) -> None:
        self.stream, self._folds = stream, Folds(stream, self._wish.output, is_for_event=True)
        self._tally: Tally | None = None
        self.counts, self._slack = np.zeros(0, np.intp), 0.0

    @property
    def _probability(self) -> float:
        return self._tail.probability or (self._tally.probability if self._tally else 0.0)

    def _hits(self) -> Integers:
        assert self._tally is not None
        return np.flatnonzero(self._tally.is_hit)

    def _needs_a_search(self) -> bool:
        return self._finding is None and min(self._probability, 1 - self._probability) < _RARE

    def _has_poor_points(self) -> bool:
        """Whether few of them count as hits, and most of the work is still to come."""
        if self.stream is self._common or self._attempts >= _MOST_ATTEMPTS:
            return False
        size, (figure,) = self.counts[0] * REPLICATES, self.figures
        is_early = figure.sampling > _EARLY * figure.aim
        is_early &= self._bench.allowance() > _EARLY**2 * float(self.counts @ self.prices())
        effective = effective_count(self.stream.weights[self._hits()])
        return (
            is_early and size >= _ENOUGH_TO_JUDGE << self._attempts and 0 < effective < _POOR * size
        )

    def _faithful_rung(self) -> int:
        rows = self.stream.solved(self.rungs - 1)
        values = self.stream.values(rows, self.rungs, self._wish.output)
        centred = np.nan_to_num(values - np.nanmean(values, axis=0))
        lengths = np.linalg.norm(centred, axis=0)
        return int((centred[:, -1] @ centred >= _FAITHFUL * lengths * lengths[-1]).argmax())

    def _fill(self, counts: Integers) -> None:
        stream, folds, sign = self.stream, self._folds, self._tail.sign
        rows = np.arange(counts[0] * REPLICATES)
        stream.extend(len(rows))
        stream.solve({0: rows})
        weights = stream.weights[: len(rows)]
        chosen = [(rows, np.full(len(rows), float(counts[0])))]
        for k in range(1, len(counts)):
            counts[k], rows, horizons = self._choose(k, int(counts[k]), *chosen[-1])
            chosen.append((rows, horizons))
            stream.solve({k: rows})
        folds.refit(len(counts), None if self._tally is None else self._tally.relevance)
        stages = [
            Stage(rows, weights[rows] / horizons, sign * folds.levels(rows, k + 1))
            for k, (rows, horizons) in enumerate(chosen)
        ]
        tally, finest = Tally(self._tail, stages, weights, counts), stages[-1].rows
        nearest = finest[np.argsort(-tally.relevance[finest], kind="stable")]
        blind = stream.blind_error(len(counts) - 1, nearest)[self._wish.output]
        self.counts, self._tally = np.minimum.accumulate(counts), tally
        self._solves = np.array([len(stage.rows) for stage in stages])
        failed = reading.failed_probability(stream, self._wish.output, stages, tally)
        self.figures = [self._figure(tally, blind, failed)]

    def _choose(
        self, rung: int, count: int, rows: Integers, horizons: Floats
    ) -> tuple[int, Integers, Floats]:
        """Of the coarser rung's rows, those whose place in their replicate is below their horizon.

        The count is raised until they are enough.
        """
        assert self._tally is not None
        if self._finding is not None and rung <= self._finding.first_rung:
            return int(horizons[0]), rows, horizons
        levels = self._tail.sign * self._folds.levels(rows, rung)
        chances = self._tally.chances(rung, levels, self.stream.weights[rows], self._slack)
        places = rows // REPLICATES + self.stream.tickets[rows]
        is_telling = self.stream.weights[rows] <= self._tally.heavy
        enough = min(_fewest_solves(rung), int(is_telling.sum()))
        while ((is_in := places < count * chances) & is_telling).sum() < enough and count < 1 << 40:
            count *= 2
        return count, rows[is_in], np.minimum(horizons, count * chances)[is_in]

    def _figure(self, tally: Tally, blind: float, failed: float) -> Figure:
        shift = 0.0 if self._bench.model.is_exact() else float(np.hypot(tally.mesh.bound[0], blind))
        if self._tail.given_limit is not None:
            beyond = (
                RAREST if self._is_beyond_search() else reading.unsolved_probability(self.stream)
            )
            return reading.probability_figure(self._wish, tally, shift, failed + beyond)
        size = float(np.nanmedian(np.abs(self._common.values(_FIRST, 1, self._wish.output))))
        figure = reading.quantile_figure(self._wish, tally, shift, failed, size)
        self._slack = figure.sampling
        return figure.times(self._unit)


def _fewest_solves(rung: int) -> int:
    return _FEWEST_SOLVES[rung > 1]
