"""Checks, for a batch of y, that the diffusion coefficient is positive at the quadrature points."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from mlls_fem.fem.fast.assembly import quadrature_element, scalar_form
from mlls_fem.fem.fast.coefficients import Coefficients, Evaluator, On, Separable
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.forms.ellipticity import diffusion_matrices
from mlls_fem.support.arrays import Booleans, Floats


class Positivity:
    """Tells for which samples each component's diffusion matrix is positive definite."""

    def __init__(self, bilinear: ufl.Form, coefficients: Coefficients) -> None:
        self._checks: list[_Scalar | _Matrix] = []
        terms = {
            integral: matrices
            for integral in bilinear.integrals_by_type("cell")
            if (matrices := diffusion_matrices(integral, bilinear)) is not None
        }
        if not terms:
            return
        # A field has values only at its own quadrature points.
        finest = max(
            terms,
            key=lambda integral: (
                On.FIELD in coefficients.depends(terms[integral]),
                integral.metadata()["quadrature_degree"],
            ),
        )
        element = quadrature_element(finest)
        total: Expr = sum(
            _confined(matrices, i, coefficients.mesh) for i, matrices in terms.items()
        )
        components, gdim, _ = terms[finest].ufl_shape
        for c in range(components):
            entries = {(i, j): scalar_form(total[c, i, j]) for i, j in np.ndindex(gdim, gdim)}
            evaluators = {
                place: coefficients.evaluator(entry, element)
                for place, entry in entries.items()
                if not isinstance(entry, ufl.classes.Zero)
            }
            if all(i == j for i, j in evaluators):
                self._checks += map(_Scalar, dict.fromkeys(evaluators.values()))
            else:
                self._checks.append(_Matrix(evaluators, gdim))

    def __call__(self, points: Floats) -> Booleans:
        positive = np.ones(len(points), dtype=bool)
        for check in self._checks:
            positive &= check(points)
        return positive


def _confined(expr: Expr, integral: ufl.Integral, mesh: Any) -> Expr:
    """The expression on the integral's cells, and zero on the others."""
    cells = dict(integral.subdomain_data()).get(integral.subdomain_id())
    if cells is None:
        return expr
    inside: Expr = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    inside.x.array[inside.function_space.dofmap.list[cells]] = 1
    return ufl.conditional(inside > 0.5, expr, 0 * expr)


class _Scalar:
    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        if isinstance(evaluate, Separable):
            self._range = np.array([evaluate.table.min(axis=1), evaluate.table.max(axis=1)])

    def __call__(self, points: Floats) -> Any:
        if not isinstance(self._evaluate, Separable):
            return self._evaluate(points).min(axis=1) > 0
        lower_bound = (
            (self._evaluate.weights(points)[:, None] * self._range).min(axis=1).sum(axis=1)
        )
        return (lower_bound > 0).all() or self._distinct(points).min(axis=1) > 0

    @cached_property
    def _distinct(self) -> Separable:
        """The values without repeats, which are few if the coefficient is piecewise constant."""
        separable: Any = self._evaluate
        scale = np.abs(self._range).max(axis=0) + np.finfo(float).tiny
        keys = (np.random.default_rng(0).uniform(1, 2, len(scale)) / scale) @ separable.table
        first = np.unique(keys, return_index=True)[1]
        return Separable(separable.weights, np.ascontiguousarray(separable.table[:, first]))


class _Matrix:
    def __init__(self, entries: dict[tuple[int, int], Evaluator], size: int) -> None:
        self._entries, self._size = entries, size

    def __call__(self, points: Floats) -> Any:
        """Eliminates in the symmetric part, at all points at once, and looks at the pivots."""
        values = {place: evaluate(points) for place, evaluate in self._entries.items()}
        places = list(np.ndindex(self._size, self._size))
        matrix: Any = {(i, j): values.get((i, j), 0) + values.get((j, i), 0) for i, j in places}
        positive: Any = np.ones((len(points), 1), dtype=bool)
        for k in range(self._size):
            positive = positive & (matrix[k, k] > 0)
            for i, j in places:
                if min(i, j) > k:
                    matrix[i, j] = matrix[i, j] - matrix[i, k] * matrix[k, j] / matrix[k, k]
        return positive.all(axis=1)
