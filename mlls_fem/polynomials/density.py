"""Dependent inputs: a user's joint density on a bounded domain, and its polynomials."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.polynomials import multivariate
from mlls_fem.polynomials.cubature import Cubature, cubature, resolved_degree
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import Basis, Inputs, distinct_names
from mlls_fem.support.arrays import Floats, format_point
from mlls_fem.support.internal import internal

_MOST_TERMS = 1500
_WORST_QUADRATURE_ERROR = 0.05
_LEAST_ACCEPTANCE = 1e-4
_MOST_PROPOSALS = 1 << 16


class TabulatedDensity(Inputs):
    """A density as a cubature rule on its box. A surrogate holds this, not the function."""

    def __init__(
        self, names: Sequence[str], bounds: Floats, rule: Cubature, steps: Sequence[Floats] = ()
    ) -> None:
        self.names, self._box, self._rule = distinct_names("inputs", names), bounds, rule
        self._centre = bounds.mean(axis=1)
        self._recurrence = multivariate.Recurrence(rule.nodes, self._probabilities, steps)

    def __repr__(self) -> str:
        return f"<a joint density on {dict(zip(self.names, self._box.tolist(), strict=True))}>"

    @property
    def _probabilities(self) -> Floats:
        return np.asarray(self.rule.weights / self.rule.weights.sum())

    @property
    def box(self) -> Floats:
        return self._box

    @property
    @internal
    def radius(self) -> Floats:
        return np.asarray(np.ptp(self._box, axis=1) / 2)

    @property
    @internal
    def rule(self) -> Cubature:
        return self._rule

    @property
    @internal
    def recurrence(self) -> multivariate.Recurrence:
        return self._recurrence

    @property
    @internal
    def highest_degree(self) -> int:
        dim = len(self)
        degrees = range(resolved_degree(dim) + 1)
        return max(n for n in degrees if math.comb(n + dim, n) <= _MOST_TERMS)

    @internal
    def to_standard(self, y: Floats) -> Floats:
        return np.asarray((y - self._centre) / self.radius)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws that are uniform within the rule's cells, which overhang a curved boundary."""
        cells = rng.choice(len(self.rule.nodes), count, p=self._probabilities)
        offsets = self.rule.sides[cells] * rng.uniform(-0.5, 0.5, (count, len(self)))
        return _from_standard(self._box, self.rule.nodes[cells] + offsets)

    def basis(self, indices: IndexSet) -> "DensityBasis":
        return DensityBasis(self, indices)

    def summed(self, expansions: Sequence[tuple[Basis, Floats]]) -> tuple[Basis, Floats]:
        basis, coefficients = super().summed(expansions)
        steps = self.recurrence.steps(_total_degree(basis.indices))
        table = TabulatedDensity(self.names, self._box, self.rule, steps)
        return table.basis(basis.indices), coefficients

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "density",
            "names": list(self.names),
            "bounds": self._box.tolist(),
            "moments": (self.rule.moments().round(8) + 0.0).tolist(),
        }


