"""Prolongations for multigrid and for starts from the coarser level. None of them depends on y.

The grids go from the level's space to linear elements on its mesh, then down the nested meshes,
and below the coarsest mesh by aggregation of the matrix graph. They follow the meshes' topology
alone, so nodes may have moved.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from mlls_fem.fem.fast.native import Indices, indices
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.fem.forms.components import leaves
from mlls_fem.fem.meshes.mesh_arrays import equispaced
from mlls_fem.fem.meshes.refinement import child_corners
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats, Integers


class Coarsening:
    """Gives the prolongations one by one, finest first, between the grids' free unknowns."""

    def __init__(self, level: Level, free: Integers) -> None:
        self._block = level.space.dofmap.bs
        self._unknowns = free
        self._interpolations = _interpolations(level)

    @property
    def components(self) -> Integers:
        """Of the solution, for each unknown of the present grid."""
        return np.asarray(self._unknowns % self._block)

    def step(self, pattern: Pattern) -> sparse.csr_array | None:
        """The prolongation onto the present grid, or `None` if no coarser grid can be had."""
        interpolation = next(self._interpolations, None)
        prolongation = (
            self._aggregate(pattern) if interpolation is None else self._free(interpolation)
        )
        return prolongation if 0 < prolongation.shape[1] < pattern.size else None

    def _free(self, interpolation: sparse.csr_array) -> sparse.csr_array:
        """Keep the free rows, and the coarse unknowns that sit on a free one, in its order."""
        if self._block > 1:
            interpolation = sparse.kron(interpolation, sparse.eye_array(self._block), format="csr")
        rows = interpolation[self._unknowns]
        self._unknowns = rows.indices[rows.data > 1 - 1e-9]
        return rows[:, self._unknowns]

    def _aggregate(self, pattern: Pattern) -> sparse.csr_array:
        """Smoothed aggregation (Vanek, Mandel and Brezina, 1996), component by component."""
        component, graph = self.components, pattern.mirrored()
        graph.data = np.repeat(component, np.diff(graph.indptr)) == component[graph.indices]
        graph.eliminate_zeros()
        roots = _distant_roots(graph)
        aggregate = np.full(pattern.size, -1)
        aggregate[roots] = np.arange(len(roots))
        for _ in range(2):
            aggregate = np.where(aggregate < 0, _largest_nearby(graph, aggregate), aggregate)
        self._unknowns = self._unknowns[roots]
        indicators = sparse.eye_array(len(roots), format="csr")[aggregate]
        return sparse.diags_array(1 / graph.sum(axis=1)).tocsr() @ graph @ indicators


def _distant_roots(graph: sparse.csr_array) -> Integers:
    """A maximal set of vertices more than two edges apart, by Luby's method."""
    priority = np.random.default_rng(0).permutation(graph.shape[0]) + 1
    is_root = np.zeros(len(priority), dtype=np.intp)
    while priority.any():
        is_root |= (priority > 0) & (priority == _largest_nearby(graph, priority, edges=2))
        priority[_largest_nearby(graph, is_root, edges=2) > 0] = 0
    return np.flatnonzero(is_root)


def _largest_nearby(graph: sparse.csr_array, values: Integers, edges: int = 1) -> Integers:
    for _ in range(edges):
        values = np.maximum.reduceat(values[graph.indices], graph.indptr[:-1])
    return values


def from_coarser(level: Level, coarser: Level) -> sparse.csr_array | None:
    """Interpolates a solution of the level below, unless a field's unknowns are not its values."""
    parts = []
    for fine, coarse in zip(leaves(level.space), leaves(coarser.space), strict=True):
        if not fine.element.interpolation_ident or fine.value_shape:
            return None
        element = fine.ufl_element().basix_element
        points = _hat_functions(level, element.points) @ child_corners(level.mesh.basix_cell())
        parts.append(_refinement(fine.dofmap.list, element, points, coarse.dofmap.list))
        parts[-1].resize(len(level.u.x.array), len(coarser.u.x.array))
    return sum(parts[1:], parts[0])


def _interpolations(level: Level) -> Iterator[sparse.csr_array]:
    """Matrices from the nodes of each grid to those of the one before it."""
    meshes, nodes = level.definition.meshes, level.space.dofmap.list
    linear, corners = _linear_element(level), child_corners(level.mesh.basix_cell())
    if nodes.shape[1] > linear.dim:
        weights = _hat_functions(level, level.space.element.interpolation_points)[None]
        vertices = indices(meshes.arrays(level.number).cells)
        yield _interpolation(nodes, weights, vertices)
        nodes = vertices
    for number in reversed(range(level.number if meshes.nested else 0)):
        vertices = indices(meshes.arrays(number).cells)
        yield _refinement(nodes, linear, corners, vertices)
        nodes = vertices


def _linear_element(level: Level) -> Any:
    return equispaced(level.mesh.basix_cell(), 1)


def _hat_functions(level: Level, points: Floats) -> Floats:
    return np.asarray(_linear_element(level).tabulate(0, points)[0, :, :, 0])


def _refinement(nodes: Indices, element: Any, points: Floats, coarse: Indices) -> sparse.csr_array:
    """`points` has each child's nodes in its parent's reference cell."""
    weights = np.array([element.tabulate(0, child)[0, :, :, 0] for child in points])
    return _interpolation(nodes, weights, coarse)


def _interpolation(nodes: Indices, weights: Floats, coarse: Indices) -> sparse.csr_array:
    """In child k of cell c, node i takes `weights[k, i, j]` of `coarse[c, j]`."""
    occurrence = np.full(nodes.max() + 1, -1)
    occurrence[nodes.ravel()] = np.arange(nodes.size)
    rows = np.where(abs(weights) > 1e-9, weights, 0).reshape(-1, weights.shape[-1])
    parent, row = np.divmod(occurrence, len(rows))
    values = rows[row] * (occurrence >= 0)[:, None]
    start = np.arange(len(values) + 1) * values.shape[1]
    matrix = sparse.csr_array((values.ravel(), coarse[parent].ravel(), start))
    matrix.eliminate_zeros()
    return matrix
