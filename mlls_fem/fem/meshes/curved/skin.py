"""The facets that give a mesh its shape: the boundary, and interfaces that tags mark."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, find_rows, number_rows
from mlls_fem.support.arrays import Booleans, Floats, Integers

SIDES = {2: [[0, 1]], 3: [[1, 2], [0, 2], [0, 1]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
"""The edges of a facet, by its number of corners."""
FLAT = 0.005
"""In degrees, a turn that the rounding of coordinates explains."""


@dataclass(frozen=True)
class Skin:
    """Of a mesh in 2D or 3D. That of a curve in the plane, or a surface in space, is its cells.

    Two facets meet at a ridge, which is a vertex in 2D and an edge in 3D.
    """

    vertices: Floats
    corners: Integers
    cells: Integers
    """One that each facet belongs to."""
    layers: Integers
    """0 on the boundary, 1 on an interface, 2 on a fence."""

    @classmethod
    def of(cls, mesh: MeshArrays) -> "Skin":
        if mesh.gdim > mesh.tdim:
            cells = np.arange(len(mesh.cells))
            return cls(mesh.vertices, mesh.cells, cells, np.zeros_like(cells))
        facets = mesh.cells[:, basix.topology(mesh.cell_type)[-2]]
        numbers = number_rows(facets)
        _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
        shows = counts == 1
        for cells in mesh.cell_tags.values():
            shows |= np.bincount(numbers[cells].ravel(), minlength=len(first)) == 1
        for tagged in mesh.facet_tags.values():
            shows[numbers[tagged[:, 0], tagged[:, 1]]] = True
        cells, local = np.divmod(first[shows], numbers.shape[1])
        return cls(mesh.vertices, facets[cells, local], cells, (counts[shows] > 1).astype(int))

    def fenced(self, mesh: MeshArrays) -> "Skin":
        """With made-up facets upright on the outlines of tags within flat faces of a solid.

        A round patch so becomes a cylinder, and is recognised and rounded as one.
        """
        if mesh.tdim < 3:
            return self
        (pairs, ridges), is_flat = self.joints, self.turns < FLAT
        local, is_outline = np.array(basix.topology(mesh.cell_type)[-2]), np.zeros_like(is_flat)
        for tagged in mesh.facet_tags.values():
            has_tag = find_rows(mesh.cells[tagged[:, :1], local[tagged[:, 1]]], self.corners) >= 0
            is_outline |= is_flat & (has_tag[pairs[:, 0]] != has_tag[pairs[:, 1]])
        if not is_outline.any():
            return self
        facets = pairs[is_outline, 0]
        ends = self.edges[facets, ridges[is_outline, 0]]
        faces = components(self.neighbours(is_flat))
        posts, numbers = np.unique(
            faces[facets, None] * len(self.vertices) + ends, return_inverse=True
        )
        face, vertex = np.divmod(posts, len(self.vertices))
        height = np.linalg.norm(np.diff(self.vertices[ends], axis=1), axis=-1).mean()
        up = height * self.normals[np.unique(faces, return_index=True)[1][face]]
        vertices = np.concatenate(
            [self.vertices, self.vertices[vertex] + up, self.vertices[vertex] - up]
        )
        tops = len(self.vertices) + np.concatenate([numbers, numbers + len(posts)])
        fences = np.column_stack([np.tile(ends, (2, 1)), tops])
        if self.corners.shape[1] == 3:
            fences = np.concatenate([fences[:, :3], fences[:, 1:]])
        cells = np.r_[self.cells, np.resize(self.cells[facets], len(fences))]
        return Skin(
            vertices,
            np.r_[self.corners, fences],
            cells,
            np.r_[self.layers, np.full(len(fences), 2)],
        )

    @property
    def edges(self) -> Integers:
        """(facets, edges, 2)"""
        return self.corners[:, SIDES[self.corners.shape[1]]]

    @property
    def ridges(self) -> Integers:
        """(facets, ridges, vertices)"""
        return self.corners[..., None] if self.corners.shape[1] == 2 else self.edges

    @cached_property
    def centres(self) -> Floats:
        return np.asarray(self.vertices[self.corners].mean(axis=1))

    @cached_property
    def normals(self) -> Floats:
        """To either side."""
        return unit(area_vectors(self.vertices[self.corners]))

    @cached_property
    def joints(self) -> tuple[Integers, Integers]:
        """Pairs of facets that continue one another, and which ridge of each they share.

        An interface that ends on the boundary does not interrupt it.
        """
        keys = (3 * number_rows(self.ridges) + self.layers[:, None]).ravel()
        order = np.argsort(keys, kind="stable")
        pairs = order[np.bincount(keys)[keys[order]] == 2].reshape(-1, 2)
        facets, ridges = np.divmod(pairs, self.ridges.shape[1])
        return facets, ridges

    @cached_property
    def turns(self) -> Floats:
        """The angle in degrees by which the skin turns at each joint."""
        facets, ridges = self.joints
        ends = self.vertices[self.ridges[facets[:, 0], ridges[:, 0]]]
        away = self.centres[facets] - ends[:, :1]
        if ends.shape[1] == 2:
            along = unit(ends[:, 1:] - ends[:, :1])
            away -= along * np.vecdot(away, along)[..., None]
        away = unit(away)
        return angle(away[:, 0], -away[:, 1])

    def open_ridges(self, labels: Integers) -> Booleans:
        """Which ridges of each facet have no facet with the same label beyond them."""
        facets, ridges = self.joints
        is_open = np.ones(self.ridges.shape[:2], dtype=bool)
        inner = labels[facets[:, 0]] == labels[facets[:, 1]]
        is_open[facets[inner], ridges[inner]] = False
        return is_open

    def border(self, labels: Integers) -> Booleans:
        """Which corners of each facet lie on the border of the facets with its label."""
        first = labels * len(self.vertices)
        on_border = (first[:, None, None] + self.ridges)[self.open_ridges(labels)]
        return np.isin(first[:, None] + self.corners, on_border)

    def neighbours(self, joints: Booleans) -> sparse.csr_array:
        """Which facets these joints join."""
        return graph(self.joints[0][joints], len(self.corners))


def graph(pairs: Integers, size: int) -> sparse.csr_array:
    both = np.concatenate([pairs, pairs[:, ::-1]])
    return sparse.csr_array((np.ones(len(both), dtype=bool), both.T), shape=(size, size))


def components(neighbours: sparse.csr_array) -> Integers:
    return np.asarray(sparse.csgraph.connected_components(neighbours, directed=False)[1], int)


def members(labels: Integers) -> list[Integers]:
    """The places of each label that occurs."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def widened(neighbours: sparse.csr_array, some: Integers) -> Integers:
    starts, ends = neighbours.indptr[some], neighbours.indptr[some + 1]
    beside = [neighbours.indices[start:end] for start, end in zip(starts, ends, strict=True)]
    return np.unique(np.concatenate([some, *beside]))


def area_vectors(corners: Floats) -> Floats:
    """Normals as long as the facets (facets, corners, gdim) are large."""
    if corners.shape[1] == 2:
        return np.asarray((corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1])
    return np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def angle(first: Floats, second: Floats) -> Floats:
    """In degrees, between unit vectors."""
    chord = np.linalg.norm(first - second, axis=-1)
    return np.asarray(np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))))
