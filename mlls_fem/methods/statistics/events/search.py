"""The search for all regions of a rare event.

One climb from the inputs' median finds one region. Scouts, drawn with a larger spread, then meet
any half-space that is as likely about once in thirty, whatever the number of inputs. Each scout
that fails outside the known regions starts another climb. Further parties of scouts are kept away
from those regions, until one finds nothing new.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.methods.statistics.events.climb import POINTS, Climber, Region, reach_for
from mlls_fem.methods.statistics.events.cover import Cover
from mlls_fem.methods.statistics.sampling.mixture import Mixture, effective_count
from mlls_fem.support.arrays import Floats

# The scouts' spread is this share of the event's distance, which is that of 1e-6 if unknown.
_SPREAD, _LEAST_SPREAD, _USUAL_DISTANCE = 0.55, 1.3, 4.75
# Powers of that spread, and their scouts. The narrow ones suit events that have no direction.
_SCOUTS = {1.0: 384, 0.5: 96, 0.25: 96}
# A coarse mesh may hide a way to fail, so a finer one solves some scouts as well.
_FINE_SCOUTS = 80
# The points at which two meshes are compared.
_COMPARED = 8
# A point belongs to a region if it lies this share of the centre's distance along it.
_ALONG = 0.7
# Later scouts go no further along a known centre than this share.
_KEPT_AWAY = 0.3
_SAME_CENTRE = 1.5
_MOST_REGIONS, _MOST_FRUITLESS = 100, 3
# A region further than this beyond the nearest has under a thousandth of its probability.
_NEGLIGIBLY_FAR = 1.5
# With this many effective hits, scouts cover the event themselves, and a few centres suffice.
_COVERING, _CENTRES_IF_COVERED = 12, 12


@dataclass(frozen=True)
class Finding:
    """It `is_complete` unless the search ended while it was still finding regions.

    The rungs below the `first_rung` do not show all of those.
    """

    cover: Cover
    is_reached: bool
    is_complete: bool
    first_rung: int


@dataclass(frozen=True)
class _Scouts:
    """The widest come first. `hopes` are what finer meshes may make of the `values`.

    `rungs` says on which rung a climb from each should search.
    """

    spreads: Floats
    scores: Floats
    values: Floats
    hopes: Floats
    rungs: list[int]
    reach: float


def least_price(coarse: float, fine: float) -> float:
    """Of a search for a single region, from the costs of a solve."""
    return (6 * POINTS + 2 * sum(_SCOUTS.values())) * coarse + (
        fine > coarse
    ) * 2 * _FINE_SCOUTS * fine


class Search:
    """`rung` is the coarsest that can be trusted."""

    def __init__(self, climber: Climber, rung: int) -> None:
        self._climber, self._rung, self._first_rung = climber, rung, 0
        self._regions = [climber.climb(np.zeros(climber.bench.scores.dim), rung)]
        # Also those of regions that were met again, or matter little.
        self._centres = [region.centre for region in self._regions if region.is_reached]

    def run(self) -> Finding:
        regions = self._regions
        party = first = _send_scouts(self._climber, self._rung, regions[0], None)
        hits = first.scores[first.values > _limit(regions, first)]
        is_covered = effective_count(_wide(first).weights(hits)) >= _COVERING
        most = _CENTRES_IF_COVERED if is_covered else _MOST_REGIONS
        while (self._follow(party, most) or party is first) and len(regions) <= most:
            nearest = min(regions, key=lambda region: region.distance)
            party = _send_scouts(self._climber, self._rung, nearest, self._centres)
        is_complete = is_covered or len(regions) <= most
        return Finding(_cover(regions, first), bool(self._centres), is_complete, self._first_rung)

    def _follow(self, scouts: _Scouts, most: int) -> bool:
        """Climb from the hits that are least explained. True if that added a region of weight."""
        is_open, fruitless, has_found = scouts.hopes > _limit(self._regions, scouts), 0, False
        while fruitless < _MOST_FRUITLESS and len(self._regions) <= most:
            along = _along(scouts.scores, self._centres)
            if not (is_open := is_open & (along < _ALONG)).any():
                break
            scout = int(np.where(is_open, along, np.inf).argmin())
            is_open[scout] = False
            region = self._climb(scouts.scores[scout], scouts.rungs[scout], scouts.reach)
            self._centres += [region.centre] * region.is_reached
            fruitless = 0 if _add(self._regions, region) else fruitless + 1
            has_found |= not fruitless
        return has_found

    def _climb(self, start: Floats, rung: int, reach: float) -> Region:
        """On the coarse rung, unless that misjudges this region by more than it does the first."""
        climber, coarse = self._climber, self._rung
        is_hidden = rung > coarse and self._is_hidden(start, reach)
        region = climber.climb(start, rung if is_hidden else coarse, reach)
        spread = np.std(region.values[np.isfinite(region.values)])
        is_misjudged = region.offset - self._regions[0].offset > spread / 2
        if not (region.is_reached and (is_hidden or is_misjudged)):
            return region
        self._first_rung = climber.fine
        compared = region.scores[:_COMPARED]
        gaps = np.subtract(*(climber.solve(k, compared, reach) for k in (climber.fine, coarse)))
        bonus = float(np.median(_to_come(gaps, climber, coarse)))
        return climber.climb(region.centre, climber.fine, bonus=bonus)

    def _is_hidden(self, start: Floats, reach: float) -> bool:
        """Whether the coarse rung does not even show how the fine one changes around the start."""
        climber = self._climber
        around = start + climber.rng.standard_normal((_COMPARED, len(start)))
        coarse, fine = (climber.solve(k, around, reach) for k in (self._rung, climber.fine))
        return bool(np.isfinite([coarse, fine]).all() and np.std(fine - coarse) > np.std(fine) / 2)


def improve(climber: Climber, rung: int, cover: Cover, hits: Floats, weights: Floats) -> Cover:
    """From the weighted hits among the cover's own points. Heavy ones outside it start climbs."""
    centres, scales = [*cover.centres], [*cover.scales]
    for hit in np.argsort(-weights, kind="stable")[:_MOST_FRUITLESS]:
        if _along(hits[hit : hit + 1], centres)[0] < _ALONG:
            region = climber.climb(hits[hit], rung, cover.reach)
            centres, scales = [*centres, region.centre], [*scales, region.scales]
    wider = Cover.around(np.array(centres), np.array(scales), cover.spreads, cover.reach)
    return wider.fitted(hits, weights, True)


