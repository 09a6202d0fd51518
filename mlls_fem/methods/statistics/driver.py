"""The loop: the estimator that has had the least work, and is not done, gets the next round."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.methods.protocol import Task
from mlls_fem.methods.statistics import plan
from mlls_fem.methods.statistics.columns import columns_of
from mlls_fem.methods.statistics.estimator import Estimator, Figure, nested
from mlls_fem.methods.statistics.events.event import Event
from mlls_fem.methods.statistics.kinds import Mean, Std
from mlls_fem.methods.statistics.moments import FIRST_COUNTS, Moments
from mlls_fem.methods.statistics.request import Request
from mlls_fem.methods.statistics.sampling.bench import Bench, Halt
from mlls_fem.methods.statistics.sampling.mixture import Mixture
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.results.answer_data import Ending
from mlls_fem.results.findings import Round
from mlls_fem.support.arrays import Integers

# Levels up to this many unknowns are tried even if the steps so far do not shrink.
_CHEAP_UNKNOWNS = 10_000


@dataclass
class Strand:
    """An estimator, the work that it has had, and why it has ended, if it has."""

    estimator: Estimator
    work: float = 0.0
    ending: Ending | None = None


class Driver:
    def __init__(self, task: Task, request: Request) -> None:
        self._task, self._request = task, request
        self.bench = Bench(task)
        self.strands: list[Strand] = []

    def run(self, offer: Callable[[], None]) -> None:
        """Until every strand has an ending. There are none if a stop came too early."""
        solver = self._task.solver
        try:
            self.strands = self._begin()
        except Halt as halt:
            if halt.status == "budget":
                raise ValueError(self._too_small()) from None
            return
        self._record()
        while going := [strand for strand in self.strands if strand.ending is None]:
            strand, before = min(going, key=lambda strand: strand.work), solver.spent
            try:
                strand.ending = self._advance(strand.estimator, len(going))
            except Halt as halt:
                strand.ending = halt.status
            if strand.ending == "diverging":
                strand.estimator.figures = [*map(_without_a_limit, strand.estimator.figures)]
            if solver.spent > before:
                strand.work += solver.spent - before
                self._record()
                offer()

    def figures(self) -> list[Figure]:
        """In the order in which they were asked for."""
        figures = [figure for strand in self.strands for figure in strand.estimator.figures]
        return sorted(figures, key=lambda figure: (figure.wish.position, figure.wish.output))

    def _begin(self) -> list[Strand]:
        bench = self.bench
        common = Stream(bench, Mixture.nominal(bench.scores.dim), 0)
        common.extend(REPLICATES)
        # One solve tells the cost, if that is not declared.
        for count in (1, REPLICATES):
            common.solve({0: np.arange(count)})
        wishes = self._request.wishes(columns_of(bench.model, common.outputs))
        moments = [wish for wish in wishes if isinstance(wish.statistic, Mean | Std)]
        estimators: list[Estimator] = [Moments(common, moments)] if moments else []
        events = [wish for wish in wishes if wish not in moments]
        estimators += [Event(common, wish, number) for number, wish in enumerate(events)]
        counts = self._first_counts()
        for estimator in estimators:
            try:
                estimator.advance(counts)
            except Halt:
                # The first points need no further solve.
                if not estimator.figures:
                    estimator.advance(np.ones(1, np.intp))
        return [Strand(estimator) for estimator in estimators]

    def _first_counts(self) -> Integers:
        """A level whose cost is unknown is not solved before the coarser one is."""
        bench = self.bench
        for rungs in range(len(FIRST_COUNTS) if bench.model.work(0) else 1, 0, -1):
            if all(bench.refusal(k) is None for k in range(rungs)):
                price = sum(n * bench.cost(k) for k, n in enumerate(FIRST_COUNTS[:rungs]))
                if 3 * REPLICATES * price <= bench.allowance():
                    return np.array(FIRST_COUNTS[:rungs])
        return np.ones(1, np.intp)

    def _too_small(self) -> str:
        return (
            f"budget={self._task.budget:g} is too small: it must exceed {REPLICATES} solves "
            f"on level {self.bench.levels[0]}, and each costs {self.bench.cost(0):g}"
        )

    def _advance(self, estimator: Estimator, sharing: int) -> Ending | None:
        """One round, or the reason why there is none."""
        bench, counts = self.bench, estimator.counts
        can_refine = bench.refusal(estimator.rungs) is None
        wanted = [f for f in estimator.figures if not f.is_met and self._is_pursued(f)]
        least = nested(np.maximum(counts, estimator.least_counts()))
        # Two levels show no rate, and three equal ones may all be too coarse to see a feature.
        fewest_rungs = len(FIRST_COUNTS) + (not estimator.stream.levels_differ())
        is_due = can_refine and estimator.rungs < fewest_rungs
        if not (wanted or is_due or (least > counts).any()):
            return "converged"
        if status := bench.stopped:
            return status
        prices, allowance, price = estimator.prices(), bench.allowance(), math.inf
        if can_refine:
            price = REPLICATES * bench.cost(estimator.rungs) + bench.probing_fee(estimator.rungs)
        can_open = price <= allowance and can_refine
        if not (is_due and can_open) and wanted and estimator.reconsider():
            return None
        open_to = [f for f in wanted if can_open and not self._is_hopeless(f, estimator.rungs)]
        spent = float(counts @ prices)
        worth = [f for f in open_to if plan.is_worth_a_level(f, spent, price, allowance / sharing)]
        if (is_due and can_open) or any(figure.is_mesh_known for figure in worth):
            estimator.advance(np.append(counts, 1))
            return None
        aims = {f: aim for f in wanted if f.sampling > (aim := plan.sampling_aim(f, f in open_to))}
        if worth:
            least[-1] = max(least[-1], min(2 * counts[-1], plan.MOST_COUNT))
        planned = nested(least)
        if (planned == counts).all() or (planned - counts) @ prices > allowance:
            planned = plan.more_points(estimator, aims, allowance) if aims else counts
        if (planned == counts).all():
            return self._obstacle(estimator, wanted, [*aims, *worth], can_refine)
        estimator.advance(planned)
        return None

    def _is_pursued(self, figure: Figure) -> bool:
        """Beside those that have a tolerance, one that has none only comes along."""
        return figure.wish.has_tolerance or not any(f.wish.has_tolerance for f in self.figures())

    def _is_hopeless(self, figure: Figure, rungs: int) -> bool:
        if not figure.convergence.is_hopeless[0]:
            return False
        unknowns = self.bench.model.unknowns(self.bench.levels[rungs])
        return unknowns is None or unknowns > _CHEAP_UNKNOWNS

    def _obstacle(
        self, estimator: Estimator, wanted: list[Figure], short: list[Figure], can_refine: bool
    ) -> Ending:
        """`short` are the figures that more points would help."""
        if short:
            return "max_samples" if estimator.counts[0] >= plan.MOST_COUNT else "budget"
        if not wanted:
            return "budget"
        worst = max(wanted, key=lambda figure: figure.error / (figure.aim or math.inf))
        if worst.floor >= worst.mesh:
            return "out_of_reach"
        if worst.convergence.is_hopeless[0] or (worst.convergence.is_growing[0] and not can_refine):
            return "diverging"
        return "budget" if can_refine else "max_level"

    def _record(self) -> None:
        self._task.solver.record(
            Round(work=self.bench.spent, error_estimate=float(self.figures()[0].error))
        )


def _without_a_limit(figure: Figure) -> Figure:
    levels = figure.convergence
    diverges = (levels.is_hopeless | levels.is_growing)[0] and not figure.is_met
    return replace(figure, mesh=math.inf) if diverges else figure
