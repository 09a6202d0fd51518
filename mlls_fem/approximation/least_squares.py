"""Weighted least squares in an orthonormal basis (the paper's section 2)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mlls_fem.arrays import Floats
from mlls_fem.polynomials.inputs import Basis

# Forming the Gramian squares the condition number; beyond this an SVD is worth its cost.
_WELL_CONDITIONED = 1e4


@dataclass(frozen=True)
class Projection:
    """Coefficients (terms, q), and the spectral norm ||G - I|| of the samples behind them."""

    coefficients: Floats
    gramian_deviation: float


def project(
    basis: Basis, points: Floats, values: Floats, log_weights: Floats | None = None
) -> Projection:
    """Minimise sum w |values - v(points)|^2 over the span of the basis, for values (n, q).

    Without `log_weights` the optimal weight of the basis is used. All outputs share one
    factorisation. If the Gramian is singular the solution of least L2 norm is returned.
    """
    if len(points) == 0:
        return Projection(np.zeros((len(basis), values.shape[1])), 1.0)
    design, log_density = basis.normalised(points)
    if log_weights is None:
        log_weights = -log_density
    design *= np.exp((log_weights + log_density) / 2)[:, None] / np.sqrt(len(points))
    targets = values * np.exp(log_weights / 2)[:, None] / np.sqrt(len(points))
    gramian = design.T @ design
    spectrum = linalg.eigvalsh(gramian)
    if spectrum[0] * _WELL_CONDITIONED > spectrum[-1]:
        coefficients = linalg.cho_solve(linalg.cho_factor(gramian), design.T @ targets)
    else:
        coefficients = np.linalg.lstsq(design, targets)[0]
    return Projection(coefficients, float(np.abs(spectrum - 1).max()))
