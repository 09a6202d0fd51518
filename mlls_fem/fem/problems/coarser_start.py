"""A start for Newton's method: the same point's solution on the level below."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np

from mlls_fem.fem.forms.components import leaves
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.problems.problem import general_solver

if TYPE_CHECKING:
    from mlls_fem.fem.solvers.general import GeneralSolver


def level_solver(level: Level) -> "GeneralSolver":
    """The general solver of a level's equation."""
    assert level.equation is not None
    start = _CoarserStart(level) if level.number else None
    return general_solver(level.equation, level.definition.petsc_options, start)


class _CoarserStart:
    """Collective. It builds the level below only once Newton's method has failed without it."""

    def __init__(self, level: Level) -> None:
        self._level = level

    def __call__(self) -> None:
        fine, (coarse, solver) = self._level, self._coarser
        coarse.begin(np.array(fine.y.value))
        solver.solve()
        cells = fine.regions.cells(None).astype(np.int32)
        # A curved boundary's finer nodes lie outside the coarser mesh, by a part of a cell.
        sizes = coarse.mesh.h(coarse.mesh.topology.dim, coarse.regions.cells(None).astype(np.int32))
        padding = max(fine.mesh.comm.allgather(sizes.max(initial=0))) / 10
        for source, target in zip(leaves(coarse.space), leaves(fine.space), strict=True):
            (given, given_at), (wanted, wanted_at) = _function(source), _function(target)
            given.x.array[:] = coarse.u.x.array[given_at]
            places = dolfinx.fem.create_interpolation_data(
                wanted.function_space, given.function_space, cells, padding
            )
            wanted.interpolate_nonmatching(given, cells, places)
            fine.u.x.array[wanted_at] = wanted.x.array
        fine.u.x.scatter_forward()

    @cached_property
    def _coarser(self) -> tuple[Level, "GeneralSolver"]:
        level = Level(self._level.definition, self._level.number - 1, self._level.mesh.comm)
        return level, level_solver(level)


def _function(leaf: Any) -> tuple[Any, Any]:
    """A function for one field, and where its entries lie in the whole solution."""
    if not len(leaf.component()):
        return dolfinx.fem.Function(leaf), slice(None)
    space, entries = leaf.collapse()
    return dolfinx.fem.Function(space), np.ravel(entries)
