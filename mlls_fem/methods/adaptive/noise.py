"""Telling a solver's noise from detail that more terms would resolve."""

import numpy as np

from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Booleans, Floats

_FEWEST_TWINS, _SAMPLES_PER_TWIN = 12, 25
_TWINS_PER_DISCONTINUITY = 12
# In the standard variables. Detail changes little over this distance; noise changes fully.
_DISTANCE = 2e-3


def twin_count(rung: Rung) -> int:
    """It grows with the rung, so that one unlucky measurement does not stand for good."""
    return min(len(rung), max(_FEWEST_TWINS, len(rung) // _SAMPLES_PER_TWIN))


def twin_points(inputs: ProductInputs, rung: Rung) -> Floats:
    """The rung's first points, each moved slightly towards the middle of the inputs' range."""
    points = rung.samples.points[: twin_count(rung)]
    # Equal distances could all be periods of a fast oscillation.
    distances = _DISTANCE * np.random.default_rng(0).uniform(0.5, 1.5, len(points))
    standard = [marginal.to_standard(y) for marginal, y in zip(inputs, points.T, strict=True)]
    moved = (t - np.copysign(distances, t) for t in standard)
    return np.column_stack([m.from_standard(t) for m, t in zip(inputs, moved, strict=True)])


def are_twins(inputs: ProductInputs, points: Floats) -> Booleans:
    """The points as close to an earlier one as a twin would be, and far closer than to others."""
    from scipy.spatial import KDTree  # slow to import

    standard = np.column_stack([m.to_standard(y) for m, y in zip(inputs, points.T, strict=True)])
    gaps, rows = KDTree(standard).query(standard, 3, p=np.inf, distance_upper_bound=20 * _DISTANCE)
    is_close = (gaps[:, 1] < 2 * _DISTANCE) & (gaps[:, 2] > 10 * gaps[:, 1])
    return np.asarray(is_close & (rows[:, 1] < np.arange(len(points))))


def noise_level(rung: Rung, twins: Floats, differences: Floats) -> Floats:
    """For each output, the part of the fit's residual that a twin point does not share."""
    samples, fit = rung.samples, rung.fit
    steps = (differences - samples.differences[: len(twins)])[:, ::-1]
    jumps = steps[:, 0] - np.einsum("nrq,rq->nq", steps[:, 1 : len(fit.slopes) + 1], fit.slopes)
    pairs = np.concatenate([twins, samples.points[: len(twins)]])
    jumps -= np.subtract(*np.split(samples.expansion(fit.terms, fit.coefficients, pairs), 2))
    squares = np.sort(jumps[np.isfinite(jumps).all(axis=1)] ** 2, axis=0)
    # The largest jumps may be true discontinuities.
    squares = squares[: -max(1, len(squares) // _TWINS_PER_DISCONTINUITY)]
    return np.asarray(np.sqrt(squares.sum(axis=0) / (1.5 * max(1, len(squares)))))
