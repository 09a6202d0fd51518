"""What the driver knows of an estimator: a sum over rungs, each with a count that it can raise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.methods.mesh_error import MeshError
from mlls_fem.methods.statistics.columns import Column
from mlls_fem.methods.statistics.kinds import Statistic
from mlls_fem.methods.statistics.sampling.stream import Stream
from mlls_fem.support.arrays import Floats, Integers

ROUNDING = 1e-13
"""Relative to an output's size."""
# A value counts as zero if its error is within `rtol`, and within this, of the output's size.
_ZERO = 3e-3


@dataclass(frozen=True, eq=False)
class Wish:
    """One statistic of one output. `position` is its place in the list that was asked for.

    A tolerance that was not given is zero.
    """

    statistic: Statistic
    position: int
    column: Column
    tol: float
    rtol: float

    def sentence(self, text: str) -> str:
        return f"For the {self.statistic} of {self.column}, {text}."

    def negligible(self, size: float) -> float:
        """The error within which a value of an output of this size may be called zero."""
        return min(self.rtol, _ZERO) * size

    @property
    def output(self) -> int:
        return self.column.index

    @property
    def has_tolerance(self) -> bool:
        return bool(self.tol or self.rtol)


@dataclass(frozen=True, kw_only=True, eq=False)
class Figure:
    """A wish's value, whose error is the sum of `sampling`, `mesh` and the `floor`.

    `parts` are in proportion to the rungs' squared sampling errors. Unless it `is_mesh_known`, more
    points would change the mesh error. A value within its error counts as zero if that error is
    `negligible`. `convergence` is that of the levels.
    """

    wish: Wish
    value: float
    sampling: float
    parts: Floats
    mesh: float
    is_mesh_known: bool
    floor: float
    negligible: float
    convergence: MeshError

    def times(self, unit: float) -> "Figure":
        sizes = "value", "sampling", "mesh", "floor", "negligible"
        return replace(self, **{name: unit * getattr(self, name) for name in sizes})

    @property
    def error(self) -> float:
        return self.sampling + self.mesh + self.floor

    @property
    def is_zero(self) -> bool:
        return abs(self.value) <= self.error <= self.negligible

    @property
    def tolerance(self) -> float:
        """Zero if there is none. A relative one holds for the least value that may be true."""
        return max(self.wish.tol, self.wish.rtol * abs(self.value) / (1 + self.wish.rtol))

    @property
    def is_met(self) -> bool:
        if self.wish.rtol and self.is_zero:
            return True
        return self.wish.has_tolerance and self.error <= self.tolerance

    @property
    def aim(self) -> float:
        """The error to work towards: the tolerance, or what would show the value to be zero."""
        return max(self.tolerance, self.negligible * (abs(self.value) <= self.error))


class Estimator(ABC):
    """`counts` are points a replicate, and never rise from one rung to the next.

    `figures` are those of the last round that was completed.
    """

    stream: Stream
    counts: Integers
    figures: list[Figure]

    @property
    def rungs(self) -> int:
        return len(self.counts)

    @abstractmethod
    def prices(self) -> Floats:
        """The work of raising each rung's count by one."""

    @abstractmethod
    def least_counts(self) -> Integers:
        """With fewer, the figures' errors cannot be trusted."""

    @abstractmethod
    def advance(self, counts: Integers) -> None:
        """Solve, and renew the figures. One count more than before opens a rung."""

    def reconsider(self) -> bool:
        """Turn to better points if the present ones are poor. True if it did."""
        return False

    def notes(self) -> list[str]:
        return []

    def warnings(self) -> list[str]:
        return []


def nested(counts: Integers) -> Integers:
    """The least counts above these that never rise."""
    return np.maximum.accumulate(counts[::-1])[::-1]
