"""Modes psi_j given by a user's functions."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.fem.random_fields.karhunen_loeve import Evaluator, ModeSum
from mlls_fem.fem.random_fields.random_field import RandomField
from mlls_fem.hierarchy.fingerprint import fingerprint
from mlls_fem.support.arrays import Floats, whole_number

from .domain import Datum, describe, values_at

type Series = Callable[[int, Floats], ArrayLike]
"""psi(j, x) for j = 0, 1, 2, ..."""
type Modes = ModeSum | RandomField | Sequence[Datum] | Series

_VALUES_AT_ONCE = 2**24


class ModeList(ModeSum):
    def __init__(self, functions: Sequence[Datum], description: str) -> None:
        self._functions, self.dim, self._description = functions, len(functions), description

    def modes(self, x: ArrayLike) -> Floats:
        places = np.asarray(x, dtype=float)
        table = np.empty((self.dim, places.shape[1]))
        for j, psi in enumerate(self._functions):
            table[j] = values_at(f"mode {j}", psi, places)
        return table

    def _without_table(self, x: Floats) -> Evaluator:
        blocks = np.array_split(x, math.ceil(self.dim * x.shape[1] / _VALUES_AT_ONCE), axis=1)
        return lambda y: np.hstack([y @ self.modes(block) for block in blocks])

    def identity(self) -> dict[str, str]:
        return {"modes": self._description}


class LevelModes(ModeSum):
    """A whole random field on one level. One sample of its fine part stands in as the last mode."""

    _table_size = -1  # The field is not linear in its seed.

    def __init__(self, field: RandomField, level: int) -> None:
        self._field, self._level, self.dim = field, level, len(field.inputs)

    def modes(self, x: ArrayLike) -> Floats:
        evaluate = self._field.at(x, self._level)
        return evaluate(np.eye(self.dim)) - evaluate(np.zeros((1, self.dim)))

    def _without_table(self, x: Floats) -> Evaluator:
        return self._field.at(x, self._level)

    def identity(self) -> dict[str, str]:
        return self._field.identity()


def as_mode_sum(modes: Modes, dim: int | None) -> ModeSum:
    """The first `dim` modes of a series, or all modes of anything else."""
    if callable(modes):
        try:
            inspect.signature(modes).bind("j", "x")
        except TypeError:
            raise TypeError("modes must be a function psi(j, x), or a list of functions") from None
        if dim is None:
            raise ValueError("a series psi(j, x) must be cut: give dim, or r_max and truncation")
        functions = [partial(modes, j) for j in range(whole_number("dim", dim, 1))]
        return ModeList(functions, fingerprint(modes))
    if isinstance(modes, RandomField):
        modes = LevelModes(modes, 0)
    if not isinstance(modes, ModeSum):
        if not isinstance(modes, Sequence) or isinstance(modes, str) or not modes:
            raise TypeError(
                "modes must be a list of functions psi(x), a function psi(j, x) or a "
                f"fem.KarhunenLoeve or fem.RandomField; got {modes!r:.80}"
            )
        parts = [describe(f"mode {j}", psi) for j, psi in enumerate(modes)]
        modes = ModeList(list(modes), fingerprint(parts))
    if dim not in (None, modes.dim):
        raise ValueError(f"dim is {dim}, but there are {modes.dim} modes; leave it out")
    return modes
