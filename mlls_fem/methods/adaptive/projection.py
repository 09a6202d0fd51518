"""Ridge-penalised weighted least squares for several targets, from a warm start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from mlls_fem.approximation.conjugate_gradients import conjugate_gradients
from mlls_fem.methods.adaptive.samples import Samples, basis_chunks
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Floats, quotient

type Design = NDArray[np.floating]

# Beyond this many terms a factorisation costs more than a few CG steps.
DIRECT_TERMS = 400
_CG_STEPS = 100
# CG stops once a step lowers the squared residual by less than this share.
_CG_GAIN = 2e-3
# Or once it has lowered it as far as single precision can vouch for.
_CG_REDUCTION = 1e-9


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
    terms: Sequence[Term],
    ridge: Floats,
    targets: Floats,
    start: Floats,
    test_count: int,
) -> Projection:
    """A small fit has every point's leverage. A large one leaves out `test_count` points."""
    design, misfits = _weighted_design(samples, terms, start)
    misfits += targets * np.sqrt(samples.weights())[:, None]
    if len(terms) <= DIRECT_TERMS:
        return _factorise(design, misfits, ridge, start)
    return _iterate(design, misfits, ridge, start, len(samples) - test_count)


def gramian_deviation(samples: Samples, terms: Sequence[Term]) -> float:
    """||G - I||, from some Lanczos steps."""
    nothing = np.zeros((len(terms), 0))
    design, _ = _weighted_design(samples, terms, nothing)
    _, smallest, largest = conjugate_gradients(
        lambda vectors: _times(design.T, _times(design, vectors)), nothing
    )
    return max(1 - smallest, largest - 1)


def _weighted_design(
    samples: Samples, terms: Sequence[Term], start: Floats
) -> tuple[Design, Floats]:
    """The matrix, and minus its product with `start`.

    A large matrix is kept in single precision. It serves only to correct the start, whose
    residual is taken in double precision, so nothing is lost and CG runs twice as fast.
    """
    root_weights = np.sqrt(samples.weights())[:, None]
    precision = np.float64 if len(terms) <= DIRECT_TERMS else np.float32
    design = np.empty((len(samples), len(terms)), precision, order="F")
    product = np.empty((len(samples), start.shape[1]))
    for rows, values in basis_chunks(samples.inputs, terms, samples.points):
        values *= root_weights[rows]
        design[rows], product[rows] = values, values @ start
    return design, -product


def _factorise(design: Design, misfits: Floats, ridge: Floats, start: Floats) -> Projection:
    # The small shift keeps the factor finite where the samples leave a direction unseen.
    gramian = design.T @ design + np.diag(ridge + 1e-10)
    inverse_factor = linalg.lapack.dtrtri(linalg.cholesky(gramian))[0]
    coefficients = start
    for _ in range(2):
        gradient = design.T @ misfits - ridge[:, None] * coefficients
        change = inverse_factor @ (inverse_factor.T @ gradient)
        coefficients, misfits = coefficients + change, misfits - design @ change
    whitened = linalg.blas.dtrmm(1.0, inverse_factor, design, side=1)
    return Projection(
        coefficients,
        misfits,
        leverages=np.einsum("ij,ij->i", whitened, whitened),
        variances=np.einsum("ij,ij->i", inverse_factor, inverse_factor) / len(design),
    )


def _iterate(
    design: Design, misfits: Floats, ridge: Floats, start: Floats, used: int
) -> Projection:
    """Preconditioned conjugate gradients on the normal equations of the first `used` rows."""
    diagonal = (np.einsum("ij,ij->j", design[:used], design[:used]) + ridge)[:, None]
    coefficients, direction = start.copy(), np.zeros_like(start)
    previous, floor = np.ones(start.shape[1]), _CG_REDUCTION * np.sum(misfits[:used] ** 2, axis=0)
    for _ in range(_CG_STEPS):
        gradient = _times(design[:used].T, misfits[:used]) - ridge[:, None] * coefficients
        norm = np.sum(gradient**2 / diagonal, axis=0)
        direction = gradient / diagonal + quotient(norm, previous) * direction
        image = _times(design, direction)
        step = quotient(norm, np.sum(image[:used] ** 2, axis=0) + ridge @ direction**2)
        coefficients += step * direction
        misfits -= step * image
        previous = norm
        if np.all(step * norm <= _CG_GAIN * np.sum(misfits[:used] ** 2, axis=0) + floor):
            break
    # What a Gramian of independent samples gives on average.
    variances = 1 / (used * diagonal[:, 0] - len(start) * (diagonal[:, 0] - ridge))
    return Projection(coefficients, misfits, np.zeros(used), variances)


def _times(matrix: Design, vectors: Floats) -> Floats:
    # Scaled, so that a tiny or a huge response stays within the range of single precision.
    scale = np.abs(vectors).max(axis=0) + 1e-300
    scaled = (vectors / scale).astype(matrix.dtype)
    # BLAS is quicker on a few single vectors than on a thin matrix.
    thin = scaled.shape[1] <= 2
    product = np.column_stack([matrix @ v for v in scaled.T]) if thin else matrix @ scaled
    return np.asarray(product * scale)
