"""Whether a rung has too few samples for a run to end on its estimates."""

from collections.abc import Sequence

import numpy as np

from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.support.arrays import Floats

# Fewer samples could miss a feature in a small part of the inputs' range altogether.
_ENOUGH, _ENOUGH_FOR_NARROW_FEATURES = 48, 150
_LEAST_SHARE_SEEN = 0.5
# An error that takes this share of the tolerance must be judged from so many spare samples.
_TELLING_SHARE, _TRUSTED_FREEDOM = 0.3, 5
# The error of a smooth difference falls faster than this power of the samples.
_SMOOTH_RATE = 2.0
# A mean square from n points has the relative variance (kurtosis - 1) / n. The points needed grow
# faster than that, since a difference that is concentrated on one level is more so on the next.
_POINTS_PER_SQUARED_EXCESS = 1.5


def doubted_rungs(rungs: Sequence[Rung], shares: Floats, is_met: bool) -> list[int]:
    """`shares` are those of the tolerance that the rungs' errors take."""
    flat = not np.ptp(rungs[0].samples.differences, axis=0).any()
    if len(rungs[0]) < (_ENOUGH_FOR_NARROW_FEATURES if flat else _ENOUGH):
        return [0]
    # The finest first, since its new points serve the others too.
    for k in reversed(range(1, len(rungs))) if is_met else ():
        rung, coarser, count = rungs[k], rungs[k - 1], len(rungs[k])
        # The coarsest difference shows the finer ones where in the inputs the mesh error lies.
        if count < _ENOUGH and (k == 1 or _may_miss_the_mesh_error(rungs, k)):
            return [k]
        # A kink that moves with the level leaves an ever narrower strip in each difference.
        is_rough = k > 1 and shares[k - 1] > _TELLING_SHARE and coarser.rate(9) < _SMOOTH_RATE
        if is_rough and count < min(len(coarser.fit.terms), _ENOUGH_FOR_NARROW_FEATURES):
            return [k]
        if shares[k] > _TELLING_SHARE and count - rung.fit.parameters < _TRUSTED_FREEDOM:
            return [k]
    return []


def _may_miss_the_mesh_error(rungs: Sequence[Rung], k: int) -> bool:
    """Judged by the coarser differences, whose own rungs have more points."""
    floor = ROUNDING * np.linalg.norm(rungs[0].samples.norm(0))
    for j in range(1, k):
        coarser = rungs[j].samples
        seen, norm = (np.linalg.norm(samples.norm(j)) for samples in (rungs[k].samples, coarser))
        if norm > floor:
            squares = np.sum((coarser.differences[:, j] / norm) ** 2, axis=1)
            needed = _POINTS_PER_SQUARED_EXCESS * (coarser.weights() @ squares**2 - 1) ** 2
            if seen < _LEAST_SHARE_SEEN * norm or len(rungs[k]) < needed:
                return True
    return False
