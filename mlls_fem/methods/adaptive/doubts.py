"""Which rungs have too few samples for a run to end on their error estimates."""

from collections.abc import Sequence

import numpy as np

from mlls_fem.methods.adaptive.outlook import Outlook
from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.support.arrays import Floats

# Fewer samples could miss a feature in a small part of the inputs' range altogether.
_ENOUGH, _ENOUGH_FOR_NARROW_FEATURES = 48, 150
# The coarsest difference shows where in the inputs the mesh error lies.
_ENOUGH_FOR_THE_MESH = 24
# An error that takes this share of a tolerance could break it by being misjudged.
_TELLING_SHARE = 0.3
# A fit's error is not trusted if it was judged from fewer spare samples.
_TRUSTED_FREEDOM = 5
_LEAST_SHARE_SEEN = 0.5
_KURT = 1.5
_DETAIL = 1


def doubted_rungs(rungs: Sequence[Rung], outlook: Outlook) -> list[int]:
    flat = not np.ptp(rungs[0].samples.differences, axis=0).any()
    if len(rungs[0]) < (_ENOUGH_FOR_NARROW_FEATURES if flat else _ENOUGH):
        return [0]
    if not outlook.is_met.all():
        return []
    if len(rungs) > 1 and len(rungs[1]) < _ENOUGH_FOR_THE_MESH:
        return [1]

    def is_telling(errors: Floats) -> bool:
        return bool((errors > _TELLING_SHARE * outlook.tolerances)[~outlook.is_zero].any())

    # The finest first, since its new points serve the others too.
    for k in reversed(range(2, len(rungs))):
        # Detail that the coarser difference needed many terms for may lie between these points.
        detail = len(rungs[k - 1].fit.terms) * is_telling(outlook.errors[k - 1]) * _DETAIL
        if len(rungs[k]) < min(detail, _ENOUGH_FOR_NARROW_FEATURES):
            return [k]
        if len(rungs[k]) < _ENOUGH and _may_miss_the_mesh_error(rungs, k):
            return [k]
    return [
        k
        for k, rung in enumerate(rungs)
        if len(rung) - rung.fit.parameters < _TRUSTED_FREEDOM and is_telling(outlook.errors[k])
    ]


def _may_miss_the_mesh_error(rungs: Sequence[Rung], k: int) -> bool:
    """Judged by the coarser differences, whose own rungs have more points."""
    floor = ROUNDING * np.linalg.norm(rungs[0].samples.norm(0))
    for j in range(1, k):
        coarser = rungs[j].samples
        seen, norm = (np.linalg.norm(samples.norm(j)) for samples in (rungs[k].samples, coarser))
        if norm > floor:
            squares = np.sum((coarser.differences[:, j] / norm) ** 2, axis=1)
            needed = _KURT * (coarser.weights() @ squares**2 - 1) ** 2
            if seen < _LEAST_SHARE_SEEN * norm or len(rungs[k]) < needed:
                return True
    return False
