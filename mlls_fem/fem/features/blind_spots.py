"""What a problem has that its meshes do not follow, and what is done about it."""

from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from mlls_fem.fem.features.brackets import Brackets
from mlls_fem.fem.features.feature import constants_of_jumps
from mlls_fem.fem.features.inventory import Inventory
from mlls_fem.fem.features.prescribed import jumps_between_nodes
from mlls_fem.fem.features.probes import Raised
from mlls_fem.fem.paths import fastest_path
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.problems.wide_outputs import sizes_of
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.support.arrays import Floats


class BlindSpots:
    """Finds a problem's features, fits the meshes to those that stand still, and probes the rest.

    `definition` has the meshes to solve on, and `coarsest` is its level 0. Nothing is collective.
    """

    def __init__(self, plain: Level, samples: Floats, max_level: int | None) -> None:
        hierarchy = plain.definition.meshes
        # A mesh function's first level may follow a feature by chance.
        levels = range(1 if hierarchy.nested or max_level == 0 else 2)
        meshes = [hierarchy.arrays(level) for level in levels]
        vertices = _vertices(plain)
        is_moved = not np.allclose(vertices, meshes[0].vertices, 0, 1e-9 * abs(vertices).max())
        if is_moved:
            meshes = [replace(meshes[0], vertices=vertices)]
        self._inventory = inventory = Inventory(plain, samples, meshes)
        fitted = None if is_moved else inventory.fitted(hierarchy)
        self.definition = replace(plain.definition, meshes=fitted) if fitted else plain.definition
        self.coarsest = self.definition.serial_level(0)
        self.changes_values = (
            fitted is not None
            or plain.regions.locators.overrules_vertices
            or any(feature.is_region for feature in inventory.unfollowed)
        )
        self._brackets = None if is_moved else Brackets(plain, self.definition, inventory)
        self._points = [output.point for output in plain.watcher.noted("points")]
        self._nodes_move = is_moved or plain.problem.geometry is not None
        self.exist = bool(inventory.unfollowed) or not all(
            self._is_node(level, point) for level in levels for point in self._points
        )
        self._constants = [
            (constant, np.array(constant.value))
            for integrand, _ in self.coarsest.watcher.noted("integrands")
            for constant in constants_of_jumps(integrand)
            if constant is not self.coarsest.y
        ]
        self._unprobed = {
            "A condition on x also holds a Function, a slope or a table": inventory.has_unreadable,
            "The problem moves the nodes of s.mesh itself": is_moved and bool(inventory.unfollowed),
            "Dirichlet or initial values jump between nodes (a locator for each part avoids that "
            "on the boundary)": not is_moved and jumps_between_nodes(self.coarsest, samples[0]),
        }

    def error(self, level: int, points: Floats, small: int, obstacle: str | None) -> Floats:
        """Of shape (points, outputs). The probes are solved on the level `small` if they can be."""
        squares = np.zeros((len(points), len(self.coarsest.probes)))
        try:
            squares += self._of_points(level, points, small, obstacle) ** 2
            if self._brackets is not None:
                for rows, error in self._brackets.errors(level, points, small, obstacle):
                    squares[rows] += error**2
        except SolveError as error:
            self._unprobed[f"A trial solve failed, because {error.cause}"] = True
        return np.sqrt(squares)

    def doubts(self) -> list[str]:
        has_moved = self.coarsest.present.moves > 1 and self.coarsest.problem.geometry is None
        causes = self._unprobed | {
            "A jump moves with a Constant during the solve": any(
                (constant.value != first).any() for constant, first in self._constants
            ),
            "The solve moves the nodes past a condition on s.x": (
                has_moved and self._inventory.has_conditions
            ),
        }
        return [
            f"{cause}. So the error from a jump or a point that the meshes do not follow cannot be "
            "probed, and the error estimate may miss it. Compare with a finer level."
            for cause, holds in causes.items()
            if holds
        ]

    def _of_points(self, level: int, points: Floats, small: int, obstacle: str | None) -> Any:
        is_node = partial(self._is_node, level)
        if all(map(is_node, self._points)):
            return 0.0
        fine, coarse = (self.definition.meshes.arrays(number) for number in (level, small))
        ratio = (len(coarse.cells) / len(fine.cells)) ** (1 / fine.tdim)
        # Two solves alike, so that the outputs which are not raised come out the very same.
        raised, plain = (
            fastest_path(Level(self.definition, small, MPI.COMM_SELF, watcher), obstacle)
            for watcher in (Raised(ratio, is_node), Raised(0, is_node))
        )
        return sizes_of(plain.level, raised.evaluate(points) - plain.evaluate(points))

    def _is_node(self, level: int, point: Any) -> bool:
        x = self.definition.meshes.arrays(level).vertices
        distances = np.abs(x - np.atleast_1d(point)[: x.shape[1]]).max(axis=1)
        return not self._nodes_move and bool(distances.min() <= 1e-9 * np.abs(x).max())


def _vertices(level: Level) -> Floats:
    """Where the vertices are now, in the order of the mesh's arrays."""
    given, geometry = level.definition.meshes.arrays(0), level.mesh.geometry
    vertices = given.vertices.copy()
    corners = geometry.dofmaps[0][:, : given.cells.shape[1]]
    vertices[given.cells] = geometry.x[corners, : vertices.shape[1]]
    return vertices