class Density(TabulatedDensity):
    """Dependent inputs with a joint density, for use as a model's `inputs`.

    `density` maps points (n, d) to n values, and is zero outside the domain. It must be bounded,
    and need not be normalised. `bounds` is a tight box around the domain: a list of (low, high),
    or a dict of them by name. The model is solved only where the density is positive.

        disc = Density(lambda y: (y**2).sum(axis=1) <= 1, [(-1, 1), (-1, 1)])

    The polynomials are orthonormal under a cubature rule. `quadrature_error` estimates its error,
    which bounds the accuracy of a surrogate's mean and variance, relative to its spread.
    """

    def __init__(
        self,
        density: Callable[[Floats], ArrayLike],
        bounds: Sequence[Sequence[float]] | Mapping[str, Sequence[float]],
    ) -> None:
        if not callable(density):
            raise TypeError(f"density must be a function of points (n, d), got {density!r}")
        box = _checked_box(list(bounds.values()) if isinstance(bounds, Mapping) else bounds)
        names = bounds if isinstance(bounds, Mapping) else [f"y{j + 1}" for j in range(len(box))]
        self._function = density
        rule, coarse = (
            cubature(lambda t: self._values(_from_standard(box, t)), len(box), coarsening)
            for coarsening in (1, 2)
        )
        self.quadrature_error = _quadrature_error(rule, coarse)
        super().__init__(list(names), box, rule)

    def _values(self, points: Floats) -> Floats:
        if len(points) == 0:
            return np.zeros(0)
        values = np.asarray(self._function(points.copy()), dtype=float)
        if values.shape != (len(points),):
            raise ValueError(
                f"the density was given points of shape {points.shape}, one row a point, and "
                f"returned shape {values.shape}; expected ({len(points)},)"
            )
        if (wrong := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
            raise ValueError(
                f"the density is {values[wrong[0]]} at y = {format_point(points[wrong[0]])}; it "
                "must be finite and not negative in all of `bounds`, and 0 outside the domain"
            )
        return values

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Exact draws, by rejection from the box."""

        def accepted(size: int) -> Floats:
            points = _from_standard(self._box, rng.uniform(-1, 1, (size, len(self))))
            return points[self._values(points) > rng.uniform(0, self._ceiling, size)]

        return _collect(accepted, count, self.rule.weights.sum() / 2 ** len(self) / self._ceiling)

    @cached_property
    def _ceiling(self) -> float:
        # The maximum may lie between the nodes.
        return 1.5 * float(self._values(_from_standard(self._box, self.rule.nodes)).max())

    @internal
    def draw_arcsine(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws from the box's arcsine distribution, conditioned on the support."""
        return _collect(lambda size: self._arcsine_hits(size, rng), count, self._arcsine_share)

    @internal
    def arcsine_log_weights(self, points: Floats) -> Floats:
        t = np.clip(self.to_standard(points), -1 + 1e-16, 1 - 1e-16)
        scale = self._arcsine_share / self.rule.weights.sum()
        log_density = np.log(np.maximum(scale * self._values(points), 1e-300))
        return np.asarray(log_density + np.log(np.pi * np.sqrt(1 - t**2)).sum(axis=1))

    def _arcsine_hits(self, size: int, rng: np.random.Generator) -> Floats:
        points = _from_standard(self._box, np.cos(rng.uniform(0, np.pi, (size, len(self)))))
        return points[self._values(points) > 0]

    @cached_property
    def _arcsine_share(self) -> float:
        # It scales all weights alike, so its sampling error does not reach the coefficients.
        trials = 4 * _MOST_PROPOSALS
        return len(self._arcsine_hits(trials, np.random.default_rng(0))) / trials


class DensityBasis(Basis):
    """For each multi-index, its monomial orthonormalised against all that precede it.

    The order is by total degree, so that a total degree space is spanned exactly.
    """

    inputs: TabulatedDensity

    def __init__(self, inputs: TabulatedDensity, indices: IndexSet) -> None:
        super().__init__(inputs, indices)
        self._degree = _total_degree(indices)
        if self._degree > inputs.highest_degree:
            raise ValueError(
                f"a Density of {len(inputs)} inputs has polynomials up to total degree "
                f"{inputs.highest_degree}, not {self._degree}"
            )
        self._rows = multivariate.positions(len(inputs), list(indices))

    def evaluate(self, points: Floats) -> Floats:
        t = self.inputs.to_standard(points)
        return self.inputs.recurrence.values(t, self._degree)[self._rows].T

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        t, recurrence = self.inputs.to_standard(points), self.inputs.recurrence
        slopes = [
            recurrence.slopes(t, self._degree, j)[self._rows].T @ coefficients / radius
            for j, radius in enumerate(self.inputs.radius)
        ]
        return np.stack(slopes, axis=-1)

    def arrays(self) -> dict[str, Floats]:
        steps = self.inputs.recurrence.steps(self._degree)
        return {**vars(self.inputs.rule), **{f"step_{n}": step for n, step in enumerate(steps)}}


def restore_basis(
    description: Mapping[str, Any], indices: IndexSet, arrays: Mapping[str, Any]
) -> Basis:
    """The inverse of `_describe` and `_arrays`."""
    box = _checked_box(description["bounds"])
    rule = Cubature(*(arrays[name].astype(float) for name in ("nodes", "weights", "sides")))
    shapes = {rule.nodes.shape, rule.sides.shape, (*rule.weights.shape, indices.dim)}
    if shapes != {(len(rule.nodes), len(box))} or rule.weights.min() < 0 or not rule.weights.any():
        raise ValueError("the cubature rule of the inputs' density is malformed")
    steps = [arrays[f"step_{n}"].astype(float) for n in range(_total_degree(indices))]
    return TabulatedDensity(description["names"], box, rule, steps).basis(indices)


def _total_degree(indices: IndexSet) -> int:
    return max(sum(degree for _, degree in term) for term in indices)


def _checked_box(bounds: Any) -> Floats:
    try:
        box = np.array(bounds, dtype=float)
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.shape[1:] != (2,) or not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(f"bounds must give each input a finite (low, high), got {bounds!r}")
    return box


def _from_standard(box: Floats, t: Floats) -> Floats:
    return np.asarray(np.clip(box.mean(axis=1) + t * np.ptp(box, axis=1) / 2, *box.T))


def _quadrature_error(rule: Cubature, coarse: Cubature) -> float:
    """How far the first two moments move on a coarser rule, relative to the spread."""
    if not (rule.weights.any() and coarse.weights.any()):
        raise ValueError("the density is zero wherever it was tried; are the bounds tight?")
    spectrum, vectors = np.linalg.eigh(rule.moments())
    whitening = vectors / np.sqrt(np.maximum(spectrum, 1e-300))
    error = float(np.abs(whitening.T @ coarse.moments() @ whitening - np.eye(len(spectrum))).max())
    if error > _WORST_QUADRATURE_ERROR:
        raise ValueError(
            "the density is too narrow or too rough to be integrated on these bounds: its "
            f"moments are uncertain by {error:.2g} of their size. Give tighter bounds."
        )
    return error


def _collect(accepted: Callable[[int], Floats], count: int, chance: float) -> Floats:
    """`count` points from rejection sampling that accepts with about this chance."""
    if chance < _LEAST_ACCEPTANCE:
        raise ValueError(
            f"the density fills too little of its bounds to be sampled ({chance:.1g} of the "
            "proposals would be accepted)"
        )
    size = min(_MOST_PROPOSALS, math.ceil(1.1 * count / chance) + 16)
    parts = [accepted(size)]
    while sum(map(len, parts)) < count:
        parts.append(accepted(size))
    return np.concatenate(parts)[:count]
