"""Reads the nodes, elements and physical groups of Gmsh's .msh files: 2.2 and 4.1, text or binary.

The gmsh package needs graphics libraries that clusters lack, and meshio drops all but the first
physical group of an entity. The layouts are those of the Gmsh manual, "MSH file format".
"""

import re
from collections import defaultdict
from typing import Any

import dolfinx
import numpy as np

from mlls_fem.fem.meshes.elements import Block, Elements, Kind
from mlls_fem.support.arrays import Floats, Integers

_KINDS = {15: Kind("point", 0, 1, 1)} | {
    code: Kind(name, dim, degree, nodes)
    for name, dim, codes, counts in [
        ("interval", 1, (1, 8, 26), (2, 3, 4)),
        ("triangle", 2, (2, 9, 21), (3, 6, 10)),
        ("quadrilateral", 2, (3, 10, 36), (4, 9, 16)),
        ("tetrahedron", 3, (4, 11, 29), (4, 10, 20)),
        ("hexahedron", 3, (5, 12, 92), (8, 27, 64)),
    ]
    for degree, code, nodes in zip((1, 2, 3), codes, counts, strict=True)
}
# Gmsh's number for each node of Basix's cubic hexahedron, which DOLFINx does not know.
_CUBIC_HEXAHEDRON = [
    *(0, 1, 3, 2, 4, 5, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 19, 18, 22, 23, 20, 21),
    *(24, 25, 26, 27, 28, 29, 31, 30, 32, 35, 33, 34, 36, 37, 39, 38, 40, 43, 41, 42),
    *(44, 45, 47, 46, 49, 48, 50, 51, 52, 53, 55, 54, 56, 57, 59, 58, 60, 61, 63, 62),
]


def block(code: int, groups: list[int], elements: Integers) -> Block:
    """Elements of this Gmsh type, with their nodes in Gmsh's order."""
    kind = _kind(code)
    if kind.nodes == len(_CUBIC_HEXAHEDRON):
        return Block(kind, groups, elements[:, _CUBIC_HEXAHEDRON])
    order = dolfinx.io.utils.cell_perm_gmsh(dolfinx.mesh.to_type(kind.name), kind.nodes)
    return Block(kind, groups, elements[:, order])


def parse(data: bytes) -> Elements:
    if data.lstrip().startswith(b"("):
        raise ValueError(
            'it is in the format of Ansys, which meshio takes ".msh" to mean; '
            'write it with file_format="gmsh22"'
        )
    version, is_binary, *_ = _section(data, "MeshFormat").split()
    binary = is_binary == b"1"
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned; save the mesh whole")
    groups: dict[tuple[int, int], list[int]] = {}
    drawn = None
    if version.startswith(b"2"):
        labels, coordinates = _nodes_2(_section(data, "Nodes"), binary)
        blocks = _elements_2(_section(data, "Elements"), binary)
    elif version == b"4.1":
        if b"$Entities" in data:
            groups = _groups_4(_Numbers(_section(data, "Entities"), binary))
        labels, coordinates, drawn = _nodes_4(_Numbers(_section(data, "Nodes"), binary))
        blocks = _elements_4(_Numbers(_section(data, "Elements"), binary), groups)
    else:
        raise ValueError(f"its format is {version.decode()}; save it as 4.1 or 2.2")
    listed = _section(data, "PhysicalNames") if b"$PhysicalNames" in data else b""
    names = re.findall(r'(\d) (\d+) "(.*)"', listed.decode(errors="replace"))
    tags = {(int(dim), name): int(tag) for dim, tag, name in names}
    declared = max((dim for dim, _ in [*groups, *tags]), default=0)
    if declared > max([1, *(block.kind.dim for block in blocks)]):
        what = "volume" if declared == 3 else "surface"
        raise ValueError(
            f"it declares a {what} but holds none of its cells. Mesh it in {declared}D, and give "
            f"it a Physical {what.title()}: Gmsh saves only physical groups if there are any. If "
            f"just its boundary is meant, delete the {what} from the geometry"
        )
    return Elements(labels, coordinates, blocks, tags, drawn)


