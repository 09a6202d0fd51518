"""What to solve next: whatever lowers the squared error most for its work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# From the finest rung down. Fewer points cannot test a fit or show an error ratio.
_FEWEST_SAMPLES = (4, 7, 12, 20, 32)
_FEWEST_BASE_SAMPLES = 16
# All steps within this factor of the best share a round, which keeps many ranks busy.
_WINDOW = 3.0
# A new rung will need more samples than it starts with.
_OPENING_OVERHEAD = 1.5


def growth_step(count: int) -> int:
    """New samples for a rung that has `count`: enough to test a new choice of terms."""
    # Large rungs take longer strides, since their refits are what the method's time goes into.
    return max(min(count // 2 + 1, 12), math.ceil(count / 4), count // 2 - 200)


@dataclass(frozen=True)
class Standing:
    """A rung's samples, its reducible squared error, its next step, and what fitting one costs."""

    count: int
    gain: float
    step: int
    fit_price: float


@dataclass(frozen=True)
class Prospects:
    """`prices` are the work of one more sample on each rung.

    They have one more entry if a finer rung can be opened, for a `fee`, to remove `mesh_gain`.
    """

    rungs: Sequence[Standing]
    prices: Sequence[float]
    fee: float = 0.0
    mesh_gain: float = 0.0

    @property
    def counts(self) -> list[int]:
        return [rung.count for rung in self.rungs]

    def draws(self, targets: Sequence[int]) -> list[int]:
        """Own draws that bring each rung to its target. A point also serves all coarser rungs."""
        draws = [0] * len(targets)
        for k in reversed(range(len(targets))):
            count = self.rungs[k].count if k < len(self.rungs) else 0
            draws[k] = max(0, targets[k] - count - sum(draws))
        return draws

    def price(self, targets: Sequence[int]) -> float:
        fee = self.fee if len(targets) > len(self.rungs) else 0.0
        return fee + sum(count * self.prices[k] for k, count in enumerate(self.draws(targets)))


def fewest_samples(rungs: int) -> list[int]:
    counts = [_FEWEST_SAMPLES[min(k, len(_FEWEST_SAMPLES) - 1)] for k in reversed(range(rungs))]
    return [max(counts[0], _FEWEST_BASE_SAMPLES), *counts[1:]]


def plan_round(prospects: Prospects, allowance: float, must_open: bool) -> list[int]:
    """The number of new points for each rung, within `allowance`; all zero if none fits."""
    counts, prices = prospects.counts, prospects.prices
    rates = [
        rung.gain / (rung.count * (price + rung.fit_price))
        for rung, price in zip(prospects.rungs, prices, strict=False)
    ]
    targets = list(counts)
    if len(prices) > len(counts):
        opening = fewest_samples(len(prices))
        price = prospects.price(opening)
        if price <= allowance and (must_open or _worth_opening(prospects, rates, price, allowance)):
            targets = opening
    best = max(rates) if len(targets) > len(counts) else 0.0
    for k in np.argsort(rates, kind="stable")[::-1].tolist():
        if rates[k] <= 0 or rates[k] * _WINDOW < best:
            break
        step = _affordable_step(prospects, targets, k, allowance)
        if step:
            targets[k] = max(targets[k], counts[k] + step)
            best = max(best, rates[k])
    return prospects.draws(targets)


def _worth_opening(
    prospects: Prospects, rates: Sequence[float], price: float, allowance: float
) -> bool:
    # With squared errors falling like 1 / samples^2, the marginal gain is twice the rate.
    if prospects.mesh_gain / (_OPENING_OVERHEAD * price) > 2 * max(rates):
        return True
    spent = sum(count * prospects.prices[k] for k, count in enumerate(prospects.counts))
    if allowance > price + spent:
        return False
    # The budget will soon rule the rung out: compare the errors at its end.
    gain = sum(rung.gain for rung in prospects.rungs)
    with_rung = gain * (spent / (spent + allowance - price)) ** 2
    return with_rung < gain * (spent / (spent + allowance)) ** 2 + prospects.mesh_gain / 2


def _affordable_step(prospects: Prospects, targets: list[int], k: int, allowance: float) -> int:
    count, step = prospects.rungs[k].count, prospects.rungs[k].step
    # A much smaller step would leave too few fresh points for the error estimate.
    while step >= max(1, count // 16):
        trial = [*targets[:k], max(targets[k], count + step), *targets[k + 1 :]]
        if prospects.price(trial) <= allowance:
            return step
        step = int(0.9 * step)
    return 0
