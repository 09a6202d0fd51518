"""Orthonormal polynomials of a measure that is no product, by a three-term recurrence.

P[n] holds the polynomials of total degree n, one for each monomial in lexicographic order, as
Gram-Schmidt would give them. They are found as in Stieltjes's procedure:

    P[n+1] = S[n] (x_1 P[n], ..., x_d P[n], P[n], P[n-1]),   x = P[1].

Each new polynomial can be had from several of the products. S[n] takes the least-norm combination,
which keeps rounding errors small. No ill-conditioned basis, of monomials or of the box, is formed.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from mlls_fem.polynomials.index_sets import Term
from mlls_fem.support.arrays import Floats

_CHUNK_NODES = 2048


class Recurrence:
    """The polynomials of the discrete measure with these nodes (n, d) and weights of sum 1."""

    def __init__(self, nodes: Floats, weights: Floats, steps: Sequence[Floats] = ()) -> None:
        self._nodes, self._weights, self._steps = nodes, weights, list(steps)
        dim = nodes.shape[1]
        for n, step in enumerate(steps):
            previous, current, following = (_block_size(dim, k) for k in (n - 1, n, n + 1))
            if step.shape != (following, (dim + 1) * current + previous):
                raise ValueError(f"step {n} of the recurrence has the wrong shape {step.shape}")

    def steps(self, degree: int) -> list[Floats]:
        """S[0..degree-1], which are computed on first use."""
        if degree > len(self._steps):
            self._extend(degree)
        return self._steps[:degree]

    def values(self, t: Floats, degree: int) -> Floats:
        """P[0..degree] at points t (n, d), stacked to shape (terms, n)."""
        return np.concatenate(_blocks(self.steps(degree), t))

    def slopes(self, t: Floats, degree: int, variable: int) -> Floats:
        """The derivatives of `values`. A complex step gives them to rounding."""
        shifted = t + 1e-30j * (np.arange(t.shape[1]) == variable)
        return np.concatenate(_blocks(self.steps(degree), shifted)).imag / 1e-30

    def _extend(self, degree: int) -> None:
        starts = range(0, len(self._nodes), _CHUNK_NODES)
        chunks = [slice(start, start + _CHUNK_NODES) for start in starts]
        states = [_State(self._nodes[rows]) for rows in chunks]
        for n in range(degree):
            if n == len(self._steps):
                scaled = (
                    state.stacked() * np.sqrt(self._weights[rows])
                    for state, rows in zip(states, chunks, strict=True)
                )
                gramian = np.asarray(sum(part @ part.T for part in scaled))
                self._steps.append(_step(gramian, self._nodes.shape[1], n))
            for state in states:
                state.advance(self._steps[n])


class _State:
    """The last two blocks of the recurrence at some points."""

    def __init__(self, t: Floats) -> None:
        self._factors = t.T
        self._previous, self.current = np.empty((0, len(t))), np.ones((1, len(t)))

    def stacked(self) -> Floats:
        products = [factor * self.current for factor in self._factors]
        return np.concatenate([*products, self.current, self._previous])

    def advance(self, step: Floats) -> None:
        is_first = len(self._previous) == 0
        self._previous, self.current = self.current, step @ self.stacked()
        if is_first:
            # Unlike t, these factors are uncorrelated however thin the support is.
            self._factors = self.current


def positions(dim: int, terms: Sequence[Term]) -> list[int]:
    """Where the terms' polynomials stand among P[0], P[1], ..."""
    monomials = [tuple(j for j, k in term for _ in range(k)) for term in terms]
    degrees = range(max(map(len, monomials)) + 1)
    ordered = itertools.chain.from_iterable(_monomials(dim, n) for n in degrees)
    places = {monomial: place for place, monomial in enumerate(ordered)}
    return [places[monomial] for monomial in monomials]


def _blocks(steps: Sequence[Floats], t: Floats) -> list[Floats]:
    state = _State(t)
    blocks = [state.current]
    for step in steps:
        state.advance(step)
        blocks.append(state.current)
    return blocks


def _step(gramian: Floats, dim: int, degree: int) -> Floats:
    """S[degree], from the Gramian of the stacked products and blocks."""
    size, count = _block_size(dim, degree), _block_size(dim, degree + 1)
    new, old = slice(dim * size), slice(dim * size, None)
    overlap = scipy.linalg.solve(gramian[old, old], gramian[old, new], assume_a="pos")
    spectrum, vectors = scipy.linalg.eigh(gramian[new, new] - gramian[new, old] @ overlap)
    roots, vectors = np.sqrt(spectrum[-count:]), vectors[:, -count:]
    # Rotate this basis of the new polynomials into that of Gram-Schmidt.
    places = {monomial: place for place, monomial in enumerate(_monomials(dim, degree))}
    leading = [first * size + places[tuple(rest)] for first, *rest in _monomials(dim, degree + 1)]
    rotation, triangle = scipy.linalg.qr((vectors[leading] * roots).T)
    combination = vectors / roots @ (rotation * np.copysign(1, triangle.diagonal()))
    return np.vstack([combination, -overlap @ combination]).T


def _monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial as the sorted variables of its factors."""
    return list(itertools.combinations_with_replacement(range(dim), degree))


def _block_size(dim: int, degree: int) -> int:
    return math.comb(degree + dim - 1, degree) if degree >= 0 else 0
