"""From the lists of elements in a Gmsh mesh to cells with their tags."""

from collections import defaultdict
from typing import NamedTuple

import basix
import numpy as np

from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, find_rows, number_rows
from mlls_fem.support.arrays import Floats, Integers


class Kind(NamedTuple):
    name: str
    dim: int
    degree: int
    nodes: int


class Block(NamedTuple):
    """Elements of one kind in the same physical groups, as rows of node labels in Basix's order."""

    kind: Kind
    groups: list[int]
    elements: Integers


class Elements(NamedTuple):
    labels: Integers
    coordinates: Floats
    blocks: list[Block]
    names: dict[tuple[int, str], int]
    """The tag of each (dimension, name)."""
    drawn: Integers | None = None
    """The labels of the nodes that are points of the geometry, if the file tells."""


def assembled(file: Elements) -> tuple[MeshArrays, Integers]:
    """The mesh, and the labels of its vertices."""
    tdim = max((block.kind.dim for block in file.blocks), default=0)
    blocks = [block for block in file.blocks if block.kind.dim == tdim]
    kinds = {block.kind for block in blocks}
    if tdim == 0 or len(kinds) > 1:
        found = " and ".join(sorted(kind.name for kind in kinds)) or "no"
        raise ValueError(f"it must have cells of exactly one shape, but has {found} elements")
    (kind,) = kinds
    cell_type = basix.CellType[kind.name]
    # Format 2.2 repeats a cell for each group that it is in.
    listed = np.concatenate([block.elements for block in blocks])
    numbers = number_rows(listed)
    labels = listed[np.unique(numbers, return_index=True)[1]]
    corners = labels[:, : len(basix.geometry(cell_type))]

    if not np.isin(labels, file.labels).all():
        raise ValueError("some elements name nodes that the file does not hold")
    by_label = np.argsort(file.labels)
    nodes = file.coordinates[by_label[np.searchsorted(file.labels[by_label], labels)]]
    while nodes.shape[-1] > tdim and np.ptp(nodes[..., -1]) <= 1e-12 * np.ptp(nodes):
        nodes = nodes[..., :-1]
    vertex_labels, first, cells = np.unique(corners, return_index=True, return_inverse=True)
    cell_names, facet_names = (
        {name: tag for (dim, name), tag in file.names.items() if dim == wanted}
        for wanted in (tdim, tdim - 1)
    )
    facet_blocks = [block for block in file.blocks if block.kind.dim == tdim - 1 and block.groups]
    mesh = MeshArrays(
        kind.name,
        nodes[:, : corners.shape[1]].reshape(corners.size, -1)[first],
        cells,
        _by_group(blocks, numbers),
        _facet_tags(facet_blocks, corners[:, basix.topology(cell_type)[-2]]),
        cell_names,
        facet_names,
        kind.degree,
        nodes if kind.degree > 1 else None,
    )
    return mesh, vertex_labels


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
    if not blocks:
        return {}
    marked = np.concatenate([block.elements[:, : facets.shape[-1]] for block in blocks])
    of_cells = find_rows(marked, facets)
    return {
        group: np.argwhere(np.isin(of_cells, members))
        for group, members in _by_group(blocks, find_rows(marked, marked)).items()
    }
