"""The sampling error of a sum of stages, each of which is an average over some points.

The scatter of the replicates shows what the samples met. What they may have missed, a narrow spike
or a heavy tail, is allowed for by the largest contribution of a single point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.support.arrays import Floats

# Student's t with 11 degrees at 97.5 %, not 95 %: a run ends when its scatter happens to be small.
_STANDARD_ERRORS = 2.6
UNSEEN_POINTS = 3.0
"""What is more likely than this many in n is met by n points, with a probability of 95 %."""
_FEWEST_FOR_A_TAIL = 64
_HEAVIEST_TAIL = 0.85


@dataclass(frozen=True)
class Sampling:
    """The `bound`, and its squared part for each stage."""

    bound: float
    parts: Floats


def sampling_error(sums: Floats, unseen: Sequence[float]) -> Sampling:
    """`sums` (stages, replicates) add up to the replicates' estimates."""
    variances = sums.var(axis=1, ddof=1)
    # Stages share their first points. Whether that adds or cancels, few replicates cannot tell.
    if (total := sums.sum(axis=0).var(ddof=1)) > variances.sum() > 0:
        variances *= total / variances.sum()
    parts = _STANDARD_ERRORS**2 * variances / REPLICATES + np.square(unseen)
    return Sampling(float(np.sqrt(parts.sum())), parts)


def unseen_error(contributions: Floats) -> float:
    """From what each point adds to its replicate's estimate."""
    sizes = np.abs(contributions)
    return UNSEEN_POINTS * float(sizes.max(initial=0.0)) / REPLICATES / (1 - tail_weight(sizes))


def tail_weight(sizes: Floats) -> float:
    """Hill's estimate of 1 / alpha, for a tail x^-alpha. Beyond x, its mean is x / (1 - that)."""
    if len(sizes := sizes[sizes > 0]) < _FEWEST_FOR_A_TAIL:
        return 0.0
    count = int(np.sqrt(len(sizes)))
    threshold, *largest = np.partition(sizes, -count - 1)[-count - 1 :]
    return min(float(np.mean(np.log(largest) - np.log(threshold))), _HEAVIEST_TAIL)
