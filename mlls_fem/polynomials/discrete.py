"""Inputs that take finitely many values: counts, samples of measurements, and fixed numbers."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.polynomials.distributions import Distribution
from mlls_fem.polynomials.families import Family
from mlls_fem.support.arrays import Booleans, Floats, Integers

# Values closer than this, in the standard variable, differ by rounding only.
_SAME = 1e-13
# The polynomials are kept at all values, which limits the degree where those are very many.
_MOST_ENTRIES, _LEAST_LIMIT = 10_000_000, 20


class DiscreteFamily(Family):
    """The polynomials of increasing `nodes` in [-1, 1] with these probabilities, by Lanczos.

    Those above the highest degree are zero at every node, and are given as zero everywhere.
    """

    def __init__(self, nodes: Floats, probabilities: Floats) -> None:
        self._nodes, self._roots = nodes, np.sqrt(probabilities)
        self._cumulative = np.cumsum(probabilities)[:-1]
        self._borders = (nodes[1:] + nodes[:-1]) / 2
        self._vectors, self._a, self._b = self._roots[None], [nodes @ probabilities], [0.0]

    @property
    def highest_degree(self) -> int:
        return min(len(self._nodes) - 1, max(_LEAST_LIMIT, _MOST_ENTRIES // len(self._nodes)))

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        while len(self._vectors) <= degree:
            following = self._nodes * self._vectors[-1]
            for _ in range(2):
                following -= (self._vectors @ following) @ self._vectors
            self._b.append(float(np.linalg.norm(following)))
            following /= self._b[-1]
            self._a.append(self._nodes @ following**2)
            self._vectors = np.vstack([self._vectors, following])
        return np.array(self._a[: degree + 1]), np.array(self._b[: degree + 1])

    def values(self, t: Floats, degree: int) -> Floats:
        top, nearest = min(degree, self.highest_degree), self.nearest(t)
        table = np.zeros((degree + 1, *t.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            between = super().values(t, top)
        # At the nodes themselves the recurrence is unstable.
        at_nodes = self._vectors[: top + 1, nearest] / self._roots[nearest]
        table[: top + 1] = np.where(self.is_node(t), at_nodes, between)
        return table

    def obeys_recurrence(self, degree: int) -> bool:
        if degree > self.highest_degree:
            return False
        with np.errstate(over="ignore", invalid="ignore"):
            drift = super().values(self._nodes, degree) * self._roots - self._vectors[: degree + 1]
        return bool(np.abs(drift).max() < 10 * _SAME)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.quantile(rng.random(count))

    def quantile(self, probability: Floats) -> Floats:
        return np.asarray(self._nodes[np.searchsorted(self._cumulative, probability)])

    def sample_squared(self, degrees: Integers, rng: np.random.Generator) -> Floats:
        self.recurrence(int(degrees.max()))
        t = np.empty(len(degrees))
        for n in np.unique(degrees):
            wanted = degrees == n
            t[wanted] = rng.choice(self._nodes, wanted.sum(), p=self._vectors[n] ** 2)
        return t

    def arcsine_weights(self, t: Floats) -> Floats:
        """An arcsine draw goes to the nearest node."""
        chances = np.diff(np.arcsin(self._borders) / np.pi, prepend=-0.5, append=0.5)
        return np.asarray((self._roots**2 / chances)[self.nearest(t)])

    def nearest(self, t: Floats) -> Integers:
        return np.asarray(np.searchsorted(self._borders, t))

    def is_node(self, t: Floats) -> Booleans:
        return np.asarray(np.abs(t - self._nodes[self.nearest(t)]) <= _SAME)


class Discrete(Distribution):
    """Each of the `values` with its weight, which need not sum to one. Repeats add up."""

    def __init__(self, label: str, values: ArrayLike, weights: ArrayLike) -> None:
        given, masses = np.asarray(values, float), np.asarray(weights, float)
        is_valid = given.ndim == 1 and given.shape == masses.shape and masses.any()
        if not (is_valid and np.isfinite([given, masses]).all() and (masses >= 0).all()):
            raise ValueError(f"{label} needs finite values, each with a probability of 0 or more")
        order = np.argsort(given, kind="stable")
        order = order[masses[order] > 0]
        given, masses = given[order], masses[order]
        self._label, self._centre = label, given[0] / 2 + given[-1] / 2
        self._radius = given[-1] / 2 - given[0] / 2 or 1.0
        firsts = np.flatnonzero(np.diff(self.to_standard(given), prepend=-2.0) > _SAME)
        self._values, self._weights = given[firsts], np.add.reduceat(masses, firsts)

    def __repr__(self) -> str:
        return self._label

    @cached_property
    def _own_family(self) -> DiscreteFamily:
        return DiscreteFamily(self.to_standard(self._values), self._weights / self._weights.sum())

    @property
    def family(self) -> Family:
        return self._own_family

    @property
    def support(self) -> tuple[float, float]:
        return float(self._values[0]), float(self._values[-1])

    def to_standard(self, y: Floats) -> Floats:
        return np.asarray((y - self._centre) / self._radius)

    def from_standard(self, t: Floats) -> Floats:
        """The nearest value, exactly as it was given."""
        return np.asarray(self._values[self._own_family.nearest(t)])

    def standard_slope(self, y: Floats) -> Floats:
        return np.full_like(y, 1 / self._radius)

    def is_improbable(self, y: Floats) -> Booleans:
        return ~self._own_family.is_node(self.to_standard(y))

    def describe(self) -> dict[str, Any]:
        values, weights = self._values.tolist(), self._weights.tolist()
        return {"kind": "Discrete", "label": self._label, "values": values, "weights": weights}
