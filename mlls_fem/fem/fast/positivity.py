"""Checks, for a batch of y, that the diffusion coefficient is positive at the quadrature points."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl

from mlls_fem.fem.fast.coefficients import Coefficients, Evaluator, Separable
from mlls_fem.fem.fast.kernels import Inputs
from mlls_fem.fem.fast.symbols import Binding
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.support.arrays import Booleans, Floats

# It lets diffusion along some directions only pass, as in streamline diffusion.
_MARGIN = 1e-12


class KernelPositivity:
    """Tells for which samples each diffusion matrix is positive definite, by one more kernel."""

    def __init__(self, binding: Binding) -> None:
        diffusion, self._loop = binding.diffusion(), None
        if diffusion.matrices and binding.equation.check_ellipticity:
            self._loop = binding.at_points((_violation(binding),), diffusion.element)
            self._targets = self._loop.targets(np.arange(diffusion.element.dim))
            self._points = diffusion.element.dim

    def __call__(self, count: int, inputs: Inputs) -> Booleans:
        if self._loop is None:
            return np.ones(count, dtype=bool)
        violations = np.zeros((count, self._points))
        self._loop.add(self._targets, inputs, violations)
        return np.asarray(~violations.any(axis=1))


def tabulated_positivity(
    binding: Binding, coefficients: Coefficients
) -> Callable[[Floats], Booleans]:
    """The same from the tables that the matrix has."""
    diffusion = binding.diffusion()
    checks: list[Callable[[Floats], Any]] = []
    for matrix in diffusion.matrices if binding.equation.check_ellipticity else ():
        entries = {at: coefficients.evaluator(e, diffusion.element) for at, e in matrix.items()}
        if all(i == j for i, j in entries):
            checks += map(_Scalar, dict.fromkeys(entries.values()))
        else:
            checks.append(functools.partial(_is_definite, entries))
    return lambda points: functools.reduce(
        np.logical_and, [check(points) for check in checks], np.ones(len(points), dtype=bool)
    )


def _violation(binding: Binding) -> Expr:
    """Zero where all is well. A nonlinear problem's coefficient may vanish."""
    matrices = binding.symbols.diffusion.matrices
    pivots = dict.fromkeys(pivot for matrix in matrices for pivot in _pivots(matrix))
    fails: Any = ufl.le if binding.equation.is_linear else ufl.lt
    x: Expr = ufl.SpatialCoordinate(binding.symbols.domain)  # It ties plain numbers to the mesh.
    return sum(ufl.conditional(fails(pivot, 0), 1 + abs(x[0]), 0) for pivot in pivots)


def _is_definite(entries: dict[tuple[int, int], Evaluator], points: Floats) -> Any:
    pivots = _pivots({place: evaluate(points) for place, evaluate in entries.items()})
    return functools.reduce(np.logical_and, [(pivot > 0).all(axis=1) for pivot in pivots])


def _pivots(entries: dict[tuple[int, int], Any]) -> Iterator[Any]:
    """Of the elimination in a matrix's symmetric part. The entries may be UFL or arrays."""
    if all(i == j for i, j in entries):
        yield from entries.values()
        return
    axes = sorted({axis for place in entries for axis in place})
    matrix = {(i, j): entries.get((i, j), 0) + entries.get((j, i), 0) for i in axes for j in axes}
    margin = _MARGIN * sum(matrix[k, k] for k in axes)
    for k in axes:
        yield (pivot := matrix[k, k] + margin)
        for i, j in matrix:
            if min(i, j) > k:
                matrix[i, j] = matrix[i, j] - matrix[i, k] * matrix[k, j] / pivot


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

    @functools.cached_property
    def _distinct(self) -> Separable:
        """The values without repeats, which are few if the coefficient is piecewise constant."""
        separable: Any = self._evaluate
        scale = np.abs(self._range).max(axis=0) + np.finfo(float).tiny
        keys = (np.random.default_rng(0).uniform(1, 2, len(scale)) / scale) @ separable.table
        changes = np.flatnonzero(np.diff(keys, prepend=np.inf))
        first = changes[np.unique(keys[changes], return_index=True)[1]]
        return Separable(separable.weights, np.ascontiguousarray(separable.table[:, first]))
