"""Tells the curved parts of a straight-sided skin from its planes and corners.

A flat piece that is wider than a strip is a plane. Of the rest, facets whose vertices lie on one
circle, sphere, cylinder, other quadric or torus are that surface. What then remains is a free form
where it turns gently several times in a row, and is flat otherwise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.fem.meshes.curved import implicit
from mlls_fem.fem.meshes.curved.implicit import Implicit
from mlls_fem.fem.meshes.curved.skin import FLAT, Skin, angle, components, members, unit, widened
from mlls_fem.support.arrays import Booleans, Floats, Integers

# Angles are in degrees.
_SHARP = 58
"""A hexagon has corners. Gmsh gives a circle seven edges or more."""
_SHARP_WITHIN_A_CURVE = 75
"""The same at a vertex that is known to lie within a curve of the geometry."""
_GENTLE = 32
"""The usual turn of a free form is less. That between the chamfers of a box is 35."""
_SAMPLED = 20
"""A line drawn through points stands for a curve if it usually turns by less."""
_CREASE, _CREASE_RATIO = 10, 4
"""A free form has a crease where it turns by this much, and so many times more than nearby."""
_ON_SURFACE = 1e-5
"""As a part of a facet's size."""
_VAIN_SEEDS = 150
"""After so many in a row, the rest is taken to be of free form."""


@dataclass(frozen=True)
class Patch:
    facets: Integers
    surface: Implicit | None
    """`None` for a free form."""
    sides: int
    """How many flat pieces it has."""
    turn: float
    """The usual angle between them."""
    may_be_octagon: bool = False


def curved_patches(
    skin: Skin, among: Booleans | None = None, drawn: Booleans | None = None
) -> list[Patch]:
    """`among` are the facets that may be curved; by default, those in no true plane.

    `drawn` marks the vertices that are points of the geometry that was meshed, if that is known.
    """
    patches = _Search(skin, among, drawn).patches()
    if drawn is None:
        return patches

    def is_polygon(patch: Patch) -> bool:
        rims = 2 if skin.vertices.shape[1] == 3 and skin.layers[patch.facets[0]] < 2 else 1
        corners = np.isin(np.flatnonzero(drawn), skin.corners[patch.facets]).sum()
        return bool(corners >= rims * max(patch.sides, 3) and patch.turn >= _SAMPLED)

    return [replace(patch, may_be_octagon=False) for patch in patches if not is_polygon(patch)]


