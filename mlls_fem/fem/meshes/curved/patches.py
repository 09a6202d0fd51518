"""Tells the curved parts of a straight-sided skin from its planes and corners.

A flat piece with a vertex inside it is a true plane. Of the rest, facets whose vertices lie on one
circle, sphere, cylinder or other quadric are that surface. What then remains is a free form where
it turns gently several times in a row, and is flat otherwise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlls_fem.fem.meshes.curved import implicit
from mlls_fem.fem.meshes.curved.implicit import Implicit
from mlls_fem.fem.meshes.curved.skin import Skin, angle, components, members, widened
from mlls_fem.support.arrays import Booleans, Floats, Integers

# Angles are in degrees.
_FLAT = 0.005
"""A turn that the rounding of coordinates explains."""
_SHARP = 58
"""A hexagon has corners. Gmsh gives a circle seven edges or more."""
_GENTLE = 32
"""The usual turn of a free form is less. That between the chamfers of a box is 35."""
_CREASE, _CREASE_RATIO = 10, 4
"""A free form has a crease where it turns by this much, and so many times more than nearby."""
_ON_SURFACE = 1e-5
"""As a part of a facet's size."""


@dataclass(frozen=True)
class Patch:
    facets: Integers
    surface: Implicit | None
    """`None` for a free form."""
    is_evident: bool = True
    """An octagon may as well be meant as one."""


def curved_patches(skin: Skin, among: Booleans | None = None) -> list[Patch]:
    """`among` are the facets that may be curved; by default, those in no true plane."""
    return _Search(skin, among).patches()


def border(skin: Skin, labels: Integers) -> Booleans:
    """Which corners of each facet lie on the border of the facets with its label."""
    facets, ridges = skin.joints
    is_open = np.ones(skin.ridges.shape[:2], dtype=bool)
    inner = labels[facets[:, 0]] == labels[facets[:, 1]]
    is_open[facets[inner], ridges[inner]] = False
    first = labels * len(skin.vertices)
    return np.isin(first[:, None] + skin.corners, (first[:, None, None] + skin.ridges)[is_open])


