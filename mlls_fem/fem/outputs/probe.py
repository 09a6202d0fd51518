"""What every kind of output is on one level."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

from mlls_fem.fem.forms.dirichlet import Dirichlet
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.forms.numpy_coefficients import Field
from mlls_fem.support.arrays import Floats

type Stated = Sequence[Equation | Dirichlet]
"""A problem's equations, or its conditions if it has no equation."""


class Probe(ABC):
    """An output on one level. That of an array has `coordinates`, once it `is_known` to be one."""

    label = "the output"
    coordinates: Floats | None = None
    is_known = True
    _fields: list[Field] | None = None

    @property
    def size(self) -> int:
        """How many values it has."""
        return 1 if self.coordinates is None else len(self.coordinates)

    def reads(self, field: Field) -> bool:
        return self._fields is None or field in self._fields

    def bind(self, stated: Stated) -> None:  # noqa: B027
        """Collective. Tell it what is solved, before its first value."""

    @abstractmethod
    def __call__(self) -> float | Floats:
        """Collective. The value for the present solution and inputs."""

    @cached_property
    def weights(self) -> Floats | None:
        """The vector w, if the output is w . u whatever the inputs. For a level on one rank."""
        return None

    def of_solutions(self, solutions: Floats) -> Floats | None:
        """The values for a batch of whole solution vectors, if there is a quick way to them."""
        # A sum by rows, unlike a matrix product, rounds alike in every batch.
        return None if self.weights is None else (solutions * self.weights).sum(axis=1)


def only_one(stated: Stated, output: str) -> Equation | Dirichlet | None:
    if len(stated) > 1:
        raise ValueError(
            f"the problem has several solvers: call s.probe({output}(...)) right after making "
            "the one that it belongs to"
        )
    return stated[0] if stated else None
