"""A coarse mesh with what is known of the shape that it stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np

from mlls_fem.fem.meshes.curved.bending import bent, gaps
from mlls_fem.fem.meshes.curved.misfit import Bulges, Misfit
from mlls_fem.fem.meshes.curved.patches import Patch, curved_patches
from mlls_fem.fem.meshes.curved.rounding import Rounding
from mlls_fem.fem.meshes.curved.shape import Shape
from mlls_fem.fem.meshes.curved.skin import Skin, area_vectors, components
from mlls_fem.fem.meshes.curved.untangling import untangled
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, find_rows
from mlls_fem.fem.meshes.refinement import shape_functions
from mlls_fem.support.arrays import Booleans, Floats

# By degree, a polynomial edge's mean distance from an arc, over its bulge and its angle squared.
_ARC_ERROR = {2: 1 / 80, 3: 1 / 540}
_CAD = "give the .geo or STEP file as the mesh"
_POLYGON = (
    "The mesh has straight sides where it seems to stand for a curved part, and every level keeps "
    "them. Expect {}, which the error estimate does not include. Pass curved=True to round it, or "
    f"{_CAD}; curved=False says that the polygon is meant."
)
_CURVED_CELLS = (
    "The mesh's curved cells are polynomials, and every level keeps their shape. If they stand for "
    "arcs, expect {}, which the error estimate does not include. Pass curved=True to round them, "
    f"or {_CAD}; curved=False says that their shape is meant."
)
_ROUNDED = (
    "The mesh does not settle the shape that curved=True rounds it to. That may leave {}, which "
    f"the error estimate does not include. Start from a finer mesh, or {_CAD}."
)


class Doubt(NamedTuple):
    misfit: Misfit
    text: str

    def __str__(self) -> str:
        return self.text.format(self.misfit)


@dataclass(frozen=True)
class Part:
    mesh: MeshArrays
    shape: Shape | None = None
    """What the levels converge to, if not to the mesh as it stands."""
    remainder: Doubt | None = None
    """How far `shape` may be from the truth."""
    note: str | None = None
    """Where the shape comes from, once that is settled."""
    may_be_padded: bool = False
    """Whether a last coordinate of zero may be there only because the file's format wants it."""

    drawn: Booleans | None = None
    """Which vertices are points of the geometry that was meshed, if the file tells."""

    @cached_property
    def doubt(self) -> Doubt | None:
        mesh = self.mesh.flattened()
        if self.note is not None or not _has_skin(mesh):
            return self.remainder
        skin = Skin.of(mesh)
        if (heights := _own_bulges(mesh, skin)).any():
            return _doubt_of_curved_cells(mesh, skin, heights, _CURVED_CELLS)
        skin = skin.fenced(mesh)
        patches = [
            patch
            for patch in curved_patches(skin, drawn=self.drawn)
            if not patch.may_be_octagon or _is_enclosed(mesh, skin, patch)
        ]
        if not patches:
            return None
        rounding = Rounding(skin, patches)
        bulges = Bulges.towards(mesh, rounding)
        return Doubt(bulges.misfit(bulges.mean(), rounding.labels[rounding.facets]), _POLYGON)

    def rounded(self) -> "Part":
        """With the smooth shape through the mesh's vertices, unless the true one is known."""
        mesh = self.mesh.flattened()
        if self.note is not None or mesh.gdim == 1:
            return self
        if not _has_skin(mesh) or (mesh.gdim == 3 > mesh.tdim and not _is_closed(Skin.of(mesh))):
            raise ValueError(
                f"curved=True cannot round a curve or an open surface in space; {_CAD}"
            )
        skin, shape, remainder = Skin.of(mesh), None, None
        heights = _own_bulges(mesh, skin)
        if heights.any():  # Curved cells know a free form better than their vertices do.
            patches = [p for p in curved_patches(skin, heights.any(axis=1)) if p.surface]
        else:
            skin = skin.fenced(mesh)
            patches = curved_patches(skin, drawn=self.drawn)
        if patches:
            rounding = Rounding(skin, patches)
            shape = untangled(bent(Shape.of(mesh), rounding))
            bulges = Bulges.towards(mesh, rounding)
            misses = rounding.uncertainties(bulges.mean()) + gaps(shape, rounding, mesh.gdim - 1)
            remainder = Doubt(bulges.misfit(misses, rounding.labels[rounding.facets]), _ROUNDED)
            heights[find_rows(rounding.entities[1], skin.edges[: len(heights)]) >= 0] = 0
        if heights.any():
            remainder = _doubt_of_curved_cells(mesh, skin, heights, _ROUNDED)
        exact = sum(patch.surface is not None for patch in patches)
        note = (
            f"Curved {'boundaries' if mesh.gdim == 2 else 'surfaces'} that curved=True found: "
            f"{exact} of a known kind, such as round, and {len(patches) - exact} of free form."
        )
        return Part(mesh, shape, remainder, note)


