"""Sobol indices, from the coefficients of an orthonormal product basis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.polynomials.copula import CopulaBasis
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.polynomials.product import ProductBasis
from mlls_fem.support.arrays import Booleans, Floats, Integers, read_only
from mlls_fem.support.text import aligned, listed, printable

# A spread this far below the mean is rounding error, which no input explains.
ROUNDING = 1e-13
_MOST_ROWS = 20


@dataclass(frozen=True)
class GroupIndices:
    """Shares of the variance, of the terms that hold...

    `closed`: no input outside the group; `interaction`: exactly the group's inputs;
    `total`: at least one of them.
    """

    closed: float | Floats
    interaction: float | Floats
    total: float | Floats


class Sobol:
    """`first` and `total` have shape (d,), or (q, d) for q outputs. A constant output has zeros."""

    def __init__(self, basis: Basis, coefficients: Floats, outputs: Sequence[str]) -> None:
        if not has_indices(basis):
            raise ValueError(
                "Sobol indices need independent inputs: under a joint density the variance "
                "does not split into one share for each group of inputs"
            )
        self._names, self._outputs = basis.inputs.names, outputs
        self._meaning = sobol_meaning(basis)
        self._variables, degrees = basis.indices.padded
        self._present = degrees > 0
        self._sizes = self._present.sum(axis=1)
        self._shares = _variance_shares(coefficients)
        self._first = self._by_input(self._present & (self._sizes == 1)[:, None])
        self._total = self._by_input(self._present)

    @property
    def first(self) -> Floats:
        """The share of the variance that each input explains alone."""
        return self._first

    @property
    def total(self) -> Floats:
        """The share that each input takes part in, interactions included."""
        return self._total

    def group(self, inputs: Iterable[str | int]) -> GroupIndices:
        """The indices of a group of inputs, given by name or by position."""
        sums = (self._shares[terms].sum(axis=0) for terms in self._terms_of(inputs))
        return GroupIndices(*(share if share.ndim else float(share) for share in sums))

    def __repr__(self) -> str:
        """A table for each output, with the most important input first."""
        firsts, totals = np.atleast_2d(self._first, self._total)
        tables = [
            self._table(*columns)
            for columns in zip(self._outputs[:_MOST_ROWS], firsts, totals, strict=False)
        ]
        text = "\n\n".join(tables) + _left_out(len(self._outputs), "outputs")
        return f"{text}\n{self._meaning}".rstrip()

    def _terms_of(self, inputs: Iterable[str | int]) -> tuple[Booleans, Booleans, Booleans]:
        """The terms that count towards each of a group's indices."""
        members = [inputs] if isinstance(inputs, str | int) else inputs
        positions = {position_of("input", member, self._names) for member in members}
        inside = (np.isin(self._variables, list(positions)) & self._present).sum(axis=1)
        closed = inside == self._sizes
        return closed, closed & (inside == len(positions)), inside > 0

    def _table(self, output: str, first: Floats, total: Floats) -> str:
        rows = [
            [printable(self._names[j]), f"{first[j]:.4f}", f"{total[j]:.4f}"]
            for j in ranking(total)[:_MOST_ROWS]
        ]
        heading = [f"Sobol indices of {printable(output)}", "first", "total"]
        return aligned([heading, *rows]) + _left_out(len(total), "inputs")

    def _by_input(self, counted: Booleans) -> Floats:
        sums = np.zeros((len(self._names), *self._shares.shape[1:]))
        np.add.at(sums, self._variables[counted], self._shares[np.nonzero(counted)[0]])
        return read_only(sums.T)


def has_indices(basis: Basis) -> bool:
    return isinstance(basis, ProductBasis | CopulaBasis)


def sobol_meaning(basis: Basis) -> str:
    """What must be said beside the indices of correlated inputs."""
    return basis.inputs.latent_meaning() if isinstance(basis, CopulaBasis) else ""


def ranking(total: Floats) -> Integers:
    """The inputs by importance. Those that are equal to three digits keep their order."""
    return np.argsort([-float(f"{share:.2e}") for share in total], kind="stable")


def is_constant(coefficients: Floats) -> Booleans:
    """For each output, whether it varies by no more than rounding."""
    return np.asarray(
        np.abs(coefficients[1:]).max(axis=0, initial=0) <= ROUNDING * np.abs(coefficients[0])
    )


def position_of(what: str, key: str | int, names: Sequence[str]) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise ValueError(f"there is no {what} {key!r}; the {what}s are {listed(names)}")


def _variance_shares(coefficients: Floats) -> Floats:
    squares = coefficients**2
    squares[0] = 0.0
    variance = squares.sum(axis=0)
    varies = ~is_constant(coefficients) & (variance > 0)
    return np.asarray(squares / np.where(varies, variance, np.inf))


def _left_out(count: int, what: str) -> str:
    return f"\n({count - _MOST_ROWS:,} more {what})" if count > _MOST_ROWS else ""
