"""A function of x in a problem that may jump, or change so steeply that a mesh misses it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal

from mlls_fem.fem.fast.coefficients import OPERATIONS
from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.numpy_coefficients import FieldLike, Sampled
from mlls_fem.fem.forms.samples import in_three_rows, locator_tolerance
from mlls_fem.fem.forms.watcher import Locator
from mlls_fem.support.arrays import Floats

type Function = Callable[[Floats], Floats]
"""Places (..., gdim) to values (...)."""

_STEEP = classes.Exp | classes.Tanh | classes.Erf | classes.Atan
_INEQUALITY = classes.LT | classes.LE | classes.GT | classes.GE
_SWITCH = _INEQUALITY | classes.AndCondition | classes.OrCondition | classes.NotCondition
_PLAIN = classes.ConstantValue | classes.Constant | classes.MultiIndex | classes.Label
_SINGLE_PRECISION = 1e-7


@dataclass(frozen=True, eq=False)
class Feature:
    """`values(x, y)` takes places (m, gdim) and one point of the inputs.

    A switch has only the values 0 and 1. `kind` is "cell" or "exterior_facet". `source` is the
    locator or the UFL expression.
    """

    source: Any
    kind: str
    values: Callable[[Floats, Floats], Any]
    is_switch: bool = True
    varies: bool = False
    effort: int = 1
    """How many times the usual number of places it takes to find the feature."""

    @property
    def is_region(self) -> bool:
        return self.is_switch and not isinstance(self.source, ufl.core.expr.Expr)

    def at(self, y: Floats) -> Function:
        def function(places: Floats) -> Floats:
            x = places.reshape(-1, places.shape[-1])
            with np.errstate(all="ignore"):
                values = np.asarray(self.values(x, y) if len(x) else 0, dtype=float)
            return np.broadcast_to(values, len(x)).reshape(places.shape[:-1])

        return function

    def tolerance(self, vertices: Floats) -> float:
        """How far from a jump a vertex may be, and count as lying on it."""
        loose = locator_tolerance(vertices)
        if self.is_region or self.kind != "cell":
            return loose
        return float(min(_SINGLE_PRECISION * np.abs(vertices).max(), loose))


def of_locator(locator: Locator, kind: str) -> Feature:
    return Feature(locator, kind, lambda x, y: np.asarray(locator(in_three_rows(x)), dtype=bool))


def in_integrand(
    on: Discretisation, integrand: Expr, kind: str, geometry: FieldLike | None
) -> tuple[list[Feature], bool]:
    """The conditions, fields and steep functions of x, and whether a condition was unreadable.

    They are functions of the places that the nodes have before `geometry` moves them.
    """
    fields = {f.function: f for f in on.fields}
    terminals: dict[Expr, frozenset[Expr]] = {}
    for node in unique_post_traversal(integrand):
        own = () if node.ufl_operands or isinstance(node, _PLAIN) else (node,)
        terminals[node] = frozenset(own).union(*(terminals[e] for e in node.ufl_operands))
    x = ufl.SpatialCoordinate(on.mesh)
    found, is_unreadable, stack, seen = [], False, [integrand], set()
    while stack:
        if (node := stack.pop()) in seen or not (used := terminals[node]):
            continue
        seen.add(node)
        is_candidate = (
            node in fields
            or (isinstance(node, _SWITCH) and used <= {x, *fields})
            or (isinstance(node, _STEEP) and used == {x} and not _has_condition(node))
        )
        if is_candidate and (feature := _of_expression(on, node, kind, geometry)):
            found.append(feature)
            continue
        if isinstance(node, _INEQUALITY) and x in used and on.u not in used:
            is_unreadable |= is_candidate or any(isinstance(t, ufl.Coefficient) for t in used)
        stack += node.ufl_operands
    return found, is_unreadable


def constants_of_jumps(integrand: Expr) -> list[Any]:
    """The Constants on which the place of a jump depends."""
    inequalities = [
        c for c in extract_type(integrand, classes.Condition) if isinstance(c, _INEQUALITY)
    ]
    in_space = [c for c in inequalities if extract_type(c, classes.SpatialCoordinate)]
    return [constant for c in in_space for constant in extract_type(c, classes.Constant)]


def _has_condition(expression: Expr) -> bool:
    return bool(extract_type(expression, classes.Condition))


def _of_expression(
    on: Discretisation, source: Expr, kind: str, geometry: FieldLike | None
) -> Feature | None:
    """`None` if NumPy cannot evaluate the expression."""
    is_switch = isinstance(source, classes.Condition)
    scalar = ufl.conditional(source, 1, 0) if is_switch else source
    nodes: list[Expr] = list(unique_post_traversal(expand_indices(strip_variables(scalar))))
    fields = {f.function: f.source for f in on.fields}
    known: Any = (_PLAIN, classes.Indexed, classes.SpatialCoordinate, *OPERATIONS)
    if not all(isinstance(node, known) or node in fields for node in nodes):
        return None
    inputs = on.y
    constants = {
        node: np.array(node.value)
        for node in nodes
        if isinstance(node, dolfinx.fem.Constant) and node is not inputs
    }

    def values(x: Floats, y: Floats) -> Any:
        x = np.ascontiguousarray(x.T)
        if geometry is not None:
            x = Sampled(geometry, x, x.shape[:1])(y[None])[0]
        value: dict[Expr, Any] = {inputs: y, **constants}
        for node in nodes:
            operands = [value[operand] for operand in node.ufl_operands]
            if isinstance(node, classes.Indexed):
                value[node] = operands[0][operands[1]]
            elif operands:
                value[node] = OPERATIONS[type(node)](*operands)
            elif isinstance(node, classes.SpatialCoordinate):
                value[node] = x
            elif isinstance(node, classes.MultiIndex):
                value[node] = tuple(map(int, node))
            elif isinstance(node, classes.ConstantValue):
                value[node] = float(node)
            elif node in fields:
                value[node] = Sampled(fields[node], x)(y[None])[0]
        return value[nodes[-1]]

    return Feature(source, kind, values, is_switch, on.varies(scalar) or geometry is not None)
