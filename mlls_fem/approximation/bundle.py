"""Surrogates whose outputs are not all single numbers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.approximation.sobol import position_of
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.support.arrays import Floats, read_only
from mlls_fem.support.internal import internal
from mlls_fem.support.text import listed


class ArraySurrogate(Surrogate):
    """An ordinary surrogate with an output for each entry of an array."""

    def __init__(self, basis: Basis, coefficients: Floats, name: str, coordinates: Floats) -> None:
        super().__init__(basis, coefficients, [f"{name}[{k}]" for k in range(len(coordinates))])
        self._name, self._coordinates = name, read_only(coordinates)

    @property
    def coordinates(self) -> Floats:
        """Each entry's time or place, of shape (m,) or (m, gdim)."""
        return self._coordinates

    @internal
    def term_sizes(self) -> Floats:
        return np.asarray(np.hypot.reduce(self._columns, axis=1) / len(self._coordinates) ** 0.5)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArraySurrogate, (self._basis, self._coefficients, self._name, self._coordinates)


def bundled(parts: Mapping[str, Surrogate]) -> Surrogate:
    """The surrogate of all these outputs, which share their terms."""
    first, *others = parts.values()
    return first if isinstance(first, FieldSurrogate) and not others else _Bundle(parts)


def field_parts(surrogate: Surrogate) -> dict[str, FieldSurrogate]:
    parts = surrogate.wide_parts().items()
    return {name: part for name, part in parts if isinstance(part, FieldSurrogate)}


class _Bundle(Surrogate):
    """Its columns are the model's: the scalars and the arrays' entries, in their order.

    Beside a field it has none, and only hands out its parts.
    """

    def __init__(self, parts: Mapping[str, Surrogate]) -> None:
        self._parts, self._basis = dict(parts), next(iter(parts.values())).basis
        plain = {n: part for n, part in parts.items() if not isinstance(part, FieldSurrogate)}
        self._plain, self._fields = plain, [name for name in parts if name not in plain]
        self._outputs = tuple(label for part in plain.values() for label in part.outputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._parts)

    def output(self, name: str | int) -> Surrogate:
        """The surrogate of one scalar, array or field, given by name or by position."""
        return self._parts[self.outputs[position_of("output", name, self.outputs)]]

    @internal
    def wide_parts(self) -> dict[str, Surrogate]:
        return {name: part for name, part in self._parts.items() if type(part) is not Surrogate}

    @internal
    def overall(self) -> Surrogate:
        columns = [
            part.term_sizes() if isinstance(part, ArraySurrogate) else part.overall().coefficients
            for part in self._parts.values()
        ]
        return Surrogate(self._basis, np.column_stack(columns), self.outputs)

    @internal
    def numbers(self) -> Surrogate | None:
        columns = [part.coefficients for part in self._plain.values()]
        return Surrogate(self._basis, np.column_stack(columns), self._outputs) if columns else None

    def __repr__(self) -> str:
        return (
            f"<Surrogate: {len(self.inputs)} inputs, the outputs {listed(self.outputs)}, "
            f"{len(self._basis)} terms>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Bundle, (self._parts,)

    @cached_property
    def _coefficients(self) -> Floats:  # type: ignore[override]
        if self._fields or (numbers := self.numbers()) is None:
            raise ValueError(
                f"the outputs {listed(self.outputs)} include a field, so choose one of them, as in "
                f"surrogate.output({self._fields[0]!r})"
            )
        return numbers.coefficients

    @property
    def _columns(self) -> Floats:  # type: ignore[override]
        return self._coefficients
