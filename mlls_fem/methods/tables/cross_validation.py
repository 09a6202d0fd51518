"""A table's surrogate, and its error from fits that each leave some of the points out.

Each level is fitted as a polynomial plus a multiple of the level below. A fit that leaves points
out does so on all levels, and chooses its own terms, so that its test is a fair one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mlls_fem.approximation.evaluation import evaluator
from mlls_fem.methods.adaptive.regression import Fit, regress
from mlls_fem.methods.adaptive.selection import SAMPLES_PER_TERM, Selection, select_terms
from mlls_fem.methods.tables.rows import Rows, equally_weighted
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Booleans, Floats, Integers, quotient

FEWEST_POINTS = 3
_FOLDS = 10
# Further folds are skipped once each level has had this many tests.
_ENOUGH_TESTS = 300
_FIRST_POINTS, _GROWTH, _FINAL_CHOICES = 12, 1.4, 2
_CONFIDENCE = 0.8


@dataclass(frozen=True)
class Stage:
    """The surrogate of one level, with coefficients (terms, q), and how many terms it added."""

    level: int
    basis: Basis
    coefficients: Floats
    own_terms: int

    def __call__(self, points: Floats) -> Floats:
        return evaluator(self.basis, self.coefficients)(points)


class _GriddedInputs(ProductInputs):
    """An input with n values in the table shows degrees below n only."""

    def __init__(self, inputs: ProductInputs, points: Floats) -> None:
        super().__init__(list(inputs), inputs.names)
        self._shown = [len(np.unique(column)) - 1 for column in points.T]

    @property
    def highest_degrees(self) -> list[int]:
        return list(map(min, super().highest_degrees, self._shown))


def cross_validated(
    inputs: ProductInputs, rows: Rows, max_terms: int
) -> tuple[list[Stage], list[Floats]]:
    """The surrogates of the levels that serve the fit, and their L2 errors for each output."""
    counts = rows.solved.sum(axis=0)
    # A level helps only if it has more points than every finer one.
    used = [k for k, count in enumerate(counts) if count > counts[k + 1 :].max(initial=0)]
    stages = _fit_levels(inputs, rows, used, np.ones(len(rows.points), bool), max_terms)
    # Dealt out finest level first, so that each fold has its share of every level.
    folds = np.argsort(np.lexsort(~rows.solved.T)) % _FOLDS
    misses: list[list[Floats]] = [[] for _ in used]
    moves: list[list[Floats]] = [[] for _ in used]
    for fold in range(min(_FOLDS, len(folds))):
        trials = _fit_levels(inputs, rows, used, folds != fold, max_terms)
        for place, (k, trial) in enumerate(zip(used, trials, strict=True)):
            tested = (folds == fold) & rows.solved[:, k]
            misses[place].append(trial(rows.points[tested]) - rows.values[tested, k])
            moves[place].append(_squared_distance(trial, stages[place]))
        if min(sum(map(len, parts)) for parts in misses) >= _ENOUGH_TESTS:
            break
    # The fits' disagreement is measured over all the inputs' range, also where no point lies.
    errors = [
        np.maximum(_upper_rms(np.concatenate(missed)), np.sqrt(np.mean(moved, axis=0)))
        for missed, moved in zip(misses, moves, strict=True)
    ]
    # A level's few points may miss the error of the one below, which it cannot have mended.
    return stages, list(np.maximum.accumulate(errors))


def _fit_levels(
    inputs: ProductInputs, rows: Rows, used: list[int], allowed: Booleans, max_terms: int
) -> list[Stage]:
    stages: list[Stage] = []
    for place, k in enumerate(used):
        chosen: Integers = np.flatnonzero(allowed & rows.solved[:, k])
        points, values = rows.points[chosen], rows.values[chosen, k, None]
        if stages:
            coarse = rows.values[chosen, used[place - 1]]
            coarse = np.where(np.isnan(coarse), stages[-1](points), coarse)
            values = np.concatenate([coarse[:, None], values], axis=1)
        # Outputs share their terms, and each has the same say in them.
        scales = np.where(np.ptp(values[:, -1], axis=0) > 0, values[:, -1].std(axis=0), 1.0)
        fit = _sparse_fit(_GriddedInputs(inputs, points), points, values / scales, max_terms)
        basis: Basis = inputs.basis(IndexSet(len(inputs), fit.terms))
        parts = [(basis, fit.coefficients * scales)]
        parts += [(s.basis, (1 + fit.slopes[0]) * s.coefficients) for s in stages[-1:]]
        stages.append(Stage(rows.levels[k], *inputs.summed(parts), len(fit.terms)))
    return stages


def _sparse_fit(inputs: ProductInputs, points: Floats, values: Floats, max_terms: int) -> Fit:
    """As the adaptive method would fit the last difference, if the points came in batches."""
    counts = [len(points)] * _FINAL_CHOICES
    while counts[0] > _GROWTH * _FIRST_POINTS:
        counts.insert(0, int(counts[0] / _GROWTH))
    selection, errors = Selection.constant(), np.zeros((values.shape[1] - 1, 1, values.shape[2]))
    for count in counts:
        samples = equally_weighted(inputs, points[:count], values[:count])
        fit = regress(samples, selection.terms, selection.ridge, errors, selection.trial)
        room = min(max_terms, int(min(_GROWTH * count, len(points)) / SAMPLES_PER_TERM))
        selection = select_terms(samples, fit, [], errors, room)
    return regress(samples, selection.terms, selection.ridge, errors, selection.trial)


def _squared_distance(first: Stage, second: Stage) -> Floats:
    parts = [(first.basis, first.coefficients), (second.basis, -second.coefficients)]
    return np.asarray(np.sum(first.basis.inputs.summed(parts)[1] ** 2, axis=0))


def _upper_rms(misses: Floats) -> Floats:
    """A confidence bound. A sum that a few points dominate has few degrees of freedom."""
    shares = quotient(misses**2, np.broadcast_to(np.sum(misses**2, axis=0), misses.shape))
    freedom = 3 / np.maximum(np.sum(shares**2, axis=0), 3 / len(misses))
    mean_square = np.mean(misses**2, axis=0)
    return np.asarray(np.sqrt(mean_square * freedom / special.chdtri(freedom, _CONFIDENCE)))
