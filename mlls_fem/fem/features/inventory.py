"""The features that a problem shows on its coarsest level, and the meshes that follow them."""

import contextlib
from functools import cache, cached_property

import numpy as np

from mlls_fem.fem.features.feature import Feature, in_integrand, of_locator
from mlls_fem.fem.features.fitted_meshes import FittedMeshes
from mlls_fem.fem.features.geometry import Entities
from mlls_fem.fem.features.snapping import Outline
from mlls_fem.fem.features.survey import Survey, has_jump
from mlls_fem.fem.meshes.refinement import refined
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats

# By dimension. A smooth function is narrow if a mesh of so many cells does not resolve it.
_RESOLVING_CELLS = {1: 32, 2: 500, 3: 2000}
# More crossings with one coordinate than the symmetries of a curve would give.
_CROSSINGS_OF_A_PLANE = 9


class Inventory:
    """`unfollowed` are the features that cut cells or facets of the plain meshes, or may do so.

    `samples` are a few points of the inputs, at which a feature shows whether it moves. `levels`
    are those on which to look.
    """

    def __init__(self, coarsest: Level, samples: Floats, levels: range) -> None:
        seen, self._plain, self._samples = coarsest.watcher, coarsest.definition.meshes, samples
        self._anchors = list(seen.anchors.values())
        self.features = [of_locator(locator, kind) for (_, kind), locator in seen.regions.items()]
        self.has_unreadable = False
        distinct: dict[object, Feature] = {}
        for integrand, kind in seen.integrands:
            features, is_unreadable = in_integrand(coarsest, integrand, kind)
            distinct |= {(feature.source, kind): feature for feature in features}
            self.has_unreadable |= is_unreadable
        self.features += distinct.values()
        self.unfollowed: list[Feature] = []
        self._followed: list[Feature] = []
        self._fixed: list[Survey] = []
        entities = cache(lambda level, kind: Entities(self._plain.arrays(level), kind))
        for feature in self.features:
            if feature.kind != "cell" and coarsest.mesh.topology.dim == 1:
                continue
            surveys = (
                Survey(feature, y, self._plain.arrays(level), entities(level, feature.kind))
                for y in (samples if feature.varies else samples[:1])
                for level in levels
            )
            # A field may hold a table for the quadrature points alone. If the user's code is at
            # fault instead, the first solve says so.
            with contextlib.suppress(Exception):
                self._enter(feature, next((survey for survey in surveys if len(survey.cut)), None))

    def is_fitted(self, feature: Feature) -> bool:
        return any(feature is fitted for fitted, _ in self._targets)

    def fitted_meshes(self) -> FittedMeshes | None:
        """`None` if there is nothing that moving vertices could follow."""
        y = self._samples[0]
        guarded = [self._outline(feature, y) for feature in self._followed]
        guarded += [self._outline(survey.feature, survey.y) for survey in self._fixed]
        steps = []
        for feature, outline in self._targets:
            anchors = [
                of_locator(a, "cell").at(y) for a in self._anchors if a is not feature.source
            ]
            steps.append((outline, guarded, anchors))
            if isinstance(outline.function, _Slabs):
                guarded = [*guarded, outline]
        return FittedMeshes(self._plain, steps) if steps else None

    @cached_property
    def _targets(self) -> list[tuple[Feature, Outline]]:
        mesh = self._plain.arrays(0)
        if mesh.vertices.shape[1] != mesh.tdim:
            return []
        # Flat parts go first and right through the mesh, which puts vertices on their corners.
        flat = [(s.feature, outline) for s in self._fixed for outline in self._planes(s)]
        # A quadrilateral that is cut from corner to corner has no vertex to move.
        rest = [s for s in self._fixed if s.shape.is_simplex]
        return flat + [(s.feature, self._outline(s.feature, s.y)) for s in rest]

    def _enter(self, feature: Feature, survey: Survey | None) -> None:
        has_jumps = survey is not None and len(survey.crossings[0]) > 0
        if survey is not None and has_jumps and self._is_fixed(survey):
            self._fixed.append(survey)
        may_move = feature.is_switch and feature.varies
        if has_jumps or may_move or self._is_narrow(feature, survey):
            self.unfollowed.append(feature)
        else:
            self._followed.append(feature)

    def _is_narrow(self, feature: Feature, coarse: Survey | None) -> bool:
        if coarse is None:
            return False
        mesh = self._plain.arrays(0)
        while len(mesh.cells) < _RESOLVING_CELLS[mesh.tdim]:
            mesh = refined(mesh)
        return bool(len(Survey(feature, coarse.y, mesh, Entities(mesh, feature.kind)).cut))

    def _is_fixed(self, survey: Survey) -> bool:
        places, directions = survey.crossings
        ends = places - 1e-6 * directions, places + 1e-6 * directions
        others = self._samples if survey.feature.varies else ()
        # A random field's level set has a few places in common with another's at most.
        return all(has_jump(survey.feature.at(y), *ends).mean() > 0.99 for y in others)

    def _outline(self, feature: Feature, y: Floats) -> Outline:
        return Outline(
            feature.at(y), feature.kind, feature.tolerance(self._plain.arrays(0).vertices)
        )

    def _planes(self, survey: Survey) -> list[Outline]:
        """For each axis, the planes across it in which parts of the jump lie."""
        vertices, outlines = self._plain.arrays(0).vertices, []
        places, directions = survey.crossings
        tolerance = survey.feature.tolerance(vertices)
        for axis in range(vertices.shape[1]):
            is_across = abs(directions[:, axis]) > 0.1 * np.linalg.norm(directions, axis=1)
            found = np.sort(places[is_across, axis])
            first, last = found[: 1 - _CROSSINGS_OF_A_PLANE], found[_CROSSINGS_OF_A_PLANE - 1 :]
            planes = first[last - first < 1e-12 * np.abs(vertices).max()]
            if len(planes := planes[np.diff(planes, prepend=-np.inf) > tolerance]):
                outlines.append(Outline(_Slabs(axis, planes), "cell", tolerance))
        return outlines


class _Slabs:
    def __init__(self, axis: int, planes: Floats) -> None:
        self._axis, self._planes = axis, planes

    def __call__(self, places: Floats) -> Floats:
        return np.searchsorted(self._planes, places[..., self._axis]).astype(float)
