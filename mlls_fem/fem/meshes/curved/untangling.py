"""Bends inner edges too, where a bent boundary would cut through the thin cells beside it."""

from typing import Any

import basix
import numpy as np

from mlls_fem.fem.meshes.curved.bending import blendings
from mlls_fem.fem.meshes.curved.shape import Shape, map_element
from mlls_fem.fem.meshes.curved.skin import Skin
from mlls_fem.fem.meshes.mesh_arrays import equispaced, find_rows, number_rows
from mlls_fem.support.arrays import Floats, Integers, format_point

# Of the volume that the straight cell has there.
_WANTED_VOLUME = 0.4
_ITERATIONS = 300


class Folded(ValueError):
    """The mesh is too coarse to be bent onto its surfaces."""


def untangled(shape: Shape) -> Shape:
    """The shape with no cell crushed, as far as that can be. Raises if one is turned inside out."""
    mesh = shape.straight
    if mesh.gdim > mesh.tdim:
        return shape
    volumes = _Volumes(shape)
    if volumes.ratios(shape.cells)[0].min() < _WANTED_VOLUME / 2:
        shape = _relieved(shape, volumes)
    least = _Volumes(shape).ratios(shape.cells)[0].min(axis=1)
    if least.min() <= 0:
        place = mesh.vertices[mesh.cells[shape.cells[least.argmin()]]].mean(axis=0)
        raise Folded(
            f"bending the mesh onto its curved boundary turns the cell at {format_point(place)} "
            "inside out; make the mesh finer there"
        )
    return shape


class _Volumes:
    """How the map changes volumes, at points all over each cell."""

    def __init__(self, shape: Shape) -> None:
        self._shape, cell_type = shape, shape.straight.cell_type
        # Just inside: two sides of a cell on one smooth surface leave no volume where they meet.
        lattice = equispaced(cell_type, 4).points
        points = 0.9 * lattice + 0.1 * lattice.mean(axis=0)
        self._hats = equispaced(cell_type, 1).tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
        self.slopes = map_element(cell_type).tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
        self._bends = self.slopes @ shape.offsets[:, None]

    def ratios(self, cells: Integers, extra: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Bent over straight volume, and the Jacobians (cells, points, tdim, gdim) plus `extra`."""
        mesh, bent = self._shape.straight, self._shape.cells
        straight = self._hats @ mesh.vertices[mesh.cells[cells]][:, None]
        jacobians = straight + extra
        jacobians[np.isin(cells, bent)] += self._bends[np.isin(bent, cells)]
        return np.linalg.det(jacobians) / np.linalg.det(straight), jacobians


def _relieved(shape: Shape, volumes: _Volumes) -> Shape:
    """Gives the inner edges the parabolic bends that leave the least volume wanting."""
    from scipy.optimize import minimize

    mesh, edges = shape.straight, blendings(shape.straight.cell_type, 1)
    parabolas = np.column_stack([edge.spread @ (4 * edge.weights.prod(axis=1)) for edge in edges])
    slopes = volumes.slopes @ parabolas
    ends = mesh.cells[:, basix.topology(mesh.cell_type)[1]]
    numbers = number_rows(ends)
    lengths = np.linalg.norm(np.diff(mesh.vertices[ends], axis=2), axis=-1)
    scales = np.where(
        find_rows(Skin.of(mesh).edges.reshape(-1, 2), ends)[..., None] < 0, lengths, 0
    )
    is_bent = np.isin(np.arange(len(mesh.cells)), shape.cells)

    def moves(unknowns: Floats) -> tuple[Integers, Floats]:
        of_cells = scales * unknowns.reshape(-1, mesh.gdim)[numbers]
        cells = np.flatnonzero(is_bent | of_cells.any(axis=(1, 2)))
        return cells, of_cells[cells]

    def wanting(unknowns: Floats) -> tuple[float, Floats]:
        cells, of_cells = moves(unknowns)
        ratios, jacobians = volumes.ratios(cells, slopes @ of_cells[:, None])
        short = np.minimum(ratios - _WANTED_VOLUME, 0)
        cell, point = np.nonzero(short)
        # The derivative of a determinant is itself times the inverse's transpose.
        pulls = (np.linalg.inv(jacobians[cell, point]) @ slopes[point]).swapaxes(1, 2)
        pulls *= (4 * short**3 * ratios)[cell, point, None, None] * scales[cells[cell]]
        gradient = np.zeros((numbers.max() + 1, mesh.gdim))
        np.add.at(gradient, numbers[cells[cell]], pulls)
        return float((short**4).sum()), gradient.ravel()

    start = np.zeros((numbers.max() + 1) * mesh.gdim)
    options: Any = {"maxiter": _ITERATIONS, "ftol": 1e-6, "gtol": 1e-4}
    cells, of_cells = moves(
        minimize(wanting, start, jac=True, method="L-BFGS-B", options=options).x
    )
    shape = shape.including(cells)
    shape.offsets[:] += parabolas @ of_cells
    return shape
