"""Prolongations for multigrid. None of them depends on y.

The grids go from the level's space to linear elements on its mesh, then down the nested meshes,
and below the coarsest mesh by aggregation of the matrix graph.
"""

from collections.abc import Iterator

import basix
import numpy as np
from scipy import sparse

from mlls_fem.fem.fast.native import Indices
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats, Integers


class Coarsening:
    """Gives the prolongations one by one, finest first, between the grids' free unknowns."""

    def __init__(self, level: Level, free: Integers) -> None:
        self._block = level.space.dofmap.bs
        self._unknowns = free
        self._interpolations = _interpolations(level)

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
        component = self._unknowns % self._block
        graph = pattern.mirrored()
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


def _interpolations(level: Level) -> Iterator[sparse.csr_array]:
    """Matrices from the nodes of each grid to those of the one before it."""
    linear = basix.create_element(
        basix.ElementFamily.P, level.mesh.basix_cell(), 1, basix.LagrangeVariant.gll_warped
    )

    def hat_functions(points: Floats) -> Floats:
        return np.asarray(linear.tabulate(0, points))[0, :, :, 0]

    nodes = level.space.dofmap.list
    if nodes.shape[1] > linear.dim:
        weights = hat_functions(level.space.element.interpolation_points)[None]
        vertices = _vertices(level.mesh)
        yield _interpolation(nodes, weights, np.zeros(len(nodes), dtype=np.intp), vertices)
        nodes = vertices
    while (nesting := level.nesting()) is not None:
        level = nesting.coarser
        weights = np.array([hat_functions(corners) for corners in nesting.corners])
        vertices = _vertices(level.mesh)
        yield _interpolation(nodes, weights, nesting.children, vertices[nesting.parents])
        nodes = vertices


def _vertices(mesh: Mesh) -> Indices:
    connectivity = mesh.topology.connectivity(mesh.topology.dim, 0)
    return np.asarray(connectivity.array).reshape(connectivity.num_nodes, -1)


def _interpolation(
    nodes: Indices, weights: Floats, kinds: Integers, coarse_nodes: Indices
) -> sparse.csr_array:
    """In cell c, node `nodes[c, i]` takes `weights[kinds[c], i, j]` of `coarse_nodes[c, j]`."""
    occurrence = np.empty(nodes.max() + 1, dtype=np.intp)
    occurrence[nodes.ravel()] = np.arange(nodes.size)
    cell, local = np.divmod(occurrence, nodes.shape[1])
    values = np.where(weights > 1e-9, weights, 0)[kinds[cell], local]
    start = np.arange(len(values) + 1) * values.shape[1]
    matrix = sparse.csr_array((values.ravel(), coarse_nodes[cell].ravel(), start))
    matrix.eliminate_zeros()
    return matrix
