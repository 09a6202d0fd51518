"""Weighted least squares for one correction: a polynomial plus multiples of coarser corrections."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mlls_fem.arrays import Floats
from mlls_fem.methods.adaptive.samples import Samples, basis_chunks
from mlls_fem.polynomials.index_sets import Term

MAX_REGRESSORS = 3
ROUNDING = 2e-14
# Beyond this many terms a factorisation costs more than the few CG steps from a warm start.
DIRECT_TERMS = 500
_CG_STEPS = 200
# CG stops once a step lowers the squared residual by less than this share.
_CG_GAIN = 5e-4
# A regressor passes its own surrogate's error on, but that error is cheaper to lower.
_PASSED_ON_SHARE = 0.1


@dataclass(frozen=True)
class Fit:
    """Delta_k ~ polynomial + sum_j slopes[j] Delta_(k-1-j), for each output.

    `residuals` are the fit's own. `held_out` are, for the points from `first_tested` on, those of
    the fit without the point. `variances` are the coefficients' per unit of squared residual.
    `projections` are the polynomial parts of the target and the regressors: the next warm start.
    `unexplained` is the mean square of what the terms and the regressors cannot represent.
    """

    terms: tuple[Term, ...]
    ridge: Floats
    coefficients: Floats
    slopes: Floats
    residuals: Floats
    held_out: Floats
    first_tested: int
    variances: Floats
    projections: Floats
    parameters: int
    unexplained: float

    @property
    def sizes(self) -> Floats:
        return np.asarray(np.linalg.norm(self.coefficients, axis=1))


@dataclass(frozen=True)
class _Projection:
    coefficients: Floats
    leverages: Floats
    variances: Floats


def regress(
    samples: Samples,
    terms: Sequence[Term],
    ridge: Floats,
    regressor_errors: Floats,
    previous: Fit | None,
    test_count: int = 0,
) -> Fit:
    """Fit the finest difference in `samples`.

    `regressor_errors` (regressors, sources, outputs) splits the error of each regressor's
    surrogate into independent parts. A small fit is tested on every point, by leaving it out.
    A large one leaves out the last `test_count` points.
    """
    count, regressors = len(samples), len(regressor_errors)
    direct = len(terms) <= DIRECT_TERMS
    used = count if direct else count - test_count
    root_weights = np.sqrt(samples.weights())[:, None]
    design = weighted_design(samples, terms)
    columns = samples.differences[:, ::-1][:, : regressors + 1]
    targets = columns.reshape(count, -1) * root_weights
    start = _warm_start(terms, previous, targets.shape[1])
    solve = _factorise if direct else _iterate
    projection = solve(design[:used], targets[:used], ridge, start)
    shape = (-1, *columns.shape[1:])
    projections = projection.coefficients.reshape(shape)
    misfits = (targets - design @ projection.coefficients).reshape(shape)
    penalties = -np.sqrt(ridge)[:, None, None] * projections
    floor = ROUNDING * np.linalg.norm(samples.differences[:, 0] * root_weights, axis=0)
    combination, leverages = _best_combination(
        np.concatenate([misfits[:used], penalties]),
        projection.leverages,
        spare=used - len(terms) - 2,
        floor=floor,
        regressor_errors=regressor_errors,
    )
    misfit = np.einsum("nrq,rq->nq", misfits, combination)
    residuals, parameters = misfit / root_weights, len(terms) + combination[1:].any(axis=1).sum()
    return Fit(
        terms=tuple(terms),
        ridge=ridge,
        coefficients=np.einsum("mrq,rq->mq", projections, combination),
        slopes=-combination[1:],
        residuals=residuals,
        held_out=residuals / _remainder(leverages) if direct else residuals[used:],
        first_tested=0 if direct else used,
        variances=projection.variances,
        projections=projections,
        parameters=int(parameters),
        unexplained=float(np.sum(misfit**2) * count / max(1, count - parameters) + floor @ floor),
    )


def weighted_design(samples: Samples, terms: Sequence[Term]) -> Floats:
    root_weights = np.sqrt(samples.weights())[:, None]
    design = np.empty((len(samples), len(terms)), order="F")
    for rows, values in basis_chunks(samples.inputs, terms, samples.points):
        np.multiply(values, root_weights[rows], out=design[rows])
    return design


def _warm_start(terms: Sequence[Term], previous: Fit | None, width: int) -> Floats:
    start = np.zeros((len(terms), width))
    if previous is not None:
        known = dict(zip(previous.terms, previous.projections.reshape(-1, width), strict=True))
        for row, term in enumerate(terms):
            start[row] = known.get(term, 0.0)
    return start


def _factorise(design: Floats, targets: Floats, ridge: Floats, start: Floats) -> _Projection:
    # The small shift keeps the factor finite where the samples leave a direction unseen.
    gramian = design.T @ design + np.diag(ridge + 1e-10)
    inverse_factor = linalg.lapack.dtrtri(linalg.cholesky(gramian))[0]
    coefficients = start
    for _ in range(2):
        gradient = design.T @ (targets - design @ coefficients) - ridge[:, None] * coefficients
        coefficients = coefficients + inverse_factor @ (inverse_factor.T @ gradient)
    whitened = linalg.blas.dtrmm(1.0, inverse_factor, design, side=1)
    return _Projection(
        coefficients,
        leverages=np.einsum("ij,ij->i", whitened, whitened),
        variances=np.einsum("ij,ij->i", inverse_factor, inverse_factor) / len(design),
    )


def _iterate(design: Floats, targets: Floats, ridge: Floats, start: Floats) -> _Projection:
    """Preconditioned conjugate gradients on the normal equations, for all columns at once."""
    count, size = design.shape
    diagonal = (np.einsum("ij,ij->j", design, design) + ridge)[:, None]
    coefficients = start.copy()
    misfits = targets - design @ coefficients
    direction, previous_norm = np.zeros_like(start), np.ones(start.shape[1])
    negligible = ROUNDING**2 * np.sum(targets**2, axis=0) / 100
    for _ in range(_CG_STEPS):
        gradient = design.T @ misfits - ridge[:, None] * coefficients
        norm = np.sum(gradient**2 / diagonal, axis=0)
        direction = gradient / diagonal + quotient(norm, previous_norm) * direction
        image = design @ direction
        step = quotient(norm, np.sum(image**2, axis=0) + ridge @ direction**2)
        coefficients += step * direction
        misfits -= step * image
        previous_norm = norm
        if np.all(step * norm <= _CG_GAIN * np.sum(misfits**2, axis=0) + negligible):
            break
    # What a Gramian of independent samples gives on average.
    variances = 1 / (count * (diagonal[:, 0] - size / count * (diagonal[:, 0] - ridge)))
    return _Projection(coefficients, np.zeros(count), variances)


def _best_combination(
    misfits: Floats, leverages: Floats, spare: int, floor: Floats, regressor_errors: Floats
) -> tuple[Floats, Floats]:
    """Take as many regressors, nearest level first, as lower an output's leave-one-out error.

    `misfits` (rows, target and regressors, outputs) is what the polynomial leaves, so the slopes
    follow from it by Gram-Schmidt. Returns each column's factor and the points' leverages.
    """
    count, (_, width, outputs) = len(leverages), misfits.shape
    vectors = misfits.transpose(1, 0, 2).copy()
    factors = np.repeat(np.eye(width)[:, :, None], outputs, axis=2)
    leverages = np.repeat(leverages[:, None], outputs, axis=1)
    best, best_leverages = factors[0].copy(), leverages
    lowest = np.sum((vectors[0, :count] / _remainder(leverages)) ** 2, axis=0)
    for k in range(1, min(width, spare + 1)):
        norm = np.linalg.norm(vectors[k], axis=0)
        scale = quotient(norm > floor, norm)
        unit, unit_factors = vectors[k] * scale, factors[k] * scale
        overlaps = np.einsum("rnq,nq->rq", vectors, unit)[:, None]
        vectors -= overlaps * unit
        factors -= overlaps * unit_factors
        leverages = leverages + unit[:count] ** 2
        passed_on = np.einsum("rq,rsq->sq", factors[0, 1:], regressor_errors)
        score = np.sum((vectors[0, :count] / _remainder(leverages)) ** 2, axis=0)
        score = score * (1 + 2 / count) ** k + _PASSED_ON_SHARE * np.sum(passed_on**2, axis=0)
        better = score < lowest
        best[:, better] = factors[0][:, better]
        best_leverages = np.where(better, leverages, best_leverages)
        lowest = np.minimum(lowest, score)
    return best, best_leverages


def _remainder(leverages: Floats) -> Floats:
    return np.maximum(1 - leverages, 1e-6)


def quotient(top: np.typing.ArrayLike, bottom: Floats) -> Floats:
    """top / bottom, and zero where bottom is."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.shape(bottom)), where=bottom != 0))
