"""Evaluates a scalar UFL expression g(x, y) at quadrature points, for a batch of y.

What depends on x alone is tabulated once, by DOLFINx. A sum of products w_k(y) h_k(x) becomes one
product of weights and a table. NumPy does the rest.
"""

import enum
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from mlls_fem.fem.fast.native import NotApplicable, routine
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats

# Points (n, d) -> values that broadcast to (n, quadrature points).
type Evaluator = Callable[[Floats], Floats]
# Each weight w_k(y) with its h_k(x).
type Terms = dict[Expr, Expr]

_ONE = ufl.as_ufl(1)
_MAX_TABLE_BYTES = 2**31
_MAX_EXPANDED_TERMS = 9
_CELLS_AT_ONCE = 4096


def _erf(values: Floats) -> Any:
    from scipy.special import erf

    return erf(values)


OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Erf: _erf,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class On(enum.Flag):
    """What an expression depends on."""

    NOTHING = 0
    X = enum.auto()
    Y = enum.auto()
    FIELD = enum.auto()
    ARGUMENT = enum.auto()


class Separable:
    """The values weights(y) @ table, with a row of the table for each h_k(x)."""

    def __init__(self, weights: Evaluator, table: Floats) -> None:
        self.weights, self.table = weights, table

    def __call__(self, points: Floats) -> Floats:
        weights = np.ascontiguousarray(self.weights(points), dtype=float)
        sums = np.empty((len(weights), self.table.shape[1]))
        routine("assembly.c", "combine")(len(weights), *self.table.shape, weights, self.table, sums)
        return sums


class _Remembered:
    """An evaluator that keeps its last values, since several terms may ask for one batch's."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        self._last: tuple[Floats, Floats] | None = None

    def __call__(self, points: Floats) -> Floats:
        if self._last is None or self._last[0] is not points:
            self._last = points, self._evaluate(points)
        return self._last[1]


def mapped(evaluate: Evaluator, linear_map: Callable[[Floats], Floats]) -> Evaluator:
    """The evaluator followed by a linear map of each row, which a table undergoes only once."""
    if isinstance(evaluate, Separable):
        return Separable(evaluate.weights, linear_map(evaluate.table))
    return lambda points: linear_map(evaluate(points))


def side_by_side(evaluators: list[Evaluator]) -> Evaluator:
    """An evaluator whose columns are those of the given ones."""
    return lambda points: np.concatenate([evaluate(points) for evaluate in evaluators], axis=1)


def constant(value: float) -> Evaluator:
    return lambda points: np.full((len(points), 1), value, dtype=float)


class Coefficients:
    """Makes the evaluators of one level. Expressions must have had their indices expanded."""

    def __init__(self, level: Level) -> None:
        self.mesh, self._y = level.mesh, level.y
        self._cells = np.arange(len(level.space.dofmap.list), dtype=np.int32)
        self.fields: dict[Expr, Evaluator] = {
            f.function: _Remembered(f.evaluate) for f in level.fields if f.varies
        }
        self.depends = functools.cache(self._depends)
        self.evaluator = functools.cache(self._shared_evaluator)
        self._part = functools.cache(self._evaluator)
        self._terms = functools.cache(self._separate)

    def size(self, element: Any) -> int:
        """The number of the element's quadrature points in the mesh."""
        return len(self._cells) * int(element.dim)

    def _depends(self, expr: Expr) -> On:
        if expr.ufl_operands:
            return functools.reduce(operator.or_, map(self.depends, expr.ufl_operands))
        if isinstance(expr, classes.Constant):
            return On.Y if expr is self._y else On.NOTHING
        if isinstance(expr, classes.ConstantValue | classes.MultiIndex):
            return On.NOTHING
        if isinstance(expr, classes.Argument):
            return On.ARGUMENT
        return On.FIELD if expr in self.fields else On.X

    def _shared_evaluator(self, expr: Expr, element: Any) -> Evaluator:
        """`element` is the quadrature element; it may be `None` if `expr` is free of x."""
        evaluate = self._part(expr, element)
        return evaluate if isinstance(evaluate, Separable) else _Remembered(evaluate)

    def _evaluator(self, expr: Expr, element: Any) -> Evaluator:
        depends = self.depends(expr)
        if On.X in depends and (terms := self._terms(expr)):
            weights = side_by_side([self._part(weight, None) for weight in terms])
            return Separable(_Remembered(weights), self._tabulate(list(terms.values()), element))
        if type(expr) in OPERATIONS:
            operation = OPERATIONS[type(expr)]
            operands = [self._part(operand, element) for operand in expr.ufl_operands]
            return lambda points: operation(*[operand(points) for operand in operands])
        if isinstance(expr, classes.ConstantValue):
            return constant(float(expr))
        source, index = expr.ufl_operands if isinstance(expr, classes.Indexed) else (expr, ())
        component = tuple(map(int, index))
        if source is self._y:
            return lambda points: points[:, component[0], None]
        if isinstance(source, fem.Constant):
            return constant(float(source.value[component]))
        if source in self.fields:
            return self.fields[source]
        raise NotApplicable(f"it cannot evaluate {type(source).__name__} of the inputs")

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
        left, right = map(self._terms, expr.ufl_operands)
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
        true, false = map(self._terms, branches)
        if On.Y in self.depends(condition) or true is None or false is None:
            return None
        return {
            weight: ufl.conditional(condition, true.get(weight, 0), false.get(weight, 0))
            for weight in true | false
        }

    def _tabulate(self, shapes: list[Expr], element: Any) -> Floats:
        if 8 * len(shapes) * self.size(element) > _MAX_TABLE_BYTES:
            raise NotApplicable(f"a table of {len(shapes)} functions of x would exceed 2 GiB")
        nodes = element.custom_quadrature()[0]
        expression = fem.Expression(ufl.as_vector(shapes), nodes, comm=self.mesh.comm)
        table = np.empty((len(shapes), len(self._cells), len(nodes)))
        for start in range(0, len(self._cells), _CELLS_AT_ONCE):
            chunk = slice(start, start + _CELLS_AT_ONCE)
            table[:, chunk] = np.moveaxis(expression.eval(self.mesh, self._cells[chunk]), -1, 0)
        return table.reshape(len(shapes), -1)


def _collect(products: list[tuple[Expr, Expr]]) -> Terms:
    terms: Terms = {}
    for weight, shape in products:
        terms[weight] = terms.get(weight, 0) + shape
    return terms