def _true_planes(skin: Skin, pieces: Integers) -> Integers:
    """The flat pieces with a vertex inside, or with more corners than a strip of a cylinder."""
    planes = pieces[~skin.border(pieces).all(axis=1)]
    if skin.vertices.shape[1] == 2:
        return planes
    facets, sides = np.nonzero(skin.open_ridges(pieces))
    ends = skin.edges[facets, sides]
    places, numbers = np.unique(
        pieces[facets, None] * len(skin.vertices) + ends, return_inverse=True
    )
    pulls = np.zeros((len(places), 3))
    np.add.at(pulls, numbers, unit(skin.vertices[ends[:, ::-1]] - skin.vertices[ends]))
    is_corner = np.linalg.norm(pulls, axis=1) > np.radians(FLAT)
    return np.union1d(
        planes, np.flatnonzero(np.bincount(places[is_corner] // len(skin.vertices)) > 4)
    )


class _Search:
    def __init__(self, skin: Skin, among: Booleans | None, drawn: Booleans | None) -> None:
        self._skin, self._pairs = skin, skin.joints[0]
        self._gdim = skin.vertices.shape[1]
        self._flat_piece = components(skin.neighbours(skin.turns < FLAT))
        planes = _true_planes(skin, self._flat_piece)
        self._is_left = ~np.isin(self._flat_piece, planes) if among is None else among.copy()
        self._is_sure = np.zeros(len(skin.turns), dtype=bool)
        if drawn is not None and self._gdim == 2:
            vertices = skin.corners[self._pairs[:, 0], skin.joints[1][:, 0]]
            self._is_sure = ~drawn[vertices] & (skin.turns < _SHARP_WITHIN_A_CURVE)
        self._is_smooth = self._is_sure | (skin.turns < _SHARP)
        self._sizes = np.linalg.norm(np.ptp(skin.vertices[skin.corners], axis=1), axis=1)

    def patches(self) -> list[Patch]:
        found = list(self._whole_quadrics())
        if parts := list(self._quadrics_within()):
            found += [*parts, *self._whole_quadrics()]
        return [*found, *self._free_forms()]

    def _joined(self) -> Booleans:
        return np.asarray(self._is_smooth & self._is_left[self._pairs].all(axis=1))

    def _pieces(self, joints: Booleans) -> list[Integers]:
        facets = np.unique(self._pairs[joints & (self._skin.turns >= FLAT)])
        labels = components(self._skin.neighbours(joints))
        facets = np.flatnonzero(np.isin(labels, labels[facets]))
        return [facets[piece] for piece in members(labels[facets])]

    def _bends(self, facets: Integers) -> Floats:
        turns = self._skin.turns
        return turns[np.isin(self._pairs, facets).all(axis=1) & self._is_smooth & (turns >= FLAT)]

    def _sides(self, facets: Integers) -> int:
        return len(np.unique(self._flat_piece[facets]))

    def _whole_quadrics(self) -> Iterator[Patch]:
        for facets in self._pieces(self._joined()):
            for surface in self._surfaces_through(facets) if self._is_left[facets[0]] else ():
                # Two sides fit some circle anyway. Those of a fillet or a quarter hole end neatly.
                ends = self._angles_at_ends(facets, surface)
                ends_neatly = len(ends) and (ends.min() < FLAT or ends.min() > 90 - FLAT)
                if self._sides(facets) > 2 or ends_neatly or self._is_surely_curved(facets):
                    yield self._claimed(self._grown(facets, surface), surface)
                    break

    def _quadrics_within(self) -> Iterator[Patch]:
        """Grown from a few facets each, so that they end where the next begins with no corner."""
        skin, neighbours = self._skin, self._skin.neighbours(self._joined())
        untried = self._is_left & (np.diff(neighbours.indptr) > 0)
        order, vain = np.random.default_rng(0).permutation(len(untried)), 0
        while untried.any() and vain < _VAIN_SEEDS:
            seed, size, vain = order[[untried[order].argmax()]], 0, vain + 1
            untried[seed] = False
            while len(seed) > size and not self._is_telling(seed):
                size, seed = len(seed), widened(neighbours, seed)
                seed = seed[self._is_left[seed]]
            if self._gdim == 3:
                untried[seed[np.isin(skin.corners[seed], skin.corners[seed[0]]).any(axis=1)]] = 0
            for surface in self._surfaces_through(seed) if len(seed) > size else ():
                facets = self._grown(seed, surface)
                yield self._claimed(facets, next(self._surfaces_through(facets), surface))
                untried[facets], vain = False, 0
                break

    def _grown(self, seed: Integers, surface: Implicit) -> Integers:
        """Past sharp turns too, as at the tips of an ellipse, but not onto a long chord."""
        holds = self._is_left.copy()
        holds[holds] = self._holds(surface, np.flatnonzero(holds))
        sizes = np.sort(self._sizes[self._pairs])
        joints = holds[self._pairs].all(axis=1) & (
            self._is_smooth | (sizes[:, 1] < 2 * sizes[:, 0])
        )
        labels = components(self._skin.neighbours(joints))
        return np.flatnonzero(labels == labels[seed[0]])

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
            # The diagonals of a square grid turn by 45 too, but are longer than its sides.
            limit = 46 if np.allclose(self._bends(facets), 45, atol=1) else _SHARP
            is_fine = bool(np.quantile(spans, 0.75, method="higher") < limit)
            # Symmetry puts a hexagon or a chamfered cube on a sphere, but no irregular mesh.
            return is_fine or len(np.unique(spans.round())) > 6 or self._is_surely_curved(facets)

        if len(points) < 3 * (self._gdim - 1):
            return
        if self._gdim == 3 and fits(surface := implicit.cylinder(points, skin.normals[facets])):
            yield surface
        # Any two rings about one axis lie on a sphere, and any three on some quadric.
        if fits(surface := implicit.sphere(points)) and self._has_inside(facets):
            yield surface
        for fit in (implicit.quadric, implicit.torus)[: self._gdim - 1]:
            if (general := fit(points)) is not None and fits(general):
                slopes = np.sort(np.linalg.norm(general.value_and_gradient(points)[1], axis=1))
                unlike = 1 + np.sum(np.diff(slopes) > 1e-4 * slopes[1:])
                # Two spheres that meet fit a torus's terms too, with no slope where they do.
                if unlike >= 4 and (fit is implicit.quadric or slopes[0] > 1e-2 * slopes[-1]):
                    yield general

    def _is_surely_curved(self, facets: Integers) -> bool:
        return bool(self._is_sure[np.isin(self._pairs, facets).all(axis=1)].any())

    def _has_inside(self, facets: Integers) -> bool:
        labels = np.isin(np.arange(len(self._is_left)), facets).astype(int)
        return not self._skin.border(labels)[facets].all()

    def _holds(self, surface: Implicit, facets: Integers) -> Booleans:
        skin = self._skin
        values = surface.value_and_gradient(skin.vertices[skin.corners[facets]])[0]
        gradients = surface.value_and_gradient(skin.centres[facets])[1]
        slopes = np.linalg.norm(gradients, axis=1)
        # The end of a cylinder has its vertices on it too.
        is_along = abs(np.vecdot(gradients, skin.normals[facets])) > slopes / 2
        return np.asarray(
            is_along & (abs(values).max(axis=1) < slopes * _ON_SURFACE * self._sizes[facets])
        )

    def _angles_at_ends(self, facets: Integers, surface: Implicit) -> Floats:
        """Between the surface and the facets beyond its border, from 0 to 90."""
        skin, is_own = self._skin, np.isin(self._pairs, facets)
        beyond = is_own.any(axis=1, keepdims=True) & ~is_own
        neighbours = self._pairs[beyond]
        points = skin.vertices[skin.ridges[neighbours, skin.joints[1][beyond], 0]]
        cosines = np.vecdot(surface.distance_and_normal(points)[1], skin.normals[neighbours])
        return np.asarray(np.degrees(np.arccos(np.minimum(abs(cosines), 1))))

    def _claimed(self, facets: Integers, surface: Implicit) -> Patch:
        self._is_left[facets] = False
        bends = self._bends(facets)
        is_fillet = (self._angles_at_ends(facets, surface) < FLAT).any()
        is_octagon = np.allclose(bends, 45, atol=1) and not is_fillet
        return Patch(facets, surface, self._sides(facets), float(np.median(bends)), is_octagon)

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
            patch = Patch(facets, None, self._sides(facets), float(np.median(self._bends(facets))))
            if patch.sides >= 4 and patch.turn < _GENTLE:
                yield patch
