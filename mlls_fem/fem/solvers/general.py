"""The general solver: any equation, on any number of ranks, by PETSc."""

from collections.abc import Callable

from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.solvers.linear import LinearSolver
from mlls_fem.fem.solvers.methods import Options
from mlls_fem.fem.solvers.nonlinear import NonlinearSolver


class GeneralSolver:
    """Solves an equation for the inputs that are set, into `u`. All of it is collective.

    `start_from_coarser` sets `u` to the solution on the level below, or raises a `Failure`.
    """

    def __init__(
        self,
        equation: Equation,
        options: Options,
        start_from_coarser: Callable[[], None] | None = None,
    ) -> None:
        self._equation = equation
        self._solver = (
            LinearSolver(equation, options)
            if equation.is_linear
            else NonlinearSolver(equation, options, start_from_coarser)
        )

    def solve(self) -> None:
        """A nonlinear solve starts from the present `u`."""
        self._equation.dirichlet.update(self._equation.on.y.value)
        self._solver.solve()
