"""One level in use: its samples, its fitted correction and that fit's error."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlls_fem.approximation.optimal_draws import draw_from_degrees
from mlls_fem.methods.adaptive.allocation import growth_step
from mlls_fem.methods.adaptive.fit_error import instability_bound, tested_bound
from mlls_fem.methods.adaptive.regression import Fit, regress
from mlls_fem.methods.adaptive.samples import Draw, Samples
from mlls_fem.methods.adaptive.selection import Selection, select_terms
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats, Integers

# For the errors of different levels, which are added as if they were independent.
_SAFETY = 1.1
# The range of the rates at which an error is taken to fall with the samples.
_RATES = 0.25, 3.0
_MOST_SAMPLES_PER_TERM, _MOST_SAMPLES_PER_ALLOWED_TERM = 2.5, 25
# A forecast rests on this many samples, and grants the error a rate this much above its best.
_FORECAST_FROM, _OPTIMISM = 1500, 1.25
# An error that falls more slowly may be an oscillation, which more terms resolve all at once.
_PLATEAU = 0.15


def draw_points(
    inputs: ProductInputs, selection: Selection, count: int, rng: np.random.Generator
) -> Draw:
    """Draw mostly from the terms' optimal distribution.

    Of five points one comes from mu, which bounds the weights, and one from the frontier, which
    is where the error will be. The rest favour the terms that the samples so far leave uncertain.
    Any leading part of a draw is a valid draw.
    """
    pools = [Terms.of([()]), selection.terms, selection.frontier or selection.terms]
    kinds = np.resize((0, 1, 2, 1, 1), count)
    shares = [np.ones(1), selection.variances, np.ones(len(pools[2]))]
    turns = [_even_choice(share, int(np.sum(kinds == k)), rng) for k, share in enumerate(shares)]
    by_kind = Terms.joined([pool.take(turn[::-1]) for pool, turn in zip(pools, turns, strict=True)])
    sources = by_kind.take(np.argsort(np.argsort(kinds, kind="stable")))
    return Draw(draw_from_degrees(inputs, sources.variables, sources.degrees, rng), sources)


def draw_first_points(inputs: ProductInputs, count: int, rng: np.random.Generator) -> Draw:
    """A Latin hypercube from mu. A handful of independent points often leaves half a range bare."""
    shape = len(inputs), count
    strata = rng.permuted(np.broadcast_to(np.arange(count), shape), axis=1)
    probabilities = (strata + rng.random(shape)) / count
    columns = [marginal.quantile(p) for marginal, p in zip(inputs, probabilities, strict=True)]
    return Draw(np.column_stack(columns), ((),) * count)


def _even_choice(shares: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Positions in random order, each as near to its share of `count` as whole numbers allow."""
    edges = np.cumsum(shares) * (count / shares.sum())
    positions = np.searchsorted(edges[:-1], np.arange(count) + rng.random())
    return rng.permutation(positions)


class Rung:
    """`error` (outputs,) bounds the L2 distance of the fit from the level's difference."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.selection = samples, Selection.constant()
        self.fit: Fit
        self.error: Floats
        self.fitted_count = 0
        self.history: list[tuple[int, Floats]] = []
        self.noise: Floats = np.zeros(samples.differences.shape[2])
        self.probed_count = 0

    def __len__(self) -> int:
        return len(self.samples)

    def choose_terms(
        self, hints: Sequence[Sequence[Term]], regressor_errors: Floats, room: int, reduction: float
    ) -> None:
        """Choose before new samples arrive, so that these can test the choice."""
        if self.fitted_count < len(self):
            self.refit(regressor_errors)
        self.selection = select_terms(
            self.samples, self.fit, hints, regressor_errors, room, reduction
        )
        self.samples.first_fresh = len(self)

    def refit(self, regressor_errors: Floats) -> None:
        samples, selection = self.samples, self.selection
        test_count = min(len(self) - samples.first_fresh, max(150, len(self) // 16))
        self.fit = regress(
            samples, selection.terms, selection.ridge, regressor_errors, selection.trial, test_count
        )
        self.fitted_count = len(self)
        bound = np.maximum(tested_bound(samples, self.fit), instability_bound(self.fit))
        self.error = _SAFETY * bound * self._doubt(float(np.linalg.norm(bound)))
        self.history.append((len(self), bound))

    def _doubt(self, bound: float) -> float:
        """A run ends on a low estimate, so part of a sudden drop is taken for luck."""
        earlier = [entry for entry in self.history if entry[0] <= self.samples.first_fresh]
        if not earlier or not bound:
            return 1.0
        count, before = earlier[-1][0], np.linalg.norm(earlier[-1][1])
        return float(np.clip(before * count / len(self) / bound, 1, 3) ** 0.5)

    def is_stale(self) -> bool:
        """Whether a refit pays. A large fit need not follow every point from a finer level."""
        chosen_since = self.samples.first_fresh >= self.fitted_count
        return chosen_since or len(self) > 1.03 * self.fitted_count

    def rescale(self, factors: Floats, regressor_errors: Floats) -> None:
        """Multiply each output by its factor, and fit the same terms again."""
        self.samples.differences = self.samples.differences * factors
        self.noise = self.noise * factors
        self.history = [(count, bound * factors) for count, bound in self.history[:-1]]
        self.selection = replace(self.selection, trial=None)
        self.refit(regressor_errors)

    def stride(self, reduction: float) -> int:
        """The next number of new samples, if the error has yet to fall by this factor."""
        count, full = len(self), growth_step(len(self))
        if math.isinf(reduction):
            return full
        needed = count * (min(reduction, 10) ** (1 / np.clip(self.rate(), *_RATES)) - 1)
        if needed > 2 * count:
            return max(full, count // 2)
        return int(np.clip(needed, min(full, max(12, count // 8)), full))

    def has_stalled(self) -> bool:
        return len(self) >= 60 and self.rate() < 0.45

    def best_gain(self, max_terms: int) -> float:
        """The factor by which the error may yet fall with these terms at most; infinite if unknown.

        It is 1 once more samples are of no use without more terms.
        """
        growth = self._most_samples(max_terms) / len(self)
        if growth <= 1:
            return 1.0
        if len(self) < _FORECAST_FROM or self.rate(9) < _PLATEAU:
            return math.inf
        with np.errstate(over="ignore"):
            return float(np.power(growth, _OPTIMISM * max(map(self.rate, (3, 9, 27)))))

    def _most_samples(self, max_terms: int) -> float:
        """If the terms keep growing in proportion to the samples."""
        crowded = max_terms * math.sqrt(_MOST_SAMPLES_PER_TERM * len(self) / len(self.fit.terms))
        return min(crowded, max(_MOST_SAMPLES_PER_ALLOWED_TERM * max_terms, 200))

    def rate(self, span: int = 3) -> float:
        """The power of the samples with which the error fell while they grew `span` times."""
        earlier = [entry for entry in self.history if span * entry[0] <= len(self)]
        if not earlier:
            return math.inf
        (count, bound), now = earlier[-1], np.linalg.norm(self.history[-1][1])
        before = np.linalg.norm(bound)
        return math.log(before / now) / math.log(len(self) / count) if before and now else math.inf

    def ranking(self) -> Sequence[Term]:
        return self.fit.terms.take(1 + np.argsort(-self.fit.sizes[1:], kind="stable"))
