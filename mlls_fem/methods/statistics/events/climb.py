"""The way from a starting point to the centre of one failure region, in normal scores.

This is the cross-entropy method: a normal distribution moves to the weighted mean of its highest
samples, until they pass the limit. With many inputs that mean is mostly noise, so it is kept only
along the slopes of a linear surrogate, and in the inputs where it stands out. A cloud that stalls
below the limit has a peak or a ridge inside it, and narrows in on that.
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
_MOST_STEPS = 16
# A stalled cloud narrows by this factor, in the inputs where its highest points are narrower yet.
_NARROWER = 0.6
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
    """The `scores` were drawn around `origin` with the `scales`, and have the `values`.

    They led to the `centre`. `offset` is what the finer level adds to the level searched.
    """

    centre: Floats
    origin: Floats
    scales: Floats
    scores: Floats
    values: Floats
    offset: float
    limit: float
    probability: float

    @property
    def is_reached(self) -> bool:
        return bool((self.values > self.limit).any())

    @property
    def distance(self) -> float:
        """That of the centre, or of a half-space as likely as a region that is narrow."""
        is_narrow = self.probability > 0 and (self.scales < 1).any()
        score = -scipy.special.ndtri(min(self.probability, 0.5)) if is_narrow else 0.0
        return max(float(np.linalg.norm(self.centre)), float(score))


@dataclass(frozen=True)
class Climber:
    """`fine` is the rung that corrects the values of coarser ones."""

    bench: Bench
    output: int
    tail: Tail
    fine: int
    rng: np.random.Generator

    def solve(self, rung: int, scores: Floats, reach: float) -> Floats:
        """Signed, so that the event is in the upper tail. A failed solve is no hit."""
        values = self.bench.solve({rung: self.bench.scores.standard(scores)}, reach, True)[rung]
        return np.nan_to_num(self.tail.sign * values[:, self.output], nan=-np.inf, neginf=-np.inf)

    def climb(self, start: Floats, rung: int, reach: float = 0.0, bonus: float = 0.0) -> Region:
        """A `reach` says that the start is a far point, which that reach was used for.

        `bonus` is what meshes beyond the fine rung are expected to add.
        """
        centre, scales, count = start, np.ones(len(start)), POINTS
        for step in range(_MOST_STEPS):
            own_reach = reach or reach_for(float(np.linalg.norm(centre)))
            normals, values, slope, is_sound = self._explore(centre, scales, rung, count, own_reach)
            scores, count = centre + scales * normals, len(values)
            threshold = np.sort(values)[int((1 - _ELITE) * count)]
            offset = bonus + self._offset(scores, values, threshold, rung, own_reach)
            log_weights = (normals**2 - scores**2).sum(axis=1) / 2 + np.log(scales).sum()
            survival = Survival(values + offset, np.exp(log_weights) / count)
            limit = self.tail.limit(survival)
            elite = values + offset > limit
            if not (has_passed := elite.mean() >= _ELITE):
                elite = (values >= threshold) & (values > values.min())
            if is_far := bool(reach) and not step:
                # Its weights say nothing, and most of it has no part in the event.
                aim = slope * (slope @ centre) if is_sound else centre
            else:
                aim = denoised_mean(scores[elite], log_weights[elite], centre, slope, scales)
            following = aim * min(1.0, _FURTHEST / max(float(np.linalg.norm(aim)), 1.0))
            region = Region(
                following, centre, scales, scores, values + offset, offset, limit, survival(limit)
            )
            moved, centre = np.linalg.norm((following - centre) / scales), following
            if is_far or (has_passed and moved >= _ARRIVED):
                continue
            spreads = normals[elite].std(axis=0) if elite.sum() > _LEAST_EFFECTIVE else 1.0
            # On a slope, the highest points are close together as well.
            is_narrow = (spreads < _NARROWER) & (np.abs(aim - region.origin) < _STALLED * scales)
            if has_passed or (moved < _STALLED and (is_sound or not is_narrow.any())):
                break
            if not is_sound and (moved < _ARRIVED or (scales < 1).any()):
                scales = np.where(is_narrow, scales * _NARROWER, scales)
        return region

    def _explore(
        self, centre: Floats, scales: Floats, rung: int, count: int, reach: float
    ) -> tuple[Floats, Floats, Floats, bool]:
        """Standard normals, their points' values, the way uphill, and whether that is sound."""
        dim = len(centre)
        normals, values = np.zeros((0, dim)), np.zeros(0)
        while True:
            new = self.rng.standard_normal((max(count, len(normals)), dim))
            normals = np.concatenate([normals, new])
            values = np.concatenate([values, self.solve(rung, centre + scales * new, reach)])
            # Ranks, so that only the direction matters and not how the response grows along it.
            ranks = scipy.special.ndtri(scipy.stats.rankdata(values) / (len(values) + 1))
            ones = np.ones(len(values))
            data = regression.Data(
                {Hermite(): np.arange(dim)}, normals, ranks, ones, ones[None][:0]
            )
            fit = regression.fit(data, linear=True)
            is_sound = bool(np.mean(fit.residuals**2) < _UNEXPLAINED * ranks.var())
            if is_sound or len(normals) >= _POINTS_AN_INPUT * dim or not ranks.any():
                return normals, values, unit_rows(scales * fit.gradient(dim)), is_sound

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


def denoised_mean(
    scores: Floats, log_weights: Floats, centre: Floats, slope: Floats, scales: Floats
) -> Floats:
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
    noise = scales * np.sqrt(2 * np.log(2 * len(mean)) / effective_count(weights))
    return np.asarray(np.where(np.abs(mean - smooth) > noise, mean, smooth))
