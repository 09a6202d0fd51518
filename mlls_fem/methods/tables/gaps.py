"""What cross-validation cannot see: the mesh error, and places where a table has no points."""

import math

import numpy as np

from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.methods.mesh_error import estimate_mesh_error
from mlls_fem.methods.tables.cross_validation import FEWEST_POINTS
from mlls_fem.methods.tables.rows import Rows, equally_weighted
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

_DRAWS, _PROBES = 4000, 400
# Random points leave a gap of probability (log(points x inputs) + this) / points once in 400 times.
_RARE_GAP, _LEAST_GAP = 6.0, 0.03
_FARTHER = 1.6
_ROUNDED_BOUND = 1e-3


def mesh_error(inputs: ProductInputs, rows: Rows) -> Floats | str:
    """The finest level's error for each output, or else why it is unknown."""
    if len(rows.levels) == 1:
        return "the table has one level"
    shared = np.logical_and.accumulate(rows.solved[:, ::-1], axis=1)
    count = int(np.sum(shared.sum(axis=0) >= FEWEST_POINTS))
    if count < 3:
        return f"it takes {FEWEST_POINTS} points that are on each of the three finest levels"
    points, values = (part[shared[:, count - 1]] for part in (rows.points, rows.values[:, -count:]))
    samples = equally_weighted(inputs, points, values)
    steps = np.array([samples.norm(k) for k in range(1, count)])
    steps = np.maximum(steps - ROUNDING * samples.norm(0), 0)
    mesh = estimate_mesh_error(steps, samples.differences[:, 1:], samples.weights())
    before, last = np.linalg.norm(mesh.steps[-2:], axis=1)
    if not last:
        return "the two finest levels have the same values"
    if last >= before or not np.isfinite(mesh.bound).all():
        return "the levels do not converge, or the highest is not the finest"
    # The surrogate is not extrapolated, so that step counts as error too.
    return np.asarray(mesh.bound + np.abs(mesh.extrapolation) * mesh.steps[-1])


def coverage_doubt(inputs: Inputs, points: Floats) -> str | None:
    """Why the points cannot stand for draws from the inputs, if they cannot."""
    # Not a plain seed, which the table's own points may have come from.
    rng = np.random.default_rng([0, 1])
    draws, points = inputs.sample(_DRAWS, rng), rng.permutation(np.unique(points, axis=0))
    cause = _outside(inputs, points) or _gap(inputs, points, draws) or _clusters(points, draws)
    return cause and (
        f"The table does not fit the inputs' distribution: {cause}. The error estimate holds at "
        "the table's points; elsewhere, and so in the moments, the error may be larger."
    )


def _outside(inputs: Inputs, points: Floats) -> str | None:
    low, high = inputs.box.T
    slack = _ROUNDED_BOUND * np.ptp(points, axis=0) + 1e-7 * np.abs(points).max(axis=0)
    outside = np.argwhere((points < low - slack) | (points > high + slack))
    if not outside.size:
        return None
    row, j = outside[0]
    return f"{inputs.names[j]!r} is {points[row, j]:g}, outside [{low[j]:g}, {high[j]:g}]"


def _gap(inputs: Inputs, points: Floats, draws: Floats) -> str | None:
    limit = max(_LEAST_GAP, (math.log(points.size) + _RARE_GAP) / len(points))
    for name, column, drawn in zip(inputs.names, points.T, draws.T, strict=True):
        taken = np.unique(column)
        shares = np.bincount(np.searchsorted(taken, drawn[~np.isin(drawn, taken)]), minlength=1)
        if (share := shares.max() / len(draws)) > limit:
            low, high = np.r_[-np.inf, taken, np.inf][shares.argmax() :][:2]
            return f"it has no {name!r} between {low:g} and {high:g}, where {share:.0%} belong"
    return None


def _clusters(points: Floats, draws: Floats) -> str | None:
    """A point that is left out is a fair test only if it is as lonely as a new draw."""
    from scipy.spatial import KDTree  # slow to import

    scales = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
    tree = KDTree(points / scales)
    own = np.quantile(tree.query(points[:_PROBES] / scales, 2)[0][:, 1], 0.8)
    new = np.quantile(tree.query(draws[:_PROBES] / scales)[0], 0.8)
    # The quantile of few points' distances is itself uncertain.
    if new > own * (_FARTHER + 20 / len(points)):
        return "its points lie in clusters or along lines, and leave much of the range bare"
    return None
