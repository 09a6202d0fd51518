"""What a user's `problem(s)` is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import ufl

from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.equation import Equation, WeakForm
from mlls_fem.fem.forms.numpy_coefficients import FieldLike
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.outputs.kinds import Output, probe
from mlls_fem.fem.outputs.probe import Probe, Stated
from mlls_fem.fem.random_fields.binding import bound
from mlls_fem.fem.random_fields.random_field import RandomField
from mlls_fem.support.arrays import Floats
from mlls_fem.support.internal import Public, internal

if TYPE_CHECKING:
    from mlls_fem.fem.solvers.general import GeneralSolver


@dataclass(frozen=True, eq=False)
class Problem:
    """A PDE on one level, and what is wanted of its solution.

    `equation` is a residual F, `a == L`, your own function `solve(y)` that leaves the solution in
    `s.u`, or `None` if only eigenvalues are wanted. `outputs` is one output, or a dict of them by
    name. `dirichlet` maps regions to values. `initial_guess` is the value of `s.u` that each
    sample starts from. `check_ellipticity=False` allows a diffusion coefficient that is not
    positive. `null_space` lists the modes that the equation leaves free, such as `[1]`; the
    solution is orthogonal to them. `geometry(x, y)` gives the nodes' places for each sample.
    """

    equation: WeakForm | Callable[[Floats], object] | None
    _: KW_ONLY
    outputs: Output | Mapping[str, Output]
    dirichlet: Mapping[Region, Any] | None = None
    initial_guess: Any = None
    check_ellipticity: bool = True
    null_space: list[Any] | None = None
    geometry: FieldLike | None = None


class Setting(Public):
    """The symbols of one level: `problem(s)` builds its forms from them.

    `u` is the solution and `v` the test function, in `space` on `mesh`, which is that of
    `level`. `x` is the position, `n` the outer normal, and `y` the vector of inputs, indexed by
    position or name. `dx`, `ds` and `dS` can be called with a tag, a name or a locator.
    """

    def __init__(
        self,
        level: int,
        on: Discretisation,
        petsc_options: Mapping[str, Any],
        fast_step: Callable[[Equation], Callable[[], bool] | None] | None,
    ) -> None:
        self._on, self._petsc_options, self._fast_step = on, petsc_options, fast_step
        self._equations: list[Equation] = []
        self._unbound: list[Probe] = []
        self.level, self.mesh, self.space = level, on.mesh, on.space
        self.u: Expr = on.u
        self.v: Expr = ufl.TestFunction(on.space)
        self.x: Expr = ufl.SpatialCoordinate(on.mesh)
        self.n: Expr = ufl.FacetNormal(on.mesh)
        self.y: Expr = on.y
        degree = on.quadrature_degree
        metadata = {} if degree is None else {"quadrature_degree": degree}
        self.dx: Any = on.regions.measure("cell", metadata)
        self.ds: Any = on.regions.measure("exterior_facet", metadata)
        self.dS: Any = on.regions.measure("interior_facet", metadata)

    def field(self, f: FieldLike | RandomField, *, inputs: slice | None = None) -> Expr:
        """A scalar coefficient given by NumPy code: f(x) or f(x, y), x of shape (gdim, m).

        If much of the work depends on x alone, pass an object whose `at(x)` does that once a
        level, and returns a function from inputs (n, d) to values (n, m). Such an object, or a
        random field, is given only the slice `inputs` of the model's inputs.
        """
        return self._on.add_field(bound(f, self.mesh, self.level, inputs, len(self._on.y.value)))

    def solver(
        self,
        equation: WeakForm,
        *,
        dirichlet: Mapping[Region, Any] | None = None,
        check_ellipticity: bool = True,
        null_space: list[Any] | None = None,
    ) -> Callable[[], None]:
        """For your own `solve(y)`: a function that solves this equation for `u` at each call."""
        parsed = Equation(self._on, equation, dirichlet, check_ellipticity, null_space)
        self._equations.append(parsed)
        solver = cache(partial(general_solver, parsed, self._petsc_options))
        fast_step = cache(lambda: self._fast_step and self._fast_step(parsed))

        def solve() -> None:
            self._on.present.refresh(parsed.fields)
            if (step := fast_step()) is None or not step():
                solver().solve()

        return solve

    def probe(self, output: Output) -> Callable[[], Any]:
        """For your own `solve(y)` or output: a function that gives this output's present value."""
        made = probe(self._on, output)
        if self._equations:
            made.bind(self._equations[-1:])
        else:
            self._unbound.append(made)

        def value() -> Any:
            self._on.present.refresh(filter(made.reads, self._on.fields))
            return made()

        return value

    @internal
    def bind(self, probes: list[Probe], stated: Stated) -> None:
        """Tell these probes, and the problem's own, what it states: by default, its solvers."""
        for unbound in (*self._unbound, *probes):
            unbound.bind(stated or self._equations)


def general_solver(
    equation: Equation,
    options: Mapping[str, Any],
    start_from_coarser: Callable[[], None] | None = None,
) -> "GeneralSolver":
    # Late, so that the fast path never loads PETSc.
    from mlls_fem.fem.solvers.general import GeneralSolver

    return GeneralSolver(equation, options, start_from_coarser)
