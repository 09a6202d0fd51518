"""What a run will probably ask next: small rungs' next steps, and the levels still to come."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from mlls_fem.methods.adaptive.allocation import fewest_samples, growth_step
from mlls_fem.methods.adaptive.campaign import Campaign
from mlls_fem.methods.adaptive.drawing import FEW_SAMPLES
from mlls_fem.methods.adaptive.outlook import Outlook
from mlls_fem.methods.protocol import Batch
from mlls_fem.support.arrays import Floats, quotient

_MOST_RUNGS_AHEAD = 3
# The range of the factor by which a level is taken to shrink the mesh error.
_RATIOS = 0.05, 0.6
# A level that is not needed costs much. So extrapolation, which takes so many steps to prove
# itself, is hoped to divide the mesh error by this.
_ENOUGH_STEPS, _HOPED_GAIN = 4, 8.0


def rungs_to_come(outlook: Outlook, steps: Floats) -> int:
    """How many more rungs will be opened. `steps` (rungs - 1, parts) lie between the levels."""
    if len(steps) < 2:
        return 0
    ratios = np.clip(quotient(steps[-1], steps[-2]), *_RATIOS)
    # A ratio is trusted no further ahead than it has been seen.
    ahead = np.arange(min(len(steps), _MOST_RUNGS_AHEAD))[:, None]
    later = outlook.mesh * ratios**ahead
    if len(steps) < _ENOUGH_STEPS:
        plain = np.minimum(later, steps[-1] * ratios ** (ahead + 1) / (1 - ratios))
        later = np.where(len(steps) + ahead < _ENOUGH_STEPS, plain, plain / _HOPED_GAIN)
    return int(((later > outlook.tolerances) & ~outlook.is_settled).any(axis=1).sum())


def guess(campaign: Campaign, planned: Sequence[int], more: int) -> Iterator[Batch]:
    """The solves after the `planned` draws, if the run is to open so many `more` rungs."""
    for k, points in _draws(campaign, planned, more):
        for level in reversed(campaign.levels[: k + 1]):
            yield Batch(level, campaign.tails.clipped(points))


def _draws(campaign: Campaign, planned: Sequence[int], more: int) -> Iterator[tuple[int, Floats]]:
    known = [len(rung) for rung in campaign.rungs] + [0] * more
    sizes = [size + sum(planned[k:]) for k, size in enumerate(known[: len(campaign.levels)])]
    foreseen: Counter[int] = Counter()

    def first_points(k: int, count: int) -> tuple[int, Floats]:
        sizes[: k + 1] = [size + count for size in sizes[: k + 1]]
        foreseen[k] += 1
        return k, campaign.drawing.first_points(k, count, later=foreseen[k] - 1)

    yield from (first_points(k, fewest_samples(k + 1)[-1]) for k, n in enumerate(sizes) if not n)
    yield from (first_points(k, growth_step(n)) for k, n in enumerate(sizes) if n < FEW_SAMPLES)
    yield from sorted(campaign.drawing.early_points().items(), reverse=True)
