"""Assembles a form from what does not depend on y, which is tabulated once a level.

If the form is affine in its slots, the element kernels run only at set-up: a separable slot leaves
assembled arrays to be weighted, and any other a sparse map from its values to the entries.
Otherwise, and where that map would be large, they run for each sample on the slots' values.
"""

from typing import Any

import numpy as np
import ufl
from scipy import sparse

from mlls_fem.fem.fast.coefficients import (
    Coefficients,
    Evaluator,
    Remembered,
    Separable,
    constant,
    side_by_side,
)
from mlls_fem.fem.fast.kernels import KernelAssembler
from mlls_fem.fem.fast.native import NotApplicable, indices
from mlls_fem.fem.fast.pattern import Numbering
from mlls_fem.fem.fast.symbols import Binding
from mlls_fem.support.arrays import Floats

# A power of two, so it scales exactly. It keeps a small term from cancelling against a large one.
_SWAMP = 2.0**200
# The most numbers a cell for which a sparse map is faster than the element kernel.
_MAP_LIMIT = 128
# The most slots with points that NumPy fills faster than a kernel would.
_SLOT_LIMIT = 4


class Unsymmetric(Exception):
    """A matrix that was to be symmetric is not, or holds NaN."""


def tabulated(
    binding: Binding,
    number: int,
    coefficients: Coefficients,
    numbering: Numbering,
    upper: int | None,
) -> Evaluator:
    """Points (n, d) -> this form's vector or matrix for each. It may raise `NotApplicable`."""
    slots = binding.symbols.slots(number)
    if not slots.is_affine and sum(e is not None for _, e in slots.meanings.values()) > _SLOT_LIMIT:
        raise NotApplicable("too much of the form depends on both x and y")
    evaluators, zeros = {}, {}
    for slot, (expr, element) in slots.meanings.items():
        slot, evaluate = binding.own(slot), coefficients.evaluator(expr, element)
        if isinstance(slot, ufl.Constant):
            evaluate, size = Separable(evaluate, np.ones((1, 1))), 1
        else:
            size = len(slot.x.array) if element is None else coefficients.size(element)
        evaluators[slot], zeros[slot] = evaluate, np.zeros((1, size))
    kernels, form = binding.kernels(slots.kernels), binding.forms[number]
    assemble = KernelAssembler(kernels, form, binding.on.mesh, numbering, upper)
    dofs = numbering.cells.shape[1]
    entries = dofs if upper is None else dofs * (dofs + 1) // 2
    pointwise = [s.ufl_element() for s, e in evaluators.items() if not isinstance(e, Separable)]
    if slots.is_affine and all(
        e.is_quadrature and e.dim * entries <= _MAP_LIMIT for e in pointwise
    ):
        return _precomputed(assemble, evaluators, zeros)
    checked(assemble.glimpse({slot: zero + 0.3 for slot, zero in zeros.items()}))
    return lambda points: assemble(
        len(points), {slot: evaluate(points) for slot, evaluate in evaluators.items()}
    )


def checked(assembled: Floats) -> Floats:
    if np.isnan(assembled).any():
        raise Unsymmetric
    return assembled


class Sum:
    """A separable part, and sparse maps of the slots that are not separable."""

    def __init__(self, separable: Separable, maps: list[tuple[Any, Evaluator]]) -> None:
        self.separable, self._maps = separable, maps

    def __call__(self, points: Floats) -> Floats:
        sums = self.separable(points)
        for matrix, evaluate in self._maps:
            sums += (matrix @ evaluate(points).T).T
        return sums


def _precomputed(
    assemble: KernelAssembler, evaluators: dict[Any, Evaluator], zeros: dict[Any, Floats]
) -> Evaluator:
    separable = {slot: e for slot, e in evaluators.items() if isinstance(e, Separable)}
    shapes = [(slot, shape) for slot, evaluate in separable.items() for shape in evaluate.table]
    terms = np.empty((1 + len(shapes), assemble.width))
    terms[0] = checked(assemble(1, zeros))
    for term, (slot, shape) in zip(terms[1:], shapes, strict=True):
        term[:] = (checked(assemble(1, zeros | {slot: _SWAMP * shape[None]})) - terms[0]) / _SWAMP
    weights = Remembered(side_by_side([constant(1), *(e.weights for e in separable.values())]))
    maps = [
        (_sparse_map(assemble, slot, zeros), evaluate)
        for slot, evaluate in evaluators.items()
        if slot not in separable
    ]
    return Sum(Separable(weights, terms), maps) if maps else Separable(weights, terms)


def _sparse_map(assemble: KernelAssembler, slot: Any, zeros: dict[Any, Floats]) -> sparse.csr_array:
    """The matrix from a slot's values to what they add, found one point of each cell at a time."""
    points, size = slot.ufl_element().dim, zeros[slot].size
    probes = (_SWAMP * np.tile(unit, (1, size // points)) for unit in np.eye(points))
    swamped = np.array([assemble.unassembled(zeros | {slot: probe}) for probe in probes])
    data = checked((swamped - assemble.unassembled(zeros)) / _SWAMP)
    (point, entry), (targets, cells) = np.nonzero(data), assemble.origins()
    places = targets[entry], indices(points * cells[entry] + point)
    return sparse.csr_array((data[point, entry], places), shape=(assemble.width, size))
