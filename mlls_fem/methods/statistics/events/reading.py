"""From the tally of an event to the figure that was asked for."""

import numpy as np
import scipy

from mlls_fem.methods.statistics.estimator import ROUNDING, Figure, Wish
from mlls_fem.methods.statistics.events.tally import Stage, Tally
from mlls_fem.methods.statistics.kinds import RAREST
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES
from mlls_fem.methods.statistics.sampling.stream import Stream

# Failed solves that stand for less than this share of the probability only enter its bound.
_EXCUSED = 0.01


def probability_figure(wish: Wish, tally: Tally, shift: float, unknown: float) -> Figure:
    """The output may be off by `shift`, and the `unknown` probability may be on either side."""
    value = float(np.clip(tally.probability, 0, 1))
    value = 1 - value if tally.tail.is_complement else value
    mesh = tally.mesh_probability(shift) + tally.jumps
    return _figure(wish, tally, value, (tally.sampling.bound, mesh, unknown), 0.0)


def quantile_figure(wish: Wish, tally: Tally, shift: float, unknown: float, size: float) -> Figure:
    """`size` is that of the output."""
    # One heavy point can hold the quantile in place. It is no hit, so the bound does not have it.
    bound = max(tally.sampling.bound, tally.survival.heaviest_near(tally.limit))
    sampling, jumps, floor = map(tally.limit_error, (bound, tally.jumps, unknown))
    errors = sampling, shift + jumps, floor + ROUNDING * abs(tally.limit)
    return _figure(wish, tally, tally.tail.sign * tally.limit, errors, wish.negligible(size))


def _figure(
    wish: Wish, tally: Tally, value: float, errors: tuple[float, float, float], negligible: float
) -> Figure:
    sampling, mesh, floor = errors
    return Figure(
        wish=wish,
        value=value,
        sampling=sampling,
        parts=tally.sampling.parts,
        mesh=mesh,
        is_mesh_known=True,
        floor=floor,
        negligible=negligible,
        convergence=tally.mesh,
    )


def unsolved_probability(stream: Stream) -> float:
    """Of one tail beyond the stream's reach."""
    return float(scipy.special.ndtr(-stream.mixture.reach))


def failed_probability(stream: Stream, output: int, stages: list[Stage], tally: Tally) -> float:
    """That of guided points whose solves failed. If it matters, they count as any failure does."""
    if stream.mixture.is_nominal:
        return 0.0
    masses = [
        stage.masses * np.isnan(stream.values(stage.rows, k + 1, output)[:, k])
        for k, stage in enumerate(stages)
    ]
    failed = float(sum(map(np.sum, masses))) / REPLICATES
    if failed <= _EXCUSED * max(tally.probability, RAREST):
        return failed
    for k, (stage, own) in enumerate(zip(stages, masses, strict=True)):
        if own.any():
            stream.insist(k, stage.rows[np.argsort(-own)[: np.count_nonzero(own)]])
    return 0.0
