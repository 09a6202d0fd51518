"""The accuracy that a run is asked for, output by output."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlls_fem.support.arrays import Floats, positive_number
from mlls_fem.support.text import listed, printable

type Tolerance = float | Mapping[str, float] | None


def checked_tolerance(name: str, given: object) -> float | dict[str, float] | None:
    if not isinstance(given, Mapping):
        return None if given is None else positive_number(name, given)
    if not given:
        raise ValueError(f"{name} names no output")
    return {key: positive_number(f"{name} of {key!r}", value) for key, value in given.items()}


def stated(tolerance: float | Mapping[str, float]) -> str:
    if not isinstance(tolerance, Mapping):
        return f"{tolerance:g}"
    return f"{{{', '.join(f'{printable(name)}: {value:g}' for name, value in tolerance.items())}}}"


@dataclass(frozen=True)
class Goal:
    """It splits the outputs into parts, each of which must meet a tolerance of its own.

    Every named output is a part. Columns with no `names` are one part, and so are outputs that
    are given a single `tol` and nothing else.
    """

    tol: Tolerance
    rtol: Tolerance
    names: tuple[str, ...] | None

    def __post_init__(self) -> None:
        for kind, given in (("tol", self.tol), ("rtol", self.rtol)):
            for name in given if isinstance(given, Mapping) else ():
                if self.names is None:
                    raise ValueError(f"{kind} is given by name, but the model names no outputs")
                if name not in self.names:
                    raise ValueError(
                        f"{kind} names {name!r}, but the outputs are {listed(self.names)}"
                    )

    @property
    def is_set(self) -> bool:
        return self.tol is not None or self.rtol is not None

    @property
    def is_by_output(self) -> bool:
        return self.names is not None and not (isinstance(self.tol, float) and self.rtol is None)

    def by_part(self, sizes: Floats) -> Floats:
        """The norms of the parts, from those of the outputs on the last axis."""
        return sizes if self.is_by_output else np.hypot.reduce(sizes, axis=-1, keepdims=True)

    def relative(self) -> Floats:
        """Each part's `rtol`, or zero."""
        return self._for_each_part(self.rtol)

    def absolute(self) -> Floats:
        """Each part's `tol`, or zero. Parts share a single one in squares."""
        shares = self._for_each_part(self.tol)
        return shares if isinstance(self.tol, Mapping) else shares / math.sqrt(len(shares))

    def tolerances(self, norms: Floats) -> Floats:
        """The error allowed to parts of these norms: infinite where the goal names none."""
        absolute, relative = self.absolute(), self.relative()
        is_free = (absolute == 0) & (relative == 0) & self.is_set
        return np.where(is_free, np.inf, np.maximum(absolute, relative * norms))

    def _for_each_part(self, given: Tolerance) -> Floats:
        if isinstance(given, Mapping):
            return np.array([given.get(name, 0.0) for name in self.names or ()])
        return np.full(len(self.names or ()) if self.is_by_output else 1, given or 0.0)
