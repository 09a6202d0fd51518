"""Meshes with their tags from Gmsh and XDMF files."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from mlls_fem.fem.meshes import gmsh_format
from mlls_fem.fem.meshes.gmsh_format import Block, GmshFile
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, gather
from mlls_fem.support.arrays import Integers


def read_mesh_files(names: Sequence[str | os.PathLike[str]]) -> MeshArrays:
    """One .msh file, or an .xdmf file with the mesh followed by any that hold more tags."""
    paths = [Path(name) for name in names]
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"there is no mesh file {path.absolute()}")
    suffixes = [path.suffix.lower() for path in paths]
    try:
        if suffixes == [".msh"]:
            return _from_gmsh(gmsh_format.parse(paths[0].read_bytes()))
        if set(suffixes) == {".xdmf"}:
            return _from_xdmf(paths)
        raise ValueError("expected one .msh file, or .xdmf files")
    except (ValueError, IndexError, RuntimeError, ElementTree.ParseError) as error:
        raise ValueError(f"cannot read the mesh {', '.join(map(str, paths))}: {error}") from error


def _from_xdmf(paths: list[Path]) -> MeshArrays:
    grids = [ElementTree.parse(path).findall("Domain/Grid[Topology]") for path in paths]
    if not all(grids):
        raise ValueError("there is no grid with a topology")
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, paths[0], "r") as file:
        mesh = file.read_mesh(name=grids[0][0].get("Name"))
    for dim in range(mesh.topology.dim):
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
    tags = []
    for path, in_file in zip(paths, grids, strict=True):
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
            for grid in in_file:
                if (values := grid.find("Attribute[@Center='Cell']")) is not None:
                    tags.append(file.read_meshtags(mesh, grid.attrib["Name"], values.get("Name")))
    return gather(mesh, [marked for marked in tags if marked.dim >= mesh.topology.dim - 1])


def _from_gmsh(file: GmshFile) -> MeshArrays:
    tdim = max((block.shape.dim for block in file.blocks), default=0)
    blocks = [block for block in file.blocks if block.shape.dim == tdim]
    shapes = {block.shape for block in blocks}
    if tdim == 0 or len(shapes) > 1:
        found = " and ".join(sorted(shape.name for shape in shapes)) or "no"
        raise ValueError(f"it must have cells of exactly one shape, but has {found} elements")
    (shape,) = shapes
    cell_type = basix.CellType[shape.name]
    order = dolfinx.io.utils.cell_perm_gmsh(dolfinx.mesh.to_type(shape.name), shape.nodes)
    # Format 2.2 repeats a cell for each group that it is in.
    labels, numbers = _distinct_rows(np.concatenate([block.elements[:, order] for block in blocks]))
    corners = labels[:, : len(basix.geometry(cell_type))]

    if not np.isin(labels, file.labels).all():
        raise ValueError("some elements name nodes that the file does not hold")
    by_label = np.argsort(file.labels)
    nodes = file.coordinates[by_label[np.searchsorted(file.labels[by_label], labels)]]
    while nodes.shape[-1] > tdim and np.ptp(nodes[..., -1]) <= 1e-12 * np.ptp(nodes):
        nodes = nodes[..., :-1]
    _, first, cells = np.unique(corners, return_index=True, return_inverse=True)
    cell_names, facet_names = (
        {name: tag for (dim, name), tag in file.names.items() if dim == wanted}
        for wanted in (tdim, tdim - 1)
    )
    facet_blocks = [block for block in file.blocks if block.shape.dim == tdim - 1 and block.groups]
    return MeshArrays(
        shape.name,
        nodes[:, : corners.shape[1]].reshape(corners.size, -1)[first],
        cells,
        _by_group(blocks, numbers),
        _facet_tags(facet_blocks, corners[:, basix.topology(cell_type)[-2]]),
        cell_names,
        facet_names,
        shape.degree,
        nodes if shape.degree > 1 else None,
    )


def _distinct_rows(rows: Integers) -> tuple[Integers, Integers]:
    """The rows without repeats of the same set, and which of these each row is."""
    _, first, numbers = np.unique(np.sort(rows), axis=0, return_index=True, return_inverse=True)
    return rows[first], numbers.ravel()


def _by_group(blocks: list[Block], numbers: Integers) -> dict[int, Integers]:
    """Share out `numbers`, one for each element of the blocks, among the physical groups."""
    found, start = defaultdict(list), 0
    for block in blocks:
        for group in block.groups:
            found[group].append(numbers[start : start + len(block.elements)])
        start += len(block.elements)
    return {group: np.unique(np.concatenate(found[group])) for group in sorted(found)}


def _facet_tags(blocks: list[Block], facets: Integers) -> dict[int, Integers]:
    """`facets` holds the corner labels of each (cell, local facet)."""
    cells, per_cell, corners = facets.shape
    rows = [facets.reshape(-1, corners), *(block.elements[:, :corners] for block in blocks)]
    _, numbers = _distinct_rows(np.concatenate(rows))
    of_cells, marked = np.split(numbers, [cells * per_cell])
    return {
        group: np.argwhere(np.isin(of_cells, members).reshape(cells, per_cell))
        for group, members in _by_group(blocks, marked).items()
    }
