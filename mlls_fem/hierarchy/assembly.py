"""From the levels' polynomials to the surrogate of a model with arrays or fields."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from mlls_fem.approximation.bundle import ArraySurrogate, bundled
from mlls_fem.approximation.fields.norm import LowRank
from mlls_fem.approximation.fields.surrogate import FieldSurrogate, Layer
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.wide import WideArray, WideField
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.support.arrays import Floats


class Polynomial(Protocol):
    """A level's correction. `coefficients` leave out the `fields`, which go by their position."""

    @property
    def level(self) -> int: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def coefficients(self) -> Floats: ...
    @property
    def fields(self) -> Mapping[int, LowRank]: ...


def wide_surrogate(model: Model, corrections: Sequence[Polynomial]) -> Surrogate:
    basis, numbers = model.inputs.summed([(c.basis, c.coefficients) for c in corrections])
    parts: dict[str, Surrogate] = {}
    for position, (name, kind) in enumerate(zip(model.outputs or (), model.kinds(), strict=True)):
        if isinstance(kind, WideField):
            parts[name] = _field(basis, name, kind, corrections, position)
        elif isinstance(kind, WideArray):
            own, numbers = np.split(numbers, [len(kind.coordinates)], axis=1)
            parts[name] = ArraySurrogate(basis, own, name, kind.coordinates)
        else:
            parts[name], numbers = Surrogate(basis, numbers[:, 0], [name]), numbers[:, 1:]
    return bundled(parts)


def _field(
    basis: Basis, name: str, field: WideField, corrections: Sequence[Polynomial], position: int
) -> FieldSurrogate:
    layers, levels = [], [correction.level for correction in corrections]
    for k, correction in enumerate(corrections):
        factors, modes = correction.fields[position]
        terms = np.asarray(basis.indices.locate(correction.basis.indices))
        transfer = field.transfer(levels[k - 1], levels[k]) if k else None
        layers.append(Layer(terms, factors, modes, transfer))
    sizes = _term_sizes(len(basis), field, levels, layers)
    return FieldSurrogate(basis, name, field.space(levels[-1]), layers, sizes)


def _term_sizes(count: int, field: WideField, levels: list[int], layers: list[Layer]) -> Floats:
    """The norms of the terms' coefficients, with two layers' product taken on the finer mesh."""
    squares, factors = np.zeros(count), []
    for k, layer in enumerate(layers):
        factors.append(np.zeros((count, len(layer.modes))))
        factors[k][layer.terms] = layer.factors
        duals = field.norm(levels[k]).duals(layer.modes)
        for j in range(k, -1, -1):
            products = factors[k] @ (duals @ layers[j].modes.T)
            squares += (1 if j == k else 2) * np.einsum("tr,tr->t", products, factors[j])
            duals = field.carried_back(duals, levels[j - 1], levels[j]) if j else duals
    return np.asarray(np.sqrt(np.maximum(squares, 0)))
