"""The way from a starting point to the centre of one failure region, in normal scores.

This is the cross-entropy method: a normal distribution moves to the weighted mean of its highest
samples, until they pass the limit. With many inputs that mean is mostly noise, so it is kept only
along the slopes of a linear surrogate, and in the inputs where it stands out.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.methods.statistics.controls import regression
from mlls_fem.methods.statistics.events.tail import Survival, Tail
from mlls_fem.methods.statistics.sampling.bench import Bench
from mlls_fem.methods.statistics.sampling.mixture import effective_count, unit_rows
from mlls_fem.polynomials.families import Hermite
from mlls_fem.support.arrays import Floats

POINTS = 96
_ELITE, _LEAST_EFFECTIVE = 0.15, 8
_MOST_STEPS = 12
# In standard deviations: the furthest centre, and steps that count as arriving and as stalling.
_FURTHEST, _ARRIVED, _STALLED = 6.5, 1.0, 0.4
# With many inputs, points are added until the surrogate leaves this share of the variance.
_UNEXPLAINED, _POINTS_AN_INPUT = 0.2, 3
_FINE_POINTS = 3
# No unbounded input is solved further out than the event needs, within these normal scores.
_LEAST_REACH, _MOST_REACH, _MARGIN = 4.5, 6.0, 1.5


def reach_for(distance: float) -> float:
    return float(np.clip(np.ceil(2 * (distance + _MARGIN)) / 2, _LEAST_REACH, _MOST_REACH))


@dataclass(frozen=True, eq=False)
class Region:
    """The `scores` were drawn around `origin`, and have the `values`. They led to the `centre`.

    `offset` is what the finer level adds to those of the level that was searched.
    """

    centre: Floats
    origin: Floats
    scores: Floats
    values: Floats
    offset: float
    limit: float

    @property
    def is_reached(self) -> bool:
        return bool((self.values > self.limit).any())

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.centre))


@dataclass(frozen=True)
class Climber:
    """`fine` is the rung that corrects the values of coarser ones."""

    bench: Bench
    output: int
    tail: Tail
    fine: int
    rng: np.random.Generator

    def solve(self, rung: int, scores: Floats, reach: float) -> Floats:
        """Signed, so that the event is in the upper tail. A skipped failure is no hit."""
        values = self.bench.solve({rung: self.bench.scores.standard(scores)}, reach)[rung]
        return np.nan_to_num(self.tail.sign * values[:, self.output], nan=-np.inf, neginf=-np.inf)

    def climb(self, start: Floats, rung: int, reach: float = 0.0, bonus: float = 0.0) -> Region:
        """A `reach` says that the start is a far point, which that reach was used for.

        `bonus` is what meshes beyond the fine rung are expected to add.
        """
        centre, count = start, POINTS
        for step in range(_MOST_STEPS):
            own_reach = reach or reach_for(float(np.linalg.norm(centre)))
            scores, values, slope, is_sound = self._explore(centre, rung, count, own_reach)
            count, threshold = len(scores), np.sort(values)[int((1 - _ELITE) * len(values))]
            offset = bonus + self._offset(scores, values, threshold, rung, own_reach)
            log_weights = centre @ centre / 2 - scores @ centre
            limit = self.tail.limit(Survival(values + offset, np.exp(log_weights) / count))
            if is_far := bool(reach) and not step:
                # Its weights say nothing, and most of it has no part in the event.
                elite, following = (
                    values > -np.inf,
                    slope * (slope @ centre) if is_sound else centre,
                )
            else:
                elite = values + offset > limit
                if elite.mean() < _ELITE:
                    elite = (values >= threshold) & (values > values.min())
                following = denoised_mean(scores[elite], log_weights[elite], centre, slope)
            length = np.linalg.norm(following)
            following = following * min(1.0, _FURTHEST / length if length else 1.0)
            region = Region(following, centre, scores, values + offset, offset, limit)
            moved, centre = np.linalg.norm(following - centre), following
            has_passed = np.mean(values + offset > limit) >= _ELITE
            if not is_far and moved < (_ARRIVED if has_passed else _STALLED):
                break
        return region

    def _explore(
        self, centre: Floats, rung: int, count: int, reach: float
    ) -> tuple[Floats, Floats, Floats, bool]:
        """Points, their values, the direction in which they rise, and whether that is sound."""
        dim = len(centre)
        scores, values = np.zeros((0, dim)), np.zeros(0)
        while True:
            new = centre + self.rng.standard_normal((max(count, len(scores)), dim))
            scores = np.concatenate([scores, new])
            values = np.concatenate([values, self.solve(rung, new, reach)])
            # Ranks, so that only the direction matters and not how the response grows along it.
            ranks = scipy.special.ndtri(scipy.stats.rankdata(values) / (len(values) + 1))
            ones = np.ones(len(values))
            data = regression.Data(
                {Hermite(): np.arange(dim)}, scores - centre, ranks, ones, ones[None][:0]
            )
            fit = regression.fit(data, linear=True)
            is_sound = bool(np.mean(fit.residuals**2) < _UNEXPLAINED * ranks.var())
            if is_sound or len(scores) >= _POINTS_AN_INPUT * dim or not ranks.any():
                return scores, values, unit_rows(fit.gradient(dim)), is_sound

    def _offset(
        self, scores: Floats, values: Floats, threshold: float, rung: int, reach: float
    ) -> float:
        if rung >= self.fine or np.isinf(threshold):
            return 0.0
        near = np.argsort(np.abs(values - threshold), kind="stable")[:_FINE_POINTS]
        offsets = self.solve(self.fine, scores[near], reach) - values[near]
        # The least, since a single point may lie across a jump.
        least = offsets[np.abs(offsets).argmin()]
        return float(least) if np.isfinite(least) else 0.0


def denoised_mean(scores: Floats, log_weights: Floats, centre: Floats, slope: Floats) -> Floats:
    """It is kept along the `centre` and the `slope`, and else only where it stands out."""
    if not len(scores):
        return centre
    weights = np.exp(log_weights - log_weights.max())
    while effective_count(weights) < min(_LEAST_EFFECTIVE, len(weights) / 2):
        log_weights = 0.8 * log_weights
        weights = np.exp(log_weights - log_weights.max())
    mean = weights @ scores / weights.sum()
    directions = np.array([slope, unit_rows(centre)]).T
    smooth = directions @ np.linalg.lstsq(directions, mean, rcond=1e-3)[0]
    noise = np.sqrt(2 * np.log(2 * len(mean)) / effective_count(weights))
    return np.asarray(np.where(np.abs(mean - smooth) > noise, mean, smooth))
