"""The smooth surfaces that a straight-sided mesh stands for, from its vertices alone.

A free form has a polynomial about each vertex, and a point goes to the weighted mean of its
projections on those of its facet (X. Jiao and D. Wang, Eng. Comput. 28 (2012) 361-373).
"""

import numpy as np

from mlls_fem.fem.meshes.curved import implicit
from mlls_fem.fem.meshes.curved.implicit import Implicit
from mlls_fem.fem.meshes.curved.patches import Patch
from mlls_fem.fem.meshes.curved.skin import SIDES, Skin, graph, members, unit, widened
from mlls_fem.fem.meshes.mesh_arrays import number_rows
from mlls_fem.support.arrays import Floats, Integers

# By dimension, the neighbours that settle a quartic.
_STENCIL = {2: 4, 3: 16}
_NARROW_DOUBT = 0.25
"""The share of its bulge that is in doubt where a free form is too narrow for fits to differ."""


class Rounding:
    """The `Surfaces` of some patches of a skin."""

    def __init__(self, skin: Skin, patches: list[Patch]) -> None:
        self._skin, self.vertices, self._dim = skin, skin.vertices, skin.vertices.shape[1] - 1
        self._surfaces: list[Implicit] = []
        self._at_corners = np.full(skin.corners.shape, -1)
        self.labels = np.full(len(skin.corners), -1)
        """The patch of each facet."""
        for number, patch in enumerate(patches):
            self.labels[patch.facets] = number
            if patch.surface is None:
                self._at_corners[patch.facets] = self._fitted(patch.facets)
            else:
                self._at_corners[patch.facets] = self._added(patch.surface)
        self._is_free = np.isin(self.labels, [n for n, p in enumerate(patches) if not p.surface])
        self.facets = np.flatnonzero(self.labels >= 0)
        self.entities = {self._dim: skin.corners[self.facets]}
        self._beside = {self._dim: self.facets[:, None]}
        """The facets whose surfaces each entity lies on, and -1 for no second one."""
        if self._dim == 2:
            self.entities[1], self._beside[1] = self._edges()

    def project(
        self, dim: int, rows: Integers, corners: Integers, weights: Floats, points: Floats
    ) -> Floats:
        feet = self._feet(dim, rows, corners, points)
        return np.asarray(np.einsum("mk,nkmg->nmg", weights, feet))

    def uncertainties(self, bulges: Floats) -> Floats:
        """How far each of `facets` may be from the true surface, given its mean bulge."""
        skin, corners = self._skin, self.entities[self._dim]
        middles = skin.vertices[skin.edges[self.facets]].mean(axis=2)
        feet = self._feet(self._dim, np.arange(len(corners)), corners, middles)
        first, second = np.transpose(SIDES[corners.shape[1]])
        edges = np.arange(len(first))
        spread = np.linalg.norm(feet[:, first, edges] - feet[:, second, edges], axis=-1).mean(1)
        spread /= 3  # The mean of two fits is half as far from each, and less towards the ends.
        near_border = np.zeros(len(skin.vertices), dtype=bool)
        near_border[corners[skin.border(self.labels)[self.facets].any(axis=1)]] = True
        labels = self.labels[self.facets]
        is_wide = np.isin(labels, labels[~near_border[corners].any(axis=1)])
        return np.where(self._is_free[self.facets] & ~is_wide, _NARROW_DOUBT * bulges, spread)

    def _feet(self, dim: int, rows: Integers, corners: Integers, points: Floats) -> Floats:
        """The points projected on the surfaces at each corner: (rows, corners, m, gdim)."""
        facets = self._beside[dim][rows]
        is_corner = self._skin.corners[facets][:, None] == corners[:, :, None, None]
        numbers = (is_corner * self._at_corners[facets][:, None]).sum(axis=-1)
        numbers = np.where(facets[:, None] < 0, -1, numbers).reshape(-1, facets.shape[1])
        feet = np.empty((corners.size, *points.shape[1:]))
        for alike in members(number_rows(numbers)):
            surfaces = [self._surfaces[number] for number in numbers[alike[0]] if number >= 0]
            some, places = np.unique(alike // corners.shape[1], return_inverse=True)
            feet[alike] = implicit.projected(points[some], *surfaces)[places]
        return feet.reshape(*corners.shape, *points.shape[1:])

    def _added(self, surface: Implicit) -> int:
        self._surfaces.append(surface)
        return len(self._surfaces) - 1

    def _fitted(self, facets: Integers) -> Integers:
        skin = self._skin
        vertices, corners = np.unique(skin.corners[facets], return_inverse=True)
        neighbours = graph(corners[:, SIDES[corners.shape[1]]].reshape(-1, 2), len(vertices))
        numbers = []
        for vertex, around in enumerate(members(corners.ravel())):
            normals = skin.normals[facets[around // corners.shape[1]]]
            normal = unit(np.sign(normals @ normals[0]) @ normals)
            stencil, size = np.array([vertex]), 0
            while size < len(stencil) <= _STENCIL[len(normal)]:
                size, stencil = len(stencil), widened(neighbours, stencil)
            origin, others = vertices[vertex], vertices[stencil[stencil != vertex]]
            fit = implicit.height_function(skin.vertices[origin], normal, skin.vertices[others])
            numbers.append(self._added(fit))
        return np.array(numbers)[corners]

    def _edges(self) -> tuple[Integers, Integers]:
        """The edges of the patches, each with a facet of its patch and one of another, if any."""
        skin = self._skin
        numbers, ends = number_rows(skin.edges), skin.edges.reshape(-1, 2)
        facet = np.arange(numbers.size) // numbers.shape[1]
        own, other = np.full((2, numbers.max() + 1), -1)
        numbers, labels = numbers.ravel(), self.labels[facet]
        own[numbers[labels >= 0]] = np.flatnonzero(labels >= 0)
        across = np.flatnonzero((own[numbers] >= 0) & (labels != labels[own[numbers]]))
        # Of several, the one that cuts the patch most squarely is written last.
        cosines = np.vecdot(skin.normals[facet[across]], skin.normals[facet[own[numbers[across]]]])
        across = across[np.argsort(-abs(cosines), kind="stable")]
        other[numbers[across]] = facet[across]
        for flat in np.unique(facet[across[labels[across] < 0]]):
            plane = implicit.plane(skin.vertices[skin.corners[flat, 0]], skin.normals[flat])
            self._at_corners[flat] = self._added(plane)
        return ends[own[own >= 0]], np.column_stack([facet[own], other])[own >= 0]
