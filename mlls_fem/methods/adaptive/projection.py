"""Ridge-penalised weighted least squares for several targets, from a warm start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.approximation.conjugate_gradients import conjugate_gradients
from mlls_fem.methods.adaptive.design import Design
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Floats, quotient

# Beyond this many terms a factorisation costs more than a few CG steps.
DIRECT_TERMS = 400
_CG_STEPS = 100
# CG stops once a step lowers the squared residual by less than this share: sooner in a fit that is
# not tested, and so only serves to choose terms.
_CG_GAIN, _TRIAL_CG_GAIN = 2e-3, 1e-2
# Or once it has lowered it as far as single precision can vouch for.
_CG_REDUCTION = 1e-9
# The largest eigenvalue, which decides a large fit's deviation, shows this soon.
_LANCZOS_STEPS = 8


@dataclass(frozen=True)
class Projection:
    """`misfits` are weighted residuals. The last points are left out if `leverages` is shorter.

    `variances` are those of the coefficients, per unit of unexplained mean square.
    """

    coefficients: Floats
    misfits: Floats
    leverages: Floats
    variances: Floats


def project(
    samples: Samples,
    terms: Terms,
    ridge: Floats,
    targets: Floats,
    start: Floats,
    test_count: int,
) -> Projection:
    """A small fit has every point's leverage. A large one leaves out `test_count` points."""
    design, weights = samples.design(terms), samples.weights()
    if len(terms) > DIRECT_TERMS:
        return _iterate(design, weights, targets, ridge, start, len(samples) - test_count)
    roots = np.sqrt(weights)
    matrix = design.matrix(roots)
    return _factorise(matrix, targets * roots[:, None] - matrix @ start, ridge, start)


def gramian_deviation(samples: Samples, terms: Sequence[Term]) -> float:
    """||G - I||, from some Lanczos steps."""
    design, weights = samples.design(Terms.of(terms)), samples.weights()
    _, smallest, largest = conjugate_gradients(
        lambda vectors: design.normal(vectors, weights)[1],
        np.zeros((len(terms), 0)),
        _LANCZOS_STEPS,
    )
    return max(1 - smallest, largest - 1)


def _factorise(design: Floats, misfits: Floats, ridge: Floats, start: Floats) -> Projection:
    # The small shift keeps the factor finite where the samples leave a direction unseen.
    gramian = design.T @ design + np.diag(ridge + 1e-10)
    inverse_factor = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(gramian))[0]
    coefficients = start
    for _ in range(2):
        gradient = design.T @ misfits - ridge[:, None] * coefficients
        change = inverse_factor @ (inverse_factor.T @ gradient)
        coefficients, misfits = coefficients + change, misfits - design @ change
    whitened = scipy.linalg.blas.dtrmm(1.0, inverse_factor, design, side=1)
    return Projection(
        coefficients,
        misfits,
        leverages=np.einsum("ij,ij->i", whitened, whitened),
        variances=np.einsum("ij,ij->i", inverse_factor, inverse_factor) / len(design),
    )


def _iterate(
    design: Design, weights: Floats, targets: Floats, ridge: Floats, start: Floats, used: int
) -> Projection:
    """Preconditioned conjugate gradients on the normal equations of the first `used` points.

    The start's residual is exact. The steps only correct it, so single precision serves for them.
    """
    fitted = np.where(np.arange(len(weights)) < used, weights, 0.0)
    diagonal = (design.squared_norms(fitted) + ridge)[:, None]
    residuals, gradient = design.misfit(start, targets, fitted)
    gradient -= ridge[:, None] * start
    coefficients, direction = start.copy(), np.zeros_like(start)
    previous, floor = np.ones(start.shape[1]), _CG_REDUCTION * (fitted @ residuals**2)
    gain = _CG_GAIN if used < len(weights) else _TRIAL_CG_GAIN
    for _ in range(_CG_STEPS):
        norm = np.sum(gradient**2 / diagonal, axis=0)
        direction = gradient / diagonal + quotient(norm, previous) * direction
        image, product = design.normal(direction, fitted)
        step = quotient(norm, fitted @ image**2 + ridge @ direction**2)
        coefficients += step * direction
        residuals -= step * image
        gradient -= step * (product + ridge[:, None] * direction)
        previous = norm
        if np.all(step * norm <= gain * (fitted @ residuals**2) + floor):
            break
    # What a Gramian of independent samples gives on average.
    variances = 1 / (used * diagonal[:, 0] - len(start) * (diagonal[:, 0] - ridge))
    misfits = residuals * np.sqrt(weights)[:, None]
    return Projection(coefficients, misfits, np.zeros(used), variances)
