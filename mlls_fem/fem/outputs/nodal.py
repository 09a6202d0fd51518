"""A UFL expression as values at the equispaced nodes of some cells."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Geometry
from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.normals import has_normal
from mlls_fem.support.arrays import Floats, Integers

_MAY_JUMP = classes.Grad, classes.Conditional, classes.Atan2
_CONTINUOUS_TERMINALS = (
    classes.Coefficient,
    classes.ConstantValue,
    classes.Constant,
    classes.SpatialCoordinate,
    classes.MultiIndex,
    classes.Label,
)
_ONLY_SELECT = classes.Indexed, classes.ListTensor, classes.ComponentTensor, classes.MultiIndex


class Nodal:
    """It takes the lowest degree that holds the expression, and at most that of the solution.

    What that interpolation misses shrinks with the cells, and is part of the mesh error.
    """

    def __init__(self, on: Discretisation, what: str, given: Expr, cells: Integers) -> None:
        expression = _as_expression(what, given)
        self._on, self.expression = on, on.continued(expression, cells)
        self.shape: tuple[int, ...] = tuple(expression.ufl_shape)
        expanded = expand_derivatives(self.expression)
        parts, elements = list(unique_pre_traversal(expanded)), list(_elements_read(expanded))
        self.is_continuous = all(e.sobolev_space in (ufl.H1, ufl.H2) for e in elements) and not any(
            map(_may_jump, parts)
        )
        is_selection = all(isinstance(part, _ONLY_SELECT) or part is on.u for part in parts)
        degree = min(np.max(estimate_total_polynomial_degree(expanded)), on.order)
        if is_selection:
            degree = max(element.embedded_superdegree for element in elements)
        self.element = Element(on.arrays.cell_name, max(int(degree), self.is_continuous))
        self._may_be_unknowns = is_selection and all(
            e.pullback == ufl.identity_pullback for e in elements
        )

    def __call__(self, cells: Integers) -> Floats:
        """For the present solution and inputs: (cells, nodes, components)."""
        points, to_nodes = self._sampling
        values = self._compiled.eval(self._on.mesh, cells.astype(np.int32, copy=False))
        values = values.reshape(len(cells), len(points), np.prod(self.shape, dtype=int))
        return np.asarray(values if to_nodes is None else to_nodes @ values)

    def unknowns(self, cells: Integers) -> Integers | None:
        """The solution's entries that those values are, if they are such. For one rank."""
        if not self._may_be_unknowns:
            return None
        array = self._on.u.x.array
        kept, trial = array.copy(), np.random.default_rng(0).random(len(array))
        try:
            array[:] = np.arange(len(array))
            entries = np.rint(self(cells)).astype(np.intp).clip(0, len(array) - 1)
            array[:] = trial
            return entries if np.allclose(self(cells), trial[entries], 0, 1e-12) else None
        finally:
            array[:] = kept

    @cached_property
    def _sampling(self) -> tuple[Floats, Floats | None]:
        """Where it is evaluated, and the map from there to the nodes."""
        element = self.element
        if self.is_continuous or not element.degree:
            return element.points, None
        # Inside the cell, since a condition on x may take either value on its sides.
        variant = basix.LagrangeVariant.gl_centroid
        inner: Any = basix.create_element(
            basix.ElementFamily.P,
            self._on.mesh.basix_cell(),
            element.degree,
            variant,
            discontinuous=True,
        )
        return np.asarray(inner.points), np.asarray(inner.tabulate(0, element.points)[0, :, :, 0])

    @cached_property
    def _compiled(self) -> Any:
        return self._on.compile_at(self.expression, np.ascontiguousarray(self._sampling[0]))


def geometry_of(on: Discretisation, cells: Integers) -> Geometry:
    """These local cells, where their nodes are now."""
    geometry, domain = on.mesh.geometry, on.mesh.ufl_domain()
    given = domain.ufl_coordinate_element().basix_element  # type: ignore[union-attr]
    element = Element(on.arrays.cell_name, given.degree)
    order = np.argsort(element.node_at(np.rint(given.points * given.degree).astype(int)))
    used, nodes = compacted(geometry.dofmaps[0][cells][:, order])
    return Geometry(element, geometry.x[used, : geometry.dim], nodes, on.gap)


def compacted(labels: Any) -> tuple[Integers, Any]:
    """The labels that occur, and each entry's number among them."""
    occurs = np.zeros(labels.max(initial=0) + 1, bool)
    occurs[labels] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1).take(labels)


def _as_expression(what: str, given: Expr) -> Expr:
    if not isinstance(given, classes.Expr):
        hint = "; leave out the measure" if isinstance(given, ufl.Form) else ""
        raise TypeError(f"{what} takes a UFL expression such as s.u, got {given!s:.80}{hint}")
    if ufl.algorithms.extract_arguments(given):
        raise ValueError(f"{what} must not hold a test or trial function: use s.u")
    if given.ufl_free_indices:
        raise ValueError(f"{what} has a free index: make it a tensor with ufl.as_tensor")
    if has_normal(given):
        raise ValueError(f"{what} is taken in cells, where there is no normal s.n")
    return given


def _may_jump(part: Expr) -> bool:
    is_of_the_cell = isinstance(part, classes.Terminal) and not isinstance(
        part, _CONTINUOUS_TERMINALS
    )
    return is_of_the_cell or isinstance(part, _MAY_JUMP)


def _elements_read(expression: Expr) -> Iterator[Any]:
    """Those of its functions; of a mixed one, only the parts whose components it takes."""
    for part in [None, *unique_pre_traversal(expression)]:
        for operand in [expression] if part is None else part.ufl_operands:
            if isinstance(operand, classes.Coefficient):
                leaves = _by_component(
                    operand.ufl_element(), operand.ufl_function_space().ufl_domain()
                )
                index = part.ufl_operands[1][0] if isinstance(part, classes.Indexed) else None
                is_one = operand.ufl_element().is_mixed and isinstance(index, classes.FixedIndex)
                yield from [leaves[int(index)]] if is_one else leaves  # type: ignore[arg-type]


def _by_component(element: Any, mesh: Any) -> list[Any]:
    if element.is_mixed:
        return [leaf for part in element.sub_elements for leaf in _by_component(part, mesh)]
    return [element] * ufl.FunctionSpace(mesh, element).value_size
