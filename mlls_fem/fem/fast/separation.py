"""Finds what a UFL expression depends on, and whether it is a sum of products w(y) h(x)."""

import enum
import functools
import operator
from collections.abc import Collection

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from mlls_fem.fem.forms.discretisation import Expr

# Each weight w_k(y) with its h_k(x).
type Terms = dict[Expr, Expr]

_ONE = ufl.as_ufl(1)
_MAX_EXPANDED_TERMS = 9


class On(enum.Flag):
    """What an expression depends on."""

    NOTHING = 0
    X = enum.auto()
    Y = enum.auto()
    FIELD = enum.auto()
    ARGUMENT = enum.auto()


class Separation:
    """For expressions in scalar form, with the inputs `y` and these `fields` that follow them."""

    def __init__(self, y: Expr, fields: Collection[Expr]) -> None:
        self._y, self._fields = y, fields
        self.depends = functools.cache(self._depends)
        self.terms = functools.cache(self._separate)

    def _depends(self, expr: Expr) -> On:
        if expr.ufl_operands:
            return functools.reduce(operator.or_, map(self.depends, expr.ufl_operands))
        if isinstance(expr, classes.Constant):
            return On.Y if expr is self._y else On.NOTHING
        if isinstance(expr, classes.ConstantValue | classes.MultiIndex):
            return On.NOTHING
        if isinstance(expr, classes.Argument):
            return On.ARGUMENT
        return On.FIELD if expr in self._fields else On.X

    def _separate(self, expr: Expr) -> Terms | None:
        depends = self.depends(expr)
        if isinstance(expr, classes.Condition) or On.FIELD in depends:
            return None
        if On.Y not in depends:
            return {_ONE: expr}
        if On.X not in depends:
            return {expr: _ONE}
        if isinstance(expr, classes.Conditional):
            return self._separate_branches(*expr.ufl_operands)
        if not isinstance(expr, classes.Sum | classes.Product | classes.Division):
            return None
        left, right = map(self.terms, expr.ufl_operands)
        if left is None or right is None:
            return None
        if isinstance(expr, classes.Sum):
            return _collect([*left.items(), *right.items()])
        if isinstance(expr, classes.Division):
            if len(right) > 1:
                return None
            right = {1 / weight: 1 / shape for weight, shape in right.items()}
        if len(left) * len(right) > max(len(left), len(right), _MAX_EXPANDED_TERMS):
            return None
        return _collect([(v * w, g * h) for v, g in left.items() for w, h in right.items()])

    def _separate_branches(self, condition: Expr, *branches: Expr) -> Terms | None:
        true, false = map(self.terms, branches)
        if On.Y in self.depends(condition) or true is None or false is None:
            return None
        return {
            weight: ufl.conditional(condition, true.get(weight, 0), false.get(weight, 0))
            for weight in true | false
        }


def _collect(products: list[tuple[Expr, Expr]]) -> Terms:
    terms: Terms = {}
    for weight, shape in products:
        terms[weight] = terms.get(weight, 0) + shape
    return terms


def scalar_form(expr: Expr) -> Expr:
    """The expression without tensor algebra, free indices or derivatives of operators.

    UFL's `expand_indices` visits a part once for each use, which nested tensors make exponential.
    """

    def entry(part: Expr, component: tuple[int, ...], values: dict[int, int]) -> Expr:
        return expanded(part, component, tuple(values[i] for i in part.ufl_free_indices))

    @functools.cache
    def expanded(part: Expr, component: tuple[int, ...], free: tuple[int, ...]) -> Expr:
        values, operands = dict(zip(part.ufl_free_indices, free, strict=True)), part.ufl_operands
        match part:
            case classes.Zero():
                return ufl.zero()
            case classes.Terminal() | classes.Grad() | classes.ReferenceGrad():
                return part[component] if component else part
            case classes.Variable():
                return entry(operands[0], component, values)
            case classes.Indexed():
                place = [values[i.count()] if type(i) is ufl.Index else int(i) for i in operands[1]]
                return entry(operands[0], tuple(place), values)
            case classes.ComponentTensor():
                bound = zip((i.count() for i in operands[1]), component, strict=True)
                return entry(operands[0], (), values | dict(bound))
            case classes.ListTensor():
                return entry(operands[component[0]], component[1:], values)
            case classes.IndexSum():
                index, steps = operands[1][0].count(), range(part.dimension())
                return sum(entry(operands[0], component, values | {index: k}) for k in steps)
        return part._ufl_expr_reconstruct_(
            *[entry(e, component if e.ufl_shape else (), values) for e in operands]
        )

    return entry(remove_complex_nodes(expand_derivatives(expr)), (), {})
