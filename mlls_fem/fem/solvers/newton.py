"""One run of Newton's method. All is collective.

A step is damped until the next step, taken with the same Jacobian, is shorter. That is the natural
monotonicity test of P. Deuflhard, Newton Methods for Nonlinear Problems (2004). Unlike a test of
the residual's norm, it does not depend on the equations' units, and it lets a slender body turn.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from mlls_fem.fem.runtime.failures import Failure
from mlls_fem.fem.solvers.convergence import ROUNDING, STEP_TOLERANCE, Convergence
from mlls_fem.fem.solvers.matrix import NOT_FINITE
from mlls_fem.fem.solvers.system import System
from mlls_fem.support.arrays import Floats

_LEAST_DAMPING, _LEAST_AFTER_OVERSHOOT = 1e-12, 1e-100
_KEEP_JACOBIAN_BELOW = 0.02
"""If a step shrinks the next one by this factor, the factorisation serves again."""
_STALL_ERROR = 1e3
"""The error that passes once no step can lower it. Rounding inside the weak form does that."""
_SHARE_OF_START = 1e-3
"""A field counts as no smaller than this share of its start, or it could not converge to 0."""
_SMALL_STEP = 1e-3
_LONG_STEP = 1e6


@dataclass(frozen=True)
class Goal:
    """The residual shall be `residual`, and the unknowns with Dirichlet data `fixed`."""

    fixed: Floats
    residual: Floats | float = 0.0
    error: float = 1.0
    """How far from converged the solution may be, in the measure of `Convergence`."""


class _Iterate(NamedTuple):
    u: Floats
    residual: Floats
    step: Floats
    """The step from here by the last Jacobian."""


def convergence_of(system: System) -> Convergence:
    over_ranks = np.asarray if system.comm.size == 1 else partial(_largest_of_ranks, system.comm)
    return Convergence(system.matrix.fields, system.matrix.field_count, over_ranks)


class Newton:
    """`run` leaves a converged solution in the system, or raises a `Failure`."""

    def __init__(self, system: System, test: Convergence, start: Floats, goal: Goal) -> None:
        self._system, self._matrix, self._test = system, system.matrix, test
        self._start, self._goal = start, goal
        self._least_sizes = _SHARE_OF_START * test.sizes(start)

    def run(self, steps: int, damped: bool) -> None:
        with np.errstate(all="ignore"):
            self._system.solution = self._converged(steps, damped)

    def _converged(self, steps: int, damped: bool) -> Floats:
        system, goal = self._system, self._goal
        u, residual = self._start, self._residual(self._start)
        if residual is None:
            raise Failure(f"{NOT_FINITE} at the initial guess")
        step, allowed = np.zeros_like(u), None
        for number in range(steps):
            gap = goal.fixed - u[system.fixed]
            if not system.anywhere(gap.any() or residual.any()):
                return u
            system.solution = u
            self._matrix.assemble()
            if allowed and self._residual_error(u, residual) <= allowed:
                return u + step
            lifting = system.lifting(gap)
            # A start often has a singular Jacobian, whose step may lead to any root at all.
            step = self._matrix.solve(lifting - residual, roughly=True, check=number == 0)
            here = _Iterate(u, residual, step)
            self._set_tolerances(here)
            after = self._advance(here, 1.0, lifting)
            if after is not None and self._has_stalled(here, after):
                allowed = max(goal.error, _STALL_ERROR)
            elif (after := self._search(here, after, lifting, damped)) is not None:
                after = self._with_same_jacobian(here, after)
                is_small = self._step_error(after.step) <= goal.error and self._fits_data(after.u)
                allowed = goal.error if is_small else None
            elif self._is_rounding(here):
                self._matrix.check_regular()
                return u
            else:
                raise Failure("no step along Newton's direction brings it closer")
            if allowed:
                self._matrix.check_regular()
            u, residual, step = after
        raise Failure(f"it did not converge in {steps} steps")

    def _search(
        self, here: _Iterate, after: _Iterate | None, lifting: Floats | float, damped: bool
    ) -> _Iterate | None:
        """The longest acceptable part of the step, whose whole leads to `after`."""
        length, damping = self._length(here.step), 1.0
        while True:
            next_length = np.inf if after is None else self._length(after.step)
            if after is None:
                damping /= 4
            elif not damped or next_length <= (1 - max(damping, _LEAST_DAMPING) / 10) * length:
                return after
            else:
                curvature = 2 * self._length(after.step - (1 - damping) * here.step) / damping**2
                damping = min(max(damping / 10, float(length / curvature)), damping / 2)
            # A Jacobian near zero, as that of a power law at rest, overshoots by any factor.
            if damping < (_LEAST_DAMPING if next_length < 2 * length else _LEAST_AFTER_OVERSHOOT):
                return None
            after = self._advance(here, damping, lifting)

    def _has_stalled(self, here: _Iterate, after: _Iterate) -> bool:
        """Whether the steps are nearly small enough, and have stopped shrinking."""
        if self._length(after.step) < self._length(here.step) / 2:
            return False
        # An offset gets no further allowance: that could exceed all of the field's detail.
        spreads = self._test.spreads(here.u)
        limits = self._tolerances + _STALL_ERROR * (STEP_TOLERANCE * spreads + self._noise(spreads))
        return all(self._test.step_error(it.step, limits) <= 1 for it in (here, after))

    def _with_same_jacobian(self, before: _Iterate, here: _Iterate) -> _Iterate:
        if not self._fits_data(here.u):
            return here
        last, length = self._length(before.step), self._length(here.step)
        allowed = self._goal.error
        while length < _KEEP_JACOBIAN_BELOW * last and self._step_error(here.step) > allowed:
            after = self._advance(here, 1.0, 0.0)
            if after is None or not (shorter := self._length(after.step)) < length:
                break
            here, last, length = after, length, shorter
        return here

    def _advance(self, here: _Iterate, damping: float, lifting: Floats | float) -> _Iterate | None:
        u, fixed = here.u + damping * here.step, self._system.fixed
        u[fixed] = self._goal.fixed - (1 - damping) * (self._goal.fixed - here.u[fixed])
        if (residual := self._residual(u)) is None:
            return None
        step = self._matrix.solve((1 - damping) * lifting - residual, roughly=True)
        return _Iterate(u, residual, step)

    def _is_rounding(self, here: _Iterate) -> bool:
        """Whether the residual is linear far beyond a step, so that only rounding can stall it."""
        if self._system.equation.switches:
            return False
        far = self._advance(here, _LONG_STEP, 0.0)
        if far is None:
            return False
        return bool(self._length(far.step / _LONG_STEP + here.step) < self._length(here.step) / 100)

    def _residual(self, u: Floats) -> Floats | None:
        self._system.solution = u
        residual = self._system.vector() - self._goal.residual
        # Its square must be finite too, or the linear solvers would overflow.
        return None if self._system.anywhere(not np.isfinite(residual @ residual)) else residual

    def _set_tolerances(self, here: _Iterate) -> None:
        u, test = here.u + here.step, self._test
        sizes = np.maximum(test.sizes(u), self._least_sizes)
        noise = ROUNDING * self._least_sizes
        # A field that is zero, or nearly constant, moves by what rounding in all fields gives it.
        if test.count > 1 or test.sizes(here.step)[0] < _SMALL_STEP * sizes[0]:
            noise = noise + self._noise(sizes)
        self._tolerances = test.tolerances(u, noise)
        self._weights = np.where(self._tolerances > 0, 1 / self._tolerances, 0)[test.fields]

    def _noise(self, sizes: Floats) -> Floats:
        """The step in each field that comes of rounding the residual, for fields of these sizes."""
        rounding = ROUNDING * self._matrix.terms(sizes) * self._matrix.ripple
        return self._test.sizes(self._matrix.solve(rounding, roughly=True))

    def _fits_data(self, u: Floats) -> bool:
        return not self._system.anywhere((u[self._system.fixed] != self._goal.fixed).any())

    def _length(self, step: Floats) -> np.float64:
        scaled, comm = step * self._weights, self._system.comm
        square = scaled @ scaled
        return np.float64(square if comm.size == 1 else comm.allreduce(square)) ** 0.5

    def _step_error(self, step: Floats) -> float:
        return float(self._test.step_error(step, self._tolerances))

    def _residual_error(self, u: Floats, residual: Floats) -> float:
        sizes = np.maximum(self._test.sizes(u), self._least_sizes)
        residual = self._matrix.unbalanced(residual)
        return float(self._test.residual_error(residual, self._matrix.terms(sizes)))


def _largest_of_ranks(comm: MPI.Comm, values: Floats) -> Floats:
    return np.asarray(np.max(comm.allgather(values), axis=0))  # MPI.MAX might lose a NaN.
