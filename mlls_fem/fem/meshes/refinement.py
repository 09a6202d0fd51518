"""Uniform refinement that keeps tags and curved cells, and knows each cell's parent.

Every cell is cut into 2^tdim children in the same way, and the children of cell c are the
cells c * 2^tdim + k. Simplices follow Freudenthal (J. Bey, Numer. Math. 85 (2000) 1-29), so
their shapes never degenerate. DOLFINx's own refinement lacks one of these for each cell type.
"""

import itertools
import math
from dataclasses import replace
from functools import cache

import basix
import numpy as np

from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, equispaced
from mlls_fem.support.arrays import Booleans, Floats, Integers

_TENSOR_CELLS = (basix.CellType.quadrilateral, basix.CellType.hexahedron)


@cache
def child_corners(cell_type: basix.CellType) -> Floats:
    """The children's vertices in the parent's reference cell: (children, vertices, tdim)."""
    corners = np.asarray(basix.geometry(cell_type), dtype=float)
    if cell_type in _TENSOR_CELLS:
        return np.asarray((corners[:, None] + corners) / 2)
    # The simplex is 2 >= z_1 >= z_2 >= ... >= 0, and its children are the paths in it
    # that take one unit step along each axis.
    tdim = corners.shape[1]
    paths = np.array(
        [
            np.cumsum([start, *steps], axis=0)
            for start in itertools.product((0, 1), repeat=tdim)
            for steps in itertools.permutations(np.eye(tdim))
        ]
    )
    children = -np.diff(paths, append=0) / 2
    return np.asarray(children[(children >= 0).all(axis=(1, 2))])


def refined(mesh: MeshArrays) -> MeshArrays:
    corners = child_corners(mesh.cell_type)
    children, _, tdim = corners.shape
    points, point_of_corner = np.unique(corners.reshape(-1, tdim), axis=0, return_inverse=True)
    names = _midpoint_names(mesh, shape_functions(mesh.cell_type, 1, points) > 0.01)
    _, first, numbers = np.unique(names, return_index=True, return_inverse=True)
    coarse_nodes = mesh.vertices[mesh.cells] if mesh.nodes is None else mesh.nodes
    positions = shape_functions(mesh.cell_type, mesh.degree, points) @ coarse_nodes
    gdim = positions.shape[-1]
    nodes = None
    if mesh.nodes is not None:
        reference = equispaced(mesh.cell_type, mesh.degree).points
        inside = (shape_functions(mesh.cell_type, 1, reference) @ corners).reshape(-1, tdim)
        nodes = shape_functions(mesh.cell_type, mesh.degree, inside) @ mesh.nodes
        nodes = nodes.reshape(-1, len(reference), gdim)
    return replace(
        mesh,
        vertices=positions.reshape(-1, gdim)[first],
        cells=numbers[:, point_of_corner].reshape(-1, mesh.cells.shape[1]),
        cell_tags={
            tag: (children * cells[:, None] + np.arange(children)).ravel()
            for tag, cells in mesh.cell_tags.items()
        },
        facet_tags={tag: _child_facets(mesh, facets) for tag, facets in mesh.facet_tags.items()},
        nodes=nodes,
    )


def refined_counts(cell_type: basix.CellType, counts: list[int]) -> list[int]:
    """The numbers of vertices, edges, faces and so on after one refinement."""
    if cell_type in _TENSOR_CELLS:
        inside = [[math.comb(d, k) * 2**k for k in range(4)] for d in range(4)]
    else:
        inside = [[1, 0, 0, 0], [1, 2, 0, 0], [0, 3, 4, 0], [0, 1, 8, 8]]
    return [sum(n * inside[d][k] for d, n in enumerate(counts)) for k in range(len(counts))]


def oriented(mesh: MeshArrays) -> MeshArrays:
    """Put each tetrahedron's vertices along its shortest path: that gives the best children."""
    if mesh.cell_name != "tetrahedron" or mesh.nodes is not None:
        return mesh
    orders = np.array([order for order in itertools.permutations(range(4)) if order[0] < order[3]])
    corners = mesh.vertices[mesh.cells]
    lengths = [(np.diff(corners[:, order], axis=1) ** 2).sum(axis=(1, 2)) for order in orders]
    best = orders[np.argmin(lengths, axis=0)]
    position = np.argsort(best, axis=1)  # A tetrahedron's facet k lies opposite its vertex k.
    return replace(
        mesh,
        cells=np.take_along_axis(mesh.cells, best, axis=1),
        facet_tags={
            tag: np.column_stack([facets[:, 0], position[facets[:, 0], facets[:, 1]]])
            for tag, facets in mesh.facet_tags.items()
        },
    )


def shape_functions(cell_type: basix.CellType, degree: int, points: Floats) -> Floats:
    values = equispaced(cell_type, degree).tabulate(0, points)[0, :, :, 0]
    return np.asarray(values.round(14))  # Halves stay exact, so straight meshes stay straight.


def _midpoint_names(mesh: MeshArrays, spans: Booleans) -> Integers:
    """A number for the midpoint of each span of local vertices, the same from every cell.

    A vertex, edge, face or cell is named by its lowest vertex and the one opposite to that.
    """
    names = np.empty((len(mesh.cells), len(spans)), dtype=np.int64)
    rows = np.arange(len(mesh.cells))
    for column, span in enumerate(spans):
        vertices = mesh.cells[:, span]
        lowest = vertices.argmin(axis=1)
        names[:, column] = vertices[rows, lowest] * len(mesh.vertices) + vertices[rows, -1 - lowest]
    return names


def _child_facets(mesh: MeshArrays, facets: Integers) -> Integers:
    corners = child_corners(mesh.cell_type)
    local = basix.topology(mesh.cell_type)[-2]
    centres = corners[:, local].mean(axis=2)
    weights = shape_functions(mesh.cell_type, 1, centres.reshape(-1, mesh.tdim))
    weights = weights.reshape(*centres.shape[:2], -1)
    lying_on = np.array([np.argwhere(weights[:, :, facet].sum(axis=2) > 0.999) for facet in local])
    children = lying_on[facets[:, 1]]
    children[:, :, 0] += len(corners) * facets[:, :1]
    return np.asarray(children.reshape(-1, 2))
