"""Integration against a density on [-1, 1]^d whose support may have any shape.

The box is crossed by lines along the last axis. Bisection finds where each line enters and leaves
the support, and each piece gets its own Gauss rule, so that the boundary costs little accuracy.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.support.arrays import Booleans, Floats, Integers

# By dimension: lines along each other axis, and Gauss points on each piece of a line.
_RESOLUTION = {1: (1, 256), 2: (1024, 64), 3: (56, 32), 4: (18, 16)}
_SOBOL_LINES, _SOBOL_POINTS = 8192, 12
_SCAN_POINTS = 1 << 20
_BISECTIONS = 44


@dataclass(frozen=True)
class Cubature:
    """Nodes (n, d), their weights (n,), and the sides (n, d) of the cells that they stand for."""

    nodes: Floats
    weights: Floats
    sides: Floats

    def moments(self) -> Floats:
        """The expectation of x x^T for x = (1, t)."""
        x = np.column_stack([np.ones(len(self.nodes)), self.nodes])
        return np.asarray(x.T * self.weights @ x / self.weights.sum())


def resolved_degree(dim: int) -> int:
    """The highest degree of polynomials whose products with a density the rule resolves."""
    return 2 * _RESOLUTION.get(dim, (0, _SOBOL_POINTS))[1] // 3


def cubature(density: Callable[[Floats], Floats], dim: int, coarsening: int = 1) -> Cubature:
    """A rule whose weights sum to the density's integral. It is empty if no support is found."""
    lines = _lines(dim, coarsening)
    line, starts, ends = _pieces(density, lines.nodes)
    x, w = scipy.special.roots_legendre(_RESOLUTION.get(dim, (0, _SOBOL_POINTS))[1] // coarsening)
    halves = (ends - starts)[:, None] / 2
    line, lengths = np.repeat(line, len(x)), (halves * w).ravel()
    nodes = np.column_stack([lines.nodes[line], (starts[:, None] + halves * (1 + x)).ravel()])
    weights = lines.weights[line] * lengths * density(nodes)
    return Cubature(nodes, weights, np.column_stack([lines.sides[line], lengths]))


def _lines(dim: int, coarsening: int) -> Cubature:
    """A rule for the Lebesgue measure in all coordinates but the last."""
    if dim in _RESOLUTION:
        x, w = scipy.special.roots_legendre(max(1, _RESOLUTION[dim][0] // coarsening))
        grid = np.array(list(itertools.product(range(len(x)), repeat=dim - 1)), dtype=np.intp)
        return Cubature(x[grid], w[grid].prod(axis=1), w[grid])
    from scipy.stats import qmc  # slow to import, and rarely needed

    nodes = 2 * qmc.Sobol(dim - 1, seed=coarsening).random(_SOBOL_LINES // coarsening) - 1
    return Cubature(nodes, np.full(len(nodes), 2 ** (dim - 1) / len(nodes)), np.zeros_like(nodes))


def _pieces(density: Callable[[Floats], Floats], lines: Floats) -> tuple[Integers, Floats, Floats]:
    """Each piece of a line inside the support: the line's number, the start and the end."""

    def inside(line: Integers, last: Floats) -> Booleans:
        return density(np.column_stack([lines[line], last])) > 0

    scan = np.linspace(-1, 1, _SCAN_POINTS // len(lines)) * (1 - 1e-13)
    every = np.repeat(np.arange(len(lines)), len(scan))
    hits = inside(every, np.tile(scan, len(lines))).reshape(len(lines), -1)
    # Padding with misses closes the pieces that reach the ends of the box.
    hits, scan = np.pad(hits, ((0, 0), (1, 1))), np.pad(scan, 1, mode="edge")
    line, place = np.nonzero(hits[:, :-1] != hits[:, 1:])
    left, right = scan[place], scan[place + 1]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        like_left = inside(line, middle) == hits[line, place]
        left, right = np.where(like_left, middle, left), np.where(like_left, right, middle)
    return line[::2], right[::2], left[1::2]
