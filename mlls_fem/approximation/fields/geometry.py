"""The cells of a mesh as maps from the reference cell, and the search for points in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mlls_fem.approximation.fields.element import Element
from mlls_fem.support.arrays import Floats, Integers

_POINTS_AT_ONCE = 1 << 15
_NEWTON_STEPS = 12
_NEAREST_CELLS = 8
# As shares of a cell's width: how far a curved one may bulge beyond its nodes, and rounding.
_BULGE, _ROUNDING = 0.25, 1e-8


class Places(NamedTuple):
    """The point of each of the `rows` lies at `reference` in a cell, or `misses` it by so much."""

    rows: Integers
    cells: Integers
    reference: Floats
    misses: Floats

    def chosen(self, which: Any) -> "Places":
        return Places(*(part[which] for part in self))

    @classmethod
    def joined(cls, parts: list["Places"]) -> "Places":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Geometry:
    """Cell c is the image of the element whose nodes lie at `x[cells[c]]`.

    The part that the mesh approximates may reach a `gap` beyond it.
    """

    element: Element
    x: Floats
    cells: Integers
    gap: float = 0.0

    @property
    def gdim(self) -> int:
        return int(self.x.shape[1])

    def mapped(self, cells: Integers, reference: Floats) -> Floats:
        """The places of reference points (m, tdim), each in its own cell."""
        nodes = self.x[self.cells[cells]]
        return np.asarray(np.einsum("mn,mng->mg", self.element.values(reference), nodes))

    def locate(self, points: Floats, *, or_nearest: bool = True) -> Places:
        """All cells that hold each point. One that is in none goes to a cell nearby, or nowhere."""
        parts = []
        for start in range(0, len(points), _POINTS_AT_ONCE):
            rows = np.arange(start, min(start + _POINTS_AT_ONCE, len(points)))
            tried = self._pulled_back(points, *self._boxes.candidates(points, rows))
            parts.append(tried.chosen(tried.misses == 0))
            if or_nearest and len(lost := np.setdiff1d(rows, parts[-1].rows)):
                parts.append(self._nearest(points, lost, tried.chosen(np.isin(tried.rows, lost))))
        return Places.joined(parts)

    def corners(self) -> Floats:
        """Those of the bounding box, if there are any cells."""
        return np.array([self.x.min(axis=0), self.x.max(axis=0)]) if len(self.x) else self.x

    def __reduce__(self) -> tuple[Any, ...]:
        return Geometry, (self.element, self.x, self.cells, self.gap)

    def _nearest(self, points: Floats, rows: Integers, tried: Places) -> Places:
        count = min(_NEAREST_CELLS, len(self.cells))
        cells = self._centres.query(points[rows], count)[1].ravel()
        near = Places.joined([tried, self._pulled_back(points, np.repeat(rows, count), cells)])
        order = np.lexsort((near.misses, near.rows))
        return near.chosen(order[np.unique(near.rows[order], return_index=True)[1]])

    def _pulled_back(self, points: Floats, rows: Integers, cells: Integers) -> Places:
        """By Gauss-Newton steps, which on a surface lead to the nearest point."""
        element, nodes = self.element, self.x[self.cells[cells]] - points[rows, None]
        reference = np.tile(element.centre, (len(cells), 1))

        def offsets(reference: Floats) -> Floats:
            return np.asarray(np.einsum("mn,mng->mg", element.values(reference), nodes))

        for _ in range(1 if element.is_affine else _NEWTON_STEPS):
            jacobians = element.slopes(reference[:1] if element.is_affine else reference) @ nodes
            metric = jacobians @ jacobians.swapaxes(1, 2)
            # Outside a cell, its map may be singular.
            metric += 1e-15 * np.eye(element.tdim) * metric + 1e-300 * np.eye(element.tdim)
            steps = np.linalg.solve(metric, jacobians @ offsets(reference)[:, :, None])[:, :, 0]
            reference = (reference - steps).clip(-0.5, 1.5)
            if np.abs(steps).max(initial=0) < 1e-12:
                break
        reference = element.clamped(reference)
        misses = np.linalg.norm(offsets(reference), axis=1)
        return Places(rows, cells, reference, misses * (misses > self._boxes.slack[cells]))

    @cached_property
    def _boxes(self) -> "_Boxes":
        nodes = [self.x[column] for column in self.cells.T]
        low, high = np.minimum.reduce(nodes), np.maximum.reduce(nodes)
        widths = (high - low).max(axis=1)
        slack = _ROUNDING * widths + 1e-14 * np.abs(self.x).max()
        margins = (slack + _BULGE * widths * (self.element.degree > 1))[:, None]
        return _Boxes(low - margins, high + margins, slack)

    @cached_property
    def _centres(self) -> Any:
        return scipy.spatial.KDTree(sum(self.x[c] for c in self.cells.T) / self.cells.shape[1])


def as_places(x: ArrayLike, gdim: int) -> Floats:
    """DOLFINx pads points to three coordinates with zeros."""
    given = np.asarray(x, dtype=float)
    points = given.reshape(-1, 1) if gdim == 1 and given.ndim < 2 else np.atleast_2d(given)
    is_padded = points.shape[1] == 3 and not points[:, gdim:].any()
    if points.ndim != 2 or not len(points) or not (points.shape[1] == gdim or is_padded):
        raise ValueError(
            f"the points must have the shape (m, {gdim}), one row a point of the domain; "
            f"got {given.shape}"
        )
    if not np.isfinite(points).all():
        raise ValueError("a point has a coordinate that is not finite")
    return points[:, :gdim]


def outside(point: Floats, corners: Floats) -> str:
    sides = zip(corners.min(axis=0), corners.max(axis=0), strict=True)
    box = " x ".join(f"[{low:g}, {high:g}]" for low, high in sides)
    return f"the point {tuple(point.tolist())} is outside the mesh, whose bounding box is {box}"


class _Boxes:
    """A binary tree of the cells' bounding boxes, which many points descend together."""

    def __init__(self, low: Floats, high: Floats, slack: Floats) -> None:
        self.slack, count = slack, len(low)
        depth = (count - 1).bit_length()
        # Some cells come twice, to fill the tree.
        order, centres = np.arange(1 << depth) * count >> depth, (low + high).T.copy()
        for level in range(depth):
            groups = order.reshape(1 << level, -1)
            places = centres[:, groups]
            keys = places[np.ptp(places, axis=2).argmax(axis=0), np.arange(len(groups))]
            halved = np.argpartition(keys, groups.shape[1] // 2, axis=1)
            order = np.take_along_axis(groups, halved, axis=1).ravel()
        self._order, self._levels = order, [(low[order].T.copy(), high[order].T.copy())]
        self._is_first = np.zeros(len(order), bool)
        self._is_first[np.unique(order, return_index=True)[1]] = True
        for _ in range(depth):
            low, high = self._levels[-1]
            merged = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
            self._levels.append(merged)

    def candidates(self, points: Floats, rows: Integers) -> tuple[Integers, Integers]:
        """The pairs of a row and a cell whose box holds that row's point."""
        boxes = np.zeros(len(rows), np.intp)
        for level, (lows, highs) in enumerate(reversed(self._levels)):
            if level:
                rows, boxes = np.repeat(rows, 2), (2 * boxes[:, None] + np.arange(2)).ravel()
            holds = np.ones(len(rows), bool)
            for x, low, high in zip(points[rows].T, lows, highs, strict=True):
                holds &= (low[boxes] <= x) & (x <= high[boxes])
            rows, boxes = rows[holds], boxes[holds]
        is_first = self._is_first[boxes]
        return rows[is_first], self._order[boxes[is_first]]
