"""Sets of multi-indices, stored by their nonzero degrees so that a large dimension is free."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.support.arrays import Integers, finite_number, positive_number, whole_number
from mlls_fem.support.internal import Public, internal

type Term = tuple[tuple[int, int], ...]
"""Pairs (variable, degree) with degree > 0, by increasing variable. The constant is ()."""

MAX_TERMS = 2_000_000


class IndexSet(Public):
    """An ordered set of multi-indices in `dim` variables. Build one with a class method."""

    def __init__(self, dim: int, terms: Iterable[Term]) -> None:
        self.dim = whole_number("dim", dim, 1)
        self._positions = {term: k for k, term in enumerate(dict.fromkeys(terms))}
        self._terms = tuple(self._positions)

    @classmethod
    def total_degree(cls, dim: int, degree: int) -> "IndexSet":
        """All indices with k_1 + ... + k_d <= degree."""
        return cls.weighted([1.0] * whole_number("dim", dim, 1), whole_number("degree", degree))

    @classmethod
    def weighted(cls, weights: Sequence[float], degree: float) -> "IndexSet":
        """All indices with w_1 k_1 + ... + w_d k_d <= degree."""
        checked = [positive_number("a weight", weight) for weight in weights]
        if finite_number("degree", degree) < 0:
            raise ValueError(f"degree must not be negative, got {degree}")
        return cls._affordable(len(checked), lambda j, k: checked[j] * k, degree)

    @classmethod
    def hyperbolic_cross(cls, dim: int, degree: int) -> "IndexSet":
        """All indices with (k_1 + 1) ... (k_d + 1) <= degree + 1."""
        limit = math.log(whole_number("degree", degree) + 1)
        return cls._affordable(whole_number("dim", dim, 1), lambda _, k: math.log(k + 1), limit)

    @classmethod
    def tensor(cls, degrees: Sequence[int]) -> "IndexSet":
        """All indices with k_j <= degrees[j]."""
        tops = [whole_number("a degree", degree) for degree in degrees]
        return cls._affordable(len(tops), lambda j, k: 0.0 if k <= tops[j] else math.inf, 0.0)

    @classmethod
    def from_array(cls, indices: ArrayLike) -> "IndexSet":
        """The rows of an array of shape (terms, dim)."""
        rows = np.asarray(indices)
        if rows.ndim != 2 or rows.dtype.kind not in "iu" or (rows < 0).any():
            raise ValueError("indices must be non-negative integers, of shape (terms, dim)")
        terms = (tuple((int(j), int(row[j])) for j in np.flatnonzero(row)) for row in rows)
        return cls(rows.shape[1], terms)

    @classmethod
    @internal
    def capped(cls, shape: str, degree: int, highest: Sequence[int]) -> "IndexSet":
        """The set of the named shape and degree, without the indices with any k_j > highest[j]."""
        costs: dict[str, Callable[[int], float]] = {
            "total_degree": float,
            "hyperbolic_cross": math.log1p,
            "tensor": lambda k: 0.0 if k <= degree else math.inf,
        }
        cost = costs[shape]
        return cls._affordable(
            len(highest), lambda j, k: cost(k) if k <= highest[j] else math.inf, cost(degree)
        )

    @internal
    def below(self, highest: Sequence[int]) -> "IndexSet":
        """Without the indices with any k_j > highest[j]."""
        variables, degrees = self.padded
        # A set of another dimension is left for the basis to refuse.
        if len(highest) != self.dim or (degrees <= np.array(highest)[variables]).all():
            return self
        return IndexSet(self.dim, (t for t in self if all(k <= highest[j] for j, k in t)))

    @classmethod
    def _affordable(cls, dim: int, cost: Callable[[int, int], float], limit: float) -> "IndexSet":
        """All indices whose costs cost(variable, degree), increasing in degree, sum to <= limit."""
        # Cheapest variables first, so that the search stops at the first one out of reach.
        order = sorted(range(dim), key=lambda j: cost(j, 1))
        terms: list[Term] = []
        stack: list[tuple[Term, int, float]] = [((), 0, limit * (1 + 1e-12))]
        while stack:
            term, start, left = stack.pop()
            terms.append(tuple(sorted(term)))
            for place in range(start, dim):
                j, k = order[place], 1
                while cost(j, k) <= left:
                    stack.append(((*term, (j, k)), place + 1, left - cost(j, k)))
                    k += 1
                    if len(terms) + len(stack) > MAX_TERMS:
                        raise ValueError(f"this index set has more than {MAX_TERMS:,} terms")
                if k == 1:
                    break
        return cls(dim, sorted(terms, key=graded))

    def __len__(self) -> int:
        return len(self._terms)

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms)

    def __contains__(self, term: object) -> bool:
        return term in self._positions

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndexSet) and (self.dim, self._terms) == (other.dim, tuple(other))

    def __hash__(self) -> int:
        return hash((self.dim, self._terms))

    def __or__(self, other: "IndexSet") -> "IndexSet":
        return IndexSet(self.dim, (*self, *other))

    def __repr__(self) -> str:
        return f"<IndexSet of {len(self)} terms in {self.dim} variables>"

    def to_array(self) -> Integers:
        """The multi-indices as rows, of shape (terms, dim)."""
        variables, degrees = self.padded
        rows = np.zeros((len(self), self.dim), dtype=np.intp)
        np.add.at(rows, (np.arange(len(self))[:, None], variables), degrees)
        return rows

    @internal
    def locate(self, terms: Iterable[Term]) -> Integers:
        return np.array([self._positions[term] for term in terms], dtype=np.intp)

    @cached_property
    @internal
    def padded(self) -> tuple[Integers, Integers]:
        """Variables and degrees, each (terms, most variables in a term), padded with zeros."""
        width = max(1, max(map(len, self._terms), default=1))
        flat = [
            number
            for term in self._terms
            for pair in term + ((0, 0),) * (width - len(term))
            for number in pair
        ]
        pairs = np.array(flat, dtype=np.intp).reshape(len(self), width, 2)
        return pairs[..., 0], pairs[..., 1]


def graded(term: Term) -> tuple[int, Term]:
    """A sort key that puts every term after the terms below it."""
    return sum(degree for _, degree in term), term


def shifted(term: Term, variable: int, step: int) -> Term:
    """The term with one variable's degree changed by `step`."""
    degrees = dict(term)
    degrees[variable] = degrees.get(variable, 0) + step
    return tuple(sorted(pair for pair in degrees.items() if pair[1] > 0))


def is_downward_closed(indices: IndexSet) -> bool:
    return all(shifted(term, j, -1) in indices for term in indices for j, _ in term)
