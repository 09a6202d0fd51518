"""Reads the nodes, elements and physical groups of Gmsh's .msh files: 2.2 and 4.1, text or binary.

The gmsh package needs graphics libraries that clusters lack, and meshio drops all but the first
physical group of an entity. The layouts are those of the Gmsh manual, "MSH file format".
"""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from mlls_fem.support.arrays import Floats, Integers


class Shape(NamedTuple):
    name: str
    dim: int
    degree: int
    nodes: int


_SHAPES = {15: Shape("point", 0, 1, 1)} | {
    code: Shape(name, dim, degree, nodes)
    for name, dim, codes, counts in [
        ("interval", 1, (1, 8, 26), (2, 3, 4)),
        ("triangle", 2, (2, 9, 21), (3, 6, 10)),
        ("quadrilateral", 2, (3, 10, 36), (4, 9, 16)),
        ("tetrahedron", 3, (4, 11, 29), (4, 10, 20)),
        ("hexahedron", 3, (5, 12, 92), (8, 27, 64)),
    ]
    for degree, code, nodes in zip((1, 2, 3), codes, counts, strict=True)
}


class Block(NamedTuple):
    """Elements of one shape that are in the same physical groups, as rows of node labels."""

    shape: Shape
    groups: list[int]
    elements: Integers


class GmshFile(NamedTuple):
    labels: Integers
    coordinates: Floats
    blocks: list[Block]
    names: dict[tuple[int, str], int]
    """The tag of each (dimension, name)."""


def parse(data: bytes) -> GmshFile:
    version, is_binary, *_ = _section(data, "MeshFormat").split()
    binary = is_binary == b"1"
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned; save the mesh whole")
    if version.startswith(b"2"):
        labels, coordinates = _nodes_2(_section(data, "Nodes"), binary)
        blocks = _elements_2(_section(data, "Elements"), binary)
    elif version == b"4.1":
        has_entities = b"$Entities" in data
        groups = _groups_4(_Numbers(_section(data, "Entities"), binary)) if has_entities else {}
        labels, coordinates = _nodes_4(_Numbers(_section(data, "Nodes"), binary))
        blocks = _elements_4(_Numbers(_section(data, "Elements"), binary), groups)
    else:
        raise ValueError(f"its format is {version.decode()}; save it as 4.1 or 2.2")
    listed = _section(data, "PhysicalNames") if b"$PhysicalNames" in data else b""
    names = re.findall(r'(\d) (\d+) "(.*)"', listed.decode(errors="replace"))
    return GmshFile(labels, coordinates, blocks, {(int(d), n): int(tag) for d, tag, n in names})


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


def _shape(code: int) -> Shape:
    if code not in _SHAPES:
        raise ValueError(
            f"it has elements of Gmsh type {code}; supported are lines, triangles, "
            "quadrilaterals, tetrahedra and hexahedra, complete and of order 1 to 3"
        )
    return _SHAPES[code]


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
            rows = numbers.take("i4", following * (1 + tags + _shape(code).nodes))
            rows = rows.reshape(following, -1)[:, 1:]
        else:
            _, code, tags = numbers.take("i4", 3)
            rows = numbers.take("i4", tags + _shape(code).nodes)[None]
        for row in rows:
            found[code, int(row[0]) if tags else 0].append(row[tags:])
        left -= len(rows)
    return [
        Block(_shape(code), [group] if group else [], np.array(rows))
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


def _nodes_4(numbers: _Numbers) -> tuple[Integers, Floats]:
    labels, coordinates = [], []
    for _ in range(numbers.take("u8", 4)[0]):
        dim, _, is_parametric = numbers.take("i4", 3)
        labels.append(numbers.counted("u8"))
        width = 3 + dim * is_parametric
        coordinates.append(numbers.take("f8", width * len(labels[-1])).reshape(-1, width)[:, :3])
    return np.concatenate(labels), np.concatenate(coordinates)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take("u8", 4)[0]):
        dim, entity, code = numbers.take("i4", 3)
        width = 1 + _shape(code).nodes
        rows = numbers.take("u8", width * numbers.take("u8", 1)[0]).reshape(-1, width)
        blocks.append(Block(_shape(code), groups.get((dim, entity), []), rows[:, 1:]))
    return blocks
