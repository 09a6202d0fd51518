"""Quantities of interest."""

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

from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.equation import at_zero, is_affine
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.meshes.points import locate
from mlls_fem.fem.outputs.probe import Probe
from mlls_fem.fem.outputs.reaction import Reaction, ReactionProbe
from mlls_fem.support.arrays import Floats

_LATTICE_STEPS = {1: 240, 2: 30, 3: 9}
_CELLS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class PointValue:
    """A scalar UFL expression at a point. Where cells meet, the mean of their values."""

    expression: Expr
    point: ArrayLike


@dataclass(frozen=True, eq=False)
class Maximum:
    """The largest value of a scalar UFL expression on a region's cells, by default all."""

    expression: Expr
    region: Region | None = None


type Output = ufl.Form | PointValue | Maximum | Reaction | Callable[[], float]


def probe(on: Discretisation, output: Output) -> Probe:
    if isinstance(output, ufl.Form):
        return _Integral(on, output)
    if isinstance(output, PointValue):
        return _Point(on, output)
    if isinstance(output, Maximum):
        return _Largest(on, output)
    if isinstance(output, Reaction):
        return ReactionProbe(on, output)
    if callable(output) and not isinstance(output, ufl.core.expr.Expr):
        return _Computed(output)
    raise TypeError(
        "an output must be an integral such as s.u * s.dx, a PointValue, a Maximum, a "
        f"Reaction, or a function with no arguments; got {output!s:.80}"
    )


class _Integral(Probe):
    def __init__(self, on: Discretisation, form: ufl.Form) -> None:
        if form.arguments():
            raise ValueError("an output must not hold a test or trial function: use s.u")
        self._on, self._form = on, on.finished(form)
        self._fields = on.fields_in(self._form)

    def __call__(self) -> float:
        if self._form.empty():
            return 0.0
        return float(self._on.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(self._compiled)))

    @cached_property
    def _compiled(self) -> Any:
        return dolfinx.fem.form(self._form)

    @cached_property
    def weights(self) -> Floats | None:
        on, form = self._on, self._form
        is_linear = not form.empty() and is_affine(form, on.u) and at_zero(form, on.u).empty()
        if on.varies(form) or not is_linear:
            return None
        linear = ufl.replace(form, {on.u: ufl.TestFunction(on.space)})
        return np.array(dolfinx.fem.assemble_vector(dolfinx.fem.form(linear)).array)


class _Point(Probe):
    """Interpolates within the cell, so that the compiled code is the same on every level."""

    def __init__(self, on: Discretisation, output: PointValue) -> None:
        self._on = on
        self._cells, reference = locate(on.mesh, output.point, on.gap)
        self._expression = on.continued(_scalar(output), self._cells)
        self._fields = on.fields_in(self._expression)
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
    """Looks at all nodes and, above order 1, at a fine lattice in the cells that come close."""

    def __init__(self, on: Discretisation, output: Maximum) -> None:
        self._on, self._cells = on, on.regions.cells(output.region).astype(np.int32)
        self._expression = on.continued(_scalar(output), self._cells)
        self._fields = on.fields_in(self._expression)
        self._is_largest_dof = output.expression is on.u and output.region is None and on.order == 1

    def __call__(self) -> float:
        mesh = self._on.mesh
        values = self._at_nodes.eval(mesh, self._cells)
        largest = self._over_ranks(values.max(initial=-np.inf))
        if self._on.order == 1:
            return largest
        # Between its nodes, a polynomial of low degree rises by less than their spread.
        close = self._cells[values.max(axis=1) + np.ptp(values, axis=1) > largest]
        for start in range(0, len(close), _CELLS_AT_ONCE):
            inside = self._on_lattice.eval(mesh, close[start : start + _CELLS_AT_ONCE])
            largest = inside.max(initial=largest)
        return self._over_ranks(largest)

    def of_solutions(self, solutions: Floats) -> Floats | None:
        return solutions.max(axis=1) if self._is_largest_dof else None

    def _over_ranks(self, value: float) -> float:
        return float(np.max(self._on.mesh.comm.allgather(value)))  # MPI.MAX might lose a NaN.

    @cached_property
    def _at_nodes(self) -> Any:
        return self._on.compile_at(self._expression, _lagrange(self._on, self._on.order).points)

    @cached_property
    def _on_lattice(self) -> Any:
        mesh = self._on.mesh
        steps = _LATTICE_STEPS[mesh.topology.dim]
        lattice = basix.create_lattice(mesh.basix_cell(), steps, basix.LatticeType.equispaced, True)
        return self._on.compile_at(self._expression, np.asarray(lattice))


class _Computed(Probe):
    def __init__(self, function: Callable[[], float]) -> None:
        self._function = function

    def __call__(self) -> float:
        return float(self._function())


def _lagrange(on: Discretisation, degree: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, on.mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
    )


def _scalar(output: PointValue | Maximum) -> Expr:
    expression, what = output.expression, type(output).__name__
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"{what} takes a UFL expression such as s.u, got {expression!s:.80}")
    if expression.ufl_shape:
        raise ValueError(
            f"{what} takes a scalar, not an expression of shape {expression.ufl_shape}: "
            "give each component as an output of its own"
        )
    return expression
