"""Telling a solver's noise from detail that more terms would resolve."""

import numpy as np

from mlls_fem.arrays import Floats
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.product import ProductInputs

TWINS = 12
# In the standard variables. Detail changes little over this distance; noise changes fully.
_DISTANCE = 2e-3


def twin_points(inputs: ProductInputs, rung: Rung) -> Floats:
    """The rung's first points, each moved slightly towards the middle of the inputs' range."""
    points = rung.samples.points[:TWINS]
    standard = [marginal._to_standard(y) for marginal, y in zip(inputs, points.T, strict=True)]
    moved = (t - np.copysign(_DISTANCE, t) for t in standard)
    return np.column_stack([m._from_standard(t) for m, t in zip(inputs, moved, strict=True)])


def noise_level(rung: Rung, twins: Floats, differences: Floats) -> Floats:
    """For each output, the part of the fit's residual that a twin point does not share."""
    samples, fit = rung.samples, rung.fit
    basis = samples.inputs._basis(IndexSet(len(samples.inputs), fit.terms))
    steps = (differences - samples.differences[: len(twins)])[:, ::-1]
    jumps = steps[:, 0] - np.einsum("nrq,rq->nq", steps[:, 1 : len(fit.slopes) + 1], fit.slopes)
    jumps -= (
        basis.evaluate(twins) - basis.evaluate(samples.points[: len(twins)])
    ) @ fit.coefficients
    # The largest jump may be a true discontinuity.
    squares = np.sort(jumps[np.isfinite(jumps).all(axis=1)] ** 2, axis=0)[:-1]
    return np.asarray(np.sqrt(squares.sum(axis=0) / (1.5 * max(1, len(squares)))))
