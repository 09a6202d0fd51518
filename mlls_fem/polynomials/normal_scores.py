"""The increasing map between a continuous input y and a standard normal z, its normal score."""

import numpy as np
import scipy

from mlls_fem.polynomials.distributions import Distribution
from mlls_fem.polynomials.families import ContinuousFamily, Hermite, Jacobi
from mlls_fem.support.arrays import Floats

# The score of a finite end, which is infinite in truth.
_REACH = 8.0


def to_score(distribution: Distribution, y: Floats) -> Floats:
    family, t = _family(distribution), distribution.to_standard(y)
    if not isinstance(family, Jacobi):
        return family.to_chart(t)
    below = scipy.special.betainc(family.left, family.right, np.clip((1 + t) / 2, 0, 1))
    above = scipy.special.betainc(family.right, family.left, np.clip((1 - t) / 2, 0, 1))
    z = np.copysign(scipy.special.ndtri(np.minimum(below, above)), below - above)
    return np.asarray(np.clip(z, -_REACH, _REACH))


def from_score(distribution: Distribution, z: Floats) -> Floats:
    family = _family(distribution)
    if not isinstance(family, Jacobi):
        return distribution.from_standard(family.from_chart(z))
    shapes = np.where(z < 0, family.left, family.right), np.where(z < 0, family.right, family.left)
    from_end = 2 * scipy.special.betaincinv(*shapes, scipy.special.ndtr(-np.abs(z)))
    return distribution.from_standard(np.where(z < 0, from_end - 1, 1 - from_end))


def score_slope(distribution: Distribution, y: Floats) -> Floats:
    """dz/dy."""
    family, slope = _family(distribution), distribution.standard_slope(y)
    if isinstance(family, Hermite):
        return slope
    density = family.density(distribution.to_standard(y)) * slope
    return np.asarray(density / Hermite().density(to_score(distribution, y)))


def _family(distribution: Distribution) -> ContinuousFamily:
    """Every such family but Jacobi's has the normal score as its chart."""
    assert isinstance(distribution.family, ContinuousFamily)
    return distribution.family
