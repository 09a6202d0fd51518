"""A whole mesh as plain arrays, from which any group of ranks can build a DOLFINx mesh."""

from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from mlls_fem.support.arrays import Floats, Integers

type Mesh = dolfinx.mesh.Mesh[Any]

CELL_NAMES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class MeshArrays:
    """Vertices and cells in Basix's order, with tagged cells and facets. Tags may overlap."""

    cell_name: str
    vertices: Floats
    cells: Integers
    cell_tags: dict[int, Integers] = field(default_factory=dict)
    facet_tags: dict[int, Integers] = field(default_factory=dict)
    """For each tag, rows (cell, local facet)."""
    cell_names: dict[str, int] = field(default_factory=dict)
    facet_names: dict[str, int] = field(default_factory=dict)
    degree: int = 1
    nodes: Floats | None = None
    """If degree > 1, each curved cell's equispaced nodes, of shape (cells, nodes, gdim)."""
    gap: float = 0.0
    """How far the part that the mesh approximates may reach beyond it."""

    @property
    def cell_type(self) -> basix.CellType:
        return basix.CellType[self.cell_name]

    @property
    def tdim(self) -> int:
        return len(basix.topology(self.cell_type)) - 1

    @property
    def gdim(self) -> int:
        return int(self.vertices.shape[1])

    def flattened(self) -> "MeshArrays":
        """Without the last coordinates, where they are zero throughout."""
        x = self.vertices if self.nodes is None else self.nodes.reshape(-1, self.gdim)
        gdim = max(self.tdim, 1 + np.flatnonzero(abs(x).max(axis=0) > 1e-12 * np.ptp(x))[-1])
        if gdim == self.gdim:
            return self
        nodes = None if self.nodes is None else self.nodes[..., :gdim].copy()
        return replace(self, vertices=self.vertices[:, :gdim].copy(), nodes=nodes)

    def build(self, comm: MPI.Comm) -> Mesh:
        """Collective. The cells' `original_cell_index` is their row in `cells`."""
        gdim = self.gdim
        domain = ufl.Mesh(basix.ufl.element("Lagrange", self.cell_name, 1, shape=(gdim,)))
        mesh = self._whole(comm, domain) if comm.size == 1 else self._partitioned(comm, domain)
        if self.nodes is None:
            return mesh
        cmap = dolfinx.fem.coordinate_element(
            mesh.topology.cell_type, self.degree, int(basix.LagrangeVariant.equispaced)
        )
        mesh = dolfinx.fem.interpolate_geometry(mesh, cmap)
        nodes = self.nodes[mesh.topology.original_cell_index]
        mesh.geometry.x[mesh.geometry.dofmaps[0], :gdim] = nodes
        return mesh

    def _whole(self, comm: MPI.Comm, domain: ufl.Mesh) -> Mesh:
        # create_mesh would reorder the cells, which takes longer than all else on a level.
        cell_type = dolfinx.mesh.to_type(self.cell_name)
        cells = self.cells.astype(np.int32)
        vertex_map = dolfinx.common.IndexMap(comm, len(self.vertices))
        topology = dolfinx.cpp.mesh.Topology(
            cell_type,
            vertex_map,
            dolfinx.common.IndexMap(comm, len(cells)),
            dolfinx.cpp.graph.AdjacencyList_int32(cells),
            np.arange(len(cells)),
        )
        cmap = dolfinx.fem.coordinate_element(cell_type, 1)
        geometry = dolfinx.mesh.create_geometry(
            vertex_map, cells, cmap, self.vertices, np.arange(len(self.vertices))
        )
        mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)  # noqa: SLF001
        return dolfinx.mesh.Mesh(mesh, domain)

    def _partitioned(self, comm: MPI.Comm, domain: ufl.Mesh) -> Mesh:
        cells = np.array_split(self.cells, comm.size)[comm.rank]
        vertices = np.array_split(self.vertices, comm.size)[comm.rank]
        ghosts = dolfinx.mesh.GhostMode.shared_facet  # Interior facet integrals need them.
        partitioner = dolfinx.cpp.mesh.create_cell_partitioner(ghosts, 2)
        return dolfinx.mesh.create_mesh(comm, cells, domain, vertices, partitioner)


def equispaced(cell_type: basix.CellType, degree: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced
    )


