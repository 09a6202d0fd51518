"""Places inside cells or facets, at which to see whether a function is the same all over them."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from mlls_fem.support.arrays import Floats, Integers

_LARGEST_INSET = 0.05


class Shape(NamedTuple):
    """A kind of cell or facet, with its vertices in Basix's order."""

    dim: int
    vertices: int

    @property
    def is_simplex(self) -> bool:
        return self.vertices == self.dim + 1

    @property
    def facet(self) -> "Shape":
        return Shape(self.dim - 1, self.dim if self.is_simplex else self.vertices // 2)

    @property
    def edges(self) -> Integers:
        pairs = itertools.combinations(range(self.vertices), 2)
        joined = [(a, b) for a, b in pairs if self.is_simplex or (a ^ b).bit_count() == 1]
        return np.array(joined, dtype=int).reshape(-1, 2)

    @property
    def facets(self) -> Integers:
        """Their vertices, in no particular order of the facets."""
        vertices = np.arange(self.vertices)
        if self.is_simplex:
            return np.array([np.delete(vertices, k) for k in vertices])
        sides = itertools.product(range(self.dim), (0, 1))
        return np.array([vertices[(vertices >> axis) % 2 == side] for axis, side in sides])

    @property
    def frames(self) -> Integers:
        """Rows of a vertex and its neighbours along the axes, enough to show any distortion."""
        if self.is_simplex:
            return np.arange(self.vertices)[None]
        return np.asarray(
            np.arange(self.vertices)[:, None] ^ np.append(0, 2 ** np.arange(self.dim))
        )


def locator_tolerance(vertices: Floats) -> float:
    """A locator means no distances as small as those that `np.isclose` ignores."""
    extent = max(np.ptp(column) for column in vertices.T)
    return float(min(1e-5 * np.abs(vertices).max() + 1e-8, 1e-3 * extent))


def inset(corners: Floats, tolerance: float) -> Floats:
    """The corners (n, vertices, gdim), moved inwards so that what lies on the rim is left out."""
    inwards = corners.mean(axis=1, keepdims=True) - corners
    lengths = np.sqrt(np.einsum("nvi,nvi->nv", inwards, inwards))[..., None]
    share = 4 * tolerance / np.maximum(lengths, 4 * tolerance / _LARGEST_INSET)
    return np.asarray(corners + share * inwards)


def places_inside(corners: Floats, shape: Shape, count: int, tolerance: float) -> Floats:
    """The inset corners, and then a lattice of about `count` places: (n, places, gdim)."""
    lattice = _lattice(shape, _steps(shape, count))[0] @ corners
    return np.concatenate([inset(corners, tolerance), lattice], axis=1)


def neighbours(shape: Shape, count: int) -> Integers:
    """Pairs among `places_inside`: the edges, and then the lattice's."""
    return np.concatenate([shape.edges, shape.vertices + _lattice(shape, _steps(shape, count))[1]])


def in_three_rows(places: Floats) -> Floats:
    """Places (..., gdim) as a locator takes them: (3, m)."""
    x = np.zeros((3, places[..., 0].size))
    x[: places.shape[-1]] = places.reshape(-1, places.shape[-1]).T
    return x


def _steps(shape: Shape, count: int) -> int:
    return int(count ** (1 / shape.dim) + 1e-9) if shape.dim else 0


@cache
def _lattice(shape: Shape, steps: int) -> tuple[Floats, Integers]:
    """Each place's weights on the vertices, and the pairs of places that are one step apart."""
    if not steps:
        return np.empty((0, shape.vertices)), np.empty((0, 2), dtype=int)
    index = np.indices((steps,) * shape.dim).reshape(shape.dim, -1).T
    if shape.is_simplex:
        index = index[index.sum(axis=1) < steps]
        reference = (index + 1 / shape.vertices) / steps
        weights = np.column_stack([1 - reference.sum(axis=1), reference])
    else:
        reference = (index[:, None] + 0.5) / steps
        is_far = (np.arange(shape.vertices)[:, None] >> np.arange(shape.dim)) % 2
        weights = np.where(is_far, reference, 1 - reference).prod(axis=2)
    number = np.full((steps + 1,) * shape.dim, -1)
    number[tuple(index.T)] = np.arange(len(index))
    ahead = np.concatenate(
        [number[tuple((index + step).T)] for step in np.eye(shape.dim, dtype=int)]
    )
    pairs = np.column_stack([np.tile(np.arange(len(index)), shape.dim), ahead])
    return weights, pairs[ahead >= 0]
