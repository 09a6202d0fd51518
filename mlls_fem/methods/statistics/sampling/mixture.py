"""The distribution that normal scores are drawn from, and the weights that make up for it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.support.arrays import Floats, quotient


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal distributions with these `centres` and `scales`, both (k, d), and `shares`.

    No unbounded input is solved beyond the score `reach`.
    """

    centres: Floats
    scales: Floats
    shares: Floats
    reach: float = math.inf

    @classmethod
    def nominal(cls, dim: int) -> "Mixture":
        """The inputs' own distribution."""
        return cls(np.zeros((1, dim)), np.ones((1, dim)), np.ones(1))

    @classmethod
    def wide(cls, dim: int, spreads: Floats, shares: Floats, reach: float) -> "Mixture":
        """Around the inputs' median, with larger standard deviations."""
        return cls(np.zeros((len(spreads), dim)), np.outer(spreads, np.ones(dim)), shares, reach)

    @property
    def is_nominal(self) -> bool:
        return not self.centres.any() and bool((self.scales == 1).all())

    def scores(self, uniforms: Floats) -> Floats:
        """From uniform points with d + 1 columns or more, whose first are spread best."""
        dim = self.centres.shape[1]
        if self.is_nominal:
            return np.asarray(scipy.special.ndtri(uniforms[:, :dim]))
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, 0])
        normals = scipy.special.ndtri(uniforms[:, 1 : dim + 1])
        # A reflection turns the first axis towards the centre, along which the response changes.
        mirrors = self._mirrors()[chosen]
        normals -= 2 * (normals * mirrors).sum(axis=1, keepdims=True) * mirrors
        return np.asarray(self.centres[chosen] + self.scales[chosen] * normals)

    def log_ratios(self, scores: Floats) -> Floats:
        """Of each component's density to the nominal one, of shape (n, k)."""
        precisions = self.scales**-2
        pulls = self.centres * precisions
        constants = (self.centres * pulls / 2 + np.log(self.scales)).sum(axis=1)
        return np.asarray(scores**2 @ (1 - precisions).T / 2 + scores @ pulls.T - constants)

    def weights(self, scores: Floats) -> Floats:
        if self.is_nominal:
            return np.ones(len(scores))
        logs = scipy.special.logsumexp(self.log_ratios(scores), axis=1, b=self.shares)
        return np.asarray(np.exp(-logs))

    def _mirrors(self) -> Floats:
        normals = unit_rows(self.centres)
        normals[:, 0] -= 1
        return unit_rows(normals)


def unit_rows(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return quotient(vectors, np.broadcast_to(lengths, vectors.shape))


def effective_count(weights: Floats) -> float:
    """Of a weighted sample (Kish)."""
    relative = weights / largest if (largest := weights.max(initial=0.0)) else weights
    return float(relative.sum() ** 2 / (relative @ relative)) if largest else 0.0