class _Numbers:
    """The numbers of a section, one after another, whether it is text or binary."""

    def __init__(self, section: bytes, binary: bool) -> None:
        self._bytes, self._position = section, 0
        self._parsed = None if binary else np.array(section.split(), dtype=float)

    def take(self, binary_type: str, count: int) -> Any:
        if self._parsed is None:
            values = np.frombuffer(self._bytes, binary_type, count, self._position)
            self._position += values.nbytes
        else:
            values = self._parsed[self._position : self._position + count]
            self._position += count
        if len(values) != count:
            raise ValueError("a section ends too early")
        return values if binary_type == "f8" else values.astype(int)

    def counted(self, binary_type: str) -> Any:
        return self.take(binary_type, self.take("u8", 1)[0])


def _section(data: bytes, name: str) -> bytes:
    start, end = data.find(f"${name}".encode()), data.find(f"$End{name}".encode())
    if not 0 <= start < end:
        raise ValueError(f"it has no complete ${name} section")
    return data[data.index(b"\n", start) + 1 : end]


def _kind(code: int) -> Kind:
    if code not in _KINDS:
        raise ValueError(
            f"it has elements of Gmsh type {code}; supported are lines, triangles, "
            "quadrilaterals, tetrahedra and hexahedra, complete and of order 1 to 3"
        )
    return _KINDS[code]


def _nodes_2(section: bytes, binary: bool) -> tuple[Integers, Floats]:
    count, rest = section.split(b"\n", 1)
    if binary:
        nodes = np.frombuffer(rest, [("label", "i4"), ("x", "f8", 3)], int(count))
        return nodes["label"].astype(int), nodes["x"]
    rows = _Numbers(rest, binary).take("f8", 4 * int(count)).reshape(-1, 4)
    return rows[:, 0].astype(int), rows[:, 1:]


def _elements_2(section: bytes, binary: bool) -> list[Block]:
    count, rest = section.split(b"\n", 1)
    numbers, left = _Numbers(rest, binary), int(count)
    found = defaultdict(list)
    while left > 0:
        if binary:
            code, following, tags = numbers.take("i4", 3)
            rows = numbers.take("i4", following * (1 + tags + _kind(code).nodes))
            rows = rows.reshape(following, -1)[:, 1:]
        else:
            _, code, tags = numbers.take("i4", 3)
            rows = numbers.take("i4", tags + _kind(code).nodes)[None]
        for row in rows:
            found[code, int(row[0]) if tags else 0].append(row[tags:])
        left -= len(rows)
    return [
        block(code, [group] if group else [], np.array(rows))
        for (code, group), rows in found.items()
    ]


def _groups_4(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dim, count in enumerate(numbers.take("u8", 4)):
        for _ in range(count):
            (entity,) = numbers.take("i4", 1)
            numbers.take("f8", 6 if dim else 3)  # Its bounding box.
            groups[dim, entity] = abs(numbers.counted("i4")).tolist()  # Signs are orientations.
            if dim:
                numbers.counted("i4")  # Its boundary.
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Integers, Floats, Integers | None]:
    labels, coordinates, drawn = [], [], []
    for _ in range(numbers.take("u8", 4)[0]):
        dim, _, is_parametric = numbers.take("i4", 3)
        labels.append(numbers.counted("u8"))
        if dim == 0:
            drawn.extend(labels[-1])
        width = 3 + dim * is_parametric
        coordinates.append(numbers.take("f8", width * len(labels[-1])).reshape(-1, width)[:, :3])
    return np.concatenate(labels), np.concatenate(coordinates), np.array(drawn) if drawn else None


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("u8", 4)[0]):
        dim, entity, code = numbers.take("i4", 3)
        width = 1 + _kind(code).nodes
        rows = numbers.take("u8", width * numbers.take("u8", 1)[0]).reshape(-1, width)
        blocks.append(block(code, groups.get((dim, entity), []), rows[:, 1:]))
    return blocks
