"""Lagrange elements with equispaced nodes, on the reference cells of Basix."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mlls_fem.support.arrays import Floats, Integers

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Element:
    """Its nodes are in the order of their coordinates, of which the first runs fastest."""

    cell: str
    degree: int

    @property
    def tdim(self) -> int:
        return DIMENSIONS[self.cell]

    @property
    def is_simplex(self) -> bool:
        return self.cell not in ("quadrilateral", "hexahedron")

    @property
    def is_affine(self) -> bool:
        return self.is_simplex and self.degree == 1

    @property
    def centre(self) -> Floats:
        return np.full(self.tdim, 1 / (self.tdim + 1) if self.is_simplex else 0.5)

    @cached_property
    def steps(self) -> Integers:
        """The nodes' coordinates times the degree: (nodes, tdim)."""
        steps = np.array(list(itertools.product(range(self.degree + 1), repeat=self.tdim)))[:, ::-1]
        return steps[steps.sum(axis=1) <= self.degree] if self.is_simplex else steps

    @property
    def points(self) -> Floats:
        return self.steps / self.degree if self.degree else self.centre[None]

    def node_at(self, steps: Integers) -> Integers:
        """The numbers of the nodes with these `steps` (..., tdim)."""
        strides = (self.degree + 1) ** np.arange(self.tdim)
        return np.asarray(np.searchsorted(self.steps @ strides, steps @ strides))

    def values(self, reference: Floats) -> Floats:
        """The shape functions at points (m, tdim): (m, nodes).

        Each is a product over the cell's sides, of lines that vanish on the nodes nearer to it.
        """
        values = np.ones((len(self.steps), len(reference)), reference.dtype)
        sides = self._from_sides(self.degree * reference), self._from_sides(self.steps)
        for distances, counts in zip(*sides, strict=True):
            table = np.ones((self.degree + 1, len(reference)), reference.dtype)
            for j in range(self.degree):
                table[j + 1] = table[j] * (distances - j) / (j + 1)
            values *= table[counts]
        return values.T

    def slopes(self, reference: Floats) -> Floats:
        """Their derivatives: (m, tdim, nodes)."""
        shifts = 1j * _COMPLEX_STEP * np.eye(self.tdim)
        return np.stack([self.values(reference + s).imag / _COMPLEX_STEP for s in shifts], axis=1)

    def clamped(self, reference: Floats) -> Floats:
        """For each point, one of the cell that is near it."""
        inside = reference.clip(0, 1)
        excess = np.maximum(inside.sum(axis=1, keepdims=True) * self.is_simplex, 1)
        return np.asarray(inside / excess)

    def quadrature(self) -> tuple[Floats, Floats]:
        """Points and weights that integrate the product of two shape functions."""
        axes = []
        for axis in range(self.tdim):
            # A simplex is a collapsed cube, whose Jacobian goes into the rule's weight function.
            power = axis * self.is_simplex
            nodes, weights = scipy.special.roots_jacobi(self.degree + 1, power, 0)
            axes.append(list(zip((nodes + 1) / 2, weights / 2 ** (power + 1), strict=True)))
        points, weights = np.moveaxis(np.array(list(itertools.product(*axes))), -1, 0)
        for axis in range(self.tdim) if self.is_simplex else ():
            points[:, :axis] *= 1 - points[:, axis, None]
        return points, weights.prod(axis=1)

    def _from_sides(self, steps: Any) -> list[Any]:
        along = list(steps.T)
        far = [sum(along)] if self.is_simplex else along
        return [*along, *(self.degree - coordinate for coordinate in far)]
