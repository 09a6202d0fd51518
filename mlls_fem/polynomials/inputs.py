"""What the rest of the package needs from a model's random inputs and their polynomials."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mlls_fem.polynomials.families import ANY_DEGREE
from mlls_fem.polynomials.index_sets import IndexSet, graded
from mlls_fem.support.arrays import Floats
from mlls_fem.support.internal import Public, internal


class Inputs(Public, ABC):
    """Named random inputs with a joint distribution mu."""

    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Floats:
        """Independent draws from mu, of shape (count, inputs)."""
        return self.draw(count, np.random.default_rng(seed))

    @abstractmethod
    @internal
    def draw(self, count: int, rng: np.random.Generator) -> Floats: ...

    @property
    @abstractmethod
    @internal
    def box(self) -> Floats:
        """The smallest box that holds mu, of shape (inputs, 2); its ends may be infinite."""

    @property
    @internal
    def highest_degrees(self) -> list[int]:
        """For each input. One that takes n values has degrees below n only."""
        return [ANY_DEGREE] * len(self)

    @property
    @internal
    def latent(self) -> "Inputs":
        """The variables that a method draws and fits in. `from_latent` gives the inputs."""
        return self

    @internal
    def from_latent(self, points: Floats) -> Floats:
        return points

    @internal
    def to_latent(self, points: Floats) -> Floats:
        return points

    @abstractmethod
    @internal
    def basis(self, indices: IndexSet) -> "Basis": ...

    @internal
    def summed(self, expansions: Sequence[tuple["Basis", Floats]]) -> tuple["Basis", Floats]:
        """The sum of expansions (basis of `latent`, coefficients (terms, q)), in one basis."""
        terms = {(), *(term for basis, _ in expansions for term in basis.indices)}
        union = IndexSet(len(self), sorted(terms, key=graded))
        total = np.zeros((len(union), expansions[0][1].shape[1]))
        for basis, coefficients in expansions:
            total[union.locate(basis.indices)] += coefficients
        return self.basis(union), total

    @abstractmethod
    @internal
    def describe(self) -> dict[str, Any]:
        """JSON data that identify the inputs, and from which a saved result restores them."""


class Basis(ABC):
    """Polynomials, orthonormal under the inputs' distribution, one for each multi-index."""

    def __init__(self, inputs: Inputs, indices: IndexSet) -> None:
        if indices.dim != len(inputs):
            raise ValueError(
                f"the index set has {indices.dim} variables but there are {len(inputs)} inputs"
            )
        self.inputs, self.indices = inputs, indices

    def __len__(self) -> int:
        return len(self.indices)

    @abstractmethod
    def evaluate(self, points: Floats) -> Floats:
        """The polynomials at points (n, d) in the user's units, of shape (n, terms)."""

    @abstractmethod
    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        """The gradient (n, q, d) of the expansion with coefficients (terms, q)."""

    def unreliable(self, points: Floats, coefficients: Floats) -> str | None:
        """Why the expansion cannot be trusted at some of these points of the inputs' box."""
        return None

    def arrays(self) -> dict[str, Floats]:
        """What a result file must hold, beside the inputs and indices, to restore the basis."""
        return {}

    def normalised(self, points: Floats) -> tuple[Floats, Floats]:
        """The rows B(y) / sqrt(rho(y)) and log rho(y), for the optimal density rho = mean B^2."""
        rows = self.evaluate(points)
        density = np.einsum("ij,ij->i", rows, rows) / len(self)
        rows /= np.sqrt(density)[:, None]
        return rows, np.log(density)


def distinct_names(what: str, names: Iterable[str]) -> tuple[str, ...]:
    checked = () if isinstance(names, str) else tuple(names)
    if not checked or not all(isinstance(name, str) and name.strip() for name in checked):
        raise ValueError(f"{what} must be a list of one or more non-empty names, got {names!r}")
    if len(set(checked)) < len(checked):
        repeated = next(name for name in checked if checked.count(name) > 1)
        raise ValueError(f"{what} holds the name {repeated!r} twice")
    return checked
