"""A table's solves, arranged by distinct point and by level."""

from dataclasses import dataclass

import numpy as np

from mlls_fem.methods.adaptive.samples import Draw, Samples
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True)
class Rows:
    """`values` (points, levels, outputs) are NaN where a point was not solved on a level."""

    points: Floats
    values: Floats
    levels: list[int]

    @classmethod
    def arranged(cls, points: Floats, values: Floats, levels: Integers, seed: int) -> "Rows":
        """In a random order that does not depend on the table's. Repeated solves are averaged."""
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        named, steps = np.unique(levels, return_inverse=True)
        sums = np.zeros((len(distinct), len(named), values.shape[1]))
        counts = np.zeros((len(distinct), len(named), 1))
        np.add.at(sums, (places.ravel(), steps), values)
        np.add.at(counts, (places.ravel(), steps), 1)
        order = np.random.default_rng(seed).permutation(len(distinct))
        means = sums / np.where(counts > 0, counts, np.nan)
        return cls(distinct[order], means[order], named.tolist())

    @property
    def solved(self) -> Booleans:
        """Of shape (points, levels)."""
        return np.asarray(np.isfinite(self.values[:, :, 0]))


def equally_weighted(inputs: ProductInputs, points: Floats, values: Floats) -> Samples:
    """From values (n, levels, outputs), at points that count as draws from the inputs."""
    return Samples(inputs, Draw(points, ((),) * len(points)), np.diff(values, axis=1, prepend=0.0))
