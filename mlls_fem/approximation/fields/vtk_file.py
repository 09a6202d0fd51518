"""Values at a space's nodes as a .vtu file: VTK's XML format for unstructured grids."""

import itertools
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.space import NodalSpace
from mlls_fem.support.arrays import Floats, Integers
from mlls_fem.support.files import PathLike, write_atomically
from mlls_fem.support.text import printable

# VTK's number for each cell and degree, and its nodes in VTK's order, by their `Element.steps`.
_CELLS = {
    ("interval", 1): (3, "0 1"),
    ("triangle", 1): (5, "00 10 01"),
    ("quadrilateral", 1): (9, "00 10 11 01"),
    ("tetrahedron", 1): (10, "000 100 010 001"),
    ("hexahedron", 1): (12, "000 100 110 010 001 101 111 011"),
    ("interval", 2): (21, "0 2 1"),
    ("triangle", 2): (22, "00 20 02 10 11 01"),
    ("quadrilateral", 2): (28, "00 20 22 02 10 21 12 01 11"),
    ("tetrahedron", 2): (24, "000 200 020 002 100 110 010 001 101 011"),
    ("hexahedron", 2): (
        29,
        "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
        "011 211 101 121 110 112 111",
    ),
}
_TYPES = {"<f8": "Float64", "<i4": "Int32", "|u1": "UInt8"}


def write(path: PathLike, space: NodalSpace, values: Mapping[str, ArrayLike]) -> None:
    """A field of degree 0 becomes cell data, and one above degree 2 has its cells cut up."""
    if Path(path).suffix != ".vtu":
        raise ValueError(f"ParaView knows the format by the suffix .vtu, which {path} lacks")
    geometry, element, nodes = space.geometry, space.element, space.nodes
    points, kind = (space.points(), "PointData") if element.degree else (geometry.x, "CellData")
    if not element.degree:
        element, nodes = geometry.element, geometry.cells
    number, pieces = _pieces(element)
    cells = _right_handed(element, points, nodes, pieces)
    data = {
        name: _in_three_dimensions(name, given, space).repeat(
            1 if space.element.degree else len(pieces), axis=0
        )
        for name, given in values.items()
    }
    sections: dict[str, dict[str, NDArray[Any]]] = {
        "Points": {"x": np.pad(points, [(0, 0), (0, 3 - geometry.gdim)]).astype("<f8")},
        "Cells": {
            "connectivity": cells.ravel().astype("<i4"),
            "offsets": (cells.shape[1] * np.arange(1, len(cells) + 1)).astype("<i4"),
            "types": np.full(len(cells), number, "u1"),
        },
        kind: data,
    }
    write_atomically(path, _document(len(points), len(cells), sections))


def _document(points: int, cells: int, sections: Mapping[str, Mapping[str, NDArray[Any]]]) -> bytes:
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">',
    ]
    blocks: list[bytes] = []
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(
                f'<DataArray type="{_TYPES[array.dtype.str]}" Name="{escape(printable(name))}" '
                f'NumberOfComponents="{array[0].size}" format="appended" '
                f'offset="{sum(map(len, blocks))}"/>'
            )
            blocks += [array.nbytes.to_bytes(8, "little"), array.tobytes()]
        lines.append(f"</{section}>")
    lines += ["</Piece></UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    return b"".join(["\n".join(lines).encode(), *blocks, b"\n</AppendedData>\n</VTKFile>\n"])


def _pieces(element: Element) -> tuple[int, Integers]:
    """VTK's cell type, and the nodes of those cells that make up one element."""
    degree, tdim = element.degree, element.tdim
    number, text = _CELLS[element.cell, degree if degree <= 2 else 1]
    steps = np.array([list(map(int, node)) for node in text.split()])
    if degree <= 2:
        return number, element.node_at(steps[None])
    starts = np.array(list(itertools.product(range(degree), repeat=tdim)))
    if not element.is_simplex:
        return number, element.node_at(starts[:, None] + steps)
    # Freudenthal's simplices: the paths with one step along each axis, in z_1 >= z_2 >= ... >= 0.
    moves = list(itertools.permutations(np.eye(tdim, dtype=int)))
    paths = np.array([np.cumsum([start, *move], axis=0) for start in starts for move in moves])
    pieces = -np.diff(paths, append=0)
    return number, element.node_at(pieces[(pieces >= 0).all(axis=(1, 2))])


def _right_handed(element: Element, points: Floats, nodes: Integers, pieces: Integers) -> Integers:
    """The pieces of all cells. VTK takes a solid that is mirrored to have a negative volume."""
    cells = nodes[:, pieces]
    if element.tdim == 3:
        axes = [1, 2, 3] if element.is_simplex else [1, 3, 4]
        is_mirrored = np.linalg.det(points[cells[..., axes]] - points[cells[..., :1]]) < 0
        _, text = _CELLS[element.cell, element.degree if element.degree <= 2 else 1]
        order = text.split()
        swapped = [order.index(node[1] + node[0] + node[2]) for node in order]
        cells = np.where(is_mirrored[..., None], cells[..., swapped], cells)
    return cells.reshape(-1, pieces.shape[1])


def _in_three_dimensions(name: str, given: ArrayLike, space: NodalSpace) -> Floats:
    """ParaView takes three components for a vector, and nine for a tensor."""
    values = space.checked(given, f"the values of {name!r}")
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values.reshape(space.count, -1).astype("<f8")