def number_rows(rows: Integers) -> Integers:
    """Numbers from 0 for the sets of vertices along the last axis, the same for equal sets."""
    sets = np.sort(rows).reshape(-1, rows.shape[-1])
    order = np.lexsort(sets.T[::-1])
    numbers = np.zeros(len(sets), dtype=int)
    numbers[order[1:]] = np.cumsum(np.diff(sets[order], axis=0).any(axis=1))
    return numbers.reshape(rows.shape[:-1])


def find_rows(table: Integers, rows: Integers) -> Integers:
    """For each set along the last axis, a row of the table that is the same set, or else -1."""
    numbers = number_rows(np.concatenate([table, rows.reshape(-1, rows.shape[-1])]))
    places = np.full(len(numbers), -1)
    places[numbers[: len(table)]] = np.arange(len(table))
    return places[numbers[len(table) :]].reshape(rows.shape[:-1])


def physical_points(mesh: Mesh, reference: Floats, cells: Integers | None = None) -> Floats:
    """Points of the reference cell mapped into the cells, by default all: (cells, points, gdim)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element  # type: ignore[union-attr]
    shapes = element.tabulate(0, reference)[0, :, :, 0]
    x, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
    nodes = nodes if cells is None else nodes[cells]
    return np.stack([x[:, i][nodes] @ shapes.T for i in range(mesh.geometry.dim)], axis=-1)


def facets_of_cells(mesh: Mesh) -> Integers:
    """Collective. The local number of each (cell, local facet)."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim, tdim - 1)
    count = len(basix.topology(mesh.basix_cell())[-2])
    return np.asarray(mesh.topology.connectivity(tdim, tdim - 1).array, int).reshape(-1, count)


def gather(mesh: Mesh, tags: list[dolfinx.mesh.MeshTags]) -> MeshArrays:
    """Collective on the mesh. The result does not depend on how the mesh was partitioned."""
    cell_name, tdim = mesh.topology.cell_name(), mesh.topology.dim
    if cell_name not in CELL_NAMES:
        raise ValueError(f"the mesh has {cell_name} cells; supported are {', '.join(CELL_NAMES)}")
    owned = mesh.topology.index_map(tdim).size_local
    gdim, degree = mesh.geometry.dim, mesh.geometry.cmaps[0].degree

    def of_all_ranks(local: Any) -> Any:
        return np.concatenate(mesh.comm.allgather(local[:owned]))

    # Vertices and cells are numbered by their place, not by where DOLFINx keeps them.
    corners = mesh.geometry.dofmaps[0][:, : len(basix.geometry(mesh.basix_cell()))]
    labels = mesh.geometry.index_map().local_to_global(corners.ravel()).reshape(corners.shape)
    _, first, cells = np.unique(of_all_ranks(labels), return_index=True, return_inverse=True)
    vertices = of_all_ranks(mesh.geometry.x[corners, :gdim]).reshape(-1, gdim)[first]
    by_place = np.lexsort(vertices.T)
    vertices, cells = vertices[by_place].astype(float), np.argsort(by_place)[cells]
    order = np.lexsort(np.sort(cells).T[::-1])

    def by_cell(local: Any) -> Any:
        return of_all_ranks(local)[order]

    nodes = None
    if degree > 1:
        nodes = by_cell(physical_points(mesh, equispaced(mesh.basix_cell(), degree).points))

    members: dict[tuple[int, int], list[Any]] = {}
    for marked in tags:
        if marked.dim not in (tdim, tdim - 1):
            raise ValueError(f"tags must mark cells or facets, not entities of dim {marked.dim}")
        for tag in np.unique(np.concatenate(mesh.comm.allgather(marked.values))):
            members.setdefault((marked.dim, int(tag)), []).append(
                marked.indices[marked.values == tag]
            )
    cell_tags, facet_tags = {}, {}
    for (dim, tag), parts in members.items():
        entities = np.concatenate(parts)
        if dim == tdim:
            cell_tags[tag] = np.flatnonzero(by_cell(np.isin(np.arange(owned), entities)))
        else:
            facet_tags[tag] = np.argwhere(by_cell(np.isin(facets_of_cells(mesh), entities)))
    return MeshArrays(
        cell_name, vertices, cells[order], cell_tags, facet_tags, degree=degree, nodes=nodes
    )
