"""The error that remains beyond the finest level. docs/methods.md states the model.

One formula, `remainder`, sums what is left of a sequence from the sizes of its last steps. It is
applied to the levels' values and to Aitken's extrapolations of them, and the smaller sum wins.
Arrays have the levels along their first axis and the outputs along their last.
"""

from dataclasses import dataclass

import numpy as np

from mlls_fem.support.arrays import Booleans, Floats, quotient

# Those of the grid convergence index (Roache 1994), for an observed and for an assumed order.
_SAFETY, _SAFETY_WITHOUT_RATE = 1.25, 3.0
# The finest levels that are looked at.
_WINDOW = 5
# How much a high order is doubted for resting on few ratios, or on scattered ones.
_SCEPTICISM = 0.5
# Two extrapolations may agree by chance: their distance counts as at least this share of a step.
_LEAST_FIRST_CHANGE = 0.3
# Extrapolations that lie further apart than this share of a step show no regular convergence.
_MOST_CHANGE = 0.3
# A ratio below this share of the latest one was a matter of chance.
_DIP = 0.3
_SLOWEST_EXTRAPOLATED, _STALLED = 0.8, 0.95
# A ratio that falls by less than this has not moved.
_ROUNDED = 1e-4


@dataclass(frozen=True)
class MeshError:
    """The error `bound`, and the multiple of the finest difference that is added to the answer.

    `polish` (2, outputs) has further multiples of the last two differences, from extrapolating the
    extrapolations. The bound holds with or without them.

    `steps` are the norms of the differences between successive levels. An output `is_unshrunk` if
    its last step goes the way of the one before and is no smaller, `is_growing` if that holds
    twice, and `is_hopeless` if more levels will not help.
    """

    bound: Floats
    extrapolation: Floats
    steps: Floats
    is_unshrunk: Booleans
    is_growing: Booleans
    is_hopeless: Booleans
    polish: Floats


def remainder(steps: Floats, granted: Floats | float = 1.0) -> Floats:
    """The sum of the steps to come: a geometric series that lies above all the given ones.

    Their order of convergence is believed up to `granted`, and doubted beyond it.
    """
    is_idle = (steps[1:] == 0).any(axis=0)
    orders = -np.diff(np.log2(steps + np.finfo(float).tiny), axis=0)
    # The first step may have been small by chance.
    order = (orders.sum(axis=0) - np.minimum(orders[0], 0)) / len(orders)
    # A level that repeats the last shows no order at all.
    excess = np.maximum(order - granted, 0) * ~is_idle
    doubt = _SCEPTICISM * (excess / len(orders) + np.ptp(orders, axis=0))
    credited = np.where(steps[-1] == 0, 1, np.minimum(order, granted) + excess / (1 + doubt))
    ratio = np.minimum(2.0 ** -np.maximum(credited, 0), _STALLED)
    carried = steps * ratio ** np.arange(len(steps))[::-1, None]
    return np.asarray(_SAFETY * carried.max(axis=0) * ratio / (1 - ratio))


def estimate_mesh_error(steps: Floats, differences: Floats, weights: Floats) -> MeshError:
    """From the steps, and the differences (points, steps, outputs) at the finest level's points."""
    none, no = np.zeros(steps.shape[1]), np.zeros(steps.shape[1], bool)
    if len(steps) < 2:
        bound = _SAFETY_WITHOUT_RATE * steps[0] if len(steps) else none + np.inf
        return MeshError(bound, none, steps, no, no, no, np.array([none, none]))

    def inner(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.einsum("n,nkq,nkq->kq", weights, first, second))

    recent = differences[:, 1 - _WINDOW :]
    coarse, fine = recent[:, :-1], recent[:, 1:]
    ratios = quotient(inner(coarse, fine), inner(coarse, coarse))
    bound, extrapolation, polish = remainder(steps[1 - _WINDOW :]), none, np.array([none, none])
    if len(ratios) > 1:
        clipped = np.clip(ratios, -_SLOWEST_EXTRAPOLATED, _SLOWEST_EXTRAPOLATED)
        tails = clipped / (1 - clipped)
        moves = fine[:, 1:] + np.diff(tails * fine, axis=1)
        # These few points see a part of the last step only, and as much of the changes.
        changes = np.sqrt(inner(moves, moves) * quotient(steps[-1] ** 2, inner(fine, fine)[-1]))
        changes = np.maximum(changes, np.finfo(float).eps * steps[-1])
        first = _SAFETY * np.maximum(changes[-1], _LEAST_FIRST_CHANGE * steps[-1])
        # Extrapolation does not lower the order, up to the second, which is the usual one.
        granted = -np.log2(np.clip(np.abs(ratios[-1]), 1 / 4, 1 / 2))
        left = remainder(changes, granted) if len(changes) > 1 else first
        # After a step that was small by chance, a run of equal ratios may be chance as well.
        has_dipped = (steps[1:] < _DIP * np.abs(ratios[-1]) * steps[:-1]).any(axis=0)
        left = np.maximum(left, has_dipped * np.abs(tails[-1]) * steps[-1])
        is_regular = (ratios == clipped)[-2:].all(axis=0) & (changes[-1] < _MOST_CHANGE * steps[-1])
        use = is_regular & (left < bound)
        bound, extrapolation = np.where(use, left, bound), use * tails[-1]
        if len(changes) > 1:
            earlier, last = moves[:, -2:-1], moves[:, -1:]
            ratio = quotient(inner(earlier, last), inner(earlier, earlier))[0]
            # What the first extrapolation leaves must be of a higher order than what it took.
            ratio *= use & (ratio > 0) & (ratio < ratios[-1])
            polish = ratio / (1 - ratio) * np.array([-tails[-2], 1 + tails[-1]])
    is_growing = (ratios[-2:] >= _STALLED).all(axis=0) & (steps[-1] > 0) & (len(ratios) > 1)
    is_unshrunk, is_hopeless = ratios[-1] >= _STALLED, _is_hopeless(steps)
    return MeshError(bound, extrapolation, steps, is_unshrunk, is_growing, is_hopeless, polish)


def _is_hopeless(steps: Floats) -> Booleans:
    """Steps that do not shrink, at a steady ratio or over more levels than the window holds."""
    if len(steps) < _WINDOW - 1:
        return np.zeros(steps.shape[1], bool)
    ratios = quotient(steps[-3:], steps[-4:-1])
    earlier, latest = -np.diff(ratios, axis=0)
    # Where the ratio falls ever more slowly, Aitken's formula gives its limit.
    fall = np.where(latest < earlier, quotient(latest**2, earlier - latest), np.inf)
    limit = ratios[-1] - np.where(latest > _ROUNDED, fall, 0)
    is_steady = (ratios[1] >= _STALLED) & (limit >= _STALLED)
    is_erratic = np.zeros_like(is_steady)
    if len(steps) > _WINDOW:
        is_erratic = steps[-2:].max(axis=0) > steps[-_WINDOW - 1 : -2].max(axis=0)
    # Steps also grow until a layer is resolved, but their ratio keeps falling.
    is_resolving = (earlier > _ROUNDED) & (latest > _ROUNDED)
    return np.asarray(is_steady | (is_erratic & ~is_resolving))
