"""What an estimator solves next. Forecasts assume no more than the Monte Carlo rate."""

import math
from collections.abc import Mapping

import numpy as np

from mlls_fem.methods.statistics.estimator import Estimator, Figure, nested
from mlls_fem.support.arrays import Floats, Integers, quotient

MOST_COUNT = 1 << 18
"""Points a replicate. The solves of three million points take about 1 GB to keep track of."""
# Errors often fall faster than forecast, so a round goes only so far.
_MOST_GROWTH = 4
# A step whose gain for its work is below this share of the best one's is not worth taking.
_WINDOW = 0.03
# What a further level is expected to leave of the mesh error, and what is true of its bound.
_LEFT_BY_A_LEVEL, _LIKELY = 0.3, 0.5
# The mesh error is known well enough to act on once the sampling error is within this factor.
_IN_SIGHT = 4.0
# Beside an error that cannot be lowered, sampling goes on until it is this share of that.
_IN_THE_SHADOW = 0.5


def more_points(estimator: Estimator, aims: Mapping[Figure, float], allowance: float) -> Integers:
    """Counts that bring the figures' sampling errors towards the `aims`, for the least work."""
    counts, prices = estimator.counts, estimator.prices()
    excess = np.array([min(f.sampling / aim, 1e6) for f, aim in aims.items()])
    shares = np.array([quotient(f.parts, np.full(len(counts), f.parts.sum())) for f in aims])
    squares, spent = shares * excess[:, None] ** 2, counts @ prices
    planned = counts
    while (is_open := (squares @ (counts / planned)) > 1).any():
        loss = squares[is_open].sum(axis=0) * counts
        left = allowance - float((planned - counts) @ prices)
        steps = [step for k in range(len(counts)) if len(step := _step(planned, k, prices, left))]
        rates = [loss @ (1 / planned - 1 / step) / ((step - planned) @ prices) for step in steps]
        ideal = (loss / (2 * planned**2 * np.maximum(prices, 1e-300))).max()
        best = max(rates, default=0.0)
        if best <= _WINDOW * ideal:
            break
        step = steps[int(np.argmax(rates))]
        is_far = (step > _MOST_GROWTH * counts).any() or (step - counts) @ prices > 1.5 * spent
        if is_far and planned is not counts:
            break
        planned = step
    return planned


def _step(counts: Integers, stage: int, prices: Floats, allowance: float) -> Integers:
    """Counts go 2, 3, 4, 6, 8, ..., since the points are best at powers of two. Empty if none."""
    stride = max(1 << int(counts[stage]).bit_length() >> 2, 1)
    while 16 * stride >= counts[stage] and stride:
        step = counts.copy()
        step[stage] = (counts[stage] // stride + 1) * stride
        step = nested(step)
        if step[0] <= MOST_COUNT and (step - counts) @ prices <= allowance:
            return step
        stride //= 2
    return counts[:0]


def sampling_aim(figure: Figure, can_refine: bool) -> float:
    """What the tolerance leaves, or else an error that is small beside the others."""
    others = figure.mesh + figure.floor
    if (left := figure.aim - others) > figure.aim / 10:
        return 0.95 * left
    shadow = _IN_THE_SHADOW * others if math.isfinite(others) else figure.aim
    if can_refine and figure.mesh > figure.floor:
        # A level that is not yet worth its price will be, once the sampling error has fallen.
        shadow = min(shadow, figure.sampling / 2)
    return max(shadow, 1e-300)


def is_worth_a_level(figure: Figure, spent: float, price: float, allowance: float) -> bool:
    """`spent` is the work behind the figure's sampling error, and `price` that of a new rung."""
    sampling, mesh, room = figure.sampling, figure.mesh, figure.aim - figure.floor
    if math.isinf(mesh):
        return True
    if sampling > _IN_SIGHT * max(mesh, room) or price > allowance:
        return False

    def work_to_finish(mesh: float) -> float:
        return spent * max((sampling / (room - mesh)) ** 2 - 1, 0) if mesh < room else math.inf

    def final_error(mesh: float, work: float) -> float:
        return math.hypot(sampling * math.sqrt(spent / (spent + work)), 2 * _LIKELY * mesh)

    without, with_it = work_to_finish(mesh), price + work_to_finish(_LEFT_BY_A_LEVEL * mesh)
    if min(without, with_it) <= allowance:
        # The forecast is high, so a mesh error of half the tolerance never costs as much as that.
        return mesh > room / 2 and with_it <= without
    return final_error(_LEFT_BY_A_LEVEL * mesh, allowance - price) < final_error(mesh, allowance)
