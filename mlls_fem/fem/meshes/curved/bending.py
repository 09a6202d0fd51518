"""Bends edges and then faces onto their surfaces, and blends each move into the cells beside it.

The blending is polynomial, so the map is smooth up to the cells' corners: that of Szabo and
Babuska on simplices, and of Gordon and Hall on quadrilaterals and hexahedra.
"""

from functools import cache
from typing import Any, NamedTuple, Protocol

import basix
import numpy as np

from mlls_fem.fem.meshes.curved.shape import Shape, map_element
from mlls_fem.fem.meshes.mesh_arrays import find_rows
from mlls_fem.fem.meshes.refinement import shape_functions
from mlls_fem.support.arrays import Floats, Integers


class Surfaces(Protocol):
    """The curves and surfaces that some edges and faces of a mesh belong on."""

    vertices: Floats
    entities: dict[int, Integers]
    """By dimension, the vertices of these edges and faces."""

    def project(
        self, dim: int, rows: Integers, corners: Integers, weights: Floats, points: Floats
    ) -> Floats:
        """Where the points (rows, m, gdim) of these entities belong.

        `corners` are the entities' vertices in any order, and `weights` (m, corners) their shares.
        """


class Blending(NamedTuple):
    """The nodes of the map inside one edge or face of the reference cell."""

    vertices: list[int]
    weights: Floats
    """The vertices' shares in each node."""
    spread: Floats
    """From the moves of these nodes to those of all nodes of the cell."""


@cache
def blendings(cell_type: basix.CellType, dim: int) -> list[Blending]:
    element, corners = map_element(cell_type), np.asarray(basix.geometry(cell_type), dtype=float)
    hats = shape_functions(cell_type, 1, element.points)
    found = []
    for vertices, nodes in zip(
        basix.topology(cell_type)[dim], element.entity_dofs[dim], strict=True
    ):
        own = hats[:, vertices]
        total = own.sum(axis=1, keepdims=True)
        if len(corners) == corners.shape[1] + 1:
            feet = own + (1 - total) / len(vertices)
            decay = (own / np.maximum(feet, 1e-14)).prod(axis=1, keepdims=True)
        else:
            feet, decay = own / np.maximum(total, 1e-14), total
        table = element.tabulate(0, feet @ corners[vertices])[0, :, :, 0]
        found.append(Blending(vertices, own[nodes], decay * table[:, nodes]))
    return found


def bent(shape: Shape, surfaces: Surfaces) -> Shape:
    for dim in sorted(surfaces.entities):
        entities = _Occurrences(shape, surfaces, dim)
        shape = shape.including(entities.cells)
        weights = entities.blendings[0].weights
        if dim == 1:
            # A parabola first: a point of the chord may lie nearer to another part of the curve.
            middle = entities.misses(shape, np.full((1, 2), 0.5))
            entities.move(shape, 4 * weights.prod(axis=1, keepdims=True) * middle)
        entities.move(shape, entities.misses(shape, weights))
    return shape


def gaps(shape: Shape, surfaces: Surfaces, dim: int) -> Floats:
    """The mean distance of each bent entity from its surface, between the nodes of the map."""
    entities = _Occurrences(shape, surfaces, dim)
    entity_type = basix.cell.subentity_types(shape.straight.cell_type)[dim][0]
    points, shares = basix.make_quadrature(
        entity_type, 2 * map_element(entity_type).degree // dim**2
    )
    misses = entities.misses(shape, shape_functions(entity_type, 1, np.asarray(points, float)))
    found = np.zeros(len(surfaces.entities[dim]))
    found[entities.rows] = np.average(np.linalg.norm(misses, axis=-1), 1, np.asarray(shares, float))
    return found


class _Occurrences:
    """The curved entities of one dimension, once for each cell that they belong to."""

    def __init__(self, shape: Shape, surfaces: Surfaces, dim: int) -> None:
        self._surfaces, self._dim = surfaces, dim
        self.blendings = blendings(shape.straight.cell_type, dim)
        corners = shape.straight.cells[:, [blending.vertices for blending in self.blendings]]
        rows = find_rows(surfaces.entities[dim], corners)
        self.cells, self._local = np.nonzero(rows >= 0)
        self.rows, self._corners = rows[rows >= 0], corners[rows >= 0]

    def misses(self, shape: Shape, weights: Floats) -> Floats:
        """From the points with these shares of the vertices to where they belong."""
        mesh = shape.straight
        reference: Any = basix.geometry(mesh.cell_type)
        points = np.empty((len(self.cells), len(weights), mesh.gdim))
        for local, blending in enumerate(self.blendings):
            here = self._local == local
            points[here] = shape.at(self.cells[here], weights @ reference[blending.vertices])
        return self._surfaces.project(self._dim, self.rows, self._corners, weights, points) - points

    def move(self, shape: Shape, moves: Floats) -> None:
        for local, blending in enumerate(self.blendings):
            here = self._local == local
            places = np.searchsorted(shape.cells, self.cells[here])
            shape.offsets[places] += blending.spread @ moves[here]
