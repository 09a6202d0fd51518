"""Evaluates a scalar UFL expression g(x, y) at quadrature points, for a batch of y.

What depends on x alone is tabulated once, by FFCx. A sum of products w_k(y) h_k(x) becomes one
product of weights and a table. NumPy does the rest.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes

from mlls_fem.fem.fast.native import NotApplicable, routine
from mlls_fem.fem.fast.separation import On
from mlls_fem.fem.fast.symbols import Binding
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.support.arrays import Floats

# Points (n, d) -> values that broadcast to (n, quadrature points).
type Evaluator = Callable[[Floats], Floats]

_MAX_TABLE_BYTES = 2**31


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


class Separable:
    """The values weights(y) @ table, with a row of the table for each h_k(x)."""

    def __init__(self, weights: Evaluator, table: Floats) -> None:
        self.weights, self.table = weights, table

    def __call__(self, points: Floats) -> Floats:
        weights = np.ascontiguousarray(self.weights(points), dtype=float)
        sums = np.empty((len(weights), self.table.shape[1]))
        routine("assembly.c", "combine")(len(weights), *self.table.shape, weights, self.table, sums)
        return sums


class Remembered:
    """An evaluator that keeps its last values, since several terms may ask for one batch's."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        self._last: tuple[Floats, Floats] | None = None

    def __call__(self, points: Floats) -> Floats:
        if self._last is None or self._last[0] is not points:
            self._last = points, self._evaluate(points)
        return self._last[1]


def side_by_side(evaluators: list[Evaluator]) -> Evaluator:
    """An evaluator whose columns are those of the given ones."""
    return lambda points: np.concatenate([evaluate(points) for evaluate in evaluators], axis=1)


def constant(value: float) -> Evaluator:
    return lambda points: np.full((len(points), 1), value, dtype=float)


class Coefficients:
    """Makes one level's evaluators, for the scalar expressions of its `Symbols`."""

    def __init__(self, binding: Binding) -> None:
        self._binding, self._separation = binding, binding.symbols.separation
        self._fields = {f.function: Remembered(f.evaluate) for f in binding.fields}
        self.evaluator = functools.cache(self._shared_evaluator)
        self._part = functools.cache(self._evaluator)

    def size(self, element: Any) -> int:
        """The number of the element's quadrature points in the mesh."""
        return self._binding.cells * int(element.dim)

    def _shared_evaluator(self, expr: Expr, element: Any) -> Evaluator:
        """`element` is the quadrature element; it may be `None` if `expr` is free of x."""
        evaluate = self._part(expr, element)
        return evaluate if isinstance(evaluate, Separable) else Remembered(evaluate)

    def _evaluator(self, expr: Expr, element: Any) -> Evaluator:
        if On.X in self._separation.depends(expr) and (terms := self._separation.terms(expr)):
            weights = side_by_side([self._part(weight, None) for weight in terms])
            return Separable(Remembered(weights), self._tabulate(tuple(terms.values()), element))
        if type(expr) in OPERATIONS:
            operation = OPERATIONS[type(expr)]
            operands = [self._part(operand, element) for operand in expr.ufl_operands]
            return lambda points: operation(*[operand(points) for operand in operands])
        if isinstance(expr, classes.ConstantValue):
            return constant(float(expr))
        source, index = expr.ufl_operands if isinstance(expr, classes.Indexed) else (expr, ())
        source, component = self._binding.own(source), tuple(map(int, index))
        if source is self._binding.on.y:
            return lambda points: points[:, component[0], None]
        if isinstance(source, fem.Constant):
            return constant(float(source.value[component]))
        if source in self._fields:
            return self._fields[source]
        raise NotApplicable(f"it cannot evaluate {type(source).__name__} of the inputs")

    def _tabulate(self, shapes: tuple[Expr, ...], element: Any) -> Floats:
        size = self.size(element)
        if 8 * len(shapes) * size > _MAX_TABLE_BYTES:
            raise NotApplicable(f"a table of {len(shapes)} functions of x would exceed 2 GiB")
        table = np.zeros((len(shapes), size))
        places = np.add.outer(np.arange(element.dim), size * np.arange(len(shapes))).ravel()
        loop = self._binding.at_points(shapes, element)
        loop.add(loop.targets(places, shift=element.dim), {}, table.reshape(1, -1))
        return table
