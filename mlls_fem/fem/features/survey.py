"""Which cells or facets of a mesh a feature cuts, and where."""

from functools import cached_property

import numpy as np

from mlls_fem.fem.features.feature import Feature, Function
from mlls_fem.fem.features.geometry import Entities, sizes
from mlls_fem.fem.forms.samples import neighbours, places_inside
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays
from mlls_fem.support.arrays import Booleans, Floats, Integers

# The places in a whole mesh, beside the corners. A field may be dear to evaluate.
_PLACES_OF_A_SWITCH, _PLACES_OF_A_VALUE = 2**16, 2**12
# A half of a segment that holds this share of the change, halving after halving, holds a jump.
_LOPSIDED = 0.7
_TO_TELL, _TO_LOCATE = 20, 52
_ROUNDING = 1e-9
# The share of its range that a smooth function runs through in a cell that does not resolve it.
_STEEP = 0.8
# No quadrature point lies in a cut that is shallower than this share of an edge.
_SLIVER = 1 / 16
_HARMONICS = np.arange(1, 5)


def jumps(function: Function, start: Floats, end: Floats, halvings: int = _TO_LOCATE) -> Floats:
    """Where the function jumps along each segment, from 0 to 1, by bisection. NaN for nowhere."""
    before, after = function(np.stack([start, end]))
    rows = np.flatnonzero(_differ(before, after))
    low, before, after = np.zeros(len(rows)), before[rows], after[rows]
    for width in 0.5 ** np.arange(1, halvings + 1):
        if not len(rows):
            break
        middle = function(start[rows] + (low + width)[:, None] * (end[rows] - start[rows]))
        first, second, whole = np.abs([middle - before, after - middle, after - before])
        is_later, keep = second > first, np.maximum(first, second) > _LOPSIDED * whole
        before, after = np.where(is_later, middle, before), np.where(is_later, after, middle)
        keep &= _differ(before, after)
        rows, low, before, after = (a[keep] for a in (rows, low + width * is_later, before, after))
    found = np.full(len(start), np.nan)
    found[rows] = low
    return found


def has_jump(function: Function, start: Floats, end: Floats) -> Booleans:
    return np.isfinite(jumps(function, start, end, _TO_TELL))


def _differ(a: Floats, b: Floats) -> Booleans:
    return np.asarray(np.abs(a - b) > _ROUNDING * (np.abs(a) + np.abs(b)))


class Survey:
    """An entity is cut if the feature jumps inside it, or runs through most of its range there."""

    def __init__(self, feature: Feature, y: Floats, mesh: MeshArrays, entities: Entities) -> None:
        self.feature, self.y, self.function = feature, y, feature.at(y)
        self._x, self.shape = mesh.vertices, entities.shape
        self._tolerance = feature.tolerance(mesh.vertices)
        self._budget = feature.effort * (
            _PLACES_OF_A_SWITCH if feature.is_switch else _PLACES_OF_A_VALUE
        )
        rows, count = entities.vertices, self._budget // max(len(entities.vertices), 1)
        chunks = entities.places(self._x, count, self._tolerance)
        parts = zip(*(self._ranges(chunk, count) for chunk in chunks), strict=True)
        low, high, is_cut = map(np.concatenate, parts)
        self.range = low.min(initial=np.inf), high.max(initial=-np.inf)
        if feature.is_region and feature.kind != "cell":
            is_cut &= ~self._are_chords(rows)
        elif not feature.is_switch:
            is_cut |= _differ(low, high) & (high - low > _STEEP * (self.range[1] - self.range[0]))
        self._fills_none = feature.is_region and not low.any()
        self.cut: Integers = np.flatnonzero(is_cut)
        self.cells, self.local = entities.cells[self.cut], entities.local[self.cut]
        self._corners = self._x[rows[self.cut]]
        self._count = self._budget // max(len(self.cut), 1)

    @cached_property
    def places(self) -> Floats:
        """A closer look at the cut entities: (cut, places, gdim)."""
        return places_inside(self._corners, self.shape, self._count, self._tolerance)

    @cached_property
    def values(self) -> Floats:
        return self.function(self.places)

    @cached_property
    def crossings(self) -> tuple[Floats, Floats]:
        """Places on the jump, and the directions of the segments on which they were found."""
        first, second = neighbours(self.shape, self._count).T
        row, pair = np.nonzero(_differ(self.values[:, first], self.values[:, second]))
        start, end = self.places[row, first[pair]], self.places[row, second[pair]]
        along = jumps(self.function, start, end)
        found = np.isfinite(along)
        direction = (end - start)[found]
        return start[found] + along[found, None] * direction, direction

    @property
    def size(self) -> float:
        """That of the cut entities."""
        return float(sizes(self._corners, self.shape).sum())

    @property
    def doubtful_size(self) -> float:
        """The same with a sliver counted in proportion to its depth."""
        if self._fills_none:  # Such a region may take every entity that it touches.
            return self.size
        depth = np.fmax.reduce(np.minimum(self._depths, 1 - self._depths), axis=1)
        return float(sizes(self._corners, self.shape) @ np.fmin(1, depth / _SLIVER))

    @property
    def coherence(self) -> float:
        """1 if the jump cuts all edges at the same depth, and near 0 if at all depths alike.

        It is the share of the cut entities' errors that does not average out to a regular one.
        """
        depths = self._depths[np.isfinite(self._depths)]
        if not len(depths):
            return 1.0
        waves = np.abs(np.exp(2j * np.pi * np.outer(_HARMONICS, depths)).mean(axis=1))
        return float(max(*(waves / _HARMONICS), len(self.cut) ** -0.5))

    @cached_property
    def _depths(self) -> Floats:
        """How far along each edge, from its lower value, the jump lies: (cut, edges)."""
        ends = self.shape.edges.T
        start, end = (self.places[:, at].reshape(-1, self._x.shape[1]) for at in ends)
        along = jumps(self.function, start, end, _TO_TELL).reshape(len(self.cut), -1)
        return np.where(self.values[:, ends[0]] < self.values[:, ends[1]], along, 1 - along)

    def _ranges(self, places: Floats, count: int) -> tuple[Floats, Floats, Booleans]:
        values = self.function(places)
        columns = np.ascontiguousarray(values.T)  # NumPy is slow along short rows.
        low, high = columns.min(axis=0), columns.max(axis=0)
        if self.feature.is_switch:
            return low, high, low < high
        pairs = neighbours(self.shape, count)
        row, pair = np.nonzero(_differ(values[:, pairs[:, 0]], values[:, pairs[:, 1]]))
        found = has_jump(self.function, places[row, pairs[pair, 0]], places[row, pairs[pair, 1]])
        return low, high, np.isin(np.arange(len(places)), row[found])

    def _are_chords(self, facets: Integers) -> Booleans:
        """Whether a locator takes the facet by its vertices, as one of a curved boundary."""
        corners = self._x[facets]
        is_hollow = self.function(corners.mean(axis=1)) == 0
        is_in_patch = np.isin(facets, facets[~is_hollow]).all(axis=1)
        return np.asarray(self.function(corners).all(axis=1) & is_hollow & ~is_in_patch)
