"""Finds a point in a mesh."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.fem.meshes.mesh_arrays import Mesh, equispaced
from mlls_fem.support.arrays import Floats

_TOLERANCE = 1e-9


def locate(mesh: Mesh, point: ArrayLike, gap: float = 0.0) -> tuple[Any, Floats]:
    """Collective. The owned cells that hold the point, and its reference coordinates in each.

    A curved part reaches up to `gap` beyond its mesh. A point there goes to the nearest cell.
    """
    gdim, tdim = mesh.geometry.dim, mesh.topology.dim
    x = np.atleast_1d(np.asarray(point, dtype=float))
    if x.ndim != 1 or len(x) < gdim or x[gdim:].any():
        raise ValueError(f"the point {point!r} must have {gdim} coordinates, as the mesh has")
    near = {
        cell: pulled
        for cell in _cells_near(mesh, x[:gdim], gap)
        if (pulled := _pull_back(mesh, cell, x[:gdim])) is not None
    }
    least = min(mesh.comm.allgather(min((miss for _, miss in near.values()), default=np.inf)))
    found = {cell: reference for cell, (reference, miss) in near.items() if miss == least}
    if least > 2 * gap:
        nodes = mesh.geometry.x[:, :gdim]
        low = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
        box = " x ".join(f"[{a:g}, {b:g}]" for a, b in zip(low, high, strict=True))
        raise ValueError(
            f"the point {tuple(x.tolist())} is outside the mesh, whose bounding box is {box}"
        )
    return np.array(list(found), dtype=np.int32), np.reshape(list(found.values()), (-1, tdim))


def _cells_near(mesh: Mesh, x: Floats, gap: float) -> Any:
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    for axis, coordinate in enumerate(x):
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], axis]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        margin = (high - low) / 4 + _TOLERANCE * abs(coordinate) + gap  # Curved cells bulge.
        cells = cells[(low - margin <= coordinate) & (coordinate <= high + margin)]
    return cells


def _pull_back(mesh: Mesh, cell: int, x: Floats) -> tuple[Floats, float] | None:
    """The point's reference coordinates, and about how far outside the cell it is."""
    cmap: Any = mesh.geometry.cmaps[0]
    nodes = np.ascontiguousarray(mesh.geometry.x[mesh.geometry.dofmaps[0][cell], : len(x)])
    try:
        reference = cmap.pull_back(x[None], nodes)
    except RuntimeError:  # Newton's method need not converge outside a curved cell.
        return None
    inside = equispaced(mesh.basix_cell(), 1).tabulate(0, reference).min() >= -_TOLERANCE
    # On a surface, the pull-back is that of the nearest point.
    on_cell = abs(cmap.push_forward(reference, nodes) - x).max() <= 1e-6 * np.ptp(nodes, 0).max()
    if inside and on_cell:
        return reference[0], 0.0
    nearest = reference.clip(0, 1)
    if mesh.ufl_cell().is_simplex:
        nearest /= max(1, nearest.sum())
    return reference[0], float(np.linalg.norm(cmap.push_forward(nearest, nodes) - x))
