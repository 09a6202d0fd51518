"""Cells and facets as rows of vertex numbers."""

import math
from typing import Any

import basix
import numpy as np

from mlls_fem.fem.forms.samples import Shape, places_inside
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays
from mlls_fem.support.arrays import Booleans, Floats, Integers

_ENTITIES_AT_ONCE = 2**16


class Entities:
    """A mesh's cells, or its boundary facets with the cell and local number of each."""

    def __init__(self, mesh: MeshArrays, kind: str) -> None:
        self.shape, self.vertices = cell_shape(mesh), mesh.cells
        self.cells = np.arange(len(mesh.cells))
        self.local = np.zeros_like(self.cells)
        self._places: tuple[Any, list[Floats]] = None, []
        if kind != "cell":
            facets = mesh.cells[:, local_facets(mesh)]
            is_outer = occurs_once(facets.reshape(-1, facets.shape[2])).reshape(facets.shape[:2])
            self.cells, self.local = np.nonzero(is_outer)
            self.shape, self.vertices = self.shape.facet, facets[is_outer]

    def places(self, x: Floats, count: int, tolerance: float) -> list[Floats]:
        """Their `places_inside`, in chunks. The last are kept, since most features ask alike."""
        key = hash(x.tobytes()), len(self.vertices), count, tolerance
        if key != self._places[0]:
            chunks = np.array_split(self.vertices, 1 + len(self.vertices) // _ENTITIES_AT_ONCE)
            self._places = key, [places_inside(x[c], self.shape, count, tolerance) for c in chunks]
        return self._places[1]

    def keep(self, chosen: Booleans) -> None:
        self.vertices, self.cells = self.vertices[chosen], self.cells[chosen]
        self.local = self.local[chosen]


def cell_shape(mesh: MeshArrays) -> Shape:
    return Shape(mesh.tdim, mesh.cells.shape[1])


def local_facets(mesh: MeshArrays) -> Integers:
    return np.array(basix.topology(mesh.cell_type)[-2])


def occurs_once(rows: Integers) -> Booleans:
    """Whether no other row has the same vertices."""
    # Sums of random 64-bit labels tell sets apart, and sort far quicker than rows.
    labels = np.random.default_rng(0).integers(2**64, size=rows.max(initial=0) + 1, dtype=np.uint64)
    _, which, counts = np.unique(labels[rows].sum(axis=1), return_inverse=True, return_counts=True)
    return np.asarray(counts[which] == 1)


def rim(rows: Integers, shape: Shape) -> Integers:
    """The facets of these entities that no two of them share."""
    facets = rows[:, shape.facets].reshape(-1, shape.facet.vertices)
    return np.asarray(facets[occurs_once(facets)])


def incident(rows: Integers, vertices: Integers) -> tuple[Integers, Integers, Integers]:
    """Each (k, row, column) with rows[row, column] == vertices[k]."""
    row, column = np.nonzero(np.isin(rows, vertices))
    order = np.argsort(rows[row, column], kind="stable")
    row, column = row[order], column[order]
    first, last = (np.searchsorted(rows[row, column], vertices, side) for side in ("left", "right"))
    k = np.repeat(np.arange(len(vertices)), last - first)
    chosen = np.arange(len(k)) + (last - np.cumsum(last - first))[k]
    return k, row[chosen], column[chosen]


def spans(corners: Floats, shape: Shape) -> Floats:
    """The edge vectors at each of the shape's frames: (n, frames, dim, gdim)."""
    frames = shape.frames
    return np.asarray(corners[:, frames[:, 1:]] - corners[:, frames[:, :1]])


def sizes(corners: Floats, shape: Shape) -> Floats:
    """Lengths, areas or volumes; roughly so for entities that are not affine."""
    edges = spans(corners, shape)
    size = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(-1, -2)))).mean(axis=1)
    return np.asarray(size / (math.factorial(shape.dim) if shape.is_simplex else 1))
