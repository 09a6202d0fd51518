"""A user's problem on one mesh of the hierarchy."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mpi4py import MPI

import ufl

from mlls_fem.fem.forms.dirichlet import Dirichlet
from mlls_fem.fem.forms.discretisation import Discretisation
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.forms.node_map import NodeMap
from mlls_fem.fem.forms.watcher import Watcher
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy
from mlls_fem.fem.outputs.kinds import probe
from mlls_fem.fem.problems.problem import Problem, Setting
from mlls_fem.fem.runtime.cleanup import make_room
from mlls_fem.fem.runtime.compilation import shared_cache
from mlls_fem.support.arrays import Floats


@dataclass(frozen=True)
class Definition:
    """All that it takes to build a level."""

    meshes: MeshHierarchy
    problem: Callable[[Setting], Problem]
    element: Any
    input_names: tuple[str, ...]
    quadrature_degree: int | None
    petsc_options: Mapping[str, Any]
    fast_step: Callable[["Level", Equation], Callable[[], bool] | None] | None
    """Makes the first attempt of each `Setting.solver`, if there is one."""
    shared: dict[Any, Any] = field(default_factory=dict, init=False)
    """What is made once for several levels."""
    _serial: "weakref.WeakValueDictionary[int, Level]" = field(
        default_factory=weakref.WeakValueDictionary, init=False
    )

    def serial_level(self, number: int) -> "Level":
        level = self._serial.get(number) or Level(self, number, MPI.COMM_SELF)
        self._serial[number] = level
        return level

    def forget_levels(self) -> None:
        self._serial.clear()
        self.shared.clear()


class Level(Discretisation):
    """The mesh, equation and outputs of one level. Collective; it compiles nothing."""

    def __init__(
        self, definition: Definition, number: int, comm: MPI.Comm, watcher: Watcher | None = None
    ) -> None:
        arrays = definition.meshes.arrays(number)
        make_room(len(arrays.cells))
        super().__init__(
            arrays,
            comm,
            definition.element,
            definition.input_names,
            definition.quadrature_degree,
            watcher or Watcher(),
        )
        self.definition, self.number, self.shared = definition, number, definition.shared
        self.is_variant = watcher is not None  # Its problem differs from that of the level proper.
        fast_step = definition.fast_step and partial(definition.fast_step, self)
        setting = Setting(number, self, definition.petsc_options, fast_step)
        with shared_cache():
            problem = definition.problem(setting)
        if not isinstance(problem, Problem):
            raise TypeError(f"problem(s) must return a fem.Problem, got {problem!r:.80}")
        self.problem, self.equation = problem, self._parsed_equation(problem)
        outputs = problem.outputs
        self.probes = [
            probe(self, output)
            for output in (outputs.values() if isinstance(outputs, Mapping) else [outputs])
        ]
        for name, made in zip(
            outputs if isinstance(outputs, Mapping) else (), self.probes, strict=False
        ):
            made.label = f"the output {name!r}"
        if problem.equation is None:
            setting.bind(self.probes, [Dirichlet(self, problem.dirichlet or {})])
        else:
            setting.bind(self.probes, [self.equation] if self.equation else [])
        self._start = Dirichlet(self, {None: problem.initial_guess}, timeless=True)
        self._nodes = None if problem.geometry is None else NodeMap(self.mesh, problem.geometry)
        if self.equation is None or self._nodes is not None:
            self.present.watch()
        self.watcher.close()

    def begin(self, point: Floats) -> None:
        """Set the inputs, the nodes and the initial guess, so that no earlier solve matters."""
        self.present.reset()
        if self._nodes is None:
            self.set_point(point)
        else:
            self.set_point(point, [])
            self._nodes.move(point)
            self.present.refresh(self.fields)
        self.u.x.array[:] = 0
        if self._start.conditions:
            self.u.x.array[self._start.dofs] = self._start.values()

    def _parsed_equation(self, problem: Problem) -> Equation | None:
        equation: Any = problem.equation
        # UFL's forms and expressions are callable too.
        is_ufl = isinstance(problem.equation, ufl.Form | ufl.core.expr.Expr)
        if is_ufl or not (callable(equation) or equation is None):
            try:
                return Equation(
                    self, equation, problem.dirichlet, problem.check_ellipticity, problem.null_space
                )
            except RecursionError:
                raise ValueError(
                    "the weak form is nested too deeply for UFL; give a long expansion as a s.field"
                ) from None
        if problem.null_space is not None:
            raise ValueError("null_space belongs to a weak form, in Problem or in s.solver")
        if problem.dirichlet is not None and equation is not None:
            raise ValueError("with your own solve(y), give dirichlet to s.solver, not to Problem")
        return None
