"""Newton's method for a batch of samples, each of which goes its own way.

A Jacobian serves for as long as its steps shrink quickly. A step is damped until the next one, with
the same Jacobian, is shorter: the natural monotonicity test of P. Deuflhard, Newton Methods for
Nonlinear Problems (2004).
"""

import numpy as np

from mlls_fem.fem.fast.assembly import check_symmetry, plain_assembler
from mlls_fem.fem.fast.kernels import Inputs
from mlls_fem.fem.fast.multigrid import Goal, MultigridSolver
from mlls_fem.fem.fast.positivity import KernelPositivity
from mlls_fem.fem.fast.system import Choice, Kind, System, prepared
from mlls_fem.fem.solvers.convergence import ROUNDING
from mlls_fem.support.arrays import Booleans, Floats

_MAX_STEPS = 60
_LEAST_DAMPING = 1e-4
# A Jacobian serves again if each step shrinks the next by this factor, and if no more than so
# many steps are then left. Otherwise a new one is cheaper.
_SLOWEST_RATE = 0.3
_STEPS_LEFT = {Kind.MULTIGRID: 6, Kind.LANES: 6, Kind.PIVOTING: 14}
# Steps with an old Jacobian converge linearly, so they go on until the error left is this share
# of the tolerance. A last step with a new one would leave as little.
_MARGIN = 1e-3


class Newton:
    """All vectors are in the numbering's order. It may raise `Unsymmetric`."""

    def __init__(self, system: System, choice: Choice) -> None:
        self._system, self._upper = system, system.upper(choice)
        self._jacobian = plain_assembler(system.binding, 0, system.numbering, self._upper)
        if choice.symmetric:
            check_symmetry(system.binding, self._jacobian)
        self.method = system.method(choice)
        self._residual = plain_assembler(system.binding, 1, system.numbering, None)
        self._is_positive = KernelPositivity(system.binding)
        self._steps_left = _STEPS_LEFT[choice.kind]
        self._ripple = np.sin(np.arange(system.free) ** 2.0)
        if isinstance(self.method, MultigridSolver):
            self.method.goal = Goal.ROUGH_SOLUTION

    def solve(
        self,
        inputs: Inputs,
        start: Floats,
        fixed: Floats,
        slack: float = 1.0,
        *,
        damped: bool = True,
    ) -> Floats:
        """The solutions, or NaN where it fails. With `slack` over 1, they are only starts."""
        system, test = self._system, self._system.convergence
        u, residual, step, done = self._iterate(
            inputs, start.copy(), fixed, slack, _LEAST_DAMPING if damped else 1
        )
        if slack == 1 and done.any():
            # An old Jacobian that was much stiffer would make any step look small.
            matrices = self._jacobian(len(u), {**inputs, system.level.u: u}, done)
            terms = system.terms(matrices, self._upper, test.sizes(u))
            done &= test.residual_error(residual[:, : system.free], terms) <= 1
            if test.count == 1:  # A root at which the coefficient is negative is a false one.
                done &= self._is_positive(len(u), {**inputs, system.level.u: u})
        return np.where(done[:, None], u + step, np.nan)

    def _iterate(
        self, inputs: Inputs, u: Floats, fixed: Floats, slack: float, least_damping: float
    ) -> tuple[Floats, Floats, Floats, Booleans]:
        """The last iterates, their residuals and steps, and which steps are small enough."""
        system, test, count = self._system, self._system.convergence, len(u)

        def at(u: Floats) -> Inputs:
            return {**inputs, system.level.u: u}

        residual, step = self._residual(count, at(u)), np.zeros_like(u)
        noise, damping = np.zeros((count, test.count)), np.ones(count)
        (active, renew, is_fresh), done = np.ones((3, count), bool), np.zeros(count, bool)
        matrices, margin = np.empty(0), min(_MARGIN * slack, 1)
        for _ in range(_MAX_STEPS):
            if renew.any():
                new = prepared(self.method, self._jacobian(count, at(u), renew))
                matrices = new if renew.all() else np.where(renew[:, None], new, matrices)
                step[renew] = self._step(matrices, u, residual, fixed, renew, is_new=True)[renew]
                noise[renew] = self._noise(matrices, u + step, renew)[renew]
                active &= np.isfinite(step).all(axis=1)

            trial, is_whole = u + damping[:, None] * step, damping == 1
            np.copyto(trial[:, system.free :], fixed, where=is_whole[:, None])
            remainder = self._residual(count, at(trial), active)
            following = self._step(matrices, trial, remainder, fixed, active)

            tolerances = slack * test.tolerances(trial, noise)
            before, error = (test.step_error(s, tolerances) for s in (step, following))
            rate = np.where(error == 0, 0, error / before)
            contracts = is_whole & (rate <= _SLOWEST_RATE)
            is_settled = (before <= 1) | contracts & (error * rate <= margin)
            done |= active & is_whole & (error <= 1) & is_settled

            # A field that the first step leaves at zero has no scale yet, so either norm may fall.
            plain_rate = abs(following).max(axis=1) / abs(step).max(axis=1)
            moves = active & ((np.fmin(rate, plain_rate) <= 1 - damping / 10) | (error <= 1))
            for old, new in ((u, trial), (residual, remainder), (step, following)):
                np.copyto(old, new, where=moves[:, None])
            damping = np.where(moves, np.minimum(4 * damping, 1), damping / (1 + 2 * is_fresh))
            active &= ~done & (damping >= least_damping)
            serves = contracts & (error * rate**self._steps_left <= margin)
            renew = active & np.where(moves, ~serves, ~is_fresh)
            is_fresh = renew | is_fresh & ~moves
            if not active.any():
                break
        return u, residual, step, done

    def _step(
        self,
        matrices: Floats,
        u: Floats,
        residual: Floats,
        fixed: Floats,
        wanted: Booleans,
        *,
        is_new: bool = False,
    ) -> Floats:
        """Newton's step from u, which also closes the gap to the Dirichlet data."""
        free, step = self._system.free, np.empty_like(u)
        gap = step[:, free:] = fixed - u[:, free:]
        loads = -residual[:, :free]
        if gap.any():
            loads = self._system.numbering.minus_product(loads, matrices, self._upper, gap)
        skipped = ~(wanted & np.isfinite(loads).all(axis=1))
        loads[skipped] = 0
        step[:, :free] = self.method.solve(matrices, loads, wanted & is_new)
        step[skipped] = np.nan
        return step

    def _noise(self, matrices: Floats, u: Floats, wanted: Booleans) -> Floats:
        """The step in each field that comes of rounding the residual."""
        terms = self._system.terms(matrices, self._upper, self._system.convergence.sizes(u))
        loads = np.where(wanted[:, None], ROUNDING * terms * self._ripple, 0)
        step = np.zeros((len(loads), self._system.numbering.size))
        step[:, : self._system.free] = self.method.solve(matrices, loads, np.zeros_like(wanted))
        return self._system.convergence.sizes(step)
