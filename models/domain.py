"""A model's domain, and the user's functions on it."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.fem.forms.numpy_coefficients import Sampled, depends_on_inputs
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy, MeshLike
from mlls_fem.fem.random_fields.covariance_grid import domain_rule
from mlls_fem.hierarchy.fingerprint import fingerprint
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.support.arrays import Floats, Integers, finite_number, format_point

type Datum = float | Callable[[Floats], ArrayLike]
"""A number, or a NumPy function of places x of shape (gdim, m)."""

_PLACES = 4096


class Domain:
    """The meshes, and a few thousand places `x` in the coarsest at which hypotheses are checked."""

    def __init__(self, mesh: MeshLike, max_level: int | None) -> None:
        self.meshes, self._max_level = MeshHierarchy(mesh, max_level), max_level
        arrays = self.meshes.arrays(0)
        self._tdim, sides = arrays.tdim, np.ptp(arrays.vertices, axis=0)
        self.is_simplicial = arrays.cells.shape[1] == self._tdim + 1
        spacing = np.full(len(sides), sides.max() / _PLACES ** (1 / self._tdim))
        points, weights = domain_rule(arrays.build(MPI.COMM_SELF), spacing)
        inner, vertices = _some(len(points)), _some(len(arrays.vertices))
        self._weights = weights[inner] * (weights.sum() / weights[inner].sum())
        self.x: Floats = np.concatenate([points[inner], arrays.vertices[vertices]]).T.copy()
        self.x.flags.writeable = False
        # That of the Laplacian on the bounding box, which is below that on the domain.
        self.least_eigenvalue = float(np.sum((np.pi / sides[sides > 0]) ** 2))

    def data_norm(self, source: Datum, weight: Datum) -> float:
        """The product of their L2 norms. Raises unless both are finite functions of x alone."""
        inner = self.x[:, : len(self._weights)]
        f, g = values_at("source", source, inner), values_at("weight", weight, inner)
        return float(np.sqrt((self._weights @ f**2) * (self._weights @ g**2)))

    def place(self, column: int | np.intp) -> str:
        return f"x = {format_point(self.x[:, column].round(6))}"

    def rates(self, *, alpha: float, sigma: int, beta_s: int, beta_w: int) -> Rates:
        """With the work in proportion to the cells, which grow as they do from level 0 to 1."""
        cells = [self.meshes.counts(level)[-1] for level in range(1 + (self._max_level != 0))]
        growth = (cells[-1] / cells[0]) ** (1 / self._tdim)
        return Rates(
            alpha=alpha,
            sigma=sigma,
            beta_s=beta_s,
            beta_w=beta_w,
            gamma=self._tdim,
            refinement=round(growth, 12) if growth > 1 else 2,
        )


def square(low: float, high: float, cells: int, shape: str = "triangle") -> Mesh:
    corners = [np.full(2, low), np.full(2, high)]
    return dolfinx.mesh.create_rectangle(
        MPI.COMM_SELF, corners, (cells, cells), dolfinx.mesh.to_type(shape)
    )


def describe(name: str, datum: Datum) -> str:
    """A datum's entry in a model's identity."""
    return fingerprint(datum) if callable(datum) else repr(finite_number(name, datum))


def values_at(name: str, datum: Datum, x: Floats) -> Floats:
    if not callable(datum):
        return np.full(x.shape[1], finite_number(name, datum))
    if depends_on_inputs(datum):
        raise TypeError(
            f"{name} must be a number or a function of x alone; "
            "fem.PDEModel takes data that depend on the inputs"
        )
    values: Floats = Sampled(datum, x)(np.empty((1, 0)))[0]
    if not np.isfinite(values).all():
        place = format_point(x[:, np.isfinite(values).argmin()])
        raise ValueError(f"{name} is NaN or infinite at x = {place}")
    return values


def _some(count: int) -> Integers:
    return np.random.default_rng(0).permutation(count)[: 2 * _PLACES]
