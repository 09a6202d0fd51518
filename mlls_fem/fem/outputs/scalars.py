"""Quantities of interest."""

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
from mlls_fem.fem.forms.normals import Sides, has_normal
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.meshes.mesh_arrays import equispaced
from mlls_fem.fem.meshes.points import locate
from mlls_fem.fem.outputs.eigenvalue import Eigenvalue, EigenvalueProbe
from mlls_fem.fem.outputs.probe import Probe
from mlls_fem.fem.outputs.reaction import Reaction, ReactionProbe
from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.support.arrays import Floats, Integers

_LATTICE_STEPS = {1: 240, 2: 30, 3: 9}
_CELLS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class PointValue:
    """A scalar UFL expression at a point. Where cells meet, the mean of their values.

    With points of shape (m, gdim), it is one output that is an array.
    """

    expression: Expr
    point: ArrayLike


@dataclass(frozen=True, eq=False)
class Maximum:
    """The largest value of a scalar UFL expression on a region's cells, by default all.

    With a measure such as `s.ds("top")` for the region, the largest on that part of the boundary.
    """

    expression: Expr
    region: Region | ufl.Measure | None = None


type Scalar = ufl.Form | PointValue | Maximum | Reaction | Eigenvalue


def scalar_probe(on: Discretisation, output: object) -> Probe | None:
    if isinstance(output, ufl.Form):
        return _Integral(on, output)
    if isinstance(output, PointValue):
        return on.watcher.point(on, output, _Point(on, output))
    if isinstance(output, Maximum):
        return _Largest(on, output)
    if isinstance(output, Reaction):
        return ReactionProbe(on, output)
    if isinstance(output, Eigenvalue):
        return EigenvalueProbe(on, output)
    return None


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
        self._on, self._output, self._moves = on, output, on.present.moves
        self._cells, reference = locate(on.mesh, output.point, on.gap)
        self._continue_on(self._cells)
        degree = np.max(estimate_total_polynomial_degree(expand_derivatives(self._expression)))
        self._element = _lagrange(on, int(np.clip(degree, 1, on.order + 4)))
        self._share(reference)

    def __call__(self) -> float:
        if self._moves != self._on.present.moves:
            self._follow_nodes()
        values = self._compiled.eval(self._on.mesh, self._cells).reshape(self._shares.shape)
        return float(self._on.mesh.comm.allreduce((values * self._shares).sum()))

    def _follow_nodes(self) -> None:
        on = self._on
        try:
            self._cells, reference = locate(on.mesh, self._output.point, on.gap)
        except ValueError as outside:
            raise Failure(f"after the nodes have moved, {outside}") from None
        if self._fields and on.mesh.comm.allreduce(not np.isin(self._cells, self._covered).all()):
            self._continue_on(on.regions.cells(None))
        self._share(reference)
        self._moves = on.present.moves

    def _continue_on(self, cells: Integers) -> None:
        self._expression, self._covered = (
            self._on.continued(scalar_expression(self._output), cells),
            cells,
        )
        self._fields = self._on.fields_in(self._expression)
        vars(self).pop("_compiled", None)

    def _share(self, reference: Floats) -> None:
        self._shares = self._element.tabulate(0, reference)[0, :, :, 0]
        self._shares /= self._on.mesh.comm.allreduce(len(self._cells))

    @cached_property
    def _compiled(self) -> Any:
        return self._on.compile_at(self._expression, self._element.points)


class _Largest(Probe):
    """Looks at all nodes and, above order 1, at a fine lattice in the cells that come close."""

    def __init__(self, on: Discretisation, output: Maximum) -> None:
        self._on, expression = on, scalar_expression(output)
        self._cells, self._sides = _cells_and_sides(on, output.region)
        if self._sides is not None:
            expression = self._sides.on_cells(expression)
        elif has_normal(expression):
            raise ValueError("a Maximum with the normal s.n needs a boundary, such as s.ds")
        self._expression = on.continued(expression, self._cells)
        self._fields = on.fields_in(self._expression)
        self._is_largest_dof = output.expression is on.u and output.region is None and on.order == 1

    def __call__(self) -> float:
        mesh, largest = self._on.mesh, -np.inf
        for facet, cells in [(None, self._cells)] if self._sides is None else self._sides:
            values = self._values(self._at_nodes, cells, facet)
            largest = values.max(initial=largest)
            if self._on.order == 1:
                continue
            # Between its nodes, a polynomial of low degree rises by less than their spread.
            close = cells[values.max(axis=1) + np.ptp(values, axis=1) > largest]
            for start in range(0, len(close), _CELLS_AT_ONCE):
                inside = self._values(
                    self._on_lattice, close[start : start + _CELLS_AT_ONCE], facet
                )
                largest = inside.max(initial=largest)
        return float(np.max(mesh.comm.allgather(largest)))  # MPI.MAX might lose a NaN.

    def of_solutions(self, solutions: Floats) -> Floats | None:
        return solutions.max(axis=1) if self._is_largest_dof else None

    def _values(self, compiled: Any, cells: Integers, facet: int | None) -> Floats:
        values, cell = compiled.eval(self._on.mesh, cells), self._on.mesh.basix_cell()
        if facet is not None:
            weights = equispaced(cell, 1).tabulate(0, compiled.X())[0, :, :, 0]
            values = values[:, weights[:, basix.topology(cell)[-2][facet]].sum(axis=1) > 1 - 1e-9]
        return np.asarray(values)

    @cached_property
    def _at_nodes(self) -> Any:
        return self._on.compile_at(self._expression, _lagrange(self._on, self._on.order).points)

    @cached_property
    def _on_lattice(self) -> Any:
        mesh = self._on.mesh
        steps = _LATTICE_STEPS[mesh.topology.dim]
        lattice = basix.create_lattice(mesh.basix_cell(), steps, basix.LatticeType.equispaced, True)
        return self._on.compile_at(self._expression, np.asarray(lattice))


def _cells_and_sides(
    on: Discretisation, region: Region | ufl.Measure | None
) -> tuple[Integers, Sides | None]:
    if isinstance(region, str) and region == "boundary":
        region = on.regions.measure("exterior_facet", {})(region)
    if not isinstance(region, ufl.Measure):
        return on.regions.cells(region).astype(np.int32), None
    if region.integral_type() != "exterior_facet":
        raise ValueError("the region of a Maximum is one of cells, or a measure such as s.ds(1)")
    rows = []
    for integral in on.regions.resolved(ufl.FacetNormal(on.mesh)[0] * region).integrals():
        if integral.subdomain_id() == "everywhere":
            return _cells_and_sides(on, "boundary")
        rows.append(np.reshape(dict(integral.subdomain_data())[integral.subdomain_id()], (-1, 2)))
    sides = np.concatenate(rows)
    return np.unique(sides[:, 0]).astype(np.int32), Sides(on.mesh, sides)


def _lagrange(on: Discretisation, degree: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, on.mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
    )


def scalar_expression(output: PointValue | Maximum) -> Expr:
    expression, what = output.expression, type(output).__name__
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"{what} takes a UFL expression such as s.u, got {expression!s:.80}")
    if expression.ufl_shape:
        raise ValueError(
            f"{what} takes a scalar, not an expression of shape {expression.ufl_shape}: "
            "give each component as an output of its own"
        )
    return expression
