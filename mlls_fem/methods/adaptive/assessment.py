"""The rungs together: the surrogate that they add up to, and its error, in the model's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.methods.adaptive.regression import MAX_REGRESSORS, ROUNDING
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.methods.adaptive.samples import Sight
from mlls_fem.methods.mesh_error import MeshError, estimate_mesh_error
from mlls_fem.support.arrays import Booleans, Floats, quotient

# The most by which a rung's few points are taken to misjudge a difference's size.
_MISJUDGED = 3.0
# Steps within this factor of the solver's noise say nothing of convergence.
_NOISY_STEPS = 3.0


@dataclass(frozen=True)
class Assessment:
    """The surrogate is the sum over the rungs of factors[k] times the rung's polynomial.

    `errors` and `noise` are (rungs, outputs). `peaks` are the largest norms on any level.
    """

    factors: Floats
    errors: Floats
    noise: Floats
    mesh: MeshError
    norms: Floats
    peaks: Floats
    rounding: Floats
    is_lost_in_noise: Booleans

    @property
    def totals(self) -> Floats:
        return np.asarray(np.hypot(np.hypot.reduce(self.errors), self.mesh.bound))

    @property
    def likely_mesh_errors(self) -> Floats:
        """The mesh error without the caution of an upper bound."""
        steps, bound = self.mesh.steps, self.mesh.bound
        return np.minimum(bound / 2, steps[-2:].max(axis=0) if len(steps) else self.norms / 4)


def assess(
    rungs: Sequence[Rung],
    sights: Sequence[Sight],
    scales: Floats,
    blind: Floats,
    *,
    exact: bool,
    polish: bool,
) -> Assessment:
    """The rungs, and their `sights` of the outputs, hold them times the columns' `scales`.

    `blind` is the model's own part of the error.
    """
    columns, finest = rungs[0].samples.columns, sights[-1]
    scales, rounding = columns.shared(scales), ROUNDING * sights[0].norm(0)
    shares = columns.shared(_shares(rungs))
    errors = columns.norms(np.array([rung.error for rung in rungs]))
    steps = np.maximum(
        np.maximum(_steps(sights), _fitted_steps(rungs, shares, errors)) - rounding, 0
    )
    mesh = estimate_mesh_error(steps, finest.differences[:, 1:], finest.weights)
    noise = columns.norms(np.array([rung.noise for rung in rungs]))
    bound, is_lost = mesh.bound, np.zeros(len(scales), bool)
    if len(steps) > 1:
        is_lost = steps[-2:].max(axis=0) < _NOISY_STEPS * noise[-2:].max(axis=0)
        bound = np.where(is_lost, steps[-1], bound)
    extrapolation = mesh.extrapolation * ~is_lost
    factors = shares.sum(axis=0) + extrapolation * shares[-1]
    if polish:
        factors += np.sum((mesh.polish * ~is_lost)[:, None] * shares[-2:], axis=0)
    bound = np.hypot((bound + rounding) / scales, blind)
    norms = columns.norms(_surrogate_norms(rungs, columns.spread(factors)))
    if not columns.are_comparable.all():
        norms = np.where(columns.shared(columns.are_comparable), norms, _chained(rungs[0], sights))
    return Assessment(
        factors=factors,
        errors=np.abs(factors) * errors / scales,
        noise=noise / scales,
        mesh=replace(
            mesh,
            bound=np.zeros_like(bound) if exact else bound,
            extrapolation=extrapolation,
            steps=steps / scales,
        ),
        norms=norms / scales,
        peaks=finest.level_norms().max(axis=0) / scales,
        rounding=rounding / scales,
        is_lost_in_noise=is_lost,
    )


def _steps(sights: Sequence[Sight]) -> Floats:
    """The differences' norms."""
    steps = [sight.norm(1) for sight in sights[1:2]]
    for k, sight in enumerate(sights[2:], 2):
        steps.append(_corrected(sight.norm(k), sight.norm(k - 1), steps[-1]))
    return np.reshape(steps, (-1, sights[0].differences.shape[2]))


def _fitted_steps(rungs: Sequence[Rung], shares: Floats, errors: Floats) -> Floats:
    """The least norms that the fits allow. Their regressors see what a few points miss."""
    columns = rungs[0].samples.columns
    norms = columns.norms(_surrogate_norms(rungs, columns.spread(shares[1:])))
    squares = norms**2 - np.sum((shares[1:] * errors) ** 2, axis=1)
    return np.asarray(np.sqrt(np.maximum(squares, 0)) * columns.shared(columns.are_comparable))


def _chained(coarsest: Rung, sights: Sequence[Sight]) -> Floats:
    """The finest level's norms, for outputs whose rungs' columns cannot be added."""
    norms = coarsest.samples.columns.norms(np.linalg.norm(coarsest.fit.coefficients, axis=0))
    for sight in sights[1:]:
        coarser, own = sight.level_norms()[-2:]
        norms = _corrected(own, coarser, norms)
    return norms


def _corrected(own: Floats, seen: Floats, known: Floats) -> Floats:
    """How a rung's few points have `seen` a coarser norm that is `known` corrects their own."""
    correction = np.where(seen > 0, quotient(known, seen), 1)
    return np.asarray(own * np.clip(correction, 1 / _MISJUDGED, _MISJUDGED))


def _surrogate_norms(rungs: Sequence[Rung], factors: Floats) -> Floats:
    """Of the sums with these factors (..., rungs, columns) of the rungs' polynomials."""
    keys = np.unique(np.concatenate([rung.fit.terms.keys for rung in rungs]))
    total = np.zeros((*factors.shape[:-2], len(keys), factors.shape[-1]))
    for k, rung in enumerate(rungs):
        rows = np.searchsorted(keys, rung.fit.terms.keys)
        total[..., rows, :] += factors[..., k, None, :] * rung.fit.coefficients
    return np.asarray(np.linalg.norm(total, axis=-2))


def regressor_errors(coarser: Sequence[Rung], outputs: int) -> Floats:
    """What each rung's error adds to that of the next rung's regressors, nearest first."""
    if not coarser:
        return np.zeros((0, 0, outputs))
    errors: Floats = np.array([rung.error for rung in coarser])
    count = MAX_REGRESSORS if coarser[0].samples.columns.are_comparable.any() else 0
    return _shares(coarser)[::-1][:count] * errors


def _shares(rungs: Sequence[Rung]) -> Floats:
    """shares[k, j]: the multiple of rung j's polynomial in the surrogate of difference k."""
    shares = np.zeros((len(rungs), len(rungs), rungs[0].error.size))
    for k, rung in enumerate(rungs):
        shares[k, k] = 1.0
        for back, slope in enumerate(rung.fit.slopes, 1):
            shares[k] += slope * shares[k - back]
    return shares
