"""Jumps in Dirichlet and initial values, which the nodes put in the wrong place."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from mlls_fem.fem.features.feature import Feature, in_integrand
from mlls_fem.fem.features.geometry import Entities
from mlls_fem.fem.features.survey import Survey
from mlls_fem.fem.forms.numpy_coefficients import Sampled
from mlls_fem.fem.meshes.mesh_arrays import facets_of_cells
from mlls_fem.fem.problems.level import Level
from mlls_fem.support.arrays import Floats


def jumps_between_nodes(level: Level, y: Floats) -> bool:
    mesh = level.definition.meshes.arrays(level.number)
    for value, shape, dim, facets in level.watcher.noted("prescribed"):
        is_initial = dim == mesh.tdim
        # Only a solve of the user's own makes more of the initial value than a guess.
        matters = level.equation is None if is_initial else dim == mesh.tdim - 1 > 0
        if not matters or isinstance(value, numbers.Real):
            continue
        kind = "cell" if is_initial else "exterior_facet"
        for feature in _features(level, value, shape, kind):
            entities = Entities(mesh, kind)
            if not is_initial:
                numbered = facets_of_cells(level.mesh)[entities.cells, entities.local]
                entities.keep(np.isin(numbered, facets))
            with contextlib.suppress(Exception):  # It may hold a table for the nodes alone.
                if len(Survey(feature, y, mesh, entities).crossings[0]):
                    return True
    return False


def _features(level: Level, value: Any, shape: tuple[int, ...], kind: str) -> Iterator[Feature]:
    if isinstance(value, ufl.core.expr.Expr):
        yield from in_integrand(level, value, kind, level.problem.geometry)[0]
        return
    for index in np.ndindex(shape):

        def values(x: Floats, y: Floats, index: tuple[int, ...] = index) -> Any:
            return Sampled(value, np.ascontiguousarray(x.T), shape)(y[None])[0][index]

        yield Feature(value, kind, values, is_switch=False)
