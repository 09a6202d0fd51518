"""A user's problem on one mesh of the hierarchy."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from mlls_fem.arrays import Floats, Integers
from mlls_fem.fem.compilation import shared_cache
from mlls_fem.fem.discretisation import Discretisation
from mlls_fem.fem.equation import Equation
from mlls_fem.fem.hierarchy import MeshHierarchy
from mlls_fem.fem.outputs import probe
from mlls_fem.fem.problem import Problem, Setting
from mlls_fem.fem.refinement import child_corners


@dataclass(frozen=True)
class Definition:
    """All that it takes to build a level."""

    meshes: MeshHierarchy
    problem: Callable[[Setting], Problem]
    element: Any
    input_names: tuple[str, ...]
    quadrature_degree: int | None
    petsc_options: Mapping[str, Any]
    _serial: "weakref.WeakValueDictionary[int, Level]" = field(
        default_factory=weakref.WeakValueDictionary
    )

    def serial_level(self, number: int) -> "Level":
        level = self._serial.get(number) or Level(self, number, MPI.COMM_SELF)
        self._serial[number] = level
        return level


class Nesting(NamedTuple):
    """How a level's cells lie in those of the next coarser one."""

    coarser: "Level"
    parents: Integers
    children: Integers
    """Which child of its parent each cell is."""
    corners: Floats
    """Each child's vertices in the parent's reference cell: (children, vertices, tdim)."""


class Level(Discretisation):
    """The mesh, equation and outputs of one level. Collective; it compiles nothing."""

    def __init__(self, definition: Definition, number: int, comm: MPI.Comm) -> None:
        super().__init__(
            definition.meshes.arrays(number),
            comm,
            definition.element,
            definition.input_names,
            definition.quadrature_degree,
        )
        self.definition, self.number = definition, number
        with shared_cache():
            problem = definition.problem(Setting(number, self, definition.petsc_options))
        if not isinstance(problem, Problem):
            raise TypeError(f"problem(s) must return a fem.Problem, got {problem!r:.80}")
        self.problem = problem
        self.equation: Equation | None = None
        if isinstance(problem.equation, ufl.Form | ufl.core.expr.Expr) or not callable(
            problem.equation
        ):
            self.equation = Equation(
                self, problem.equation, problem.dirichlet, problem.check_ellipticity
            )
        elif problem.dirichlet is not None:
            raise ValueError("with your own solve(y), give dirichlet to s.solver, not to Problem")
        named = isinstance(problem.outputs, Mapping)
        self.output_names = list(problem.outputs) if named else None
        self.probes = [
            probe(self, o) for o in (problem.outputs.values() if named else [problem.outputs])
        ]

    def nesting(self) -> Nesting | None:
        """For a level on one rank. `None` on level 0, and for meshes from a function."""
        if self.number == 0 or not self.definition.meshes.nested:
            return None
        corners = child_corners(self.mesh.basix_cell())
        parents, children = np.divmod(self.mesh.topology.original_cell_index, len(corners))
        return Nesting(self.definition.serial_level(self.number - 1), parents, children, corners)
