"""Which of a model's levels are worth using."""

from collections.abc import Callable

from mlls_fem.hierarchy.model import Model

MAX_RUNGS = 30
# A correction needs the solves below it as well, so a level pays only if it costs this much more.
_PAYING_GROWTH = 2.5
# Fewer levels than this cannot show whether an extrapolation holds.
_ENOUGH_RUNGS = 5
_MAX_STRIDE = 3
_MAX_SKIPPED_RUNGS = 2
_GROWTH_PROBE_LEVEL = 4


def choose_levels(model: Model) -> range:
    """Evenly spaced levels up to the model's finest, so that error ratios can be compared.

    Levels are skipped where the declared work grows slowly, and at the coarse end, where the
    fixed cost of a solve can make a better level nearly as cheap.
    """
    finest = _MAX_STRIDE * MAX_RUNGS if model.max_level is None else model.max_level
    if model.work(0) is None or finest < _ENOUGH_RUNGS:
        return range(finest + 1)[:MAX_RUNGS]

    def work(level: int) -> float:
        return model.work(level) or 0.0

    stride = _stride(work, finest)
    levels = range(finest % stride, finest + 1, stride)
    for _ in range(_MAX_SKIPPED_RUNGS):
        if len(levels) > _ENOUGH_RUNGS and work(levels[1]) < 2 * work(0):
            levels = levels[1:]
    return levels[:MAX_RUNGS]


def _stride(work: Callable[[int], float], finest: int) -> int:
    # Of the increments, so that a solve's fixed cost does not hide how fast the rest grows.
    coarse, middle, fine = (work(_GROWTH_PROBE_LEVEL - back) for back in (4, 2, 0))
    growth = (max(fine - middle, 0) / (middle - coarse)) ** 0.5 if middle > coarse else 1.0
    stride = 1
    while (
        growth**stride < _PAYING_GROWTH
        and stride < _MAX_STRIDE
        and finest // (stride + 1) + 1 >= _ENOUGH_RUNGS
    ):
        stride += 1
    return stride
