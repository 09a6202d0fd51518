"""Moves vertices along edges onto a jump, keeping the topology, the domain's shape and its tags."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mlls_fem.fem.features.feature import Function
from mlls_fem.fem.features.geometry import Entities, cell_shape, incident, local_facets, rim, spans
from mlls_fem.fem.features.survey import has_jump, jumps
from mlls_fem.fem.forms.samples import Shape, inset
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays
from mlls_fem.support.arrays import Booleans, Floats, Integers

_PASSES = 6
# The least share of its size that a cell keeps: on one level, and on all levels together.
_SQUEEZE, _TOTAL_SQUEEZE = 0.15, 0.03
# With more of the edges cut, the mesh is too coarse for the jumps to have vertices of their own.
_CROWDED = 0.7
_PARALLEL, _SMOOTH = 1e-14, 1e-5


class Outline(NamedTuple):
    """The jumps of a function, in cells or in boundary facets.

    If the mesh `is_followed` already, its corners are kept as well as its sides.
    """

    function: Function
    kind: str
    tolerance: float
    is_followed: bool = False


class Snapper:
    """`x` are the vertices, which start from `start` and move with each `snap`."""

    def __init__(self, mesh: MeshArrays, start: Floats) -> None:
        self._mesh, self._start, self.x = mesh, start, start.copy()
        self._shape = cell_shape(mesh)
        self._entities = cache(lambda kind: Entities(mesh, kind))

    def snap(self, target: Outline, others: list[Outline], anchors: list[Function]) -> None:
        """No move takes a vertex off one of the `others`, or off an anchor."""
        stuck = np.zeros(len(self.x), dtype=bool)
        for _ in range(_PASSES):
            vertices, goals, is_nearer = self._moves(target)
            if not len(vertices):
                return
            allowed = ~stuck[vertices] & self._keeps_walls(vertices, goals)
            for anchor in anchors:
                allowed &= anchor(goals) >= anchor(self.x[vertices])
            for other in others:
                allowed[allowed] = self._stays_on(other, vertices[allowed], goals[allowed])
            if (allowed & is_nearer).any():
                allowed &= is_nearer
            elif not allowed.any():
                return
            vertices, goals = vertices[allowed], goals[allowed]
            order = np.argsort(np.linalg.norm(goals - self.x[vertices], axis=1), kind="stable")
            shortest = order[np.unique(vertices[order], return_index=True)[1]]
            stuck[self._move(vertices[shortest], goals[shortest])] = True

    def _moves(self, target: Outline) -> tuple[Integers, Floats, Booleans]:
        """For each end of a cut edge: the vertex, the jump's place, and whether it is nearer."""
        entities, function = self._entities(target.kind), target.function
        rows, ends = entities.vertices, entities.shape.edges
        # An edge that lies along the jump must be seen from one side, or rounding would cut it.
        corners = inset(self.x[rows], target.tolerance)
        values = function(corners)
        row, edge = np.nonzero(values[:, ends[:, 0]] != values[:, ends[:, 1]])
        found = has_jump(function, corners[row, ends[edge, 0]], corners[row, ends[edge, 1]])
        found &= found.sum() <= max(_CROWDED * len(rows) * len(ends), 2)
        row, pair = row[found, None], ends[edge[found]]
        # Start from the lower value, so that ties fall to the same side all along the jump.
        pair = np.take_along_axis(pair, np.argsort(values[row, pair], axis=1), axis=1)
        edges = np.unique(rows[row, pair], axis=0)
        start, end = inset(self.x[edges], target.tolerance / 4).swapaxes(0, 1)
        along = jumps(function, start, end)
        found = np.isfinite(along)
        goals = (start + along[:, None] * (end - start))[found]
        is_first = along[found] < 0.5 + 1e-3
        return edges[found].T.ravel(), np.tile(goals, (2, 1)), np.append(is_first, ~is_first)

    def _keeps_walls(self, vertices: Integers, goals: Floats) -> Booleans:
        """Whether each move lies in all the walls that meet at its vertex."""
        kept = np.ones(len(vertices), dtype=bool)
        for walls, shape in self._walls(vertices):
            k, wall, _ = incident(walls, vertices)
            steps = (goals - self.x[vertices])[k, None]
            vectors = np.concatenate([spans(self.x[walls[wall]], shape)[:, 0], steps], axis=1)
            vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
            kept[k[np.linalg.det(vectors @ vectors.swapaxes(1, 2)) > _PARALLEL]] = False
        return kept

    def _walls(self, vertices: Integers) -> Iterator[tuple[Integers, Shape]]:
        """The boundary, tagged facets, and the rims of all tags; right only at these vertices."""
        mesh, shape = self._mesh, self._shape
        is_near = np.isin(mesh.cells, vertices).any(axis=1)
        for cells in (np.arange(len(is_near)), *mesh.cell_tags.values()):
            yield rim(mesh.cells[cells[is_near[cells]]], shape), shape.facet
        for pairs in mesh.facet_tags.values():
            cells, local = pairs[is_near[pairs[:, 0]]].T
            facets = mesh.cells[cells[:, None], local_facets(mesh)[local]]
            # An inner facet is listed from both of its cells.
            facets = facets[np.unique(np.sort(facets), axis=0, return_index=True)[1]]
            yield facets, shape.facet
            if shape.dim > 1:
                yield rim(facets, shape.facet), shape.facet.facet

    def _stays_on(self, other: Outline, vertices: Integers, goals: Floats) -> Booleans:
        """A vertex lies on an outline if the entities around it see different values there."""
        rows = self._entities(other.kind).vertices
        k, row, column = incident(rows, vertices)
        moved, corners = (np.arange(len(k)), column), self.x[rows[row]]
        before = other.function(inset(corners, other.tolerance)[moved])
        corners[moved] = goals[k]
        after = other.function(inset(corners, other.tolerance)[moved])
        extremes = np.zeros((2, 2, len(vertices)))
        for seen, (low, high) in zip((before, after), extremes, strict=True):
            low[k] = high[k] = seen
            np.minimum.at(low, k, seen)
            np.maximum.at(high, k, seen)
        jump, change = np.ptp(extremes[0], axis=0), np.ptp(extremes, axis=0).max(axis=0)
        if other.is_followed:
            np.maximum.at(change, k, abs(after - before))
        return np.asarray((jump <= _SMOOTH * abs(before).max(initial=0)) | (change < jump / 2))

    def _move(self, vertices: Integers, goals: Floats) -> Integers:
        """Make the moves, take back the longest in each cell that gets too thin, and list those."""
        before, cells = self.x.copy(), self._mesh.cells
        self.x[vertices] = goals
        cells = cells[np.isin(cells, vertices).any(axis=1)]

        def jacobians(x: Floats) -> Floats:
            return np.asarray(np.linalg.det(spans(x[cells], self._shape)))

        original = jacobians(self._mesh.vertices)
        least = np.maximum(_SQUEEZE * jacobians(self._start) / original, _TOTAL_SQUEEZE)
        least = np.minimum(least, jacobians(before) / original)
        while len(thin := cells[(jacobians(self.x) / original < least).any(axis=1)]):
            lengths = np.linalg.norm(self.x[thin] - before[thin], axis=2)
            longest = thin[np.arange(len(thin)), lengths.argmax(axis=1)]
            self.x[longest] = before[longest]
        return np.asarray(vertices[(self.x[vertices] != goals).any(axis=1)])
