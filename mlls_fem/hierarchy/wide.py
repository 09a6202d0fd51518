"""Outputs with many values: arrays, and fields, whose values change in number with the level.

A model's row holds all its outputs' values, one output after the other.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields.norm import Norm, Sparse, applied
from mlls_fem.approximation.fields.space import NodalSpace
from mlls_fem.support.arrays import Floats

SAME_LENGTH = (
    "An array must have the same length and coordinates on every level and at every point: "
    "interpolate it to fixed ones, as numpy.interp does."
)


class Wide(ABC):
    @abstractmethod
    def size(self, level: int) -> int: ...

    @abstractmethod
    def norm(self, level: int) -> Norm: ...

    def carried(self, rows: Floats, coarse: int, fine: int) -> Floats:
        """Values of one level, as those of a finer one."""
        return rows

    def carried_back(self, duals: Floats, coarse: int, fine: int) -> Floats:
        """The transpose of that map."""
        return duals


class WideArray(Wide):
    """Its norm is the root mean square of its entries."""

    def __init__(self, coordinates: Floats) -> None:
        self.coordinates = coordinates

    def size(self, level: int) -> int:
        return len(self.coordinates)

    def norm(self, level: int) -> Norm:
        return self._norm

    @cached_property
    def _norm(self) -> Norm:
        return Norm.root_mean_square(len(self.coordinates))


class WideField(Wide):
    @abstractmethod
    def space(self, level: int) -> NodalSpace: ...

    @abstractmethod
    def transfer(self, coarse: int, fine: int) -> Sparse:
        """The interpolation from one level's nodes to a finer one's."""

    def size(self, level: int) -> int:
        return self.space(level).size

    def carried(self, rows: Floats, coarse: int, fine: int) -> Floats:
        return applied(self.transfer(coarse, fine), rows)

    def carried_back(self, duals: Floats, coarse: int, fine: int) -> Floats:
        return applied(self.transfer(coarse, fine).T, duals)


type Kinds = Sequence[Wide | None]
"""For each named output, what it is; `None` stands for a scalar."""
type Declared = Sequence[str] | Mapping[str, ArrayLike | None]
"""The outputs' names, or for each the coordinates of an array, and `None` for a scalar."""


def has_field(kinds: Kinds) -> bool:
    return any(isinstance(kind, WideField) for kind in kinds)


def widths(kinds: Kinds, level: int) -> list[int]:
    return [1 if kind is None else kind.size(level) for kind in kinds]


def split(kinds: Kinds, level: int, rows: Floats) -> list[Floats]:
    """Each output's columns."""
    *edges, total = np.cumsum(widths(kinds, level))
    if rows.shape[1] != total:
        raise ValueError(
            f"on level {level} a solve has {rows.shape[1]:,} values, but the outputs take "
            f"{total:,}. If it came from a store, the outputs or the meshes have changed since"
        )
    return np.split(rows, edges, axis=1)


def sizes(kinds: Kinds, level: int, rows: Floats) -> Floats:
    """Each output's norm in each row: (n, outputs). A scalar keeps its sign."""
    if not kinds:
        return rows
    parts = zip(kinds, split(kinds, level, rows), strict=True)
    return np.column_stack(
        [part if kind is None else kind.norm(level)(part) for kind, part in parts]
    )


def carried(kinds: Kinds, rows: Floats, coarse: int, fine: int) -> Floats:
    """Whole rows of one level, as those of a finer one."""
    if not has_field(kinds):
        return rows
    parts = zip(kinds, split(kinds, coarse, rows), strict=True)
    return np.hstack([part if k is None else k.carried(part, coarse, fine) for k, part in parts])


def checked_coordinates(what: str, given: ArrayLike) -> Floats:
    try:
        coordinates = np.array(given, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.zeros(())
    if coordinates.ndim not in (1, 2) or not coordinates.size or not np.isfinite(coordinates).all():
        raise ValueError(
            f"the coordinates of {what} must be a finite number or point for each of its entries, "
            f"such as the times of a series; got {given!r:.60}"
        )
    return coordinates


def declared_arrays(outputs: Declared | None) -> Kinds:
    if not isinstance(outputs, Mapping):
        return ()
    kinds = [
        None if given is None else WideArray(checked_coordinates(repr(name), given))
        for name, given in outputs.items()
    ]
    return kinds if any(kinds) else ()
