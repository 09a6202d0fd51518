"""Predictions for a stream's points, none of which was fitted to the point's own replicate.

The replicates form three folds, and each is served by a fit to the next. So no fit biases a sample.
No two folds serve each other either, which leaves the replicates' errors uncorrelated.
"""

import numpy as np

from mlls_fem.methods.statistics.controls.predictor import Predictor
from mlls_fem.methods.statistics.controls.regression import FEWEST_FOR_TERMS, Fit
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.support.arrays import Floats, Integers

_FOLDS = 3
# These limit the method's own time: the points of one fit, and the growth that earns another.
_MOST_POINTS, _REFIT_GROWTH = 4096, 1.9
_GAIN_FOR_AN_EVENT = 4.0


class Folds:
    """An event solves every point on the coarsest rung, and so needs no fit there.

    A wrong prediction costs it more than a right one saves, so its polynomials must gain much.
    """

    def __init__(self, stream: Stream, output: int, is_for_event: bool = False) -> None:
        self._stream, self._output = stream, output
        scores, gain = stream.bench.scores, _GAIN_FOR_AN_EVENT if is_for_event else 1.0
        self._predictors = [
            Predictor(scores.families, np.zeros(scores.dim), (Fit.zero(),), gain)
        ] * _FOLDS
        self._fitted_to: dict[int, float] = {0: np.inf} if is_for_event else {}
        # For each rung, the fits and their parts at the stream's first rows.
        self._parts: dict[int, tuple[list[Fit], Floats]] = {}

    def refit(self, rungs: int, weights: Floats | None = None) -> None:
        """`weights` say how much each of the stream's rows matters."""
        for k in range(rungs):
            rows = self._stream.solved(k)
            rows = rows if weights is None else rows[rows < len(weights)]
            rows = rows[: _FOLDS * _MOST_POINTS]
            if k in self._fitted_to and len(rows) < _REFIT_GROWTH * self._fitted_to[k]:
                continue
            if not k:
                self._fitted_to.clear()
            self._fitted_to[k] = len(rows)
            values = self._stream.values(rows, k + 1, self._output)
            is_valid = ~np.isnan(values).any(axis=1)
            for fold, predictor in enumerate(self._predictors):
                chosen = is_valid & (rows % _FOLDS == (fold + 1) % _FOLDS)
                # A few slopes need all the points that they can get, and correlate little.
                if chosen.sum() < FEWEST_FOR_TERMS:
                    chosen = is_valid & (rows % _FOLDS != fold)
                own = rows[chosen]
                self._predictors[fold] = predictor.refitted(
                    k,
                    self._stream.standard(own),
                    values[chosen],
                    np.ones(len(own)) if weights is None else weights[own],
                )

    def levels(self, rows: Integers, known: int) -> Floats:
        """The values (rows, fitted rungs), of which those on the first `known` rungs are solved."""
        size, rungs = int(rows.max(initial=0)) + 1, len(self._fitted_to)
        parts = np.column_stack([self._part(k, size)[rows] for k in range(rungs)])
        values = self._stream.values(rows, min(known, rungs), self._output)
        for fold, predictor in enumerate(self._predictors):
            own = np.flatnonzero(rows % _FOLDS == fold)
            parts[own] = predictor.levels(parts[own], values[own])
        return parts

    def coarsest(self, standard: Floats) -> Floats:
        """The prediction of the coarsest rung at points that are not the stream's."""
        values = np.empty(len(standard))
        for fold, predictor in enumerate(self._predictors):
            values[fold::_FOLDS] = predictor.part(0, standard[fold::_FOLDS])
        return values

    def moments(self, with_variances: bool) -> tuple[Floats, Floats]:
        """The means and variances (replicates, rungs) of what is predicted without any solve."""
        moments = np.array([predictor.moments(with_variances) for predictor in self._predictors])
        means, variances = moments[np.arange(REPLICATES) % _FOLDS].transpose(1, 0, 2)
        return means, variances

    def _part(self, rung: int, size: int) -> Floats:
        fits = [predictor.fits[rung] for predictor in self._predictors]
        earlier, kept = self._parts.get(rung, (fits, np.zeros(0)))
        kept = kept if earlier == fits else kept[:0]
        if len(kept) < size:
            part = np.concatenate([kept, np.empty(size - len(kept))])
            for fold, predictor in enumerate(self._predictors):
                new = np.arange(len(kept), size)
                new = new[new % _FOLDS == fold]
                if len(fits[fold].terms) == 1 and not predictor.growth.any():
                    part[new] = fits[fold].coefficients[0]
                    continue
                for rows in self._stream.chunks(new):
                    part[rows] = predictor.part(rung, self._stream.standard(rows))
            self._parts[rung] = fits, part
        return self._parts[rung][1]