def extent(mesh: MeshArrays) -> float:
    """The length or area of the boundary and the interfaces, with straight sides."""
    mesh = mesh.flattened()
    corners = mesh.vertices[Skin.of(mesh).corners]
    return float(np.linalg.norm(area_vectors(corners), axis=1).sum())


def _has_skin(mesh: MeshArrays) -> bool:
    return 1 < mesh.gdim <= mesh.tdim + 1


def _is_closed(skin: Skin) -> bool:
    return skin.joints[0].size == skin.corners.size


def _is_enclosed(mesh: MeshArrays, skin: Skin, patch: Patch) -> bool:
    """Whether it is a hole or an inclusion. Small round ones are often meshed as octagons."""
    centres = skin.centres[patch.facets]
    to_cells = mesh.vertices[mesh.cells[skin.cells[patch.facets]]].mean(axis=1) - centres
    normals = skin.normals[patch.facets]
    sides = np.vecdot(to_cells, normals) * np.vecdot(centres - centres.mean(axis=0), normals)
    return bool(skin.layers[patch.facets].all() or (sides > 0).all())


def _own_bulges(mesh: MeshArrays, skin: Skin) -> Floats:
    """How far the middle of each edge of each facet is from its chord."""
    if mesh.nodes is None:
        return np.zeros(skin.edges.shape[:2])
    local = basix.topology(mesh.cell_type)[1]
    middles = np.asarray(basix.geometry(mesh.cell_type), dtype=float)[local].mean(axis=1)
    points = shape_functions(mesh.cell_type, mesh.degree, middles) @ mesh.nodes[skin.cells]
    rows = find_rows(mesh.cells[skin.cells][:, local].reshape(-1, 2), skin.edges)
    start, end = np.moveaxis(mesh.vertices[skin.edges], 2, 0)
    chords, away = end - start, points.reshape(-1, mesh.gdim)[rows] - start
    away -= chords * (np.vecdot(away, chords) / np.vecdot(chords, chords))[..., None]
    heights = np.linalg.norm(away, axis=-1)
    return np.where(heights > 1e-6 * np.linalg.norm(chords, axis=-1), heights, 0)


def _doubt_of_curved_cells(mesh: MeshArrays, skin: Skin, heights: Floats, text: str) -> Doubt:
    facets = heights.any(axis=1)
    bulges = Bulges(mesh, skin.vertices[skin.corners[facets]], heights[facets])
    # Beyond degree 3, two more degrees gain two more powers of the angle.
    factors = _ARC_ERROR[2 + mesh.degree % 2] * bulges.angles**2
    factors *= (bulges.angles**2 / 100) ** (mesh.degree // 2 - 1)
    patches = components(skin.neighbours(facets[skin.joints[0]].all(axis=1)))[facets]
    return Doubt(bulges.misfit(bulges.mean(factors), patches), text)
