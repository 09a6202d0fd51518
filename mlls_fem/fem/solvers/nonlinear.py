"""A nonlinear equation, by Newton's method from one start after another. All is collective."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.failures import NOT_POSITIVE, Failure
from mlls_fem.fem.solvers.matrix import NOT_FINITE
from mlls_fem.fem.solvers.methods import Options
from mlls_fem.fem.solvers.newton import Goal, Newton, convergence_of
from mlls_fem.fem.solvers.null_space import FloatingMatrix
from mlls_fem.fem.solvers.snes import Snes
from mlls_fem.fem.solvers.system import System
from mlls_fem.support.arrays import Floats

_DAMPED_STEPS, _FULL_STEPS, _STEPS_A_STAGE = 100, 50, 8
_STAGES, _SHORTEST_STAGE, _STAGE_ERROR = 100, 1e-3, 1e5


class NonlinearSolver:
    """Each solve makes the same attempts in the same order, so none depends on an earlier one."""

    def __init__(
        self, equation: Equation, options: Options, start_from_coarser: Callable[[], None] | None
    ) -> None:
        linear = {name: value for name, value in options.items() if "snes_" not in name}
        self._system = System(equation, linear)
        self._snes = Snes(self._system, options) if len(linear) < len(options) else None
        self._test, self._start_from_coarser = convergence_of(self._system), start_from_coarser

    def solve(self) -> None:
        """It starts from the present `u`."""
        system = self._system
        start, goal = system.solution, Goal(system.dirichlet_values())
        if system.anywhere(not np.isfinite(goal.fixed).all()):
            raise Failure(NOT_FINITE)
        # A scalar equation can have a false root where its coefficient is negative. A solid's
        # tangent may lose its sign under load.
        is_scalar = self._test.count == 1
        if not is_scalar:
            system.diffusion.check()
        causes = []
        for attempt in self._attempts(start, goal):
            try:
                attempt()
                if is_scalar:
                    system.diffusion.check()
            except Failure as failure:
                causes.append(str(failure))
            else:
                return self._centre()
        system.solution = start
        if NOT_POSITIVE in causes:
            raise Failure(NOT_POSITIVE)
        system.diffusion.check()
        raise Failure(
            f"Newton's method failed: {causes[0]}. So did {len(causes) - 1} other attempts; the "
            "problem may have no solution here, or need an initial_guess"
        )

    def _centre(self) -> None:
        system, matrix = self._system, self._system.matrix
        if isinstance(matrix, FloatingMatrix):
            if system.anywhere((residual := system.vector()).any()):
                matrix.check_balance(system.solution, residual)
            system.solution = matrix.centred(system.solution)

    def _attempts(self, start: Floats, goal: Goal) -> Iterator[Callable[[], None]]:
        if self._snes is not None:
            yield partial(self._after, partial(self._snes.run, start), goal)
        yield from self._line_searches(start, goal)
        if self._start_from_coarser is not None:
            yield partial(self._after, self._start_from_coarser, goal)
        if not self._can_start_at(start):
            start = self._uneven_start(goal)
            yield from self._line_searches(start, goal)
        yield partial(self._continuation, start, goal)

    def _line_searches(self, start: Floats, goal: Goal) -> list[Callable[[], None]]:
        newton = Newton(self._system, self._test, start, goal)
        damped = partial(newton.run, _DAMPED_STEPS, damped=True)
        full = partial(newton.run, _FULL_STEPS, damped=False)
        # Damping creeps up to a switch, such as contact, where a full step crosses it.
        return [full, damped] if self._system.equation.switches else [damped, full]

    def _after(self, prepare: Callable[[], None], goal: Goal) -> None:
        prepare()
        self._line_searches(self._system.solution, goal)[0]()

    def _can_start_at(self, start: Floats) -> bool:
        system = self._system
        system.solution = start
        with suppress(Failure):
            system.matrix.assemble()
            system.matrix.check_regular()
            return not system.anywhere(not np.isfinite(system.vector()).all())
        return False

    def _uneven_start(self, goal: Goal) -> Floats:
        """Of the size of the Dirichlet data, and with no value or gradient that is zero."""
        data = np.zeros(len(self._test.fields))
        data[self._system.fixed] = goal.fixed
        sizes = self._test.sizes(data)
        levels = np.where(self._test.sizes(data.clip(min=0)) < sizes, -sizes, sizes)
        levels[levels == 0] = 1
        return np.asarray(levels[self._test.fields] * (1 + self._system.matrix.ripple / 10))

    def _continuation(self, start: Floats, goal: Goal) -> None:
        """Solve F(u) = (1 - t) F(start) for t up to 1, while the Dirichlet data move in step.

        From a start of zero, that raises all loads and boundary values in proportion.
        """
        system = self._system
        system.solution = u = start
        residual, gap = system.vector(), goal.fixed - start[system.fixed]
        left, stage = 1.0, 0.25
        for _ in range(_STAGES):
            rest = max(left - stage, 0.0)
            part = Goal(goal.fixed - rest * gap, rest * residual, _STAGE_ERROR) if rest else goal
            try:
                Newton(system, self._test, u, part).run(_STEPS_A_STAGE, damped=True)
            except Failure:
                if (stage := (left - rest) / 4) < _SHORTEST_STAGE:
                    break
            else:
                if not rest:
                    return
                u, left, stage = system.solution, rest, 2 * stage
        raise Failure(f"continuation ended at {1 - left:.0%} of the data")
