"""The error that remains beyond the finest level, and whether to extrapolate it away.

It is judged from the solved values alone, so that no fit's error enters, and output by output.
Arrays have the levels along their first axis and the outputs along their last.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.support.arrays import Booleans, Floats, quotient

# Those of the grid convergence index (Roache 1994), for an observed and for an assumed order.
_SAFETY, _SAFETY_WITHOUT_RATE = 1.25, 3.0
# Extrapolation leaves the slowest terms of an expansion, whose ratio may still be rising.
_SAFETY_EXTRAPOLATED = 1.5
_FIRST_ORDER, _FASTEST_IRREGULAR = 0.5, 0.55
# Until the extrapolated values show a ratio, they are given this share of the levels' own order.
_UNOBSERVED_ORDER = 0.5
_SLOWEST_EXTRAPOLATED, _STALLED = 0.8, 0.95
_TRUSTED_IDLE_STEPS = 5
# A ratio below this share of the latest one was a matter of chance.
_DIP = 0.3


@dataclass(frozen=True)
class MeshError:
    """The error bound, and the multiple of the finest difference that is added to the surrogate.

    `steps` are the norms of the differences between successive levels.
    """

    error: Floats
    extrapolation: Floats
    steps: Floats

    @property
    def is_idle(self) -> bool:
        """Whether the levels stopped moving too recently to be believed."""
        return bool(_idle_bound(self.steps).any())


def estimate_mesh_error(rungs: Sequence[Samples], is_last: bool) -> MeshError:
    """`is_last` says that the model has no finer level to offer."""
    floor = ROUNDING * rungs[0].norm(0)
    none = np.zeros_like(floor)
    boosts = [_boost(rungs, k) for k in range(1, len(rungs))]
    norms = [boost * rungs[k].norm(k) for k, boost in enumerate(boosts, 1)]
    steps = np.maximum(np.reshape(norms, (-1, len(floor))) - floor, 0)
    if len(steps) < 3:
        return MeshError(floor + _early_bound(steps, is_last), none, steps)

    # Aitken's extrapolation from each level, all at the finest rung's points.
    differences, weights = rungs[-1].differences[:, 1:], rungs[-1].weights()
    coarse, fine = differences[:, :-1], differences[:, 1:]
    ratios = quotient(
        *(np.einsum("n,nkq->kq", weights, coarse * other) for other in (fine, coarse))
    )
    clipped = np.clip(ratios, -_SLOWEST_EXTRAPOLATED, _SLOWEST_EXTRAPOLATED)
    tails = clipped / (1 - clipped)
    moves = fine[:, 1:] + np.diff(tails * fine, axis=1)
    changes = boosts[-1] * np.sqrt(np.einsum("n,nkq->kq", weights, moves**2))
    bound = _extrapolated_bound(np.maximum(changes - floor, 0), np.abs(ratios[-1]), steps[-1])
    # After a step that was small by chance, a run of equal ratios may be chance as well.
    dipped = (steps[1:] < _DIP * np.abs(ratios[-1]) * steps[:-1]).any(axis=0)
    bound = np.maximum(bound, dipped * np.abs(tails[-1]) * steps[-1])
    plain = _envelope_bound(steps)
    if not is_last:
        plain = np.maximum(plain, _idle_bound(steps))
    use = _is_regular(ratios) & (bound < plain)
    return MeshError(floor + np.where(use, bound, plain), use * tails[-1], steps)


def _boost(rungs: Sequence[Samples], k: int) -> Floats:
    """Few points may see less of a difference than there is; the coarser one tells how much."""
    seen = quotient(rungs[k].norm(k - 1), rungs[k - 1].norm(k - 1))
    return 1 / np.clip(seen, 1 / 3, 1) if k > 1 else np.ones_like(seen)


def _early_bound(steps: Floats, is_last: bool) -> Floats:
    """From fewer than four levels."""
    if len(steps) == 0 or not (is_last or steps[-1].any()):
        return np.full(steps.shape[1], np.inf)
    if len(steps) == 1:
        return np.asarray(_SAFETY_WITHOUT_RATE * steps[0])
    ratio = np.maximum(_ratio(steps[1], steps[0]), _FIRST_ORDER)
    # Coarse levels can agree by chance, so lean towards asking a finer one if there is one.
    safety = _SAFETY if is_last else _SAFETY * _SAFETY_WITHOUT_RATE
    return np.asarray(safety * np.maximum(steps[1], _FIRST_ORDER * steps[0]) * _tail(ratio))


def _is_regular(ratios: Floats) -> Booleans:
    """Whether the ratios have settled or are closing in on a limit, as an expansion implies."""
    size, moves = np.abs(ratios[-1]), np.diff(ratios[-4:], axis=0)
    drift = quotient(np.abs(moves), np.broadcast_to(size, moves.shape))
    regular = (size > 0) & (size < _SLOWEST_EXTRAPOLATED) & (drift[-1] < 0.25)
    if len(drift) == 1:
        return np.asarray(regular & (drift[-1] < 0.15))
    one_way = moves[-1] * moves[-2] > 0
    if len(drift) == 3:
        one_way &= drift[-2] < drift[-3]
    closing_in = (drift[-1] < 0.9 * drift[-2]) & (drift[-2] < np.where(one_way, 0.6, 0.15))
    return np.asarray(regular & (closing_in | (drift[-2:].max(axis=0) < 0.04)))


def _extrapolated_bound(changes: Floats, ratio: Floats, step: Floats) -> Floats:
    """From the changes between successive extrapolations, each a test of the one before."""
    if len(changes) == 1:
        least = 0.1 * step * _tail(ratio)
        assumed = np.clip(ratio**_UNOBSERVED_ORDER, _FIRST_ORDER, _SLOWEST_EXTRAPOLATED)
        return np.asarray(_SAFETY * np.maximum(changes[0] * _tail(assumed), least))
    size = np.maximum(changes[-1], ratio**2 * changes[-2])
    observed = _ratio(changes[1:], changes[:-1])[-2:]
    # It takes two observed ratios to show that extrapolation has raised the order.
    fastest = ratio if len(observed) == 1 else ratio**2
    tail = _tail(np.maximum(observed.max(axis=0), fastest))
    return np.asarray(_SAFETY_EXTRAPOLATED * size * tail)


def _envelope_bound(steps: Floats) -> Floats:
    """The sum of a geometric series above the last steps, any of which may be small by chance."""
    recent = steps[-5:]
    rate = _ratio(recent[-2:].max(axis=0), recent[:2].max(axis=0)) ** (1 / (len(recent) - 2))
    rate = np.minimum(rate, 1)
    # Steps that shrink fast may be about to change sign, and to go on at a slower rate.
    cautious = np.maximum(rate, _FASTEST_IRREGULAR)
    # A level that barely moves leaves the error where the level before had it.
    idle = steps[-1] < 0.6 * rate * steps[-2]
    carried = np.where(idle, np.minimum(1, 1.6 * cautious), rate) * steps[-2]
    size = np.max([steps[-1], carried, rate**2 * steps[-3] / 2], axis=0)
    return np.asarray(_SAFETY * size * _tail(cautious))


def _idle_bound(steps: Floats) -> Floats:
    """Levels that repeat a value show no convergence: a feature may stay on the same node."""
    recent = steps[-_TRUSTED_IDLE_STEPS:][::-1]
    idle = np.argmax(recent > 0, axis=0)
    last_move = np.take_along_axis(recent, idle[None], axis=0)[0]
    return np.asarray(np.where(idle > 1, last_move * _FIRST_ORDER**idle, 0.0))


def _ratio(later: Floats, earlier: Floats) -> Floats:
    return np.where((earlier == 0) & (later > 0), 1.0, quotient(later, earlier))


def _tail(ratio: Floats | float) -> Floats:
    """The sum of ratio^k over k >= 1."""
    capped = np.minimum(ratio, _STALLED)
    return np.asarray(capped / (1 - capped))
