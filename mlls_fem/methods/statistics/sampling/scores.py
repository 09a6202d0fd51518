"""From independent standard normal scores to a model's inputs, whatever their distribution."""

import functools
from collections.abc import Hashable, Iterable

import numpy as np
import scipy

from mlls_fem.polynomials.copula import Copula
from mlls_fem.polynomials.distributions import Distribution
from mlls_fem.polynomials.families import ContinuousFamily, Family, Jacobi, Legendre
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.normal_scores import from_score
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats, Integers


def positions[T: Hashable](items: Iterable[T]) -> dict[T, Integers]:
    """Where each distinct item stands."""
    found: dict[T, list[int]] = {}
    for position, item in enumerate(items):
        found.setdefault(item, []).append(position)
    return {item: np.array(places) for item, places in found.items()}


class Scores:
    """Between the two lie the standard variables, in which polynomials are orthonormal."""

    def __init__(self, inputs: Inputs) -> None:
        latent = inputs.latent
        assert isinstance(latent, ProductInputs)
        self.dim, self.families = len(inputs), positions(marginal.family for marginal in latent)
        self._inputs, self._latent = inputs, positions(latent)
        self._marginals = positions(inputs.marginals if isinstance(inputs, Copula) else latent)
        self._limits = functools.cache(self._limits_at)

    def standard(self, scores: Floats) -> Floats:
        standard = np.empty_like(scores)
        for family, columns in self.families.items():
            standard[:, columns] = _standard(family, scores[:, columns])
        return standard

    def inputs(self, standard: Floats, reach: float) -> Floats:
        """An unbounded input that lies beyond the score `reach` takes the value at that limit."""
        latent = np.empty_like(standard)
        for marginal, columns in self._latent.items():
            latent[:, columns] = marginal.from_standard(standard[:, columns])
        points = self._inputs.from_latent(latent)
        return points if np.isinf(reach) else np.clip(points, *self._limits(reach))

    def within(self, standard: Floats, reach: float) -> Floats:
        """The standard variables of the points that `inputs` gives."""
        latent = self._inputs.to_latent(self.inputs(standard, reach))
        for marginal, columns in self._latent.items():
            latent[:, columns] = marginal.to_standard(latent[:, columns])
        return latent

    def _limits_at(self, reach: float) -> Floats:
        limits = np.empty((2, self.dim))
        for marginal, columns in self._marginals.items():
            limits[:, columns] = _ends(marginal, reach)[:, None]
        return limits


def _ends(marginal: Distribution, reach: float) -> Floats:
    ends = np.array(marginal.support)
    if np.isfinite(ends).all():
        return ends
    return np.where(np.isinf(ends), from_score(marginal, np.array([-reach, reach])), ends)


def _standard(family: Family, scores: Floats) -> Floats:
    if isinstance(family, Legendre):
        return np.asarray(scipy.special.erf(scores / np.sqrt(2)))
    if isinstance(family, ContinuousFamily) and not isinstance(family, Jacobi):
        return family.from_chart(scores)
    return family.quantile(scipy.special.ndtr(scores))
