"""A few solves far out, for what a mean's own points are too few to meet.

They enter only the error estimate. A control variate that fits every ordinary point may still be
wrong in the tails, where a rare jump or a heavy tail can hold much of the mean.
"""

import numpy as np
import scipy

from mlls_fem.methods.statistics.bounds import UNSEEN_POINTS
from mlls_fem.methods.statistics.controls.folds import Folds
from mlls_fem.methods.statistics.sampling.bench import Bench
from mlls_fem.methods.statistics.sampling.mixture import Mixture
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.support.arrays import Floats

_ROWS = np.arange(96)
# The more inputs there are, the less they can all be spread before the weights vanish.
_WIDEST, _WIDENING = 2.2, 2.5
_REACH = 4.5
_MOST_OF_A_BUDGET = 0.1
# Their mean is uncertain, so it counts twice.
_SAFETY = 2.0
# A smooth response does not grow by this factor from the ordinary points to the widest scouts.
_STARTLING = 50.0
# A tail x^(-1 / t) is judged between these probabilities. Its mean exists only for t < 1.
_FAR, _FEWEST_FAR, _CRITICAL = (1e-5, 2e-2), 6, 0.85
_CLOSE = 0.03


def parties(bench: Bench) -> list["Scouts"]:
    """One whose weights are of use, and the widest if that is another."""
    spread = 1 + _WIDENING / np.sqrt(bench.scores.dim)
    spreads = [_WIDEST] if spread > 0.9 * _WIDEST else [spread, _WIDEST]
    return [Scouts(bench, spread, number) for number, spread in enumerate(spreads, start=1)]


class Scouts:
    def __init__(self, bench: Bench, spread: float, number: int) -> None:
        mixture = Mixture.wide(bench.scores.dim, np.array([spread]), np.ones(1), _REACH)
        self._stream, self._spread = Stream(bench, mixture, number), spread

    def send(self) -> None:
        """Once, on the coarsest rung, if the budget can spare it."""
        bench = self._stream.bench
        if len(_ROWS) * bench.cost(0) <= _MOST_OF_A_BUDGET * bench.allowance():
            self._stream.extend(len(_ROWS))
            self._stream.solve({0: _ROWS})

    def values(self, folds: Folds, output: int) -> tuple[Floats, Floats]:
        """As predicted, and as solved."""
        if not len(rows := self._stream.solved(0)):
            return np.zeros(0), np.zeros(0)
        standard = self._stream.bench.scores.within(self._stream.standard(rows), _REACH)
        return folds.coarsest(standard), self._stream.values(rows, 1, output)[:, 0]

    def beyond(self, solved: Floats, surprises: Floats, ordinary: Floats) -> float:
        """The mean size of the scouts' increments that are larger than any `ordinary` one."""
        sizes, largest = np.nan_to_num(np.abs(surprises)), np.abs(ordinary).max()
        weighted = (sizes * (sizes > largest)) @ self._stream.weights[: len(sizes)] / len(_ROWS)
        # Where weights vanish, a startling size is taken to fill a half-space that as many meet,
        # or a standard error more, since they are few.
        # What a polynomial overshoots by fills no half-space, so that part is left to the weights.
        sizes = np.fmin(sizes, np.abs(solved))
        startling = np.sort(sizes[sizes > _STARTLING * largest])[::-1]
        met = np.arange(1, len(startling) + 1)
        shares = np.minimum((met + np.sqrt(met) + 1) / len(_ROWS), 1)
        likely = scipy.special.ndtr(self._spread * scipy.special.ndtri(shares))
        unseen = startling * np.minimum(likely, UNSEEN_POINTS / len(ordinary))
        return _SAFETY * max(float(weighted), float(unseen.max(initial=0.0)))

    def doubt(self, solved: Floats, surprises: Floats) -> float:
        """How far a control variate must be distrusted, from 0 to 1, as the mean may not exist.

        That is if the scouts' values have a tail like 1 / x, which it does not follow closely.
        """
        sizes = np.nan_to_num(np.abs(solved))
        order = np.argsort(-sizes)
        beyond = np.cumsum(self._stream.weights[order]) / len(_ROWS)
        is_far = (beyond > _FAR[0]) & (beyond < _FAR[1]) & (sizes[order] > 0)
        if is_far.sum() < _FEWEST_FAR:
            return 0.0
        if -np.polyfit(np.log(beyond[is_far]), np.log(sizes[order][is_far]), 1)[0] < _CRITICAL:
            return 0.0
        misfit = np.nansum(np.abs(surprises[order[:3]])) / sizes[order[:3]].sum()
        return min(float(misfit) / _CLOSE, 1.0)