class _Search:
    def __init__(self, skin: Skin, among: Booleans | None) -> None:
        self._skin, self._pairs = skin, skin.joints[0]
        self._gdim = skin.vertices.shape[1]
        self._flat_piece = components(skin.neighbours(skin.turns < _FLAT))
        planes = self._flat_piece[~border(skin, self._flat_piece).all(axis=1)]
        self._is_left = ~np.isin(self._flat_piece, planes) if among is None else among.copy()
        self._is_smooth = skin.turns < _SHARP
        sizes = np.linalg.norm(np.ptp(skin.vertices[skin.corners], axis=1), axis=1)
        self._tolerances = _ON_SURFACE * sizes

    def patches(self) -> list[Patch]:
        found = list(self._whole_quadrics())
        if parts := list(self._quadrics_within()):
            found += [*parts, *self._whole_quadrics()]
        return [*found, *self._free_forms()]

    def _joined(self) -> Booleans:
        return np.asarray(self._is_smooth & self._is_left[self._pairs].all(axis=1))

    def _pieces(self, joints: Booleans) -> list[Integers]:
        facets = np.unique(self._pairs[joints & (self._skin.turns >= _FLAT)])
        labels = components(self._skin.neighbours(joints))
        facets = np.flatnonzero(np.isin(labels, labels[facets]))
        return [facets[piece] for piece in members(labels[facets])]

    def _bends(self, facets: Integers) -> Floats:
        turns = self._skin.turns
        return turns[np.isin(self._pairs, facets).all(axis=1) & self._is_smooth & (turns >= _FLAT)]

    def _sides(self, facets: Integers) -> int:
        return len(np.unique(self._flat_piece[facets]))

    def _whole_quadrics(self) -> Iterator[Patch]:
        for facets in self._pieces(self._joined()):
            for surface in self._surfaces_through(facets):
                if self._sides(facets) > 2 or self._is_tangent(facets, surface):
                    yield self._claimed(facets, surface)
                    break

    def _quadrics_within(self) -> Iterator[Patch]:
        """Grown from a few facets each, so that they end where the next begins with no corner."""
        skin, neighbours = self._skin, self._skin.neighbours(self._joined())
        untried = self._is_left & (np.diff(neighbours.indptr) > 0)
        while untried.any():
            seed, size = np.array([untried.argmax()]), 0
            untried[seed] = False
            while len(seed) > size and not self._is_telling(seed):
                size, seed = len(seed), widened(neighbours, seed)
                seed = seed[self._is_left[seed]]
            if self._gdim == 3:
                untried[seed[np.isin(skin.corners[seed], skin.corners[seed[0]]).any(axis=1)]] = 0
            for surface in self._surfaces_through(seed) if len(seed) > size else ():
                holds = self._is_left & self._holds(surface, np.arange(len(untried)))
                labels = components(skin.neighbours(self._joined() & holds[self._pairs].all(1)))
                facets = np.flatnonzero(labels == labels[seed[0]])
                yield self._claimed(facets, next(self._surfaces_through(facets), surface))
                untried[facets] = False
                break

    def _is_telling(self, facets: Integers) -> bool:
        """Whether no symmetry alone could put these facets on one circle, sphere or cylinder."""
        vertices = len(np.unique(self._skin.corners[facets]))
        return self._sides(facets) >= 4 and vertices >= 5 * (self._gdim - 1)

    def _surfaces_through(self, facets: Integers) -> Iterator[Implicit]:
        """Those that the facets lie on, where they are enough to tell."""
        skin = self._skin
        points = skin.vertices[np.unique(skin.corners[facets])]

        def fits(surface: Implicit) -> bool:
            if not self._holds(surface, facets).all():
                return False
            normals = surface.distance_and_normal(skin.vertices[skin.corners[facets]])[1]
            spans = angle(normals[:, :, None], normals[:, None]).max(axis=(1, 2))
            # Symmetry puts a hexagon or a chamfered cube on a sphere, but no irregular mesh.
            return bool(np.median(spans) < _SHARP or len(np.unique(spans.round())) > 6)

        if len(points) < 3 * (self._gdim - 1):
            return
        if self._gdim == 3 and fits(surface := implicit.cylinder(points, skin.normals[facets])):
            yield surface
        # Any two rings about one axis lie on a sphere, and any three on some quadric.
        if fits(surface := implicit.sphere(points)) and self._has_inside(facets):
            yield surface
        if len(points) >= 8 * (self._gdim - 1) and fits(surface := implicit.quadric(points)):
            slopes = np.sort(np.linalg.norm(surface.value_and_gradient(points)[1], axis=1))
            unlike = 1 + np.sum(np.diff(slopes) > 1e-4 * slopes[1:])
            if unlike >= 6 or (unlike >= 4 and len(points) >= 12):
                yield surface

    def _has_inside(self, facets: Integers) -> bool:
        labels = np.isin(np.arange(len(self._is_left)), facets).astype(int)
        return not border(self._skin, labels)[facets].all()

    def _holds(self, surface: Implicit, facets: Integers) -> Booleans:
        skin = self._skin
        distances = surface.distance_and_normal(skin.vertices[skin.corners[facets]])[0]
        normals = surface.distance_and_normal(skin.centres[facets])[1]
        # The end of a cylinder has its vertices on it too.
        is_along = abs(np.vecdot(normals, skin.normals[facets])) > 0.5
        return np.asarray(is_along & (abs(distances).max(axis=1) < self._tolerances[facets]))

    def _is_tangent(self, facets: Integers, surface: Implicit) -> bool:
        """Whether the surface goes over into a flat neighbour with no corner, as a fillet does."""
        skin, is_own = self._skin, np.isin(self._pairs, facets)
        beyond = is_own.any(axis=1, keepdims=True) & ~is_own
        neighbours = self._pairs[beyond]
        points = skin.vertices[skin.ridges[neighbours, skin.joints[1][beyond], 0]]
        cosines = np.vecdot(surface.distance_and_normal(points)[1], skin.normals[neighbours])
        return bool((abs(cosines) > np.cos(np.radians(_FLAT))).any())

    def _claimed(self, facets: Integers, surface: Implicit) -> Patch:
        self._is_left[facets] = False
        is_octagon = np.allclose(self._bends(facets), 45, atol=1)
        return Patch(facets, surface, not is_octagon or self._is_tangent(facets, surface))

    def _free_forms(self) -> Iterator[Patch]:
        joined, turns = self._joined(), self._skin.turns
        # The largest turn at the other joints of the two flat pieces beside each joint.
        pieces = self._flat_piece[self._pairs]
        links, link = np.unique(np.sort(pieces[joined]), axis=0, return_inverse=True)
        of_link = np.zeros(len(links))
        np.maximum.at(of_link, link, turns[joined])
        largest, second = np.zeros((2, len(self._flat_piece)))
        np.maximum.at(largest, links, of_link[:, None])
        is_largest = of_link[:, None] == largest[links]
        np.maximum.at(second, links, of_link[:, None] * ~is_largest)
        is_alone = np.bincount(links[is_largest], minlength=len(largest))[links] == 1
        nearby = np.where(is_largest & is_alone, second[links], largest[links]).max(1, initial=0)
        joined[joined] = (of_link < np.maximum(_CREASE, _CREASE_RATIO * nearby))[link]
        for facets in self._pieces(joined):
            if self._sides(facets) >= 4 and np.median(self._bends(facets)) < _GENTLE:
                yield Patch(facets, None)
