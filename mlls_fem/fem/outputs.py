"""Quantities of interest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from mlls_fem.arrays import Floats
from mlls_fem.fem.discretisation import Discretisation, Expr
from mlls_fem.fem.equation import at_zero, is_affine
from mlls_fem.fem.points import locate
from mlls_fem.fem.regions import Region


@dataclass(frozen=True, eq=False)
class PointValue:
    """A scalar UFL expression at a point. Where cells meet, the mean of their values."""

    expression: Expr
    point: ArrayLike


@dataclass(frozen=True, eq=False)
class Maximum:
    """The largest value of a scalar UFL expression at the element nodes of a region's cells."""

    expression: Expr
    region: Region | None = None


type Output = ufl.Form | PointValue | Maximum | Callable[[], float]


class Probe(ABC):
    """An output on one level."""

    varies = True
    """Whether it reads the inputs, and not only the solution."""

    @abstractmethod
    def __call__(self) -> float:
        """Collective. The value for the present solution and inputs."""

    @cached_property
    def weights(self) -> Floats | None:
        """The vector w, if the output is w . u whatever the inputs. For a level on one rank."""
        return None

    def of_solutions(self, solutions: Floats) -> Floats | None:
        """The values for a batch of whole solution vectors, if there is a quick way to them."""
        # A sum by rows, unlike a matrix product, rounds alike in every batch.
        return None if self.weights is None else (solutions * self.weights).sum(axis=1)


def probe(on: Discretisation, output: Output) -> Probe:
    if isinstance(output, ufl.Form):
        return _Integral(on, output)
    if isinstance(output, PointValue):
        return _Point(on, output)
    if isinstance(output, Maximum):
        return _Largest(on, output)
    if callable(output) and not isinstance(output, ufl.core.expr.Expr):
        return _Computed(output)
    raise TypeError(
        "an output must be an integral such as s.u * s.dx, a PointValue, a Maximum, or a "
        f"function with no arguments; got {output!s:.80}"
    )


class _Integral(Probe):
    def __init__(self, on: Discretisation, form: ufl.Form) -> None:
        if form.arguments():
            raise ValueError("an output must not hold a test or trial function: use s.u")
        self._on, self._form = on, on.finished(form)
        self.varies = on.varies(form)

    def __call__(self) -> float:
        if self._form.empty():
            return 0.0
        return float(self._on.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(self._compiled)))

    @cached_property
    def _compiled(self) -> Any:
        return dolfinx.fem.form(self._form)

    @cached_property
    def weights(self) -> Floats | None:
        on = self._on
        if self.varies or on.u not in self._form.coefficients() or not is_affine(self._form, on.u):
            return None
        if not at_zero(self._form, on.u).empty():
            return None
        linear = ufl.replace(self._form, {on.u: ufl.TestFunction(on.space)})
        return np.array(dolfinx.fem.assemble_vector(dolfinx.fem.form(linear)).array)


class _Point(Probe):
    """Interpolates within the cell, so that the compiled code is the same on every level."""

    def __init__(self, on: Discretisation, output: PointValue) -> None:
        self._on, self._expression = on, _scalar(on, output.expression, "PointValue")
        self.varies = on.varies(self._expression)
        self._cells, reference = locate(on.mesh, output.point)
        degree = np.max(estimate_total_polynomial_degree(expand_derivatives(self._expression)))
        element = _lagrange(on, int(np.clip(degree, 1, on.order + 4)))
        self._nodes = element.points
        self._shares = element.tabulate(0, reference)[0, :, :, 0]
        self._shares /= on.mesh.comm.allreduce(len(self._cells))

    def __call__(self) -> float:
        values = self._compiled.eval(self._on.mesh, self._cells).reshape(self._shares.shape)
        return float(self._on.mesh.comm.allreduce((values * self._shares).sum()))

    @cached_property
    def _compiled(self) -> Any:
        return self._on.compile_at(self._expression, self._nodes)


class _Largest(Probe):
    def __init__(self, on: Discretisation, output: Maximum) -> None:
        self._on, self._expression = on, _scalar(on, output.expression, "Maximum")
        self.varies = on.varies(self._expression)
        self._cells = on.regions.cells(output.region).astype(np.int32)
        self._is_of_u = output.expression is on.u and output.region is None

    def __call__(self) -> float:
        values = self._compiled.eval(self._on.mesh, self._cells)
        # Unlike MPI.MAX, NumPy lets no NaN get lost.
        return float(np.max(self._on.mesh.comm.allgather(values.max(initial=-np.inf))))

    def of_solutions(self, solutions: Floats) -> Floats | None:
        return solutions.max(axis=1) if self._is_of_u else None

    @cached_property
    def _compiled(self) -> Any:
        return self._on.compile_at(self._expression, _lagrange(self._on, self._on.order).points)


class _Computed(Probe):
    def __init__(self, function: Callable[[], float]) -> None:
        self._function = function

    def __call__(self) -> float:
        return float(self._function())


def _lagrange(on: Discretisation, degree: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, on.mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
    )


def _scalar(on: Discretisation, expression: Expr, what: str) -> Expr:
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"{what} takes a UFL expression such as s.u, got {expression!s:.80}")
    if expression.ufl_shape:
        raise ValueError(
            f"{what} takes a scalar, not an expression of shape {expression.ufl_shape}: "
            "give each component as an output of its own"
        )
    return on.continued(expression)
