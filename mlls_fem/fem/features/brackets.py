"""The error from the cells and facets that features cut on a level.

Two solves on a small plain mesh fill its cut entities from one side of a feature and from the
other. Their difference, for each unit of volume that is cut, is carried over to the real level.
"""

from collections.abc import Iterator
from functools import cache

from mpi4py import MPI

from mlls_fem.fem.features.feature import Feature
from mlls_fem.fem.features.geometry import Entities
from mlls_fem.fem.features.inventory import Inventory
from mlls_fem.fem.features.probes import OneSided
from mlls_fem.fem.features.survey import Survey
from mlls_fem.fem.paths import FastPath, GeneralPath, fastest_path
from mlls_fem.fem.problems.level import Definition, Level
from mlls_fem.fem.problems.wide_outputs import sizes_of
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.support.arrays import Floats

# The true value and the level's both lie in the bracket, but quadrature keeps them off its ends.
_SHARE_OF_BRACKET = 0.75
# Errors that average out are regular, and the levels show them unless the scatter comes close.
_SCATTERS = 3

type _Place = tuple[Definition, int]


class Brackets:
    def __init__(self, plain: Level, real: Definition, inventory: Inventory) -> None:
        self._plain, self._geometry = plain.definition, plain.problem.geometry
        self._real, self._inventory = real, inventory
        self._kept: dict[tuple[Feature, bool], tuple[int, FastPath | GeneralPath]] = {}

    def errors(
        self, level: int, points: Floats, small: int, obstacle: str | None
    ) -> Iterator[tuple[slice, Floats]]:
        """For each feature, some rows of the points and their errors (rows, outputs)."""
        entities = cache(lambda meshes, number, kind: Entities(meshes.arrays(number), kind))

        def survey(feature: Feature, y: Floats, place: _Place) -> Survey:
            meshes, number = place[0].meshes, place[1]
            return Survey(feature, y, meshes.arrays(number), entities(meshes, number, feature.kind))

        done = set()
        for feature in self._inventory.unfollowed:
            step = 1 if feature.varies else len(points)
            for first in range(0, len(points), step):
                real = survey(feature, points[first], (self._real, level))
                # A region and its complement, say, cut the same entities and are probed as one.
                key = feature.kind, feature.is_switch, step, first, real.cut.tobytes()
                if not len(real.cut) or key in done:
                    continue
                done.add(key)
                place = self._plain, small
                if not len((probed := survey(feature, real.y, place)).cut):
                    place, probed = (self._real, level), real
                rows = slice(first, first + step)
                bracket = self._bracket(probed, place, points[rows], obstacle)
                yield rows, self._share(real) / probed.size * bracket

    def _share(self, real: Survey) -> float:
        """The size of the entities whose whole bracket counts."""
        share = real.doubtful_size * (1 if real.feature.is_region else _SHARE_OF_BRACKET)
        if self._inventory.is_fitted(real.feature):
            return share
        return share * min(1, real.coherence * (1 + _SCATTERS * real.coherence))

    def _bracket(
        self, survey: Survey, place: _Place, points: Floats, obstacle: str | None
    ) -> Floats:
        def path_for(is_high: bool) -> FastPath | GeneralPath:
            number, path = self._kept.get((survey.feature, is_high), (None, None))
            is_reusable = place[0] is self._plain and not survey.feature.varies
            if path is None or number != place[1] or not is_reusable:
                watcher = OneSided(survey, is_high, self._geometry)
                path = fastest_path(Level(*place, MPI.COMM_SELF, watcher), obstacle)
            if is_reusable:
                self._kept[survey.feature, is_high] = place[1], path
            return path

        path = path_for(True)
        values = path.evaluate(points)
        try:
            values = values - path_for(False).evaluate(points)
        except (SolveError, ValueError):
            if not survey.feature.is_region:  # Else nothing is left of one that the problem needs.
                raise
        return sizes_of(path.level, values)
