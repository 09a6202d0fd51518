"""Random fields s(x, y) = sum_j y_j psi_j(x), and the Karhunen-Loeve expansion that gives them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy, MeshLike
from mlls_fem.fem.random_fields.box import bounding_box, places_in_box
from mlls_fem.fem.random_fields.covariance import axis_lengths, named_correlation
from mlls_fem.fem.random_fields.covariance_grid import CELLS, Grid, leading_modes
from mlls_fem.hierarchy.truncation import CutField
from mlls_fem.polynomials.distributions import Normal, Uniform
from mlls_fem.support.arrays import Floats, positive_number, read_only, whole_number
from mlls_fem.support.internal import Public, internal

type Evaluator = Callable[[Floats], Floats]
"""A field at fixed places: from inputs (n, d) to values (n, places)."""

_UNIT_VARIANCE = {"normal": Normal(0, 1), "uniform": Uniform(-math.sqrt(3), math.sqrt(3))}


class ModeSum(Public, ABC):
    """The field sum_j y_j psi_j(x) of `dim` modes."""

    dim: int
    # The most values of modes that one level keeps: 512 MB.
    _table_size = 2**26

    @abstractmethod
    def modes(self, x: ArrayLike) -> Floats:
        """The modes psi_j at places x of shape (gdim, m), of shape (dim, m)."""

    def at(self, x: Floats) -> Evaluator:
        """The field at places x (gdim, m), as a function from inputs (n, dim) to values (n, m)."""
        if self.dim * x.shape[1] > self._table_size:
            return self._without_table(x)
        table = self.modes(x)
        return lambda y: y @ table

    @abstractmethod
    def _without_table(self, x: Floats) -> Evaluator: ...

    @abstractmethod
    @internal
    def identity(self) -> dict[str, str]: ...


class KarhunenLoeve(ModeSum, CutField):
    """The first `dim` terms of a centred random field on the domain of `mesh`.

    With r = |x - x'| / length, the covariance is std^2 exp(-r^2 / 2) if "gaussian", and
    std^2 2^(1-nu) / Gamma(nu) z^nu K_nu(z), z = sqrt(2 nu) r, if "matern". `length` is a number or
    one for each axis. `inputs` are the y_j, of variance 1: "normal" or "uniform".

    The modes psi_j = sqrt(eigenvalue_j) phi_j are cubic splines that belong to no mesh, so every
    level sees the same field. `captured_variance` is the part of the variance that they hold.
    """

    def __init__(
        self,
        mesh: MeshLike,
        dim: int,
        *,
        length: float | Sequence[float],
        std: float = 1.0,
        covariance: Literal["matern", "gaussian"] = "matern",
        nu: float | None = None,
        distribution: Literal["normal", "uniform"] = "normal",
    ) -> None:
        self.dim = whole_number("dim", dim, 1)
        variance = positive_number("std", std) ** 2
        correlation = named_correlation(covariance, nu)
        if distribution not in list(_UNIT_VARIANCE):
            raise ValueError(f"distribution must be 'normal' or 'uniform', got {distribution!r}")
        self.inputs = (_UNIT_VARIANCE[distribution],) * self.dim
        meshes = MeshHierarchy(mesh, 0)
        domain = meshes.arrays(0).build(MPI.COMM_SELF)
        nodes = domain.geometry.x[:, : domain.geometry.dim].astype(float)
        lengths = axis_lengths(length, nodes.shape[1])
        self._grid = _resolving_grid(nodes, lengths, self.dim)
        weights = self._grid.node_weights(domain)
        convolve = self._grid.convolution(
            lambda lags: variance * correlation(np.linalg.norm(lags / lengths, axis=-1))
        )
        eigenvalues, values = leading_modes(convolve, weights, self.dim)
        self._knots, self._coefficients = _interpolate(self._grid, values)
        self.eigenvalues = read_only(eigenvalues)
        self.captured_variance = min(1.0, float(eigenvalues.sum() / (variance * weights.sum())))
        self._description = (
            f"KarhunenLoeve(dim={self.dim}, length={lengths.tolist()}, std={float(std)}, "
            f"{covariance=}, {nu=}, {distribution=})"
        )
        self._mesh_identity = meshes.identity()

    def __repr__(self) -> str:
        return self._description

    def modes(self, x: ArrayLike) -> Floats:
        return self._splines(self._coefficients, self._places(x))

    def _without_table(self, x: Floats) -> Evaluator:
        places = self._places(x)
        return lambda y: self._splines(self._coefficients @ y.T, places)

    def identity(self) -> dict[str, str]:
        # Not the modes themselves, whose last digits differ between machines.
        return {"modes": repr(self), "mesh of the modes": repr(self._mesh_identity)}

    def _splines(self, coefficients: Floats, places: Floats) -> Floats:
        from scipy.interpolate import NdBSpline

        values: Floats = NdBSpline(self._knots, coefficients, 3)(places)
        return values.T

    def _places(self, x: ArrayLike) -> Floats:
        return places_in_box(x, self._grid.low, self._grid.high, "KarhunenLoeve field")


def _resolving_grid(nodes: Floats, lengths: Floats, dim: int) -> Grid:
    low, high = bounding_box(nodes)
    if dim > (most := CELLS[len(low)] // 16):
        raise ValueError(f"dim must be at most {most}, the modes that the grid resolves; got {dim}")
    return Grid(low, high, lengths)


def _interpolate(grid: Grid, values: Floats) -> tuple[tuple[Floats, ...], Floats]:
    """Knots and coefficients of the tensor product cubic splines through the nodes' values."""
    from scipy.interpolate import make_interp_spline

    knots = []
    for axis, nodes in enumerate(grid.axes()):
        spline = make_interp_spline(nodes, values, k=3, axis=axis)
        knots.append(spline.t)
        values = np.moveaxis(spline.c, 0, axis)
    return tuple(knots), np.ascontiguousarray(values)
