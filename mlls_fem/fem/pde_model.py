"""A user's PDE as a model."""

from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
from mpi4py import MPI

from mlls_fem.arrays import Floats, whole_number
from mlls_fem.fem import fast as fast_path
from mlls_fem.fem.compilation import shared_cache
from mlls_fem.fem.hierarchy import MeshHierarchy, MeshLike
from mlls_fem.fem.level import Definition, Level
from mlls_fem.fem.paths import FastPath, GeneralPath
from mlls_fem.fem.problem import Problem, Setting
from mlls_fem.identity import fingerprint
from mlls_fem.model import Model
from mlls_fem.polynomials.inputs import distinct_names
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.rates import Rates

_FIXED_WORK = 50
"""What a solve costs whatever its size, in unknowns."""
_FEWEST_CELLS_A_RANK = 4


class PDEModel(Model):
    """The outputs of a PDE, solved by finite elements on a hierarchy of meshes."""

    def __init__(
        self,
        mesh: MeshLike,
        problem: Callable[[Setting], Problem],
        inputs: InputsLike,
        *,
        order: int = 1,
        element: Any = None,
        quadrature_degree: int | None = None,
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
        meshes = MeshHierarchy(mesh, self.max_level)
        self._definition = Definition(
            meshes,
            problem,
            _element(meshes.arrays(0).cell_name, whole_number("order", order, 1), element),
            self.inputs.names,
            quadrature_degree,
            dict(petsc_options or {}),
        )
        self._source = fingerprint(problem)
        self._ranks_per_solve = ranks_per_solve
        self._coarsest = self._definition.serial_level(0)
        if self._coarsest.output_names is not None:
            self.outputs = distinct_names("outputs", self._coarsest.output_names)
        self._obstacle = _obstacle(self._coarsest) if fast else "fast=False was given"
        self._paths: dict[tuple[int, int | None], FastPath | GeneralPath] = {}

    def work(self, level: int) -> float:
        return float(_FIXED_WORK + self._unknowns(self._definition.meshes.estimated_counts(level)))

    def unknowns(self, level: int) -> int:
        return self._unknowns(self._definition.meshes.counts(level))

    def _unknowns(self, counts: list[int]) -> int:
        on_each = self._definition.element.num_entity_dofs
        return int(sum(count * on_each[dim][0] for dim, count in enumerate(counts)))

    def _solve(self, level: int, points: Floats, comm: MPI.Intracomm | None) -> Floats:
        with shared_cache():
            values = self._path(level, comm).evaluate(points)
        return values[:, 0] if values.shape[1] == 1 else values

    def _prepare(self, level: int, comm: MPI.Intracomm | None) -> None:
        with shared_cache():
            self._path(level, comm)

    def _path(self, level: int, comm: MPI.Intracomm | None) -> FastPath | GeneralPath:
        key = level, None
        if key not in self._paths:
            built = self._definition.serial_level(level)
            self._paths[key] = GeneralPath(built) if self._obstacle else FastPath(built)
        return self._paths[key]

    def _identity(self) -> dict[str, str]:
        return {
            "model": type(self).__name__,
            "source of the problem": self._source,
            **self._definition.meshes.identity(),
        }


def _element(cell_name: str, order: int, element: Any) -> Any:
    if element is None or isinstance(element, tuple):
        return basix.ufl.element("Lagrange", cell_name, order, shape=element or None)
    return element


def _obstacle(level: Level) -> str | None:
    """Why the fast path does not apply."""
    if level.equation is None:
        return "the problem has its own solve"
    if not level.equation.is_linear:
        return "the problem is nonlinear"
    if level.definition.petsc_options:
        return "petsc_options were given"
    if not level.equation.check_ellipticity:
        return "check_ellipticity=False was given"
    if not hasattr(fast_path, "obstacle"):
        return "not there yet"
    return fast_path.obstacle(level)
