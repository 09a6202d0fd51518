"""The rungs together: the surrogate that they add up to, and its error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.adaptive.mesh_error import MeshError, estimate_mesh_error
from mlls_fem.methods.adaptive.regression import MAX_REGRESSORS
from mlls_fem.methods.adaptive.rung import Rung
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Floats, quotient

_CONVINCING_SAMPLES = 24


@dataclass(frozen=True)
class Assessment:
    """The surrogate is the sum over the rungs of factors[k] times the rung's polynomial."""

    factors: Floats
    errors: Floats
    mesh: MeshError
    norm: float
    lost_in_noise: bool

    @property
    def steps(self) -> Floats:
        """The norms of the differences between successive levels."""
        return np.asarray(np.linalg.norm(self.mesh.steps, axis=1))

    @property
    def likely_mesh_error(self) -> float:
        """The mesh error without the caution of an upper bound."""
        return min(self.mesh_error / 2, float(self.steps[-1]) if len(self.steps) else self.norm / 4)

    @property
    def mesh_error(self) -> float:
        return float(np.linalg.norm(self.mesh.error))

    @property
    def total(self) -> float:
        return float(np.linalg.norm([*self.errors, self.mesh_error]))


def assess(rungs: Sequence[Rung], *, exact: bool, is_last: bool) -> Assessment:
    mesh = estimate_mesh_error([rung.samples for rung in rungs], is_last)
    noise = max(np.linalg.norm(rung.noise) for rung in rungs[-2:])
    lost_in_noise = len(rungs) > 2 and np.linalg.norm(mesh.steps[-2:], axis=1).max() < 3 * noise
    if exact or lost_in_noise:
        none = np.zeros_like(mesh.error)
        mesh = MeshError(none if exact else mesh.steps[-1], none, mesh.steps)
    shares = _shares(rungs)
    factors = shares.sum(axis=0) + mesh.extrapolation * shares[-1]
    return Assessment(
        factors=factors,
        errors=np.linalg.norm(factors * _fit_errors(rungs, mesh.steps), axis=1),
        mesh=mesh,
        lost_in_noise=bool(lost_in_noise),
        norm=_surrogate_norm(rungs, factors),
    )


def _surrogate_norm(rungs: Sequence[Rung], factors: Floats) -> float:
    rows: dict[Term, int] = {}
    places = [[rows.setdefault(term, len(rows)) for term in rung.fit.terms] for rung in rungs]
    total = np.zeros((len(rows), factors.shape[1]))
    for rung, factor, place in zip(rungs, factors, places, strict=True):
        total[place] += factor * rung.fit.coefficients
    return float(np.linalg.norm(total))


def _fit_errors(rungs: Sequence[Rung], steps: Floats) -> Floats:
    """A rung with few samples is not believed to fit better, for its size, than the one below."""
    errors = np.array([rung.error for rung in rungs])
    for k in range(2, len(rungs)):
        shrinkage = np.minimum(quotient(steps[k - 1], steps[k - 2]), 0.5)
        belief = min(1.0, _CONVINCING_SAMPLES / len(rungs[k]))
        errors[k] = np.maximum(errors[k], belief * shrinkage * errors[k - 1])
    return errors


def regressor_errors(coarser: Sequence[Rung], outputs: int) -> Floats:
    """What each rung's error adds to that of the next rung's regressors, nearest first."""
    if not coarser:
        return np.zeros((0, 0, outputs))
    errors: Floats = np.array([rung.error for rung in coarser])
    return _shares(coarser)[::-1][:MAX_REGRESSORS] * errors


def _shares(rungs: Sequence[Rung]) -> Floats:
    """shares[k, j]: the multiple of rung j's polynomial in the surrogate of difference k."""
    shares = np.zeros((len(rungs), len(rungs), rungs[0].error.size))
    for k, rung in enumerate(rungs):
        shares[k, k] = 1.0
        for back, slope in enumerate(rung.fit.slopes, 1):
            shares[k] += slope * shares[k - back]
    return shares
