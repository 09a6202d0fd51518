"""A level's samples, weighted by the mixture that they were actually drawn from."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.polynomials.index_sets import IndexSet, Term
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.support.arrays import Floats

_CHUNK_ENTRIES = 1 << 19


@dataclass(frozen=True)
class Draw:
    """Points, each drawn from the distribution B_t^2 dmu of its source term t."""

    points: Floats
    sources: tuple[Term, ...]

    def __len__(self) -> int:
        return len(self.sources)

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        sources = tuple(source for draw in draws for source in draw.sources)
        return cls(np.concatenate([draw.points for draw in draws]), sources)

    def subset(self, rows: Sequence[int]) -> "Draw":
        return Draw(self.points[list(rows)], tuple(self.sources[row] for row in rows))


def basis_chunks(
    inputs: Inputs, terms: Sequence[Term], points: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Yield (rows, the terms' values at those rows), in pieces of bounded size."""
    basis = inputs.basis(IndexSet(len(inputs), terms))
    step = max(64, _CHUNK_ENTRIES // len(basis))
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        yield rows, basis.evaluate(points[rows])


class Samples:
    """Points with the differences between levels there, of shape (n, rungs so far, outputs).

    Those from `first_fresh` on arrived after the terms were last chosen.
    """

    def __init__(self, inputs: Inputs, draw: Draw, differences: Floats) -> None:
        self.inputs = inputs
        self.points, self.differences = draw.points, differences
        self.first_fresh = 0
        self._sources = list(draw.sources)
        self._density = np.zeros(0)

    def __len__(self) -> int:
        return len(self.points)

    def norm(self, rung: int) -> Floats:
        """The L2 norm of a rung's difference as these points see it, for each output."""
        return np.asarray(np.sqrt(self.weights() @ self.differences[:, rung] ** 2))

    def extend(self, draw: Draw, differences: Floats) -> None:
        self.points = np.concatenate([self.points, draw.points])
        self.differences = np.concatenate([self.differences, differences])
        self._sources += draw.sources

    def weights(self) -> Floats:
        """Weights, with sum 1, under which a sum over the points estimates a mean under mu."""
        known = len(self._density)
        if known < len(self):
            old = self._density + self._mixture(self._sources[known:], self.points[:known])
            new = self._mixture(self._sources, self.points[known:])
            self._density = np.concatenate([old, new])
        return _inverse_shares(self._density)

    def weights_from(self, first: int) -> Floats:
        """The same for the points from `first` on, taken alone."""
        return _inverse_shares(self._mixture(self._sources[first:], self.points[first:]))

    def _mixture(self, sources: Sequence[Term], points: Floats) -> Floats:
        counts = Counter(sources)
        shares = np.array(list(counts.values()), dtype=float)
        density = np.empty(len(points))
        for rows, values in basis_chunks(self.inputs, list(counts), points):
            density[rows] = np.square(values, out=values) @ shares
        return density


def _inverse_shares(density: Floats) -> Floats:
    # A handful of points may lack the constant among its sources, which bounds the weights.
    weights = 1 / np.maximum(density, 0.1 * len(density))
    return np.asarray(weights / weights.sum())
