"""The piecewise polynomials that hold a field on one mesh."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Geometry, Places
from mlls_fem.approximation.fields.norm import Norm, Sparse
from mlls_fem.support.arrays import Floats, Integers

type NormName = Literal["L2", "H1"]

_ENTRIES_AT_ONCE = 1 << 22
# A discontinuous field's node stands for a point this much nearer to its cell's centre.
_INWARDS = 1e-6


@dataclass(frozen=True, eq=False)
class NodalSpace:
    """A field is a row of its values of this `shape`, node after node.

    `nodes` (cells, element's nodes) numbers them. Cells share nodes if the field is continuous.
    """

    geometry: Geometry
    element: Element
    nodes: Integers
    shape: tuple[int, ...] = ()
    norm_name: NormName = "L2"

    @cached_property
    def count(self) -> int:
        return int(self.nodes.max()) + 1

    @property
    def components(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        return self.count * self.components

    @property
    def is_continuous(self) -> bool:
        return self.count < self.nodes.size

    def homes(self) -> tuple[Integers, Floats]:
        """For each node, a cell that has it and its reference coordinates there."""
        entries = np.empty(self.count, np.intp)
        entries[self.nodes.ravel()] = np.arange(self.nodes.size)
        cells, local = np.divmod(entries, self.nodes.shape[1])
        return cells, self.element.points[local]

    def points(self) -> Floats:
        return self.geometry.mapped(*self.homes())

    def checked(self, given: ArrayLike, what: str) -> Floats:
        """A user's values at the nodes, which need not have the field's own shape."""
        values = np.asarray(given, dtype=float)
        if values.shape[:1] != (self.count,) or not values.size:
            raise ValueError(
                f"{what} must have a row for each of the field's {self.count:,} points, as u.mean "
                f"has with its shape {(self.count, *self.shape)}; got the shape {values.shape}"
            )
        return values

    def sampling(self, places: Places, count: int) -> Sparse:
        """From the nodes to `count` located points. Where cells meet, it takes their mean."""
        weights = self.element.values(places.reference)
        weights = weights / np.bincount(places.rows)[places.rows, None]
        entries, local = np.nonzero(np.abs(weights) > 1e-14)
        where = places.rows[entries].astype(np.int32), self.nodes[places.cells[entries], local]
        return scipy.sparse.csr_array((weights[entries, local], where), (count, self.count))

    def interpolation(self, other: "NodalSpace", parents: Places | None = None) -> Sparse:
        """From another mesh's nodes to these. Those with no place among `parents` are searched."""
        found = [] if parents is None else [parents]
        lost = np.setdiff1d(np.arange(self.count), found[0].rows if found else [])
        if len(lost):
            cells, reference = self.homes()
            cells, reference = cells[lost], reference[lost]
            reference += _INWARDS * (not self.is_continuous) * (self.element.centre - reference)
            places = other.geometry.locate(self.geometry.mapped(cells, reference))
            found.append(places._replace(rows=lost[places.rows]))
        return other.sampling(Places.joined(found), self.count)

    def norm(self) -> Norm:
        return Norm(self._roots, self.count, self.components)

    def _roots(self) -> Iterator[tuple[Integers, Floats]]:
        """Cells' nodes, and the values and slopes at quadrature points, weighted for the norm."""
        geometry, element = self.geometry, self.element
        points, weights = element.quadrature()
        values, slopes = element.values(points), element.slopes(points)
        maps = geometry.element.slopes(points[:1] if geometry.element.is_affine else points)
        step = max(1, _ENTRIES_AT_ONCE // (values.size + slopes.size * (self.norm_name == "H1")))
        for start in range(0, len(self.nodes), step):
            cells = slice(start, start + step)
            jacobians = maps @ geometry.x[geometry.cells[cells]][:, None]
            # Through the metric, so that it holds on a surface as well.
            factors = np.linalg.cholesky(jacobians @ jacobians.swapaxes(2, 3))
            scales = np.sqrt(weights * np.diagonal(factors, axis1=2, axis2=3).prod(axis=2))
            roots: Any = scales[:, :, None] * values
            if self.norm_name == "H1":
                gradients = scales[:, :, None, None] * (np.linalg.inv(factors) @ slopes)
                roots = np.concatenate([roots[:, :, None], gradients], axis=2)
            yield self.nodes[cells], roots.reshape(len(roots), -1, values.shape[1])
