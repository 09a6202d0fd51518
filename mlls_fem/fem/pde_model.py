"""A user's PDE as a model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

from mpi4py import MPI

import basix.ufl
import numpy as np

from mlls_fem.fem.features.blind_spots import BlindSpots
from mlls_fem.fem.forms.ellipticity import may_diffuse
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy, MeshLike
from mlls_fem.fem.paths import FastPath, GeneralPath, fast_obstacle, fast_step, fastest_path
from mlls_fem.fem.problems.level import Definition, Level
from mlls_fem.fem.problems.problem import Problem, Setting
from mlls_fem.fem.problems.wide_outputs import WideOutputs
from mlls_fem.fem.runtime import sizing
from mlls_fem.fem.runtime.cleanup import members
from mlls_fem.fem.runtime.compilation import shared_cache
from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.hierarchy.wide import Kinds, has_field, widths
from mlls_fem.polynomials.inputs import distinct_names
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.support.arrays import Floats, positive_number, whole_number

_FIXED_WORK = 50
"""What a solve costs whatever its size, in unknowns."""
_FEWEST_CELLS_A_RANK = 4
_PROBE_UNKNOWNS = 5000
_LEVELS = 60
"""Far more than any memory holds, unless a mesh function stops refining."""


class PDEModel(Model):
    """The outputs of a PDE, solved by finite elements on a hierarchy of meshes.

    `mesh` is level 0, and is refined uniformly: a DOLFINx mesh, a tuple (mesh, cell_tags,
    facet_tags), or the path of a .msh or .xdmf file. The levels of a .geo or STEP file converge
    to its true shape, and with `curved=True` those of a mesh converge to the smooth shape through
    its vertices; `curved=False` says that the mesh is the shape. A function from the level to one
    of these gives each level its own mesh. `problem(s)` is called once a level with a `Setting`,
    and returns a `Problem`.

    The elements are Lagrange of this `order`; `element` is a value shape such as (2,), or any
    element of `basix.ufl`. `quadrature_degree` replaces UFL's estimates. `fast=False` or
    `petsc_options` choose the general path. `ranks_per_solve`, a number or a function of the
    level, has ranks share a solve; by default they do so only where memory demands it.
    `work(level)` is the cost of a sample, if that is not in proportion to the unknowns.
    """

    def __init__(
        self,
        mesh: MeshLike | MeshHierarchy,
        problem: Callable[[Setting], Problem],
        inputs: InputsLike,
        *,
        order: int = 1,
        element: Any = None,
        curved: bool | None = None,
        quadrature_degree: int | None = None,
        work: Callable[[int], float] | None = None,
        max_level: int | None = None,
        rates: Rates | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        fast: bool = True,
        ranks_per_solve: int | Callable[[int], int] | None = None,
    ) -> None:
        super().__init__(inputs, max_level=max_level, rates=rates)
        if not callable(problem):
            raise TypeError(f"problem must be a function problem(s), got {problem!r:.80}")
        if quadrature_degree is not None:
            quadrature_degree = whole_number("quadrature_degree", quadrature_degree)
        if ranks_per_solve is not None and not callable(ranks_per_solve):
            whole_number("ranks_per_solve", ranks_per_solve, 1)
        if work is not None and not callable(work):
            raise TypeError(f"work must be a function of the level, got {work!r}")
        if curved not in (None, True, False):
            raise TypeError(f"curved must be True, False or None, got {curved!r:.80}")
        self._work, self._ranks_per_solve = work, ranks_per_solve
        self._problem_source = self._adopt(problem)
        meshes = mesh if isinstance(mesh, MeshHierarchy) else MeshHierarchy(mesh, max_level)
        definition = Definition(
            meshes,
            problem,
            _element(meshes.arrays(0).cell_name, whole_number("order", order, 1), element),
            self.inputs.names,
            quadrature_degree,
            {name.lstrip("-"): value for name, value in (petsc_options or {}).items()},
            fast_step if fast else None,
        )
        # Mistakes in the problem show now, and not in the middle of a run.
        plain = _coarsest_level(definition, curved)
        self._meshes = plain.definition.meshes
        self._blind = BlindSpots(plain, self.inputs.sample(3), self.max_level)
        self._definition, self._coarsest = self._blind.definition, self._blind.coarsest
        if isinstance(self._coarsest.problem.outputs, Mapping):
            self.outputs = distinct_names("outputs", list(self._coarsest.problem.outputs))
        self._wide = WideOutputs(self._coarsest)
        if self.outputs is None and self._wide.kinds:
            self.outputs = ("Q",)
        self._obstacle = fast_obstacle(self._coarsest) if fast else "fast=False was given"
        self._paths: dict[tuple[int, tuple[int, ...]], FastPath | GeneralPath] = {}

    def work(self, level: int) -> float:
        if self._work is not None:
            return positive_number(f"work({level})", self._work(level))
        return float(_FIXED_WORK + self._count_unknowns(self._estimated_counts(level)))

    def unknowns(self, level: int) -> int:
        if self.refusal(whole_number("level", level)):
            return self._count_unknowns(self._estimated_counts(level))
        return self._count_unknowns(self._meshes.counts(level))

    def solve_batch(self, level: int, points: Floats, comm: MPI.Intracomm | None) -> Floats:
        try:
            with shared_cache():
                path = self._path(level, comm)
                values = path.evaluate(points)
        except BaseException as error:
            if _is_interruption(error):
                # It may have left any object half changed, or a PETSc vector locked.
                self._definition.forget_levels()
                self._paths = {key: path for key, path in self._paths.items() if key[1]}
            raise
        self._wide.learn(path.level)
        return values[:, 0] if values.shape[1] == 1 else values

    def kinds(self) -> Kinds:
        # An only output that is an unnamed function's array is a vector like any model's.
        return () if self.outputs is None else self._wide.kinds

    def account_for(self, level: int, point: Floats, width: int) -> None:
        if self.outputs is None or self._wide.is_complete:
            return
        if width != (sum(widths(self.kinds(), level)) or len(self.outputs)):
            self.solve_batch(level, point[None], None)

    def prepare_level(self, level: int, comm: MPI.Intracomm | None) -> None:
        self._path(level, comm)

    def revision(self) -> int:
        return int(self._blind.changes_values)

    def has_blind_spots(self) -> bool:
        return self._blind.exist or super().has_blind_spots()

    def blind_error(self, level: int, points: Floats, comm: MPI.Intracomm | None) -> Floats:
        # The probes are small, so each rank of a group does them all.
        fitting = [k for k in range(level + 1) if self.unknowns(k) <= _PROBE_UNKNOWNS]
        with shared_cache():
            error = self._blind.error(level, points, max(fitting, default=0), self._obstacle)
        if self._truncations.hide_variance(level):
            hidden = super().blind_error(level, points, comm)
            error = np.hypot(error, hidden.reshape(len(points), -1))
        return error[:, 0] if error.shape[1] == 1 else error

    def equal_levels(self) -> Literal["exact"]:
        return "exact"  # The meshes do differ, so the elements hold the solution.

    def is_exact(self) -> bool:
        return False

    def group_size(self, level: int) -> int:
        wanted = self._ranks_per_solve
        if wanted is not None:
            return whole_number("ranks_per_solve", wanted(level) if callable(wanted) else wanted, 1)
        ranks, needed = 1, self._memory_needed(level)
        while ranks < MPI.COMM_WORLD.size and needed > ranks * sizing.memory_per_rank():
            ranks *= 2
        return ranks

    def refusal(self, level: int) -> str | None:
        if refusal := super().refusal(level):
            return refusal
        if level >= _LEVELS:
            return f"level {level} is beyond the {_LEVELS} levels that a mesh hierarchy can have"
        ranks = min(self.group_size(level), MPI.COMM_WORLD.size)
        needed, available = self._memory_needed(level), ranks * sizing.memory_per_rank()
        counts = self._estimated_counts(level)
        needed += self._wide.memory_needed(counts[-1])
        if needed <= available or level == 0:
            return None
        return (
            f"level {level} has {self._count_unknowns(counts):,} unknowns on {counts[-1]:,} cells "
            f"and needs about {needed / 1e9:,.1f} GB of memory, but a solve on "
            f"{f'{ranks} ranks' if ranks > 1 else 'one rank'} has {available / 1e9:,.1f} GB"
        )

    def identity(self) -> dict[str, str]:
        return {
            "model": type(self).__name__,
            "source of the problem": self._problem_source,
            **self._meshes.identity(),
            "element": repr(self._definition.element),
            "quadrature_degree": repr(self._definition.quadrature_degree),
            "petsc_options": repr(dict(sorted(self._definition.petsc_options.items()))),
        }

    def doubts(self, accuracy: float = 0.0) -> list[str]:
        return [*self._meshes.doubts(accuracy), *self._blind.doubts()]

    def result_notes(self) -> list[str]:
        notes = [*self._solver_notes(), *self._meshes.notes(), *super().result_notes()]
        if has_field(self.kinds()) and self._coarsest.problem.geometry is not None:
            notes.append("The nodes move, so a field is given at their places before the move.")
        return notes

    def _solver_notes(self) -> list[str]:
        equation = self._coarsest.equation
        if self._coarsest.problem.equation is None:
            return ["Solver: none but that of the outputs."]
        if equation is None:
            return ["Solver: the problem's own solve."]
        # Level 0 tells how the others are solved, unless it has nothing to solve for.
        is_all_fixed = len(equation.dirichlet.dofs) == self.unknowns(0) and not self.refusal(1)
        if obstacle := self._obstacle or self._path(int(is_all_fixed), None).obstacle:
            method = "PETSc KSP" if equation.is_linear else "Newton's method"
            return [f"Solver: the general path ({method}), because {obstacle}."]
        exceptions = {path.obstacle for path in self._paths.values()}
        return [
            f"Solver: the fast {'linear' if equation.is_linear else 'nonlinear'} path.",
            *(
                f"Some solves took the general path, because {obstacle}."
                for obstacle in sorted(filter(None, exceptions))
            ),
        ]

    def _path(self, level: int, comm: MPI.Intracomm | None) -> FastPath | GeneralPath:
        # With too few cells to share, each rank of the group solves the whole problem.
        cells = self._estimated_counts(level)[-1]
        if comm is not None and (comm.size == 1 or cells < _FEWEST_CELLS_A_RANK * comm.size):
            comm = None
        key = level, () if comm is None else members(comm)
        if key not in self._paths:
            with shared_cache():
                if comm is None:
                    path = fastest_path(self._definition.serial_level(level), self._obstacle)
                else:
                    path = GeneralPath(Level(self._definition, level, comm), "ranks shared them")
            self._wide.learn(path.level)
            self._paths[key] = path
        return self._paths[key]

    def _estimated_counts(self, level: int) -> list[int]:
        return self._meshes.estimated_counts(min(whole_number("level", level), _LEVELS))

    def _count_unknowns(self, counts: list[int]) -> int:
        on_each = self._definition.element.num_entity_dofs
        return sum(count * int(on_each[dim][0]) for dim, count in enumerate(counts))

    def _memory_needed(self, level: int) -> float:
        counts, element = self._estimated_counts(level), self._definition.element
        tdim, unknowns = len(counts) - 1, self._count_unknowns(counts)
        field_values = sum(field.function.ufl_element().dim for field in self._coarsest.fields)
        factorised = not (may_diffuse(element) and sizing.prefers_multigrid(tdim, unknowns))
        return sizing.memory_needed(
            tdim, counts[-1], unknowns, int(element.dim), field_values, factorised
        )


def _coarsest_level(definition: Definition, curved: bool | None) -> Level:
    """On the first variant of the meshes that the problem is written for."""
    errors = []
    for meshes in definition.meshes.variants(max(definition.element.degree, 1), curved):
        try:
            return replace(definition, meshes=meshes).serial_level(0)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _is_interruption(error: BaseException | None) -> bool:
    """Whether a signal raised it. From inside a callback, PETSc passes that on as its own error."""
    return error is not None and (
        not isinstance(error, Exception) or _is_interruption(error.__cause__ or error.__context__)
    )


def _element(cell_name: str, order: int, element: Any) -> Any:
    if element is None or isinstance(element, tuple | list):
        if not all(isinstance(size, int) for size in element or ()):
            raise TypeError(f"element must be a shape or come from basix.ufl, got {element!r}")
        return basix.ufl.element("Lagrange", cell_name, order, shape=tuple(element or ()) or None)
    if getattr(element, "cell_type", None) != basix.CellType[cell_name]:
        raise TypeError(f"element must be a shape or a basix.ufl element on a {cell_name} cell")
    if order != 1:
        raise ValueError("give either order or an element of basix.ufl, which has its own order")
    return element
