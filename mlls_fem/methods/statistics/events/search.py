"""The search for all regions of a rare event.

One climb from the inputs' median finds one region. Scouts, drawn with a larger spread, then meet
any half-space that is as likely about once in forty, whatever the number of inputs. Each scout that
fails outside the known regions starts another climb.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.methods.statistics.events.climb import POINTS, Climber, Region, reach_for
from mlls_fem.methods.statistics.events.cover import Cover
from mlls_fem.methods.statistics.sampling.mixture import Mixture, effective_count
from mlls_fem.support.arrays import Floats

# The scouts' spread is this share of the event's distance, which is that of 1e-6 if unknown.
_SPREAD, _LEAST_SPREAD, _USUAL_DISTANCE = 0.5, 1.3, 4.75
# Powers of that spread, and their scouts. The narrow ones suit events that have no direction.
_SCOUTS = {1.0: 384, 0.5: 96, 0.25: 96}
# A coarse mesh may hide a way to fail, so a finer one solves some scouts as well.
_FINE_SCOUTS = 128
# A point belongs to a region if it lies this share of the centre's distance along it.
_ALONG = 0.7
_SAME_CENTRE = 1.5
_MOST_REGIONS, _MOST_FRUITLESS = 64, 4
# A region further than this beyond the nearest has under a thousandth of its probability.
_NEGLIGIBLY_FAR = 1.5
# With this many effective hits, scouts cover the event themselves, and a few centres suffice.
_COVERING, _CENTRES_IF_COVERED = 12, 12


@dataclass(frozen=True)
class Finding:
    """It `is_complete` unless the search ended while it was still finding regions."""

    cover: Cover
    is_reached: bool
    is_complete: bool


@dataclass(frozen=True)
class _Scouts:
    """The widest come first. `rungs` says on which rung each has its value."""

    spreads: Floats
    scores: Floats
    values: Floats
    rungs: list[int]
    reach: float


def least_price(coarse: float, fine: float) -> float:
    """Of a search for a single region, from the costs of a solve."""
    return (6 * POINTS + sum(_SCOUTS.values())) * coarse + (fine > coarse) * _FINE_SCOUTS * fine


def search(climber: Climber, rung: int) -> Finding:
    regions = [climber.climb(np.zeros(climber.bench.scores.dim), rung)]
    scouts = _send_scouts(climber, rung, regions[0])
    is_open = scouts.values > _limit(regions, scouts)
    is_covered = effective_count(_wide(scouts).weights(scouts.scores[is_open])) >= _COVERING
    most, fruitless = _CENTRES_IF_COVERED if is_covered else _MOST_REGIONS, 0
    explained = [region.centre for region in regions if region.is_reached]
    while fruitless < _MOST_FRUITLESS and len(regions) <= most:
        along = _along(scouts.scores, explained)
        if not (is_open := is_open & (along < _ALONG)).any():
            break
        scout = int(np.where(is_open, along, np.inf).argmin())
        is_open[scout] = False
        region = climber.climb(scouts.scores[scout], scouts.rungs[scout], scouts.reach)
        explained += [region.centre] * region.is_reached
        fruitless = 0 if _add(regions, region) else fruitless + 1
    return Finding(_cover(regions, scouts), bool(explained), is_covered or len(regions) <= most)


def improve(climber: Climber, rung: int, cover: Cover, hits: Floats, weights: Floats) -> Cover:
    """From the weighted hits among the cover's own points. Heavy ones outside it start climbs."""
    centres = [*cover.centres]
    for hit in np.argsort(-weights, kind="stable")[:_MOST_FRUITLESS]:
        if _along(hits[hit : hit + 1], centres)[0] < _ALONG:
            centres.append(climber.climb(hits[hit], rung, cover.reach).centre)
    return Cover.around(np.array(centres), cover.spreads, cover.reach).fitted(hits, weights, True)


def _along(scores: Floats, centres: list[Floats]) -> Floats:
    """How far each point lies along any of the centres, as a share of that centre's distance."""
    if not centres:
        return np.zeros(len(scores))
    squares = np.maximum(np.square(centres).sum(axis=1), 1e-9)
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


def _send_scouts(climber: Climber, rung: int, nearest: Region) -> _Scouts:
    distance = min(nearest.distance, _USUAL_DISTANCE) if nearest.is_reached else _USUAL_DISTANCE
    if climber.tail.given_limit is None:
        distance = -scipy.special.ndtri(climber.tail.probability)
    spreads = max(_SPREAD * distance, _LEAST_SPREAD) ** np.array(list(_SCOUTS))
    scales = np.repeat(spreads, list(_SCOUTS.values()))[:, None]
    scores = scales * climber.rng.standard_normal((len(scales), len(nearest.centre)))
    reach, rungs = reach_for(distance), [rung] * len(scores)
    values = climber.solve(rung, scores, reach) + nearest.offset
    if rung < climber.fine:
        fine = climber.solve(climber.fine, scores[:_FINE_SCOUTS], reach)
        is_hidden = (fine > nearest.limit) & (values[:_FINE_SCOUTS] <= nearest.limit)
        rungs[:_FINE_SCOUTS] = np.where(is_hidden, climber.fine, rung).tolist()
        values[:_FINE_SCOUTS] = fine
    return _Scouts(spreads, scores, values, rungs, reach)


def _limit(regions: list[Region], scouts: _Scouts) -> float:
    """For a quantile, each region has found the limit that would hold if it were the only one."""
    limit = max(region.limit for region in regions)
    return limit if np.isfinite(limit) else float(np.sort(scouts.values)[-_COVERING])


def _wide(scouts: _Scouts) -> Mixture:
    counts = np.array(list(_SCOUTS.values()))
    centres = np.zeros((len(counts), scouts.scores.shape[1]))
    return Mixture(centres, scouts.spreads, counts / counts.sum(), scouts.reach)


def _cover(regions: list[Region], scouts: _Scouts) -> Cover:
    """Its shares are fitted to the hits of the scouts, and of each climb's last step."""
    wide, limit = _wide(scouts), _limit(regions, scouts)
    counts = np.array([*(len(region.scores) for region in regions), *_SCOUTS.values()])
    origins = np.vstack([*(region.origin for region in regions), wide.centres])
    drawn = Mixture(origins, np.append(np.ones(len(regions)), wide.scales), counts / counts.sum())
    hits = np.concatenate(
        [*(r.scores[r.values > limit] for r in regions), scouts.scores[scouts.values > limit]]
    )
    reach = max(scouts.reach, reach_for(min(region.distance for region in regions)))
    cover = Cover.around(np.array([region.centre for region in regions]), wide.scales, reach)
    return cover.fitted(hits, drawn.weights(hits), False)
