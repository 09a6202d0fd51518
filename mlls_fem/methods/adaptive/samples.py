"""A level's samples, weighted by the mixture that they were actually drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.adaptive.columns import Columns
from mlls_fem.methods.adaptive.design import Cloud, Design
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.methods.protocol import Crew
from mlls_fem.polynomials.index_sets import Term
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats


@dataclass(frozen=True)
class Draw:
    """Points, each drawn from the distribution B_t^2 dmu of its source term t."""

    points: Floats
    sources: Sequence[Term]

    def __len__(self) -> int:
        return len(self.sources)

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        sources = Terms.joined([Terms.of(draw.sources) for draw in draws])
        return cls(np.concatenate([draw.points for draw in draws]), sources)

    def subset(self, rows: Sequence[int]) -> "Draw":
        places = np.array(rows, np.intp)
        return Draw(self.points[places], Terms.of(self.sources).take(places))


@dataclass(frozen=True)
class Sight:
    """Differences (rows, rungs, outputs), whose weighted sums of squares are their mean squares."""

    differences: Floats
    weights: Floats

    def norm(self, rung: int) -> Floats:
        return np.asarray(np.sqrt(self.weights @ self.differences[:, rung] ** 2))

    def level_norms(self) -> Floats:
        """Those of the levels' own values: (rungs, outputs)."""
        values = np.cumsum(self.differences, axis=1)
        return np.asarray(np.sqrt(np.einsum("n,nkq->kq", self.weights, values**2)))


class Samples:
    """Points with the differences between levels there, of shape (n, rungs so far, columns).

    Those from `first_fresh` on arrived after the terms were last chosen.
    """

    def __init__(
        self,
        inputs: ProductInputs,
        draw: Draw,
        differences: Floats,
        crew: Crew | None = None,
        columns: Columns | None = None,
    ) -> None:
        self.inputs, self._crew, self.columns = inputs, crew or Crew(), columns or Columns()
        self.points, self.differences = draw.points, differences
        self.first_fresh = 0
        self._cloud = Cloud(inputs, self.points, self._crew)
        self._sources = Terms.of(draw.sources)
        self._density = self._weights = np.zeros(0)
        self._newest_density = np.zeros(0)

    def __len__(self) -> int:
        return len(self.points)

    def norm(self, rung: int) -> Floats:
        """The L2 norm of a rung's difference as these points see it, for each column."""
        return Sight(self.differences, self.weights()).norm(rung)

    def extend(self, draw: Draw, differences: Floats) -> None:
        self.points = np.concatenate([self.points, draw.points])
        self.differences = np.concatenate([self.differences, differences])
        self._sources = Terms.joined([self._sources, Terms.of(draw.sources)])
        self._cloud = Cloud(self.inputs, self.points, self._crew)

    def design(self, terms: Terms) -> Design:
        return self._cloud.design(terms)

    def expansion(self, terms: Terms, coefficients: Floats, points: Floats) -> Floats:
        """A polynomial's values at other points."""
        return Cloud(self.inputs, points, self._crew).design(terms).times(coefficients)

    def weights(self) -> Floats:
        """Weights, with sum 1, under which a sum over the points estimates a mean under mu."""
        known = len(self._density)
        if known < len(self):
            density = _mixture(self._sources[known:], self._cloud)
            self._newest_density = density[known:].copy()
            if known:
                density[:known] += self._density
                density[known:] += _mixture(self._sources[:known], self._cloud_from(known))
            self._density, self._weights = density, _inverse_shares(density)
        return self._weights

    def weights_from(self, first: int) -> Floats:
        """The same for the points from `first` on, taken alone."""
        if len(self._density) == len(self) == first + len(self._newest_density):
            return _inverse_shares(self._newest_density)
        if first == len(self):
            return np.zeros(0)
        return _inverse_shares(_mixture(self._sources[first:], self._cloud_from(first)))

    def _cloud_from(self, first: int) -> Cloud:
        return Cloud(self.inputs, self.points[first:], self._crew)


def _mixture(sources: Terms, cloud: Cloud) -> Floats:
    _, distinct, counts = np.unique(sources.keys, return_index=True, return_counts=True)
    return cloud.design(sources.take(distinct)).mixture(counts.astype(float))


def _inverse_shares(density: Floats) -> Floats:
    # A handful of points may lack the constant among its sources, which bounds the weights.
    weights = 1 / np.maximum(density, 0.1 * len(density))
    return np.asarray(weights / weights.sum())
