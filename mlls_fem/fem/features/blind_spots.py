"""The error from features that a level's mesh does not follow."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np

from mlls_fem.fem.features.feature import Feature, in_integrand
from mlls_fem.fem.features.geometry import Entities
from mlls_fem.fem.features.inventory import Inventory
from mlls_fem.fem.features.probes import OneSided, Raised
from mlls_fem.fem.features.survey import Survey
from mlls_fem.fem.forms.watcher import Watcher
from mlls_fem.fem.paths import fastest_path
from mlls_fem.fem.problems.level import Definition, Level
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.support.arrays import Floats

# The true value and the level's both lie in the bracket, and hardly ever at its two ends.
_SHARE_OF_BRACKET = 0.75
# Errors that average out are regular, and levels show them, unless the scatter comes this close.
_SCATTERS = 3


class BlindSpots:
    """Finds a problem's features, fits the meshes to those that stand still, and probes the rest.

    `definition` has the meshes to solve on, and `coarsest` is its level 0. Nothing is collective.
    """

    def __init__(self, plain: Level, samples: Floats, max_level: int | None) -> None:
        self._plain, self._points = plain.definition, list(plain.watcher.points.values())
        # A mesh function's first level may follow a feature by chance.
        levels = range(1 if self._plain.meshes.nested or max_level == 0 else 2)
        self._inventory = inventory = Inventory(plain, samples, levels)
        self.definition, self.coarsest = self._plain, plain
        if (fitted := inventory.fitted_meshes()) is not None:
            self.definition = dataclasses.replace(self._plain, meshes=fitted)
            self.coarsest = self.definition.serial_level(0)
        self.changes_values = (
            fitted is not None
            or plain.regions.locators.overrules_vertices
            or any(feature.is_region for feature in inventory.unfollowed)
        )
        self.exist = bool(inventory.unfollowed) or not all(
            self._is_node(level, point) for level in levels for point in self._points
        )
        self._constants = [
            (constant, np.array(constant.value))
            for integrand, kind in self.coarsest.watcher.integrands
            for feature in in_integrand(self.coarsest, integrand, kind)[0]
            for constant in feature.constants
            if feature.is_switch
        ]

    def error(self, level: int, points: Floats, small: int, obstacle: str | None) -> Floats:
        """Of shape (points, outputs). The probes are solved on the level `small` if they can be."""
        error = np.zeros((len(points), len(self.coarsest.probes)))
        entities = cache(lambda of, number, kind: Entities(of.arrays(number), kind))

        def survey(feature: Feature, y: Floats, definition: Definition, number: int) -> Survey:
            meshes = definition.meshes
            return Survey(feature, y, meshes.arrays(number), entities(meshes, number, feature.kind))

        def solve(definition: Definition, number: int, watcher: Watcher, at: Floats) -> Floats:
            variant = Level(definition, number, MPI.COMM_SELF, watcher)
            return fastest_path(variant, obstacle).evaluate(at)

        probed_already = set()
        for feature in self._inventory.unfollowed:
            for rows in np.array_split(
                np.arange(len(points)), len(points) if feature.varies else 1
            ):
                real = survey(feature, points[rows[0]], self.definition, level)
                # A region and its complement, say, cut the same entities and are probed as one.
                key = feature.kind, feature.varies, rows[0], real.cut.tobytes(), feature.is_switch
                if not len(real.cut) or key in probed_already:
                    continue
                probed_already.add(key)
                where, probed = (self._plain, small), survey(feature, real.y, self._plain, small)
                if not len(probed.cut):
                    where, probed = (self.definition, level), real
                bracket = self._bracket(partial(solve, *where, at=points[rows]), probed)
                share = real.doubtful_size / probed.size
                share *= 1 if feature.is_region else _SHARE_OF_BRACKET
                if not self._inventory.is_fitted(feature):
                    share *= min(1, _SCATTERS * real.coherence)
                error[rows] += share * bracket
        is_node = partial(self._is_node, level)
        if not all(map(is_node, self._points)):
            fine, coarse = (self.definition.meshes.arrays(number) for number in (level, small))
            raised = Raised((len(coarse.cells) / len(fine.cells)) ** (1 / fine.tdim), is_node)
            # The same path for both, so that outputs which are not raised come out the same.
            ends = [solve(self.definition, small, w, points) for w in (raised, Raised(0, is_node))]
            error += np.abs(ends[0] - ends[1])
        return error

    def doubts(self) -> list[str]:
        advice = "Compare with a finer level, or let the mesh follow it."
        doubts = []
        if self._inventory.has_unreadable:
            doubts.append(
                "A condition on s.x also holds a Function or a derivative, so it is not known "
                f"whether the meshes follow its jump. The error estimate may miss that. {advice}"
            )
        if any((constant.value != first).any() for constant, first in self._constants):
            doubts.append(
                "A jump moves with a Constant during the solve, so the meshes cannot follow it. "
                "The error estimate may miss that. Compare with a finer level, or smooth the jump."
            )
        return doubts

    def _bracket(self, solve: Callable[[Watcher], Floats], survey: Survey) -> Floats:
        high = solve(OneSided(survey, is_high=True))
        try:
            return np.abs(high - solve(OneSided(survey, is_high=False)))
        except (SolveError, ValueError):
            if not survey.feature.is_region:
                raise
            return np.abs(high)  # Nothing is left of a region that the problem needs.

    def _is_node(self, level: int, point: Any) -> bool:
        x = self.definition.meshes.arrays(level).vertices
        distances = np.abs(x - np.atleast_1d(point)[: x.shape[1]]).max(axis=1)
        return bool(distances.min() <= 1e-9 * np.abs(x).max())