def _along(scores: Floats, centres: list[Floats]) -> Floats:
    """How far each point lies along any of the centres, as a share of that centre's distance."""
    # Nothing lies beyond a region around the median.
    if not (centres := [centre for centre in centres if centre @ centre > 1]):
        return np.zeros(len(scores))
    squares = np.square(centres).sum(axis=1)
    return np.asarray((scores @ np.transpose(centres) / squares).max(axis=1))


def _add(regions: list[Region], new: Region) -> bool:
    """True if it is another region that matters. One that was not reached gives way to any."""
    reached = [region for region in regions if region.is_reached]
    if not new.is_reached:
        return False
    if any(np.linalg.norm(new.centre - region.centre) < _SAME_CENTRE for region in reached):
        return False
    regions[:] = [*reached, new]
    return new.distance < min(region.distance for region in regions) + _NEGLIGIBLY_FAR


def _send_scouts(
    climber: Climber, rung: int, nearest: Region, avoided: list[Floats] | None
) -> _Scouts:
    is_later = avoided is not None
    distance = min(nearest.distance, _USUAL_DISTANCE) if nearest.is_reached else _USUAL_DISTANCE
    if climber.tail.given_limit is None:
        distance = -scipy.special.ndtri(climber.tail.probability)
    spreads = max(_SPREAD * distance, _LEAST_SPREAD) ** np.array(list(_SCOUTS))
    scales = np.repeat(spreads, list(_SCOUTS.values()))[:, None]
    # Those that avoid the known regions only look for others, which the widest do best.
    scales = scales[: _SCOUTS[1.0]] if is_later else scales
    scores = scales * climber.rng.standard_normal((len(scales), len(nearest.centre)))
    for centre in avoided or ():
        scores -= np.outer(np.maximum(_along(scores, [centre]) - _KEPT_AWAY, 0), centre)
    reach = reach_for(distance)
    values = climber.solve(rung, scores, reach) + nearest.offset
    hopes, rungs = values.copy(), np.full(len(scores), rung)
    if rung < climber.fine:
        # At first any scouts, and later the highest.
        chosen = (np.argsort(-values) if is_later else np.arange(len(values)))[:_FINE_SCOUTS]
        fine = climber.solve(climber.fine, scores[chosen], reach)
        with np.errstate(invalid="ignore"):
            hopes[chosen] = fine + _to_come(fine - values[chosen] + nearest.offset, climber, rung)
        rungs[chosen[values[chosen] <= nearest.limit]] = climber.fine
        values[chosen] = fine
    return _Scouts(spreads, scores, values, hopes, rungs.tolist(), reach)


def _to_come(gaps: Floats, climber: Climber, rung: int) -> Floats:
    """What yet finer meshes may add, at first order, if the fine rung adds the `gaps`."""
    return np.maximum(np.nan_to_num(gaps, posinf=0), 0) / (2.0 ** (climber.fine - rung) - 1)


def _limit(regions: list[Region], scouts: _Scouts) -> float:
    """For a quantile, each region has found the limit that would hold if it were the only one."""
    limit = max(region.limit for region in regions)
    return limit if np.isfinite(limit) else float(np.sort(scouts.values)[-_COVERING])


def _wide(scouts: _Scouts) -> Mixture:
    counts = np.array(list(_SCOUTS.values()))
    return Mixture.wide(scouts.scores.shape[1], scouts.spreads, counts / counts.sum(), scouts.reach)


def _cover(regions: list[Region], scouts: _Scouts) -> Cover:
    """Its shares are fitted to the hits of the scouts, and of each climb's last step."""
    wide, limit = _wide(scouts), _limit(regions, scouts)
    counts = np.array([*(len(region.scores) for region in regions), *_SCOUTS.values()])
    origins = np.vstack([*(region.origin for region in regions), wide.centres])
    scales = np.vstack([*(region.scales for region in regions), wide.scales])
    drawn = Mixture(origins, scales, counts / counts.sum())
    hits = np.concatenate(
        [*(r.scores[r.values > limit] for r in regions), scouts.scores[scouts.values > limit]]
    )
    reach = max(scouts.reach, reach_for(min(region.distance for region in regions)))
    centres = np.array([region.centre for region in regions])
    cover = Cover.around(centres, scales[: len(regions)], scouts.spreads, reach)
    return cover.fitted(hits, drawn.weights(hits), False)
