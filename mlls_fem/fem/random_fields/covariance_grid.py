"""The eigenproblem of a stationary covariance on a domain, solved on a regular grid around it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.fem.random_fields.box import MARGIN
from mlls_fem.fem.random_fields.eigenpairs import NEGLIGIBLE, largest_eigenpairs
from mlls_fem.support.arrays import Floats

# Grid cells in the bounding box, by the dimension of space. Short correlations get more.
CELLS = {1: 2**14, 2: 2**14, 3: 2**15}
_FEWEST_CELLS_A_LENGTH = 2
_MOST_CELLS = 2**18


def domain_rule(mesh: Mesh, spacing: Floats) -> tuple[Floats, Floats]:
    """Points (count, gdim), at most `spacing` apart on each axis, and weights for the domain."""
    domain: Any = mesh.ufl_domain()
    element = domain.ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim].astype(float)
    divisions = (np.ptp(nodes, axis=1) / spacing).max(axis=1).astype(int) + 1
    points, weights = [], []
    for count in np.unique(divisions):
        cells = nodes[divisions == count]
        reference, shares = _midpoint_rule(mesh.topology.dim, count, domain.ufl_cell().is_simplex)
        shapes = element.tabulate(1, reference)[..., 0]
        jacobians = np.einsum("tqn,cng->cqtg", shapes[1:], cells)
        volumes = np.sqrt(np.abs(np.linalg.det(jacobians @ jacobians.swapaxes(-1, -2))))
        points.append((shapes[0] @ cells).reshape(-1, mesh.geometry.dim))
        weights.append((volumes * shares).ravel())
    return np.concatenate(points), np.concatenate(weights)


def _midpoint_rule(tdim: int, count: int, simplex: bool) -> tuple[Floats, Floats]:
    """The composite rule on the unit cube, collapsed onto the unit simplex if need be."""
    points = (np.indices([count] * tdim).reshape(tdim, -1).T + 0.5) / count
    if not simplex:
        return np.ascontiguousarray(points), np.full(len(points), 1 / len(points))
    left = np.cumprod(np.column_stack([np.ones(len(points)), 1 - points[:, :-1]]), axis=1)
    weights = left.prod(axis=1)
    return np.ascontiguousarray(points * left), weights / (weights.sum() * math.factorial(tdim))


class Grid:
    """Nodes in and a little beyond a box, about equally spaced in units of `lengths`."""

    def __init__(self, low: Floats, high: Floats, lengths: Floats) -> None:
        sides = (high - low) / lengths
        cells = np.ceil(sides * (CELLS[len(sides)] / sides.prod()) ** (1 / len(sides)) - 1e-6)
        cells = cells.clip(8, CELLS[len(sides)] / 8 ** (len(sides) - 1))
        cells = np.maximum(cells, np.ceil(_FEWEST_CELLS_A_LENGTH * sides - 1e-6))
        if cells.prod() > _MOST_CELLS:
            raise ValueError(
                "the correlation length is too short to resolve: the domain spans "
                f"{' x '.join(f'{side:.3g}' for side in sides)} of them"
            )
        margins = np.ceil(MARGIN * cells)
        self.spacing: Floats = (high - low) / cells
        self.low: Floats = low - margins * self.spacing
        self.high: Floats = high + margins * self.spacing
        self.shape = tuple(int(count) for count in cells + 2 * margins + 1)

    def axes(self) -> list[Floats]:
        return [np.linspace(*axis) for axis in zip(self.low, self.high, self.shape, strict=True)]

    def node_weights(self, mesh: Mesh) -> Floats:
        """The integral over the mesh of each node's multilinear hat function."""
        points, weights = domain_rule(mesh, self.spacing / 2 ** (3 - len(self.shape)))
        parts, cells = np.modf((points - self.low) / self.spacing)
        totals = np.zeros(self.shape)
        for corner in itertools.product((0, 1), repeat=len(self.shape)):
            hats = np.where(corner, parts, 1 - parts).prod(axis=1)
            np.add.at(totals, tuple((cells.astype(int) + corner).T), weights * hats)
        return totals

    def convolution(self, kernel: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """The map v -> sum over nodes z of kernel(x - z) v(z), for an even kernel, by FFT."""
        from scipy import fft

        period = [fft.next_fast_len(2 * count - 2, real=True) for count in self.shape]
        steps = [np.minimum(np.arange(count), count - np.arange(count)) for count in period]
        lags = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1) * self.spacing
        spectrum = fft.rfftn(kernel(lags)).real
        inside = tuple(map(slice, self.shape))
        return lambda v: fft.irfftn(spectrum * fft.rfftn(v, period), period)[inside]


def leading_modes(
    convolve: Callable[[Floats], Floats], weights: Floats, count: int
) -> tuple[Floats, Floats]:
    """Nystrom's method: eigenvalues, and sqrt(eigenvalue) * eigenfunction at all nodes."""
    # On a symmetric domain eigenvalues repeat, and rounding would choose the eigenfunctions: not
    # the same ones on every rank or machine. A fixed ripple on the weights splits them by 1e-5.
    ripple = np.sin(np.arange(weights.size, dtype=float) ** 2)
    roots = np.sqrt(weights * (1 + 1e-3 * ripple.reshape(weights.shape)))

    def multiply(vector: Floats) -> Floats:
        return (roots * convolve(roots * vector.reshape(roots.shape))).ravel()

    start = roots.ravel() * (1 + np.cos(np.arange(roots.size, dtype=float) ** 2))
    values, vectors = largest_eigenpairs(multiply, start, count)
    values[values < NEGLIGIBLE * values[0]] = 0
    modes = np.zeros((*roots.shape, count))
    for j in np.flatnonzero(values):
        scale = math.copysign(values[j] ** -0.5, vectors[j] @ start)
        modes[..., j] = scale * convolve(roots * vectors[j].reshape(roots.shape))
    return values, modes
