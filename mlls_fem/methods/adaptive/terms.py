"""Lists of terms as arrays, so that NumPy can sift tens of thousands of candidates."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Booleans, Integers

_DEGREE_BITS = 16


class Terms(Sequence[Term]):
    """A row of `codes` holds a term's factors, each a variable and its degree in one number.

    Rows ascend, after their padding of zeros. `keys` are hashes of 64 bits, which stand for the
    terms wherever they are compared.
    """

    def __init__(self, codes: Integers, keys: Integers | None = None) -> None:
        self.codes = codes
        self.keys = factor_keys(self.variables, self.degrees).sum(axis=1) if keys is None else keys

    @classmethod
    def of(cls, terms: Iterable[Term]) -> "Terms":
        if isinstance(terms, Terms):
            return terms
        listed = list(terms)
        lengths = np.fromiter(map(len, listed), np.intp, len(listed))
        flat = itertools.chain.from_iterable
        variables, degrees = np.fromiter(flat(flat(listed)), np.intp).reshape(-1, 2).T
        codes = np.zeros((len(listed), lengths.max(initial=1)), np.intp)
        codes[np.arange(codes.shape[1], 0, -1) <= lengths[:, None]] = _code(variables, degrees)
        return cls(codes)

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        keys = np.concatenate([part.keys for part in parts])
        codes = np.zeros((len(keys), max(part.codes.shape[1] for part in parts)), np.intp)
        start = 0
        for part in parts:
            codes[start : start + len(part), -part.codes.shape[1] :] = part.codes
            start += len(part)
        return cls(codes, keys)

    @property
    def variables(self) -> Integers:
        return self.codes >> _DEGREE_BITS

    @property
    def degrees(self) -> Integers:
        return self.codes & ((1 << _DEGREE_BITS) - 1)

    def take(self, rows: Integers | Booleans | slice) -> "Terms":
        return Terms(self.codes[rows], self.keys[rows])

    def find(self, keys: Integers) -> Integers:
        """Where the terms with these keys stand, and -1 for those that are absent."""
        order, ascending = self._sorted
        places = np.minimum(np.searchsorted(ascending, keys), len(self) - 1)
        return np.where(ascending[places] == keys, order[places], -1)

    def renamed(self, variables: Integers) -> "Terms":
        """The same terms, with variables[j] in the place of variable j."""
        codes = _code(variables[self.variables], self.degrees) * (self.codes > 0)
        return Terms(np.sort(codes, axis=1))

    def raised(self, variables: Integers, steps: Integers) -> "Terms":
        """Each term with its degree in one variable raised by a step."""
        held = (self.variables == variables[:, None]) & (self.codes > 0)
        new = _code(variables, steps) * ~held.any(axis=1)
        codes = np.sort(np.column_stack([self.codes + held * steps[:, None], new]), axis=1)
        width = max(1, int(codes.any(axis=0).sum()))
        return Terms(codes[:, -width:], self.keys + factor_keys(variables, steps))

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Term]:
        return iter(self._tuples)

    @overload
    def __getitem__(self, place: int) -> Term: ...
    @overload
    def __getitem__(self, place: slice) -> "Terms": ...
    def __getitem__(self, place: int | slice) -> "Term | Terms":
        return self.take(place) if isinstance(place, slice) else self._tuples[place]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and np.array_equal(self.keys, other.keys)

    @cached_property
    def _sorted(self) -> tuple[Integers, Integers]:
        order = np.argsort(self.keys)
        return order, self.keys[order]

    @cached_property
    def _tuples(self) -> list[Term]:
        present = self.codes > 0
        pairs = zip(self.variables[present].tolist(), self.degrees[present].tolist(), strict=True)
        return [tuple(itertools.islice(pairs, count)) for count in present.sum(axis=1).tolist()]


def factor_keys(variables: Integers, degrees: Integers) -> Integers:
    """A term's key is the sum of its factors' keys, which are linear in the degree."""
    # Odd multipliers with well-mixed bits. The products wrap around.
    mixed = (variables + 1) * 0x5851F42D4C957F2D
    mixed = (mixed ^ (mixed >> 31)) * 0x2545F4914F6CDD1D
    return np.asarray((mixed ^ (mixed >> 29)) * degrees)


def _code(variables: Integers, degrees: Integers) -> Integers:
    return np.asarray((variables << _DEGREE_BITS) + degrees)
