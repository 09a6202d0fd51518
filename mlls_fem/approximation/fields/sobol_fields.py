"""Sobol indices at each node of a field."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from mlls_fem.approximation.sobol import GroupIndices, Sobol
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.support.arrays import Booleans, Floats, read_only
from mlls_fem.support.internal import Public, internal

# The places of a single input's indices among a group's.
_FIRST, _TOTAL = 1, 2


class SobolFields(Sobol, Public):
    """`shares` maps selections of terms to their shares of each node's variance.

    The printed table is that of the variance integrated over the domain.
    """

    def __init__(self, overall: Surrogate, shares: Callable[[Booleans], Floats]) -> None:
        super().__init__(overall.basis, overall.coefficients, overall.outputs)
        self._shares_at_nodes = shares

    @cached_property
    def first(self) -> Floats:
        return self._of_inputs(range(len(self._names)), _FIRST)

    @cached_property
    def total(self) -> Floats:
        return self._of_inputs(range(len(self._names)), _TOTAL)

    @internal
    def totals_of(self, inputs: Iterable[int]) -> Floats:
        return self._of_inputs(inputs, _TOTAL)

    def group(self, inputs: Iterable[str | int]) -> GroupIndices:
        shares = self._shares_at_nodes(np.array(self._terms_of(inputs)))
        return GroupIndices(*np.moveaxis(shares, -1, 0))

    def _of_inputs(self, inputs: Iterable[int], kind: int) -> Floats:
        selections = np.array([self._terms_of([j])[kind] for j in inputs])
        return read_only(self._shares_at_nodes(selections))
