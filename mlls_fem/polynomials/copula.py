"""Correlated inputs as functions of independent ones: the Nataf transformation.

The correlated inputs' normal scores are z = L x, with a lower triangular L and independent standard
normal x. The other inputs are their own latent variables, and keep their polynomials.
"""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mlls_fem.polynomials.discrete import Discrete
from mlls_fem.polynomials.distributions import NEVER_DRAWN_SCORE, Distribution, Normal
from mlls_fem.polynomials.families import ContinuousFamily
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import Basis, Inputs
from mlls_fem.polynomials.normal_scores import from_score, score_slope, to_score
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats, Integers
from mlls_fem.support.internal import internal
from mlls_fem.support.text import listed

# How far a score may be from the one that the other inputs fix, if the correlation is singular.
_OFF_RANGE = 1e-3


class Copula(Inputs):
    """`factor` is L, whose rows belong to the inputs at the positions `order`.

    With fewer columns than rows, the last of those inputs follow from the others.
    """

    def __init__(self, marginals: ProductInputs, order: Integers, factor: Floats) -> None:
        self.names, self._marginals = marginals.names, marginals
        self._order, self._factor = order, np.ascontiguousarray(factor)
        rows, rank = factor.shape
        positions = set(order.tolist()) & set(range(len(marginals)))
        if not (rank <= rows == len(order) == len(positions) and (factor.diagonal() > 0).all()):
            raise ValueError("the factor of the inputs' correlation is malformed")
        latent, constant = list(marginals), Discrete("fixed by the other inputs", [0.0], [1.0])
        self._columns: dict[Distribution, list[int]] = {}
        for column, j in enumerate(order.tolist()):
            if not isinstance(marginals[j].family, ContinuousFamily):
                raise ValueError(
                    f"input {self.names[j]!r} is {marginals[j]!r}, and only continuous inputs can "
                    "be correlated. Give it zero correlations, or use a histogram or a KDE"
                )
            latent[j] = Normal() if column < rank else constant
            self._columns.setdefault(marginals[j], []).append(column)
        self._latent, self._free = ProductInputs(latent, self.names), order[:rank]

    def __repr__(self) -> str:
        return f"<a Gaussian copula of {self._marginals!r}>"

    @property
    @internal
    def marginals(self) -> ProductInputs:
        return self._marginals

    @property
    @internal
    def order(self) -> Integers:
        return self._order

    @property
    @internal
    def factor(self) -> Floats:
        return self._factor

    @property
    def box(self) -> Floats:
        return self._marginals.box

    @property
    def latent(self) -> ProductInputs:
        return self._latent

    @internal
    def latent_meaning(self) -> str:
        if not self._order.size:
            return ""
        return (
            "Each correlated input stands for its part that is independent of those before it, "
            f"in the order {listed([self.names[j] for j in self._order])}."
        )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        points = self._latent.draw(count, rng)
        return self._with_scores(points, points[:, self._free] @ self._factor.T)

    def from_latent(self, points: Floats) -> Floats:
        # Row by row: a store knows a point by its bits, which must not depend on its batch.
        columns = np.ascontiguousarray(points[:, self._free])[:, :, None]
        return self._with_scores(points, np.matmul(self._factor, columns)[:, :, 0])

    @internal
    def to_latent(self, points: Floats) -> Floats:
        latent = points.copy()
        latent[:, self._order] = 0.0
        latent[:, self._free] = self._each(to_score, points[:, self._order]) @ self._inverse.T
        return latent

    @internal
    def chain_rule(self, points: Floats, slopes: Floats) -> Floats:
        """From slopes (n, q, d) in the latent variables to those in the inputs."""
        scales = self._each(score_slope, points[:, self._order])[:, None]
        result = slopes.copy()
        result[:, :, self._order] = slopes[:, :, self._free] @ self._inverse * scales
        return result

    @internal
    def excludes(self, points: Floats) -> bool:
        """Whether some of the points are of a kind that no draw ever gives."""
        scores = self._each(to_score, points[:, self._order])
        free = scores @ self._inverse.T
        off = scores[:, len(self._free) :] - free @ self._factor[len(self._free) :].T
        is_far = any((np.abs(part) > NEVER_DRAWN_SCORE).any() for part in (scores, free))
        return is_far or bool((np.abs(off) > _OFF_RANGE).any())

    def basis(self, indices: IndexSet) -> "CopulaBasis":
        return CopulaBasis(self, indices)

    def describe(self) -> dict[str, Any]:
        # Rounded, so that it does not depend on the LAPACK in use. Pi keeps decimals off ties.
        rows = self._factor[np.argsort(self._order)]
        digest = hashlib.sha256(((rows @ rows.T + np.pi).round(7)).tobytes()).hexdigest()[:16]
        correlated = {"correlated": sorted(self._order.tolist()), "correlation": digest}
        return self._marginals.describe() | {"kind": "copula", **correlated}

    @cached_property
    def _inverse(self) -> Floats:
        """From all scores to the latent variables."""
        rows, rank = self._factor.shape
        inverse = np.tril(np.linalg.inv(self._factor[:rank]))
        return np.hstack([inverse, np.zeros((rank, rows - rank))])

    def _with_scores(self, points: Floats, scores: Floats) -> Floats:
        inputs = points.copy()
        inputs[:, self._order] = self._each(from_score, scores)
        return inputs

    def _each(self, mapping: Callable[[Distribution, Floats], Floats], table: Floats) -> Floats:
        """Apply a map to each column of a table of the correlated inputs."""
        mapped = np.empty_like(table)
        for marginal, columns in self._columns.items():
            mapped[:, columns] = mapping(marginal, table[:, columns])
        return mapped


class CopulaBasis(Basis):
    """The product polynomials of the latent variables, as functions of the inputs."""

    inputs: Copula

    def __init__(self, inputs: Copula, indices: IndexSet) -> None:
        super().__init__(inputs, indices)
        self.latent = inputs.latent.basis(indices)

    def evaluate(self, points: Floats) -> Floats:
        return self.latent.evaluate(self.inputs.to_latent(points))

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        slopes = self.latent.gradient(self.inputs.to_latent(points), coefficients)
        return self.inputs.chain_rule(points, slopes)

    def unreliable(self, points: Floats, coefficients: Floats) -> str | None:
        if self.inputs.excludes(points):
            return "correlated inputs have values that their joint distribution all but excludes"
        # The latent normals take any value, so only the uncorrelated inputs are judged here.
        return self.latent.unreliable(points, coefficients)

    def arrays(self) -> dict[str, Floats]:
        return {"factor": self.inputs.factor}
