"""Reads XDMF files as DOLFINx, FEniCS and meshio write them.

DOLFINx's reader lacks compressed and inline data and mixed topologies, and meshio's takes only one
grid. So the arrays are read here, and DOLFINx makes the mesh from a plain copy of its cells.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from mlls_fem.fem.meshes.mesh_arrays import Mesh, MeshArrays, facets_of_cells, find_rows, gather
from mlls_fem.support.arrays import Floats, Integers

# By how the name of a topology begins: XDMF's full name, its dimension and its corners.
_SHAPES = {
    "polyv": ("Polyvertex", 0, 1),
    "polyl": ("Polyline", 1, 2),
    "edge": ("Edge", 1, 2),
    "tri": ("Triangle", 2, 3),
    "quad": ("Quadrilateral", 2, 4),
    "tet": ("Tetrahedron", 3, 4),
    "hex": ("Hexahedron", 3, 8),
}
# The codes of a mixed topology, with their numbers of nodes.
_CODES = {1: ("polyv", 1), 2: ("polyl", 2), 4: ("tri", 3), 5: ("quad", 4), 6: ("tet", 4)}
_CODES |= {9: ("hex", 8), 34: ("edge", 3), 35: ("quad", 9), 36: ("tri", 6), 37: ("quad", 8)}
_CODES |= {38: ("tet", 10), 48: ("hex", 20), 50: ("hex", 27)}
_SUPPORTED = "supported are lines, triangles, quadrilaterals, tetrahedra and hexahedra"
_PLAIN_FILE = """<Xdmf Version="3.0"><Domain><Grid Name="mesh">
<Topology TopologyType="{name}" NumberOfElements="{cells[0]}" NodesPerElement="{cells[1]}">
<DataItem Dimensions="{cells[0]} {cells[1]}" Format="HDF">mesh.h5:/cells</DataItem></Topology>
<Geometry GeometryType="{axes}">
<DataItem Dimensions="{points[0]} {points[1]}" Format="HDF">mesh.h5:/points</DataItem></Geometry>
</Grid></Domain></Xdmf>"""


class _Block(NamedTuple):
    """The elements of one shape in one grid."""

    name: str
    dim: int
    corners: int
    elements: Integers
    tags: Integers | None
    points: Floats | None


def read(paths: list[Path]) -> MeshArrays:
    """The first grid of the highest dimension is the mesh, and every grid may hold tags."""
    grids = [blocks for path in paths for blocks in _grids(path)]
    tdim = max(block.dim for blocks in grids for block in blocks)
    own = next(found for blocks in grids if (found := [b for b in blocks if b.dim == tdim]))
    if tdim == 0 or len(own) > 1:
        names = " and ".join(block.name.lower() for block in own)
        raise ValueError(f"it must have cells of exactly one shape, but has {names} elements")
    cells, points = own[0], own[0].points
    if points is None:
        raise ValueError("the grid with the cells has no geometry; list the mesh's file first")
    mesh = _mesh(cells, points)
    tags = [
        marked
        for blocks in grids
        for block in blocks
        if block.dim >= tdim - 1
        for marked in _mesh_tags(mesh, points, block)
    ]
    return gather(mesh, tags)


def _grids(path: Path) -> Iterator[list[_Block]]:
    grids = ElementTree.parse(path).findall("Domain/Grid[Topology]")
    if not grids:
        raise ValueError(f"{path.name} has no grid with a topology")
    for grid in grids:
        geometry, tags = grid.find("Geometry"), _tags(path, grid)
        points = None if geometry is None else _data(path, geometry).astype(float)
        if points is not None and points.ndim == 1:
            points = points.reshape(-1, len(_type(geometry, "XYZ")))
        yield [
            _Block(*_SHAPES[key], rows, None if tags is None else tags[places], points)
            for key, rows, places in _elements(path, grid.findall("Topology")[0])
        ]


def _type(element: Any, default: str) -> str:
    return str(element.get(f"{element.tag}Type", element.get("Type", default)))


def _elements(path: Path, topology: Element) -> Iterator[tuple[str, Integers, Any]]:
    """For each shape: its key, its elements, and their places in the grid."""
    name, data = _type(topology, ""), _data(path, topology).astype(int)
    if name.lower() != "mixed":
        key = next((key for key in _SHAPES if name.lower().startswith(key)), None)
        if key is None:
            raise ValueError(f"it has {name} elements; {_SUPPORTED}")
        width = data.shape[1] if data.ndim == 2 else int(name.partition("_")[2] or _SHAPES[key][2])
        yield key, data.reshape(-1, width), slice(None)
        return
    numbers, codes, starts, position = data.ravel().tolist(), [], [], 0
    while position < len(numbers):
        if (code := numbers[position]) not in _CODES:
            raise ValueError(f"it has elements of XDMF type {code}; {_SUPPORTED}")
        codes.append(code)
        starts.append(position + 1 + (code <= 2))  # Points and lines state their length.
        position = starts[-1] + _CODES[code][1]
    for code in sorted(set(codes)):
        (key, nodes), places = _CODES[code], np.equal(codes, code)
        yield key, data.ravel()[np.array(starts)[places, None] + np.arange(nodes)], places


def _tags(path: Path, grid: Element) -> Integers | None:
    """Gmsh's physical groups, or the first integers, or failing those the first whole numbers."""
    ranked = []
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values, name = _data(path, attribute), attribute.get("Name")
        if values.size == len(values) and (values % 1 == 0).all():
            rank = name != "gmsh:physical", values.dtype.kind == "f"
            ranked.append((rank, values.ravel().astype(int)))
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _data(path: Path, parent: Element) -> Any:
    item = parent.find("DataItem")
    if item is None or "Reference" in item.attrib or "ItemType" in item.attrib:
        raise ValueError(f"a {parent.tag} in {path.name} has no plain DataItem")
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    kind = item.get("DataType", item.get("NumberType", "Float"))
    if form == "XML":
        values = np.array(text.split(), dtype=float if kind == "Float" else int)
    else:
        name, _, dataset = text.rpartition(":") if form == "HDF" else (text, "", "")
        # meshio names binary files as seen from where it ran.
        file = next(filter(Path.is_file, [path.parent / name, path.parent / Path(name).name]), None)
        if file is None:
            raise FileNotFoundError(f"there is no {path.parent / name}, which holds {path}'s data")
        if form == "HDF":
            import h5py

            with h5py.File(file, "r", locking=False) as content:
                return content[dataset][()]
        letter = {"Float": "f", "UInt": "u", "UChar": "u"}.get(kind, "i")
        values = np.fromfile(file, f"{letter}{item.get('Precision', 4)}")
    return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])


