"""The likely error in outputs from a boundary that is a little off.

Moving a boundary changes an output to first order in the distance (Hadamard). Outputs of the
whole part go roughly as the square of its volume, and those at a curved boundary as up to the
fourth power of its radius: the integral of a Poisson solution on a disc does both.
"""

from typing import NamedTuple

import basix
import numpy as np

from mlls_fem.fem.meshes.curved.bending import Surfaces
from mlls_fem.fem.meshes.curved.skin import SIDES, area_vectors, members
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, equispaced
from mlls_fem.support.arrays import Floats, Integers, format_point

# The mean height of a quadratic over a facet, by that at its edges' midpoints.
_MEAN_HEIGHT = {2: 2 / 3, 3: 1, 4: 4 / 3}


class Misfit(NamedTuple):
    overall: float
    local: float
    place: Floats
    """A point of the boundary where `local` holds."""

    @property
    def size(self) -> float:
        return max(self.overall, self.local)

    def __str__(self) -> str:
        text = f"a relative error of about {self.overall:.1g} in outputs of the whole part"
        where = f"the boundary near {format_point(self.place)}"
        if self.local < 2 * self.overall:
            return f"{text} (see {where})"
        return f"{text}, and up to {self.local:.1g} in those that depend on {where}"


class Bulges:
    """Facets (facets, corners, gdim), and how far from straight the middle of each edge is."""

    def __init__(self, mesh: MeshArrays, corners: Floats, heights: Floats) -> None:
        self._mesh, self._corners = mesh, corners
        ends = self._corners[:, SIDES[corners.shape[1]]]
        lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1)
        self._heights, self.angles = heights, 8 * heights / lengths
        """The angle in radians through which each edge turns."""
        self._curvatures = (self.angles / lengths).max(axis=1)

    @classmethod
    def towards(cls, mesh: MeshArrays, surfaces: Surfaces) -> "Bulges":
        corners = surfaces.entities[mesh.gdim - 1]
        weights = np.eye(corners.shape[1])[SIDES[corners.shape[1]]].mean(axis=1)
        middles = weights @ surfaces.vertices[corners]
        feet = surfaces.project(mesh.gdim - 1, np.arange(len(corners)), corners, weights, middles)
        return cls(mesh, surfaces.vertices[corners], np.linalg.norm(feet - middles, axis=-1))

    def mean(self, factors: Floats | float = 1.0) -> Floats:
        """The mean distance of each facet from its surface, with each edge's part scaled."""
        return np.asarray(_MEAN_HEIGHT[self._corners.shape[1]] * (factors * self._heights).mean(1))

    def misfit(self, gaps: Floats, patches: Integers) -> Misfit:
        """If the facets miss the true surface by `gaps`. `patches` labels those of each surface."""
        relative = 4 * gaps * self._curvatures
        worst = max(members(patches), key=lambda facets: relative[facets].mean())
        overall = local = float(relative[worst].mean())
        if self._mesh.gdim == self._mesh.tdim:
            areas = np.linalg.norm(area_vectors(self._corners), axis=1)
            overall = float(2 * gaps @ areas / _volume(self._mesh))
        place = self._corners[worst[relative[worst].argmax()], 0]
        decimals = 3 - int(np.floor(np.log10(np.ptp(self._mesh.vertices, axis=0).max())))
        return Misfit(overall, local, place.round(decimals) + 0.0)


def _volume(mesh: MeshArrays) -> float:
    centre = basix.geometry(mesh.cell_type).mean(axis=0, keepdims=True)
    slopes = equispaced(mesh.cell_type, 1).tabulate(1, centre)[1:, 0, :, 0]
    volumes = abs(np.linalg.det(slopes @ mesh.vertices[mesh.cells]))
    return float(volumes.sum() * basix.cell.volume(mesh.cell_type))
