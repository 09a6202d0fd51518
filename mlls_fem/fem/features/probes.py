"""Variants of a level whose outputs show how much an unfollowed feature matters."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from mlls_fem.fem.features.feature import Feature, in_integrand, of_locator
from mlls_fem.fem.features.survey import Survey
from mlls_fem.fem.forms.numpy_coefficients import FieldLike
from mlls_fem.fem.forms.watcher import Locator, Watcher
from mlls_fem.fem.meshes.mesh_arrays import equispaced, facets_of_cells, physical_points
from mlls_fem.fem.meshes.points import locate
from mlls_fem.fem.outputs.probe import Probe
from mlls_fem.fem.outputs.scalars import PointValue
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats, Integers


class OneSided(Watcher):
    """Fills each entity that a feature cuts with what lies on one side of the cut.

    All features that jump there take their values from the same place, so that a material and
    its complement still add up.
    """

    def __init__(self, survey: Survey, is_high: bool, geometry: FieldLike | None) -> None:
        super().__init__()
        self._survey, self._geometry = survey, geometry
        self._side = survey.values.argmax(axis=1) if is_high else survey.values.argmin(axis=1)

    def integrand(self, on: Level, integrand: Any, kind: str) -> Any:
        # Every feature gets a marker, so that all variants share one compiled form.
        features, _ = in_integrand(on, integrand, kind, self._geometry)
        marked = {feature.source: self._marked(on, feature) for feature in features}
        return ufl.replace(integrand, marked) if marked else integrand

    def region(self, locator: Locator, kind: str, entities: Integers, mesh: Any) -> Integers:
        rows, fill = self._fill(of_locator(locator, kind))
        cut, local = self._survey.cells[rows], self._survey.local[rows]
        cut = cut if kind == "cell" else facets_of_cells(mesh)[cut, local]
        return np.union1d(np.setdiff1d(entities, cut), cut[fill > 0])

    def _fill(self, feature: Feature) -> tuple[Integers, Floats]:
        """The cut entities in which this feature is to be constant, and its values there."""
        survey, target = self._survey, self._survey.feature
        # One variant serves all points if the target stands still, so it must not depend on y.
        if (
            feature.kind != target.kind
            or feature.varies > target.varies
            or feature.is_switch < target.is_switch
        ):
            return np.empty(0, dtype=int), np.empty(0)
        values = feature.at(survey.y)(survey.places)
        rows = np.flatnonzero(np.ptp(values, axis=1) > 0)
        return rows, values[rows, self._side[rows]]

    def _marked(self, on: Level, feature: Feature) -> Any:
        space = dolfinx.fem.functionspace(on.mesh, ("DG", 0, (2,)))
        marker: Any = dolfinx.fem.Function(space)
        factor, offset = marker.x.array.reshape(-1, 2).T
        rows, fill = self._fill(feature)
        dofs = space.dofmap.list[self._survey.cells[rows], 0]
        factor[:] = 1
        factor[dofs], offset[dofs] = 0, fill
        if not feature.is_switch:
            return marker[0] * feature.source + marker[1]
        return ufl.gt(marker[0] * ufl.conditional(feature.source, 1, 0) + marker[1], 0.5)


class Raised(Watcher):
    """Adds to each point value the error that it has from lying between nodes.

    That is the error on a level whose cells are `ratio` times as wide. `is_node` tells the points
    that are vertices there.
    """

    def __init__(self, ratio: float, is_node: Callable[[Any], bool]) -> None:
        super().__init__()
        self._ratio, self._is_node = ratio, is_node

    def point(self, on: Level, output: PointValue, probe: Any) -> Any:
        return probe if self._is_node(output.point) else _Rippled(on, output, probe, self._ratio)


class _Rippled(Probe):
    """The ripple is what is left in the point's cell once a polynomial is fitted around it."""

    def __init__(self, on: Level, output: PointValue, probe: Probe, ratio: float) -> None:
        self._on, self._point, self._probe = on, output.point, probe
        element = on.space.ufl_element()
        order = min(part.embedded_subdegree for part in element.sub_elements or [element])
        gradients = extract_type(expand_derivatives(output.expression), classes.Grad)
        is_slope = any(extract_coefficients(gradient) for gradient in gradients)
        # A value's error runs from zero at the nodes to a peak, and a slope's from -peak to peak.
        self._scale = ratio ** max(order + 1 - is_slope, 1) / (1 + is_slope)
        self._degree = on.order + 2 - is_slope
        self._expression = on.continued(output.expression, on.regions.cells(None))
        self._reference = equispaced(on.mesh.basix_cell(), 2 * on.order + 2).points

    def __call__(self) -> float:
        value, mesh = float(self._probe()), self._on.mesh
        cells = self._patch(locate(mesh, self._point, self._on.gap)[0][0])
        x = physical_points(mesh, self._reference, cells).reshape(-1, mesh.geometry.dim)
        x = (x - x.mean(axis=0)) / np.ptp(x, axis=0).max()
        powers = itertools.product(range(self._degree + 1), repeat=x.shape[1])
        smooth = np.column_stack([(x**p).prod(axis=1) for p in powers if sum(p) <= self._degree])
        values = self._compiled.eval(mesh, cells).ravel()
        ripple = values - smooth @ np.linalg.lstsq(smooth, values)[0]
        return value + self._scale * float(np.ptp(ripple[: len(self._reference)]))

    @cached_property
    def _compiled(self) -> Any:
        return self._on.compile_at(self._expression, self._reference)

    def _patch(self, cell: int) -> Any:
        """The cell and those near it; if it can, those of its grandparent, which no jump cuts."""
        on, mesh = self._on, self._on.mesh
        children = 2**mesh.topology.dim
        centres = physical_points(mesh, np.mean(basix.geometry(mesh.basix_cell()), axis=0)[None])
        distances = np.linalg.norm(centres[:, 0] - centres[cell], axis=1)
        generations = min(on.number, 2) if on.definition.meshes.nested else 0
        family = mesh.topology.original_cell_index // children**generations
        return np.lexsort((distances, family != family[cell]))[: children**2].astype(np.int32)