def _mesh(block: _Block, points: Floats) -> Mesh:
    import h5py

    cells, nodes = block.elements, block.elements.shape[1]
    if not len(cells) or cells.min() < 0 or cells.max() >= len(points):
        raise ValueError("it has no cells, or some name nodes that it does not hold")
    points = np.pad(points, [(0, 0), (0, int(points.shape[1] == 1))])
    name = block.name if nodes == block.corners else f"{block.name}_{nodes}"
    text = _PLAIN_FILE.format(
        name=name, cells=cells.shape, axes="XYZ"[: points.shape[1]], points=points.shape
    )
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder, "mesh.h5"), "w", locking=False) as content:
            content["cells"], content["points"] = cells, points
        Path(folder, "mesh.xdmf").write_text(text)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, Path(folder, "mesh.xdmf"), "r") as file:
            mesh: Mesh = file.read_mesh()
    return mesh


def _mesh_tags(mesh: Mesh, points: Floats, block: _Block) -> Iterator[dolfinx.mesh.MeshTags]:
    if block.tags is None or not len(block.tags):
        return
    marked = _renumbered(block, points)
    corners = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
    corners = corners[:, basix.topology(mesh.basix_cell())[block.dim]]
    is_cell = block.dim == mesh.topology.dim
    entities = np.arange(len(corners)) if is_cell else facets_of_cells(mesh).ravel()
    found = np.full(len(marked), -1)
    if corners.shape[-1] == block.corners:
        found = find_rows(corners.reshape(-1, block.corners), marked)
    if (found < 0).any() if is_cell else (found < 0).all():
        raise ValueError(f"it tags {block.name.lower()} elements that are not in its first grid")
    for tag in np.unique(block.tags[found >= 0]):
        members = np.unique(entities[found[(found >= 0) & (block.tags == tag)]])
        yield dolfinx.mesh.meshtags(mesh, block.dim, members.astype(np.int32), int(tag))


def _renumbered(block: _Block, points: Floats) -> Integers:
    """The elements' corners among the mesh's points. A grid may have points of its own."""
    corners = block.elements[:, : block.corners]
    if block.points is None:
        return corners
    gdim = min(points.shape[1], block.points.shape[1])
    own, points = block.points[corners, :gdim], points[:, :gdim]
    near = 1e-6 * np.ptp(points, axis=0).max()
    if len(points) == len(block.points) and abs(points[corners] - own).max() <= near:
        return corners
    from scipy.spatial import KDTree

    return np.asarray(KDTree(points).query(own, distance_upper_bound=near)[1])
