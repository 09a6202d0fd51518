"""The arrays and fields among a surrogate's outputs as JSON data and plain arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from mlls_fem.approximation.bundle import ArraySurrogate, bundled
from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Geometry
from mlls_fem.approximation.fields.space import NodalSpace
from mlls_fem.approximation.fields.surrogate import FieldSurrogate, Layer
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.results.archive import Arrays
from mlls_fem.support.arrays import Floats, Integers

_HIGHEST_DEGREE = 32


def pack(surrogate: Surrogate) -> tuple[list[dict[str, Any]], Arrays]:
    """Each output's kind, and the arrays that it needs beside the coefficients."""
    kinds = []
    arrays: dict[str, NDArray[Any]] = {}
    for position in range(len(surrogate.outputs)):
        part = surrogate.output(position)
        kind: dict[str, Any] = {"kind": "scalar"}
        own: Arrays = {}
        if isinstance(part, ArraySurrogate):
            kind, own = {"kind": "array"}, {"coordinates": part.coordinates}
        elif isinstance(part, FieldSurrogate):
            kind, own = _packed_field(part)
        kinds.append(kind)
        arrays |= {f"output_{position}_{name}": array for name, array in own.items()}
    return kinds, arrays


def unpack(header: Mapping[str, Any], basis: Basis, arrays: Arrays) -> Surrogate:
    parts: dict[str, Surrogate] = {}
    left = _shaped(arrays, "coefficients", len(basis), None)
    for position, (name, kind) in enumerate(zip(header["outputs"], header["kinds"], strict=True)):
        prefix = f"output_{position}_"
        own = {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
        if kind["kind"] == "field":
            parts[name] = _field(basis, name, kind, own)
        elif kind["kind"] == "array" and 0 < len(coordinates := own["coordinates"]) <= len(left.T):
            columns, left = np.split(left, [len(coordinates)], axis=1)
            parts[name] = ArraySurrogate(basis, columns, name, coordinates)
        elif kind["kind"] == "scalar":
            parts[name], left = Surrogate(basis, left[:, 0], [name]), left[:, 1:]
        else:
            raise ValueError(f"the output {name!r} does not fit its kind")
    if left.size:
        raise ValueError("the coefficients have more columns than the outputs take")
    return bundled(parts)


def _packed_field(field: FieldSurrogate) -> tuple[dict[str, Any], Arrays]:
    space, geometry = field.space, field.space.geometry
    kind = {
        "kind": "field",
        "cell": space.element.cell,
        "degree": space.element.degree,
        "geometry_degree": geometry.element.degree,
        "gap": geometry.gap,
        "shape": list(space.shape),
        "norm": space.norm_name,
        "layers": len(field.layers),
    }
    arrays: dict[str, NDArray[Any]] = {"x": geometry.x, "cells": geometry.cells}
    if not np.array_equal(space.nodes, geometry.cells):
        arrays["nodes"] = space.nodes
    arrays["sizes"] = field.overall().coefficients
    for k, layer in enumerate(field.layers):
        arrays |= {f"{name}_{k}": getattr(layer, name) for name in ("terms", "factors", "modes")}
        for name in () if layer.transfer is None else ("data", "indices", "indptr"):
            arrays[f"transfer_{k}_{name}"] = getattr(layer.transfer, name)
    return kind, arrays


def _field(basis: Basis, name: str, kind: Mapping[str, Any], arrays: Arrays) -> FieldSurrogate:
    space = _space(kind, arrays)
    layers, nodes = [], 0
    for k in range(kind["layers"]):
        terms = _indices(arrays, f"terms_{k}", len(basis), None)
        factors = _shaped(arrays, f"factors_{k}", len(terms), None)
        modes = _shaped(arrays, f"modes_{k}", factors.shape[1], None)
        before, (nodes, rest), transfer = nodes, divmod(modes.shape[1], space.components), None
        if rest or not nodes or not (k or len(modes)):
            raise ValueError(f"modes_{k} of {name!r} do not fit the field's shape")
        if k:
            data = tuple(arrays[f"transfer_{k}_{part}"] for part in ("data", "indices", "indptr"))
            transfer = scipy.sparse.csr_array(data, (nodes, before), copy=True)
            transfer.check_format(full_check=True)
        layers.append(Layer(terms, factors, modes, transfer))
    if nodes != space.count:
        raise ValueError(f"the modes of {name!r} do not fit its mesh")
    return FieldSurrogate(basis, name, space, layers, _shaped(arrays, "sizes", len(basis)))


def _space(kind: Mapping[str, Any], arrays: Arrays) -> NodalSpace:
    degree, geometry_degree, shape = kind["degree"], kind["geometry_degree"], tuple(kind["shape"])
    if not (
        0 <= degree <= _HIGHEST_DEGREE
        and 0 < geometry_degree <= _HIGHEST_DEGREE
        and kind["norm"] in ("L2", "H1")
        and all(type(size) is int and size > 0 for size in shape)
    ):
        raise ValueError("a field has an impossible degree, shape or norm")
    element, mapping = Element(kind["cell"], degree), Element(kind["cell"], geometry_degree)
    x = _shaped(arrays, "x", None, None)
    cells = _indices(arrays, "cells", len(x), None, len(mapping.steps))
    local = len(element.steps)
    key = "nodes" if "nodes" in arrays else "cells"
    nodes = _indices(arrays, key, len(cells) * local, len(cells), local)
    if not element.tdim <= x.shape[1] <= 3 or not np.bincount(nodes.ravel()).all():
        raise ValueError("a field's mesh has impossible coordinates, or a node in no cell")
    geometry = Geometry(mapping, x, cells, float(kind["gap"]))
    return NodalSpace(geometry, element, nodes, shape, kind["norm"])


def _shaped(arrays: Arrays, name: str, *shape: int | None) -> Floats:
    """`None` stands for any length."""
    _check_shape(arrays, name, shape)
    return arrays[name].astype(float, copy=False)


def _indices(arrays: Arrays, name: str, limit: int, *shape: int | None) -> Integers:
    _check_shape(arrays, name, shape)
    array = arrays[name]
    if array.dtype.kind != "i" or array.min() < 0 or array.max() >= limit:
        raise ValueError(f"{name} holds an impossible index")
    return array


def _check_shape(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> None:
    found = arrays[name].shape
    if len(found) != len(shape) or any(
        b not in (a, None) for a, b in zip(found, shape, strict=True)
    ):
        raise ValueError(f"{name} cannot have the shape {found}")
