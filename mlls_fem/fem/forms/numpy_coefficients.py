"""Coefficients and data given by NumPy code."""

import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from mlls_fem.fem.meshes.mesh_arrays import Mesh, physical_points
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.support.arrays import Floats, Integers


class TwoStageField(Protocol):
    def at(self, x: Floats) -> Callable[[Floats], ArrayLike]:
        """Do what depends on x (gdim, m) alone. The result maps inputs (n, d) to values (n, m)."""


type FieldLike = Callable[..., ArrayLike] | TwoStageField
"""f(x), f(x, y) or a two-stage field."""


class Sampled:
    """A user's field at fixed places x, of shape (gdim, m)."""

    def __init__(self, source: FieldLike, x: Floats, shape: tuple[int, ...] = ()) -> None:
        self._source, self._x, self._shape = source, x, (*shape, x.shape[1])
        self._second_stage = source.at(x) if hasattr(source, "at") and x.size else None

    def __call__(self, points: Floats) -> Floats:
        """The values (n, *shape, m) for the inputs (n, d)."""
        if not self._x.size:
            return np.empty((len(points), *self._shape))
        if self._second_stage is not None:
            return _shaped(self._second_stage(points), (len(points), *self._shape))
        f: Any = self._source
        with_inputs = self._takes_inputs
        rows = [f(self._x, point) if with_inputs else f(self._x) for point in points]
        return np.array([_shaped(row, self._shape) for row in rows])

    @cached_property
    def _takes_inputs(self) -> bool:
        return depends_on_inputs(self._source)


class Field:
    """A DOLFINx function whose degrees of freedom are the values of a user's field.

    Given `cells`, it is evaluated only there, and is zero elsewhere.
    """

    def __init__(
        self, source: FieldLike, mesh: Mesh, element: Any, reference: Any, cells: Integers | None
    ) -> None:
        self.source, self.varies = source, depends_on_inputs(source)
        space = dolfinx.fem.functionspace(mesh, element)
        self.function = dolfinx.fem.Function(space)
        self._reference, self._cells = reference, cells
        self._entries = slice(None) if cells is None else space.dofmap.list[cells].ravel()
        if not self.varies:
            self.update(np.empty(0))

    @classmethod
    def at_quadrature_points(cls, source: FieldLike, mesh: Mesh, degree: int) -> "Field":
        element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
        return cls(source, mesh, element, element.custom_quadrature()[0], None)

    def interpolant(self, degree: int, cells: Integers) -> "Field":
        """A polynomial on each cell, through inner points, so that jumps between cells stay."""
        mesh, variant = self.function.function_space.mesh, basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, lagrange_variant=variant)
        return Field(self.source, mesh, element, element.basix_element.points, cells)

    def evaluate(self, points: Floats) -> Floats:
        """The function's array for each of the inputs (n, d)."""
        if self._cells is None:
            return self._sampled(points)
        values = np.zeros((len(points), len(self.function.x.array)))
        values[:, self._entries] = self._sampled(points)
        return values

    def update(self, point: Floats) -> None:
        self._assign(self._sampled(point[None])[0])

    def updates(self, points: Floats) -> Iterator[None]:
        """Each step is an `update` to the next point. They are all evaluated at once."""
        return map(self._assign, self._sampled(points))

    def _assign(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            name = getattr(self.source, "__name__", type(self.source).__name__)
            raise Failure(f"the field {name} has values that are NaN or infinite")
        self.function.x.array[self._entries] = values

    def forget_places(self) -> None:
        """Call it when the mesh's nodes have moved."""
        vars(self).pop("_sampled", None)

    @cached_property
    def _sampled(self) -> Sampled:
        space = self.function.function_space
        places = np.moveaxis(physical_points(space.mesh, self._reference, self._cells), -1, 0)
        if self._cells is None:
            x = np.empty((len(places), len(self.function.x.array)))
            x[:, space.dofmap.list] = places
        else:
            x = np.ascontiguousarray(places.reshape(len(places), places[0].size))
        x.flags.writeable = False
        return Sampled(self.source, x)


def depends_on_inputs(source: FieldLike) -> bool:
    if hasattr(source, "at"):
        return True
    if not callable(source) or isinstance(source, ufl.core.expr.Expr):
        raise TypeError(f"a field must be a NumPy function f(x) or f(x, y), got {source!r:.80}")
    try:
        inspect.signature(source).bind("x")
    except TypeError:
        return True
    return False


def _shaped(returned: ArrayLike, shape: tuple[int, ...]) -> Floats:
    values = np.asarray(returned, dtype=float)
    if values.shape not in ((), shape):
        raise ValueError(
            f"a field returned shape {values.shape}; expected {shape}, one value for each "
            "column of x, whose rows x[0], x[1], ... are the coordinates"
        )
    return values if values.shape else np.full(shape, values)
