"""One smooth map from each straight cell of a coarse mesh onto the true part.

Every level is a uniform refinement of the straight mesh, carried through this same map. So the
levels nest, and their errors have the regular expansion that extrapolation needs.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import basix
import numpy as np

from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, equispaced
from mlls_fem.fem.meshes.refinement import child_corners, shape_functions
from mlls_fem.support.arrays import Floats, Integers

# By dimension, and even. They follow an arc of 45 degrees to 1e-8 of its radius or better.
_DEGREES = {1: 12, 2: 12, 3: 8}
_POINTS_A_TABLE = 4096


@cache
def map_element(cell_type: basix.CellType) -> Any:
    degree = _DEGREES[len(basix.topology(cell_type)) - 1]
    return basix.create_element(
        basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.gll_warped
    )


@dataclass(frozen=True)
class Shape:
    straight: MeshArrays
    cells: Integers
    """Those that bend, sorted."""
    offsets: Floats
    """How far the nodes of `map_element` move in each of these: (cells, nodes, gdim)."""

    @classmethod
    def of(cls, mesh: MeshArrays) -> "Shape":
        """The shape that a mesh has as it stands."""
        straight = replace(mesh, degree=1, nodes=None)
        points = map_element(mesh.cell_type).points
        if mesh.nodes is None:
            return cls(straight, np.empty(0, int), np.empty((0, len(points), mesh.gdim)))
        offsets = mesh.nodes - _straight_nodes(mesh, mesh.degree)
        sizes = np.ptp(mesh.nodes, axis=1).max(axis=1)
        cells = np.flatnonzero(abs(offsets).max(axis=(1, 2)) > 1e-9 * sizes)
        table = equispaced(mesh.cell_type, mesh.degree).tabulate(0, points)[0, :, :, 0]
        return cls(straight, cells, table @ offsets[cells])

    def including(self, cells: Integers) -> "Shape":
        """A copy with room to bend these cells too."""
        cells = np.union1d(self.cells, cells)
        offsets = np.zeros((len(cells), *self.offsets.shape[1:]))
        offsets[np.searchsorted(cells, self.cells)] = self.offsets
        return Shape(self.straight, cells, offsets)

    def at(self, cells: Integers, reference: Floats) -> Floats:
        """Points of the reference cell in some of `self.cells`: (cells, points, gdim)."""
        mesh = self.straight
        flat = shape_functions(mesh.cell_type, 1, reference) @ mesh.vertices[mesh.cells[cells]]
        table = map_element(mesh.cell_type).tabulate(0, reference)[0, :, :, 0]
        return np.asarray(flat + table @ self.offsets[np.searchsorted(self.cells, cells)])

    def applied(self, mesh: MeshArrays, degree: int) -> MeshArrays:
        """`straight` or a refinement of it, with cells of this degree and nodes on the shape."""
        reference = _descendants(mesh.cell_type, len(mesh.cells) // len(self.straight.cells))
        cells = (len(reference) * self.cells[:, None] + np.arange(len(reference))).ravel()
        weights = shape_functions(mesh.cell_type, 1, equispaced(mesh.cell_type, degree).points)
        points = (weights @ reference).reshape(-1, mesh.tdim)
        offsets = np.concatenate(
            [
                map_element(mesh.cell_type).tabulate(0, some)[0, :, :, 0] @ self.offsets
                for some in np.array_split(points, 1 + len(points) // _POINTS_A_TABLE)
            ],
            axis=1,
        ).reshape(len(cells), len(weights), mesh.gdim)
        vertices, corners = mesh.vertices.copy(), mesh.cells[cells]
        vertices[corners] += offsets[:, : corners.shape[1]]
        nodes = None
        if degree > 1:
            nodes = _straight_nodes(mesh, degree)
            nodes[cells] += offsets
        # The distance of a chord from its arc falls fourfold with each level.
        gap = 2 * np.linalg.norm(self.offsets, axis=-1).max() / len(reference) ** (2 / mesh.tdim)
        return replace(mesh, vertices=vertices, degree=degree, nodes=nodes, gap=float(gap))

    def identity(self) -> str:
        # Not a digest, since the last digits differ between machines.
        return f"{len(self.cells)} cells bent by {np.linalg.norm(self.offsets):.6g}"


def _straight_nodes(mesh: MeshArrays, degree: int) -> Floats:
    points = equispaced(mesh.cell_type, degree).points
    return shape_functions(mesh.cell_type, 1, points) @ mesh.vertices[mesh.cells]


def _descendants(cell_type: basix.CellType, count: int) -> Floats:
    """The vertices of a cell's `count` descendants in its reference cell."""
    children = np.array([shape_functions(cell_type, 1, c) for c in child_corners(cell_type)])
    corners = np.asarray(basix.geometry(cell_type), dtype=float)[None]
    while len(corners) < count:
        corners = (children @ corners[:, None]).reshape(-1, *corners.shape[1:])
    return corners
