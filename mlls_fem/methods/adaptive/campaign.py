"""The solves and fits of an adaptive run. What to solve is decided elsewhere."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from mlls_fem.hierarchy.model import blind_probe
from mlls_fem.methods.adaptive import noise
from mlls_fem.methods.adaptive.allocation import growth_step
from mlls_fem.methods.adaptive.assessment import Assessment, assess, regressor_errors
from mlls_fem.methods.adaptive.drawing import Drawing
from mlls_fem.methods.adaptive.ladder import choose_levels
from mlls_fem.methods.adaptive.reduction import Reduction
from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.methods.adaptive.samples import Draw, Samples
from mlls_fem.methods.adaptive.selection import SAMPLES_PER_TERM, Selection
from mlls_fem.methods.adaptive.tails import Tails
from mlls_fem.methods.protocol import Batch, Task
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats, quotient

_MAX_EMPTY_DRAWS = 6
# Assumed for a level whose seconds have not been measured yet.
_UNMEASURED_GROWTH = 8.0
# The points at which a model is asked for its blind error, and at which tails are probed.
_PROBES = 3
# With a tolerance. Without one, the error may fall as far as rounding.
_TAIL_MARGIN = 30.0
# Fitting takes about this long for each sample and term. A declared work has no unit, so a
# coarsest solve is taken to last as long as that of a small finite element problem.
_FIT_SECONDS, _COARSEST_SECONDS = 2e-8, 1e-4


class Campaign:
    """Rung k holds the difference of levels[k] and levels[k - 1], or level[0] itself.

    It holds them times `scales`, so that outputs in any units have an equal say in its terms.
    """

    def __init__(self, task: Task, inputs: ProductInputs, max_terms: int) -> None:
        self.levels = choose_levels(task.model)
        self.rungs: list[Rung] = []
        self.tails = Tails(inputs, _TAIL_MARGIN if task.tol or task.rtol else 1 / ROUNDING)
        self.drawing = Drawing(task, inputs, self.levels)
        self.reduction = Reduction(task, self.levels)
        self.scales = np.ones(1)
        self._blind: dict[int, Floats] = {}
        self._task, self._inputs, self._max_terms = task, inputs, max_terms
        self._empty_draws: Counter[int] = Counter()
        self._twins: dict[int, tuple[Floats, Floats]] = {}

    def prices(self, count: int) -> list[float]:
        """The work of one sample on each of the first rungs: a solve there and on all below."""
        costs: list[float] = []
        for level in self.levels[:count]:
            cost = self._task.solver.cost(level)
            costs.append(cost or _UNMEASURED_GROWTH * (costs[-1] if costs else 1e-9))
        return list(np.cumsum(costs))

    def opening_fee(self, k: int) -> float:
        """The work of probing a new finest rung for its blind error."""
        if not self._task.model.has_blind_spots():
            return 0.0
        return _PROBES * (self._task.solver.cost(self.levels[k]) or self.prices(k + 1)[k])

    def fit_price(self, rung: Rung) -> float:
        """The time that fitting takes for one more sample, as work."""
        work = self._task.model.work(self.levels[0])
        return len(rung.fit.terms) * _FIT_SECONDS * (work / _COARSEST_SECONDS if work else 1.0)

    def assess(self) -> Assessment:
        model, scales = self._task.model, self.scales
        sights = [self.reduction.sight(rung.samples, scales) for rung in self.rungs]
        unknown = np.full(1, np.inf if model.has_blind_spots() else 0.0)
        blind = self._blind.get(len(self.rungs) - 1, unknown)
        # It lowers no bound, and raises the polynomials' error, so a tolerance would cost more.
        polish = not (self._task.tol or self._task.rtol)
        return assess(self.rungs, sights, scales, blind, exact=model.is_exact(), polish=polish)

    def rescale(self, units: Floats) -> None:
        """Give errors of these sizes the same weight, unless they nearly have it."""
        if len(units) == 1:
            return
        units = self.rungs[0].samples.columns.spread(units)
        misfit = (units * self.scales)[units > 0]
        if misfit.size and misfit.max() > 4 * misfit.min():
            factors = _power_of_two(quotient(1, units * self.scales))
            self.scales = self.scales * factors
            self._twins = {k: (y, values * factors) for k, (y, values) in self._twins.items()}
            for k, rung in enumerate(self.rungs):
                rung.rescale(factors, self._regressor_errors(k))

    def draw(
        self, counts: Sequence[int], reduction: float = np.inf, keeps_first_terms: bool = False
    ) -> dict[int, Draw]:
        """Choose terms, and draw `counts[k]` points for rung k."""
        draws: dict[int, Draw] = {}
        for k, count in enumerate(counts):
            size, selection = 0, Selection.constant()
            if k < len(self.rungs):
                if k or not keeps_first_terms:
                    self._choose_terms(k, count, sum(counts[k:]), reduction)
                size, selection = len(self.rungs[k]), self.rungs[k].selection
            if count:
                draws[k] = self.drawing.draw(k, count, size, selection)
            if size:
                self.drawing.draw_early(k, size + sum(counts[k:]), selection)
        return draws

    def widen_tails(
        self, draws: dict[int, Draw], matters: Callable[[Floats], bool], allowance: float
    ) -> None:
        solver, top = self._task.solver, max(draws)
        prices = self.prices(top + 1)
        fee = self.opening_fee(top) if top >= len(self.rungs) else 0.0
        limit = solver.spent + allowance - fee - sum(len(draws[k]) * prices[k] for k in draws)

        k = min(1, len(self.rungs) - 1)  # The coarsest level may not see what grows.

        def solve(points: Floats) -> Floats | None:
            if solver.stopped or solver.spent + len(points) * self.prices(k + 1)[k] > limit:
                return None
            values = solver.solve([Batch(self.levels[k], points)])[0]
            return None if solver.stopped else self.reduction.alone(self.levels[k], values)

        coarsest, points = self.rungs[0].samples, Draw.joined([*draws.values()]).points
        typical = self.tails.clipped(coarsest.points[:_PROBES])
        self.tails.widen(points, typical, solve, matters, coarsest.columns.norms)

    def advance(self, draws: dict[int, Draw]) -> None:
        """Solve the draws in one round, and refit."""
        top = max(draws)
        draws = {
            k: draw.subset(usable)
            for k, draw in draws.items()
            if (usable := np.flatnonzero(self.tails.is_usable(draw.points)).tolist())
        }
        is_probed = top >= len(self.rungs) and top > 0 and self._task.model.has_blind_spots()
        points = {k: draw.points for k, draw in draws.items()}
        solved = self._solve(points, top if is_probed else None) if draws else {}
        for k in range(top + 1):
            if finer := [(draws[j], solved[j][:, : k + 1]) for j in draws if j >= k]:
                self._absorb(k, finer)

    def probe_noise(self, positions: Sequence[int]) -> None:
        twins = {k: noise.twin_points(self._inputs, self.rungs[k]) for k in positions}
        for k, differences in self._solve(twins).items():
            rung, originals = self.rungs[k], self.rungs[k].samples.points[: len(differences)]
            # Beyond a limit the values are flat, and the fit is not.
            differences[(self.tails.clipped(originals) != originals).any(axis=1)] = np.nan
            self._twins[k], rung.probed_count = (twins[k], differences), len(rung)
            rung.noise = noise.noise_level(rung, *self._twins[k])

    def _choose_terms(self, k: int, own: int, incoming: int, reduction: float) -> None:
        rung = self.rungs[k]
        step = growth_step(len(rung))
        if own or incoming >= step:
            room = int((len(rung) + max(incoming, step)) / SAMPLES_PER_TERM)
            rung.choose_terms(
                self._hints(k), self._regressor_errors(k), min(room, self._max_terms), reduction
            )

    def _hints(self, k: int) -> list[Sequence[Term]]:
        return [self.rungs[j].ranking() for j in sorted({0, k - 1}) if 0 <= j < k]

    def _regressor_errors(self, k: int) -> Floats:
        return regressor_errors(self.rungs[:k], self.rungs[0].samples.differences.shape[2])

    def _solve(self, drawn: dict[int, Floats], probed: int | None = None) -> dict[int, Floats]:
        """For each rung's points, the scaled differences (n, rungs up to it, columns)."""
        points = {k: self.tails.clipped(y) for k, y in drawn.items()}
        batches = [Batch(level, y) for k, y in points.items() for level in self.levels[: k + 1]]
        if probed is not None:
            batches.append(Batch(blind_probe(self.levels[probed]), points[probed][:_PROBES]))
        solved = iter(self._task.solver.solve(batches))
        values = {
            k: self.reduction.reduced(drawn[k], y, [next(solved) for _ in range(k + 1)])
            for k, y in points.items()
        }
        blind = list(solved)
        if probed is not None and len(sizes := blind[0][np.isfinite(blind[0]).all(axis=1)]):
            self._blind[probed] = np.hypot.reduce(sizes) / np.sqrt(len(sizes))
        if not self.rungs:
            # One scale for all to begin with, which keeps squares within the range of a float.
            blocks = [*values.values(), *blind]
            largest = max(np.abs(np.nan_to_num(block)).max(initial=0.0) for block in blocks)
            self.scales = _power_of_two(quotient(1, np.full(blocks[0].shape[2], largest)))
        return {k: np.diff(self.scales * v, axis=1, prepend=0.0) for k, v in values.items()}

    def _absorb(self, k: int, arrivals: Sequence[tuple[Draw, Floats]]) -> None:
        differences = np.concatenate([values for _, values in arrivals])
        draw = Draw.joined([draw for draw, _ in arrivals])
        valid = np.flatnonzero(np.isfinite(differences).all(axis=(1, 2))).tolist()
        if k > len(self.rungs) or len(valid) < (1 if k < len(self.rungs) else 2):
            self._count_failure(k)
            return
        self._empty_draws[k] = 0
        if k == len(self.rungs):
            crew, columns = self._task.solver.crew, self.reduction.columns()
            samples = Samples(self._inputs, draw.subset(valid), differences[valid], crew, columns)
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


def _power_of_two(factors: Floats) -> Floats:
    """The nearest factors that cause no rounding. Zero stands for no change."""
    return np.asarray(2.0 ** np.round(np.log2(np.where(factors > 0, factors, 1))))
