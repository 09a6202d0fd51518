"""Weighted least squares for one correction: a polynomial plus multiples of coarser corrections."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.adaptive.columns import Columns
from mlls_fem.methods.adaptive.projection import project
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Floats, quotient

MAX_REGRESSORS = 3
ROUNDING = 2e-14
# A regressor passes its own surrogate's error on, but that error is cheaper to lower.
_PASSED_ON_SHARE = 0.1


@dataclass(frozen=True)
class Fit:
    """Delta_k ~ polynomial + sum_j slopes[j] Delta_(k-1-j), for each output.

    `residuals` are the fit's own. `held_out` are, for the points from `first_tested` on, those of
    the fit without the point. `variances` are the coefficients', per unit of `unexplained`.
    `projections` are the polynomial parts of the target and the regressors: the next warm start.
    `unexplained` is the mean square of what the terms and the regressors cannot represent.
    """

    terms: Terms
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
    count, regressors, terms = len(samples), len(regressor_errors), Terms.of(terms)
    root_weights = np.sqrt(samples.weights())[:, None]
    columns = samples.differences[:, ::-1][:, : regressors + 1]
    # An iterative projection is accurate only beside each column's own misfit. The combination's
    # is far smaller, so project the last known combination in the target's place.
    guess = np.zeros_like(columns[0, 1:]) if previous is None else previous.slopes
    targets = _sheared(columns, -guess).reshape(count, -1)
    start = _sheared(_warm_start(terms, previous, columns.shape[1:]), -guess)
    projection = project(samples, terms, ridge, targets, start.reshape(len(terms), -1), test_count)
    used = len(projection.leverages)
    projections = _sheared(projection.coefficients.reshape(start.shape), guess)
    misfits = _sheared(projection.misfits.reshape(columns.shape), guess)
    penalties = -np.sqrt(ridge)[:, None, None] * projections
    floor = ROUNDING * samples.norm(0)
    combination, leverages = _best_combination(
        np.concatenate([misfits[:used], penalties]),
        projection.leverages,
        spare=used - len(terms) - 2,
        floor=floor,
        regressor_errors=regressor_errors,
        columns=samples.columns,
    )
    misfit = np.einsum("nrq,rq->nq", misfits, combination)
    residuals, parameters = misfit / root_weights, len(terms) + combination[1:].any(axis=1).sum()
    return Fit(
        terms=terms,
        ridge=ridge,
        coefficients=np.einsum("mrq,rq->mq", projections, combination),
        slopes=-combination[1:],
        residuals=residuals,
        held_out=residuals[used:] if used < count else residuals / _remainder(leverages),
        first_tested=used if used < count else 0,
        variances=projection.variances,
        projections=projections,
        parameters=int(parameters),
        unexplained=float(np.sum(misfit**2) * count / max(1, count - parameters) + floor @ floor),
    )


def _sheared(columns: Floats, slopes: Floats) -> Floats:
    """The columns (rows, target and regressors, outputs), with multiples added to the target."""
    sheared = columns.copy()
    sheared[:, 0] += np.einsum("nrq,rq->nq", columns[:, 1:], slopes)
    return sheared


def _warm_start(terms: Terms, previous: Fit | None, shape: tuple[int, ...]) -> Floats:
    start = np.zeros((len(terms), *shape))
    if previous is not None:
        rows = previous.terms.find(terms.keys)
        start[rows >= 0] = previous.projections[rows[rows >= 0]]
    return start


def _best_combination(
    misfits: Floats,
    leverages: Floats,
    spare: int,
    floor: Floats,
    regressor_errors: Floats,
    columns: Columns,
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
    pooled = columns.pooled
    floor = np.where(columns.are_comparable, columns.spread(columns.norms(floor)), np.inf)
    lowest = pooled(np.sum((vectors[0, :count] / _remainder(leverages)) ** 2, axis=0))
    for k in range(1, min(width, spare + 1)):
        norm = np.sqrt(pooled(np.sum(vectors[k] ** 2, axis=0)))
        scale = quotient(norm > floor, norm)
        unit, unit_factors = vectors[k] * scale, factors[k] * scale
        overlaps = pooled(np.einsum("rnq,nq->rq", vectors, unit))[:, None]
        vectors -= overlaps * unit
        factors -= overlaps * unit_factors
        leverages = leverages + pooled(unit[:count] ** 2)
        passed_on = np.einsum("rq,rsq->sq", factors[0, 1:], regressor_errors)
        score = np.sum((vectors[0, :count] / _remainder(leverages)) ** 2, axis=0)
        score = pooled(
            score * (1 + 2 / count) ** k + _PASSED_ON_SHARE * np.sum(passed_on**2, axis=0)
        )
        better = score < lowest
        best[:, better] = factors[0][:, better]
        best_leverages = np.where(better, leverages, best_leverages)
        lowest = np.minimum(lowest, score)
    return best, best_leverages


def _remainder(leverages: Floats) -> Floats:
    return np.maximum(1 - leverages, 1e-6)
