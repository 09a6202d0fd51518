"""Upper estimates of a fit's L2 error, for each output."""

import numpy as np
from scipy import special

from mlls_fem.methods.adaptive.regression import Fit
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.support.arrays import Floats

_CONFIDENCE = 0.9
_POOLED_TESTS = 16
# How much smaller a squared leave-one-out error is at points that helped to choose the terms.
_SELECTION_OPTIMISM = 2.0


def tested_bound(samples: Samples, fit: Fit) -> Floats:
    """A confidence bound from points that had no part in the fit or in choosing its terms."""
    first = max(samples.first_fresh, fit.first_tested)
    squares = fit.held_out**2
    fresh = len(samples) - first
    parts = squares[first - fit.first_tested :] * samples.weights_from(first)[:, None]
    if fit.first_tested == 0 and first:
        # Few fresh points miss a local feature. The older ones see it, if too kindly.
        pooled = min(first, max(_POOLED_TESTS - fresh, fresh))
        weights = samples.weights()[:first, None]
        older = _SELECTION_OPTIMISM * squares[:first] * weights / weights.sum()
        parts = np.concatenate([fresh * parts, pooled * older]) / (fresh + pooled)
    totals = parts.sum(axis=1)
    if not totals.any():
        return np.zeros(parts.shape[1])
    # Satterthwaite: a sum that a few points dominate has few degrees of freedom.
    freedom = min(3 / np.sum((totals / totals.sum()) ** 2), max(1, len(samples) - fit.parameters))
    return np.asarray(np.sqrt(parts.sum(axis=0) * freedom / special.chdtri(freedom, _CONFIDENCE)))


def instability_bound(fit: Fit) -> Floats:
    """The error that gaps between the samples allow, where no test point has fallen."""
    # Gaps both amplify what the terms miss, and hide it from the residual.
    amplification = float(fit.variances.sum())
    squares = np.sum(fit.residuals**2, axis=0)
    shares = squares / squares.sum() if squares.any() else squares
    return np.asarray(np.sqrt(shares * fit.unexplained * (1 + amplification + amplification**2)))
