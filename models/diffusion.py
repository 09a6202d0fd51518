"""The problem that all built-in models share, as in section 6 of the paper."""

from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike

from mlls_fem.arrays import Floats, finite_number, format_point, whole_number
from mlls_fem.fem import PDEModel, Problem, Setting
from mlls_fem.fem.discretisation import Expr
from mlls_fem.fem.fields import Sampled, depends_on_inputs
from mlls_fem.fem.hierarchy import MeshHierarchy, MeshLike
from mlls_fem.fem.mesh_arrays import Mesh
from mlls_fem.fem.random_fields_grid import domain_rule
from mlls_fem.identity import fingerprint
from mlls_fem.polynomials.product import InputsLike

type Datum = float | Callable[[Floats], ArrayLike]
"""A number, or a NumPy function of places x of shape (gdim, m)."""

_PLACES = 4096


class SolverOptions(TypedDict, total=False):
    """The options of `PDEModel` that every built-in model takes."""

    max_level: int | None
    quadrature_degree: int | None
    fast: bool
    petsc_options: Mapping[str, Any] | None
    ranks_per_solve: int | Callable[[int], int] | None


class Diffusion(PDEModel):
    """-div(a grad u) = source with u = 0 on the boundary, and Q = the integral of weight * u."""

    def __init__(
        self,
        mesh: MeshLike,
        coefficient: Callable[[Setting], Expr],
        inputs: InputsLike,
        *,
        source: Datum,
        weight: Datum,
        order: int,
        **options: Unpack[SolverOptions],
    ) -> None:
        def problem(s: Setting) -> Problem:
            f, g = (s.field(d) if callable(d) else _constant(s, d) for d in (source, weight))
            flux = coefficient(s) * ufl.grad(s.u)
            residual = (ufl.dot(flux, ufl.grad(s.v)) - f * s.v) * s.dx
            return Problem(residual, dirichlet={"boundary": 0.0}, outputs=g * s.u * s.dx)

        self._data = {"source": describe("source", source), "weight": describe("weight", weight)}
        if options.get("quadrature_degree") is None:
            options["quadrature_degree"] = 2 * whole_number("order", order, 1)
        super().__init__(mesh, problem, inputs, order=order, **options)

    def _identity(self) -> dict[str, str]:
        # The data fix the problem. This package's own source would only change with its version.
        identity = super()._identity()
        del identity["source of the problem"]
        return identity | self._data


class Domain:
    """A few thousand places in the coarsest mesh, at which hypotheses are checked."""

    def __init__(self, mesh: MeshLike) -> None:
        arrays = MeshHierarchy(mesh, 0).arrays(0)
        self.tdim, sides = arrays.tdim, np.ptp(arrays.vertices, axis=0)
        spacing = np.full(len(sides), sides.max() / _PLACES ** (1 / self.tdim))
        points, weights = domain_rule(arrays.build(MPI.COMM_SELF), spacing)
        inner, vertices = _some(len(points)), _some(len(arrays.vertices))
        self._weights = weights[inner] * (weights.sum() / weights[inner].sum())
        self.x: Floats = np.concatenate([points[inner], arrays.vertices[vertices]]).T.copy()
        # The first Dirichlet eigenvalue of the bounding box is below that of the domain.
        self.least_eigenvalue = float(np.sum((np.pi / sides[sides > 0]) ** 2))

    def norm(self, name: str, datum: Datum) -> float:
        """In L2."""
        values = values_at(name, datum, self.x[:, : len(self._weights)])
        return float(np.sqrt(self._weights @ values**2))

    def place(self, column: int | np.intp) -> str:
        return f"x = {format_point(self.x[:, column].round(6))}"


def square(low: float, high: float, cells: int, shape: str = "triangle") -> Mesh:
    corners = [np.full(2, low), np.full(2, high)]
    return dolfinx.mesh.create_rectangle(
        MPI.COMM_SELF, corners, (cells, cells), dolfinx.mesh.to_type(shape)
    )


def describe(name: str, datum: Datum) -> str:
    """Check a datum, and give its entry in a model's identity."""
    if not callable(datum):
        return repr(finite_number(name, datum))
    if depends_on_inputs(datum):
        raise TypeError(
            f"{name} must be a number or a function of x alone; "
            "fem.PDEModel takes data that depend on the inputs"
        )
    return fingerprint(datum)


def values_at(name: str, datum: Datum, x: Floats) -> Floats:
    if not callable(datum):
        return np.full(x.shape[1], finite_number(name, datum))
    values: Floats = Sampled(datum, x)(np.empty((1, 0)))[0]
    if not np.isfinite(values).all():
        place = format_point(x[:, np.isfinite(values).argmin()])
        raise ValueError(f"{name} is NaN or infinite at x = {place}")
    return values


def _constant(s: Setting, value: float) -> Expr:
    """Unlike a literal, it needs no new compilation for a new value, and may be zero."""
    return dolfinx.fem.Constant(s.mesh, np.float64(value))


def _some(count: int) -> Any:
    return np.random.default_rng(0).permutation(count)[: 2 * _PLACES]
