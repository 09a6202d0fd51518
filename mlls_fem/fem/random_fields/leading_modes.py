"""The smooth part of a random field, as a Karhunen-Loeve expansion that is summed to its end.

Its modes are polynomials, given at a tensor grid of Gauss's nodes on the box. Lengths are in
correlation lengths, from the lower corner of the domain.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from mlls_fem.fem.random_fields.box import MARGIN
from mlls_fem.fem.random_fields.covariance import Correlation
from mlls_fem.support.arrays import Floats

# By the dimension of space. More nodes mean more inputs, and less that hangs on the seed.
_NODES = {1: 64, 2: 576, 3: 1331}
# What polynomials need to hold a bell to 1e-5.
_NODES_A_WIDTH, _SPARE_NODES = 2.25, 3
# The share of the smooth part's variance that is dropped.
_NEGLIGIBLE = 1e-7


def narrowest_bell(sides: Floats) -> float:
    """The least width of a bell that the nodes resolve."""
    widths = sides.max() * 2 ** np.arange(-8, 1, 1 / 32)
    return next(float(w) for w in widths if math.prod(_node_counts(sides, w)) <= _NODES[len(sides)])


def _node_counts(sides: Floats, width: float) -> list[int]:
    spans = (1 + 2 * MARGIN) * sides / width
    return [math.ceil(_NODES_A_WIDTH * span) + _SPARE_NODES for span in spans]


class LeadingModes:
    """Those of the bells wider than `width`, plus the covariance `further(axes)` of the nodes."""

    def __init__(
        self,
        correlation: Correlation,
        width: float,
        sides: Floats,
        further: Callable[[list[Floats]], Floats],
    ) -> None:
        self._centre, self._radii = sides / 2, (0.5 + MARGIN) * sides
        self._shape = _node_counts(sides, width)
        self._nodes, weights = zip(*map(legendre.leggauss, self._shape), strict=True)
        axes = [c + r * t for c, r, t in zip(self._centre, self._radii, self._nodes, strict=True)]
        covariance = _sum_of_bells(*correlation.wide_bells(width), axes) + further(axes)
        # A ripple splits the repeated eigenvalues of a symmetric box, whose eigenvectors rounding
        # would choose. It changes the modes, but not the covariance of their sum.
        ripple = np.sin(np.arange(len(covariance), dtype=float) ** 2)
        roots = np.sqrt(functools.reduce(np.kron, weights) * (1 + 0.01 * ripple))
        values, vectors = np.linalg.eigh(covariance * np.outer(roots, roots))
        kept = np.flatnonzero(np.cumsum(values) > _NEGLIGIBLE * values.sum())[::-1]
        signs = np.sign((1 + ripple) @ vectors[:, kept])
        self._table = (vectors[:, kept] * signs * np.sqrt(values[kept])).T / roots

    def __len__(self) -> int:
        return len(self._table)

    def on_grid(self, axes: list[Floats]) -> Callable[[Floats], Floats]:
        """From coefficients (n, modes) to values (n, *grid). They stay constant beyond the box."""
        matrices = [
            _lagrange(nodes, np.clip((axis - centre) / radius, -1, 1))
            for nodes, axis, centre, radius in zip(
                self._nodes, axes, self._centre, self._radii, strict=True
            )
        ]

        # Each sample has products of its own, so that not even rounding depends on its batch.
        def interpolated(at_nodes: Floats) -> Floats:
            values = at_nodes
            for matrix in matrices:
                values = values.reshape(len(values), len(matrix), -1).swapaxes(1, 2) @ matrix
            return values.reshape(len(values), -1)

        shape = (-1, *map(len, axes))
        if math.prod(shape[1:]) > self._table.shape[1]:
            return lambda y: interpolated(y[:, None] @ self._table).reshape(shape)
        table = interpolated(self._table)
        return lambda y: (y[:, None] @ table).reshape(shape)


def _sum_of_bells(squared_widths: Floats, shares: Floats, axes: list[Floats]) -> Floats:
    """Between the nodes of a tensor grid, where a bell is a product of one for each axis."""
    operands: list[Any] = [shares, [0]]
    rows, columns = ([2 * k + side for k in range(len(axes))] for side in (1, 2))
    for x, row, column in zip(axes, rows, columns, strict=True):
        squares = np.subtract.outer(x, x) ** 2
        operands += [np.exp(np.multiply.outer(-0.5 / squared_widths, squares)), [0, row, column]]
    total: Floats = np.einsum(*operands, rows + columns, optimize=("greedy", 2**30))
    return total.reshape(math.prod(map(len, axes)), -1)


def _lagrange(nodes: Floats, places: Floats) -> Floats:
    """The matrix (nodes, places) that takes a polynomial's values from the one to the other."""
    at_nodes, at_places = (legendre.legvander(x, len(nodes) - 1).T for x in (nodes, places))
    return np.asarray(np.linalg.solve(at_nodes, at_places))
