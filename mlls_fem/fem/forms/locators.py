"""The cells and boundary facets that a locator function takes. All of it is collective."""

from typing import Any

import dolfinx
import numpy as np

from mlls_fem.fem.forms.samples import Shape, in_three_rows, locator_tolerance, places_inside
from mlls_fem.fem.forms.watcher import Locator
from mlls_fem.fem.meshes.mesh_arrays import Mesh, MeshArrays
from mlls_fem.support.arrays import Floats, Integers

_PLACES_OF_A_VOTE = 16
_PLACES_OF_A_SEARCH = 2**20


class Locators:
    """`overrules_vertices` tells whether a facet's inside has decided against its vertices."""

    def __init__(self, mesh: Mesh, arrays: MeshArrays) -> None:
        self._mesh, self._cell = mesh, Shape(arrays.tdim, arrays.cells.shape[1])
        self._tolerance, self._cell_count = locator_tolerance(arrays.vertices), len(arrays.cells)
        self.overrules_vertices = False

    def boundary_facets(self, locator: Locator) -> Integers:
        """Those that mostly match, and those whose vertices do, as on a curved boundary."""
        mesh, shape = self._mesh, self._cell.facet
        outer, nodes = self._outer()
        by_vertices = np.isin(
            outer, dolfinx.mesh.locate_entities_boundary(mesh, shape.dim, locator)
        )
        if not shape.dim:
            return outer[by_vertices]
        taken = self._shares(locator, nodes, shape, _PLACES_OF_A_VOTE) > 0.5
        if mesh.comm.allreduce(int((by_vertices & ~taken).sum())):
            # A gap in a patch may be one facet wide. Each of its vertices then touches the patch.
            labels = np.asarray(mesh.geometry.index_map().local_to_global(nodes.ravel()))
            labels = labels.reshape(nodes.shape)
            patch = np.concatenate(mesh.comm.allgather(labels[taken].ravel()))
            taken |= by_vertices & ~np.isin(labels, patch).all(axis=1)
        self.overrules_vertices |= bool((taken != by_vertices).any())
        return np.asarray(outer[taken])

    def whole_cells(self, locator: Locator) -> Integers:
        return np.flatnonzero(self._shares(locator, self._cell_nodes(), self._cell, 0) == 1)

    def touched(self, locator: Locator, kind: str) -> Integers:
        """The cells or boundary facets that hold a part of a region too small to fill any."""
        if kind == "cell":
            count = _PLACES_OF_A_SEARCH // self._cell_count
            return np.flatnonzero(self._shares(locator, self._cell_nodes(), self._cell, count))
        outer, nodes = self._outer()
        count = _PLACES_OF_A_SEARCH // max(self._mesh.comm.allreduce(len(outer)), 1)
        return np.asarray(outer[self._shares(locator, nodes, self._cell.facet, count) > 0])

    def _cell_nodes(self) -> Any:
        return self._mesh.geometry.dofmaps[0][:, : self._cell.vertices]

    def _outer(self) -> tuple[Integers, Any]:
        topology, shape = self._mesh.topology, self._cell.facet
        topology.create_connectivity(shape.dim, shape.dim + 1)
        outer = dolfinx.mesh.exterior_facet_indices(topology)
        nodes = dolfinx.mesh.entities_to_geometry(self._mesh, shape.dim, outer)
        return outer.astype(int), np.ascontiguousarray(nodes[:, : shape.vertices])

    def _shares(self, locator: Locator, nodes: Any, shape: Shape, count: int) -> Floats:
        if not len(nodes):
            return np.empty(0)
        places = places_inside(self._mesh.geometry.x[nodes], shape, count, self._tolerance)
        matches = np.asarray(locator(in_three_rows(places)), dtype=bool)
        return np.asarray(matches.reshape(len(nodes), -1).mean(axis=1))
