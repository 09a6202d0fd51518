"""The features that a problem shows on its coarsest level, and the meshes that follow them."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from mlls_fem.fem.features.feature import Feature, in_integrand, of_locator
from mlls_fem.fem.features.fitted_meshes import FittedMeshes
from mlls_fem.fem.features.geometry import Entities
from mlls_fem.fem.features.snapping import Outline
from mlls_fem.fem.features.survey import Survey, has_jump
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy
from mlls_fem.fem.meshes.refinement import refined
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats

# By dimension. A smooth function is narrow if a mesh of so many cells does not resolve it.
_RESOLVING_CELLS = {1: 32, 2: 500, 3: 2000}
# More crossings with one coordinate than the symmetries of a curve would give.
_CROSSINGS_OF_A_PLANE = 9
_PROBING_STEP = 1e-4
_CLOSER_LOOK = 32


class Inventory:
    """`unfollowed` are the features that cut cells or facets of the plain meshes, or may do so.

    `samples` are a few points of the inputs, at which a feature shows whether it moves. `meshes`
    are those on which to look, from level 0.
    """

    def __init__(self, coarsest: Level, samples: Floats, meshes: list[MeshArrays]) -> None:
        seen, self._mesh, self._samples = coarsest.watcher, meshes[0], samples
        self._anchors = seen.noted("anchors")
        features: dict[object, Feature] = {
            (id(locator), kind): of_locator(locator, kind)
            for locator, kind in seen.noted("regions")
        }
        self.has_unreadable = False
        for integrand, kind in seen.noted("integrands"):
            found, is_unreadable = in_integrand(
                coarsest, integrand, kind, coarsest.problem.geometry
            )
            features |= {(feature.source, kind): feature for feature in found}
            self.has_unreadable |= is_unreadable
        self.has_conditions = any(f.is_switch and not f.is_region for f in features.values())
        self.unfollowed: list[Feature] = []
        self._followed: list[Feature] = []
        self._fixed: list[Survey] = []
        entities = cache(lambda level, kind: Entities(meshes[level], kind))

        def first_cut(feature: Feature) -> tuple[Feature, Survey | None]:
            ranges = []
            for y, level in itertools.product(
                samples[: None if feature.varies else 1], range(len(meshes))
            ):
                survey = Survey(feature, y, meshes[level], entities(level, feature.kind))
                if len(survey.cut):
                    return feature, survey
                ranges.append(survey.range)
            if feature.effort == 1 and self._may_hide(feature, *ranges[0]):
                return first_cut(replace(feature, effort=_CLOSER_LOOK))
            return feature, None

        for feature in features.values():
            try:
                if feature.kind == "cell" or self._mesh.tdim > 1:
                    self._enter(*first_cut(feature))
            except Exception:
                # A field may hold a table for the quadrature points alone. If the user's code is
                # at fault instead, the first solve says so.
                self.has_unreadable |= feature.is_switch

    def is_fitted(self, feature: Feature) -> bool:
        return any(feature is fitted for fitted, _ in self._targets)

    def fitted(self, plain: MeshHierarchy) -> FittedMeshes | None:
        """`None` if there is nothing that moving vertices could follow."""
        y = self._samples[0]
        guarded = [self._outline(f, y)._replace(is_followed=True) for f in self._followed]
        guarded += [self._outline(survey.feature, survey.y) for survey in self._fixed]
        steps = []
        for feature, outline in self._targets:
            others = [anchor for anchor in self._anchors if anchor is not feature.source]
            if isinstance(outline.function, _Slabs):
                guarded = [*guarded, outline]
            steps.append((outline, guarded, [of_locator(a, "cell").at(y) for a in others]))
        return FittedMeshes(plain, steps) if steps else None

    @cached_property
    def _targets(self) -> list[tuple[Feature, Outline]]:
        if self._mesh.vertices.shape[1] != self._mesh.tdim:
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

    def _may_hide(self, feature: Feature, low: float, high: float) -> bool:
        """One that is the same everywhere was probably written for a spot that was passed over."""
        if feature.is_region:
            return high == 0 and not any(anchor is feature.source for anchor in self._anchors)
        return low == high

    def _is_narrow(self, feature: Feature, coarse: Survey | None) -> bool:
        if coarse is None:
            return False
        mesh = self._mesh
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
        return Outline(feature.at(y), feature.kind, feature.tolerance(self._mesh.vertices))

    def _planes(self, survey: Survey) -> Iterator[Outline]:
        """For each axis, the planes across it in which parts of the jump lie."""
        places, directions = survey.crossings
        steps = _PROBING_STEP * np.linalg.norm(directions, axis=1)[:, None, None]
        steps = steps * np.eye(places.shape[1])
        if survey.feature.kind != "cell":  # Such a step would leave the boundary.
            steps *= (directions != 0)[:, None]
        tolerance = survey.feature.tolerance(self._mesh.vertices)
        # On a line each crossing counts. It then moves only that line's vertices.
        least, kind = (
            (1, survey.feature.kind) if survey.shape.dim == 1 else (_CROSSINGS_OF_A_PLANE, "cell")
        )
        for axis in range(places.shape[1]):
            before, after = places - steps[:, axis] / 100, places + steps[:, axis] / 100
            is_flat = has_jump(survey.function, before, after)
            for along in np.delete(steps, axis, axis=1).swapaxes(0, 1):
                is_flat &= has_jump(survey.function, before + along, after + along)
            found = np.sort(places[is_flat, axis])
            first, last = found[: max(len(found) + 1 - least, 0)], found[least - 1 :]
            planes = first[last - first < 1e-12 * np.abs(self._mesh.vertices).max()]
            if len(planes := planes[np.diff(planes, prepend=-np.inf) > tolerance]):
                yield Outline(_Slabs(axis, planes), kind, tolerance)


class _Slabs:
    """Steps of unlike heights, so that bisection finds one where an edge crosses two."""

    def __init__(self, axis: int, planes: Floats) -> None:
        self._axis, self._planes = axis, planes

    def __call__(self, places: Floats) -> Floats:
        return np.asarray(4.0 ** (np.searchsorted(self._planes, places[..., self._axis]) % 6))
