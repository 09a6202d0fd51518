"""Levels whose vertices lie on a problem's fixed jumps."""

from dataclasses import replace

import numpy as np

from mlls_fem.fem.features.feature import Function
from mlls_fem.fem.features.snapping import Outline, Snapper
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays, equispaced
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy
from mlls_fem.fem.meshes.refinement import child_corners
from mlls_fem.support.arrays import Floats


class FittedMeshes(MeshHierarchy):
    """Each level inherits the moves of the one before, and then snaps to the `targets` in turn.

    So a flat jump is fitted once and for all, and a curved one is approached regularly. A target
    comes with the outlines that it must not disturb, and the anchors whose vertices stay on them.
    """

    def __init__(
        self, plain: MeshHierarchy, targets: list[tuple[Outline, list[Outline], list[Function]]]
    ) -> None:
        vars(self).update(vars(plain))  # All but the places of the vertices is the same.
        self._plain, self._targets = plain, targets
        self._fitted: dict[int, MeshArrays] = {}

    def arrays(self, level: int) -> MeshArrays:
        if level not in self._fitted:
            mesh = self._plain.arrays(level)
            snapper = Snapper(mesh, mesh.vertices + self._inherited(level))
            for target in self._targets:
                snapper.snap(*target)
            nodes = mesh.nodes
            if nodes is not None:
                reference = equispaced(mesh.cell_type, mesh.degree).points
                nodes = nodes + _hats(mesh, reference) @ (snapper.x - mesh.vertices)[mesh.cells]
            self._fitted[level] = replace(mesh, vertices=snapper.x, nodes=nodes)
        return self._fitted[level]

    def _inherited(self, level: int) -> Floats:
        mesh = self._plain.arrays(level)
        moves = np.zeros_like(mesh.vertices)
        if self.nested and level:
            coarse = self._plain.arrays(level - 1)
            coarse_moves = (self.arrays(level - 1).vertices - coarse.vertices)[coarse.cells]
            weights = _hats(mesh, child_corners(mesh.cell_type).reshape(-1, mesh.tdim))
            moves[mesh.cells.ravel()] = (weights @ coarse_moves).reshape(-1, moves.shape[1])
        return moves


def _hats(mesh: MeshArrays, reference: Floats) -> Floats:
    return np.asarray(equispaced(mesh.cell_type, 1).tabulate(0, reference)[0, :, :, 0].round(14))
