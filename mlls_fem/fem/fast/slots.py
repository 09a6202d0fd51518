"""Takes out of a form all that depends on y.

Each largest part of an integrand that depends on y but not on the test or trial function gives way
to a slot: a constant, or a function on the quadrature points.
"""

import functools
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients

from mlls_fem.fem.fast.kernels import Kernel, form_kernels
from mlls_fem.fem.fast.separation import On, Separation, scalar_form
from mlls_fem.fem.forms.discretisation import Expr

# UFL orders operands by their counts. Counts of our own give a form one signature in every run.
_FIRST_COUNT = 10**12


class Slots:
    """`meanings` maps each slot to what it stands for, and to its element if it has points."""

    def __init__(self, form: ufl.Form, separation: Separation) -> None:
        self._separation, self._domain = separation, form.ufl_domain()
        self.meanings: dict[Any, tuple[Expr, Any]] = {}
        self._replace = functools.cache(self._replaced)
        self._degree = functools.cache(self._polynomial_degree)
        self._form = ufl.Form([self._rewritten(integral) for integral in form.integrals()])
        self.is_affine = all(self._degree(i.integrand()) <= 1 for i in self._form.integrals())

    @functools.cached_property
    def kernels(self) -> list[Kernel]:
        return form_kernels(self._form)

    @functools.cached_property
    def values_a_cell(self) -> list[int]:
        """For each function of x that a table would hold, its number of points."""
        return [
            element.dim
            for expr, element in self.meanings.values()
            if element is not None
            for _ in self._shapes(expr)
        ]

    def _shapes(self, expr: Expr) -> set[Expr]:
        shapes, seen, pending = set(), set(), [expr]
        while pending:
            if (part := pending.pop()) in seen or On.X not in self._separation.depends(part):
                continue
            seen.add(part)
            terms = self._separation.terms(part)
            shapes |= set((terms or {}).values())
            pending += () if terms else part.ufl_operands
        return shapes or {expr}

    def _rewritten(self, integral: ufl.Integral) -> Any:
        rule = integral.integral_type(), integral.metadata().get("quadrature_rule", "default")
        element = quadrature_element(integral) if rule == ("cell", "default") else None
        return integral.reconstruct(self._replace(scalar_form(integral.integrand()), element))

    def _replaced(self, expr: Expr, element: Any) -> Expr:
        depends = self._separation.depends(expr)
        if not depends & (On.Y | On.FIELD):
            return expr
        count = _FIRST_COUNT + len(self.meanings)
        is_value = not (On.ARGUMENT in depends or isinstance(expr, classes.Condition))
        slot: Expr
        if is_value and depends == On.Y:
            slot, element = ufl.Constant(self._domain, count=count), None
        elif is_value and element is not None:
            slot = ufl.Coefficient(ufl.FunctionSpace(self._domain, element), count=count)
        elif not expr.ufl_operands:
            slot, element = expr, None  # A field stands for itself.
        else:
            return expr._ufl_expr_reconstruct_(
                *[self._replace(e, element) for e in expr.ufl_operands]
            )
        self.meanings[slot] = expr, element
        return slot

    def _polynomial_degree(self, expr: Expr) -> int:
        """The degree in the slots, with 2 for anything that is not a polynomial."""
        if not expr.ufl_operands:
            return int(expr in self.meanings)
        degrees = [self._degree(operand) for operand in expr.ufl_operands]
        if isinstance(expr, classes.Sum):
            return max(degrees)
        if isinstance(expr, classes.Product):
            return sum(degrees)
        if isinstance(expr, classes.Division) and degrees[1] == 0:
            return degrees[0]
        return 2 * any(degrees)


def quadrature_element(integral: ufl.Integral) -> Any:
    """An element on the points that FFCx gives a cell integral with the default kind of rule."""
    cell = integral.ufl_domain().ufl_cell().cellname
    for function in extract_coefficients(integral):
        if function.ufl_element().is_quadrature:
            points, weights = function.ufl_element().custom_quadrature()
            return basix.ufl.quadrature_element(cell, points=points, weights=weights)
    return basix.ufl.quadrature_element(cell, degree=integral.metadata()["quadrature_degree"])
