"""Turns a form that depends on y into a function from a batch of y to assembled arrays.

Each largest part of an integrand that depends on y but not on the test or trial function gives way
to a slot: a constant, or a function on the quadrature points. If the form is affine in its slots,
the element kernels run only at set-up: a separable slot leaves assembled arrays to be weighted,
and any other a sparse map from its values to the entries. Otherwise, and where that map would be
large, they run for each sample.
"""

import functools
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from mlls_fem.fem.fast.coefficients import (
    Coefficients,
    Evaluator,
    On,
    Separable,
    constant,
    side_by_side,
)
from mlls_fem.fem.fast.kernels import KernelAssembler
from mlls_fem.fem.fast.native import NotApplicable, indices
from mlls_fem.fem.fast.pattern import Numbering
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.support.arrays import Floats

# UFL orders operands by their counts. Counts of our own give a form one signature on all levels.
_FIRST_COUNT = 10**12
# A power of two, so it scales exactly. It keeps a small term from cancelling against a large one.
_SWAMP = 2.0**200
# The most numbers a cell for which a sparse map is faster than the element kernel.
_MAP_LIMIT = 128


def assembler(form: ufl.Form, coefficients: Coefficients, numbering: Numbering) -> Evaluator:
    """Points (n, d) -> one vector, or the entries of one lower triangle, a row."""
    if form.empty():
        return Separable(constant(0), np.zeros((1, numbering.size)))
    slots = _Slots(coefficients)
    form = ufl.Form([slots.rewrite(integral) for integral in form.integrals()])
    assemble = KernelAssembler(form, coefficients.mesh, numbering)
    evaluators = slots.evaluators
    sizes = {slot: slots.size(slot) for slot in evaluators}
    pointwise = [slot for slot in evaluators if not isinstance(evaluators[slot], Separable)]
    if all(slots.degree(integral.integrand()) <= 1 for integral in form.integrals()) and all(
        element.is_quadrature and element.dim * assemble.entries_a_cell <= _MAP_LIMIT
        for element in (slot.ufl_element() for slot in pointwise)
    ):
        return _precomputed(assemble, evaluators, sizes)
    _checked(assemble(1, {slot: np.full((1, size), 0.3) for slot, size in sizes.items()}))
    return lambda points: assemble(
        len(points), {slot: evaluate(points) for slot, evaluate in evaluators.items()}
    )


def _precomputed(
    assemble: KernelAssembler, evaluators: dict[Any, Evaluator], sizes: dict[Any, int]
) -> Evaluator:
    zeros = {slot: np.zeros((1, size)) for slot, size in sizes.items()}
    weights, terms, maps = [constant(1)], [assemble(1, zeros)], []
    for slot, evaluate in evaluators.items():
        if isinstance(evaluate, Separable):
            weights.append(evaluate.weights)
            for shape in evaluate.table:
                swamped = assemble(1, zeros | {slot: _SWAMP * shape[None]})
                terms.append((swamped - terms[0]) / _SWAMP)
        else:
            maps.append((_sparse_map(assemble, slot, zeros), evaluate))
    separable = Separable(side_by_side(weights), _checked(np.concatenate(terms)))

    def total(points: Floats) -> Floats:
        sums = separable(points)
        for matrix, evaluate in maps:
            sums += (matrix @ evaluate(points).T).T
        return sums

    return total if maps else separable


def _sparse_map(assemble: KernelAssembler, slot: Any, zeros: dict[Any, Floats]) -> sparse.csr_array:
    """The matrix from a slot's values to what they add, found one point of each cell at a time."""
    points, size = slot.ufl_element().dim, zeros[slot].size
    without, targets, cells = assemble.unassembled(zeros)
    probes = (_SWAMP * np.tile(unit, (1, size // points)) for unit in np.eye(points))
    swamped = np.array([assemble.unassembled(zeros | {slot: probe})[0] for probe in probes])
    data = _checked((swamped - without) / _SWAMP)
    point, entry = np.nonzero(data)
    places = targets[entry], indices(points * cells[entry] + point)
    return sparse.csr_array((data[point, entry], places), shape=(assemble.width, size))


def _checked(assembled: Floats) -> Floats:
    if np.isnan(assembled).any():
        raise NotApplicable("the form is not symmetric, or its data hold NaN")
    return assembled


def scalar_form(expr: Expr) -> Expr:
    """The expression without tensor algebra, free indices or derivatives of operators."""
    return expand_indices(strip_variables(remove_complex_nodes(expand_derivatives(expr))))


def quadrature_element(integral: ufl.Integral) -> Any:
    """An element on the points that FFCx gives a cell integral with the default kind of rule."""
    cell = integral.ufl_domain().ufl_cell().cellname
    for function in extract_coefficients(integral):
        if function.ufl_element().is_quadrature:
            points, weights = function.ufl_element().custom_quadrature()
            return basix.ufl.quadrature_element(cell, points=points, weights=weights)
    return basix.ufl.quadrature_element(cell, degree=integral.metadata()["quadrature_degree"])


class _Slots:
    """The slots of one form, each with the evaluator of what it stands for."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients
        self.evaluators: dict[Any, Evaluator] = {}
        self._replace = functools.cache(self._replaced)
        self.degree = functools.cache(self._degree)

    def rewrite(self, integral: ufl.Integral) -> Any:
        rule = integral.integral_type(), integral.metadata().get("quadrature_rule", "default")
        element = quadrature_element(integral) if rule == ("cell", "default") else None
        return integral.reconstruct(self._replace(scalar_form(integral.integrand()), element))

    def size(self, slot: Any) -> int:
        if isinstance(slot, fem.Function):
            return len(slot.x.array)
        return 1 if isinstance(slot, ufl.Constant) else self._coefficients.size(slot.ufl_element())

    def _replaced(self, expr: Expr, element: Any) -> Expr:
        coefficients = self._coefficients
        depends = coefficients.depends(expr)
        if not depends & (On.Y | On.FIELD):
            return expr
        domain, count = coefficients.mesh.ufl_domain(), _FIRST_COUNT + len(self.evaluators)
        is_value = not (On.ARGUMENT in depends or isinstance(expr, classes.Condition))
        slot: Expr
        if is_value and depends == On.Y:
            slot = ufl.Constant(domain, count=count)
            self.evaluators[slot] = Separable(coefficients.evaluator(expr, None), np.ones((1, 1)))
        elif is_value and element is not None:
            slot = ufl.Coefficient(ufl.FunctionSpace(domain, element), count=count)
            self.evaluators[slot] = coefficients.evaluator(expr, element)
        elif expr in coefficients.fields:
            slot = expr
            self.evaluators[slot] = coefficients.fields[expr]
        else:
            return expr._ufl_expr_reconstruct_(
                *[self._replace(e, element) for e in expr.ufl_operands]
            )
        return slot

    def _degree(self, expr: Expr) -> int:
        """The polynomial degree in the slots, with 2 for anything that is not a polynomial."""
        if not expr.ufl_operands:
            return int(expr in self.evaluators)
        degrees = [self.degree(operand) for operand in expr.ufl_operands]
        if isinstance(expr, classes.Sum):
            return max(degrees)
        if isinstance(expr, classes.Product):
            return sum(degrees)
        if isinstance(expr, classes.Division) and degrees[1] == 0:
            return degrees[0]
        return 2 * any(degrees)
