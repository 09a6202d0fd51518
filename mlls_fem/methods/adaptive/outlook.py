"""When to stop: for each part of the goal, which error more work can remove, and which must go."""

from functools import cached_property

import numpy as np

from mlls_fem.methods.adaptive.assessment import Assessment
from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.results.goal import Goal
from mlls_fem.support.arrays import Booleans, Floats, quotient

# An error this close to the measured noise is not chased further.
NOISE_MARGIN = 2.0
# Work on the rest ends once it is this small beside an error that cannot be lowered.
_NEGLIGIBLE, _NEGLIGIBLE_WITHIN_BUDGET = 0.25, 0.05
# Values are rounding errors if this share of them is noise, or if another output dwarfs them.
_MOSTLY_NOISE, DWARFED = 0.4, 1e-11
# Steps below this share of the tolerance may be the solver's own error, which need not shrink.
_IGNORED_STEP = 1e-3
# A fit is given up if even a hopeful forecast leaves its error this many times too large.
_OUT_OF_REACH = 2.0
# The share of a tolerance above which a finer level is considered, and above which it is due.
_MAY_REFINE, _MUST_REFINE = 0.75, 0.9


class Outlook:
    """Arrays have the goal's parts on their last axis, after the rungs if they have two.

    `best_gains` are the factors by which the rungs' errors may fall within the limit on terms.
    `has_finer_level` says that another rung exists, and `is_costly` that it is too large to try on
    the off chance.
    """

    def __init__(
        self,
        goal: Goal,
        state: Assessment,
        best_gains: Floats,
        has_finer_level: bool,
        is_costly: bool,
    ) -> None:
        self._goal, self._state = goal, state
        by_part, mesh = goal.by_part, state.mesh
        self.errors, self.mesh, self.totals = map(by_part, (state.errors, mesh.bound, state.totals))
        self.norms, self.peaks = by_part(state.norms), by_part(state.peaks)
        self.tolerances = goal.tolerances(self.norms)
        self.noise = by_part(state.factors * state.noise)
        # A fit's rounding follows the coarsest level's size, and its factor scales that too.
        sizes = np.maximum(state.peaks, state.norms)
        rounding = by_part(2 * np.maximum(np.abs(state.factors), 1) * ROUNDING * sizes)
        floors = np.minimum(self.errors, np.maximum(NOISE_MARGIN * self.noise, rounding))
        self.aims = goal.tolerances(np.maximum(self.norms, self.peaks))
        is_futile = goal.is_set & (self.errors / best_gains[:, None] > _OUT_OF_REACH * self.aims)
        self.is_full = is_futile | (best_gains[:, None] == 1)
        self.floors = np.where(self.is_full, self.errors, floors)
        is_rounding = (mesh.bound <= 2 * state.rounding) & (len(mesh.steps) > 0)
        self.is_stuck = (
            state.is_lost_in_noise
            | is_rounding
            | (mesh.is_hopeless & is_costly)
            | (not has_finer_level)
        )
        self.mesh_floor = by_part(np.where(self.is_stuck, mesh.bound, 0))
        self._open_mesh = by_part(np.where(self.is_stuck, 0, mesh.bound))
        self._likely_mesh = by_part(state.likely_mesh_errors)

    @cached_property
    def may_be_zero(self) -> Booleans:
        """The parts that are no larger than their error, and have no `tol` to go by."""
        is_small = (self.norms <= self.totals) & np.isfinite(self.totals)
        return np.asarray(is_small & (self._goal.absolute() == 0))

    @cached_property
    def is_zero(self) -> Booleans:
        return self.may_be_zero & (self._has_shrunk(1) | self._is_rounding) | self.is_presumed_zero

    @cached_property
    def is_presumed_zero(self) -> Booleans:
        """With other outputs to show that the mesh is fine enough, half the digits will do."""
        has_witness = (~self.may_be_zero & np.isfinite(self.tolerances)).any()
        is_likely = self._has_shrunk(0.5) & ~self._has_shrunk(1) & ~self._is_rounding
        return np.asarray(self.may_be_zero & is_likely & has_witness)

    @cached_property
    def is_met(self) -> Booleans:
        return (self.totals <= self.tolerances) & ~self._is_moving | self.is_zero

    @cached_property
    def is_settled(self) -> Booleans:
        """Met, or as near to it as is worth the work."""
        reducible = np.hypot(np.hypot.reduce(self._reducible), self._open_mesh)
        is_waiting = (self.totals <= self.tolerances) & (self._open_mesh == 0)
        is_near = reducible <= np.where(self._is_attainable, 0, self._room)
        return np.asarray(self.is_met | is_waiting | is_near)

    @cached_property
    def units(self) -> Floats:
        """The errors that matter equally, part beside part."""
        aimed = np.maximum(self.tolerances, self._room) if self._goal.is_set else self.peaks
        # Such parts must not steer the choice of terms.
        return np.where(self.is_zero | np.isinf(aimed), 10 * self.peaks, aimed)

    @property
    def shares(self) -> Floats:
        """The largest share of a tolerance that each rung's error takes."""
        units = np.broadcast_to(self.units, self.errors.shape)
        return np.asarray(quotient(self.errors, units).max(axis=1))

    @property
    def gains(self) -> Floats:
        """Each rung's squared error that is still to be removed, in `units`."""
        return np.asarray(np.sum(self._pending(self._reducible) ** 2, axis=1))

    @property
    def mesh_gain(self) -> float:
        """The same for a finer level: zero if there is none, or if it is not called for."""
        is_wanted = (self._open_mesh > _MAY_REFINE * self._room) | ~self._reducible.any(axis=0)
        # A tolerance is met by the bound. A budget is spent on the error itself.
        removed = np.minimum(self.mesh if self._goal.is_set else self._likely_mesh, self._open_mesh)
        return float(np.sum(self._pending(removed * is_wanted) ** 2))

    @property
    def must_refine(self) -> bool:
        """Whether the mesh alone stands between some part and its tolerance."""
        polynomial = np.hypot.reduce(self._reducible)
        is_due = (self._open_mesh > _MUST_REFINE * self._room) & (polynomial < self._room / 2)
        is_due |= (self._open_mesh > 0) & ((polynomial == 0) | (self.totals <= self.tolerances))
        return bool((is_due & ~self.is_settled).any())

    @property
    def reduction(self) -> float:
        """The factor by which the polynomials' error has yet to fall; infinite with no goal."""
        if not self._goal.is_set:
            return np.inf
        mesh_share = np.minimum(quotient(self._open_mesh, self._room), _MUST_REFINE)
        factors = quotient(
            np.hypot.reduce(self._reducible), self._room * np.sqrt(1 - mesh_share**2)
        )
        return float(factors[~self.is_settled].max(initial=1.0))

    def _has_shrunk(self, power: float) -> Booleans:
        return np.asarray(self.totals <= self._goal.relative() ** power * self.peaks)

    @cached_property
    def _is_rounding(self) -> Booleans:
        """Noise that no polynomial explains; or tiny values that are noisy, or differ by level."""
        state, by_part = self._state, self._goal.by_part
        noise = quotient(by_part(state.noise[0]), by_part(state.rounding) / ROUNDING)
        is_unexplained = self.norms <= NOISE_MARGIN * np.hypot.reduce(self.errors)
        is_erratic = (noise > _MOSTLY_NOISE / 10) | (self.norms <= self.mesh)
        is_dwarfed = self.peaks <= DWARFED * self.norms.max()
        return np.asarray((noise > _MOSTLY_NOISE) & is_unexplained | is_dwarfed & is_erratic)

    @cached_property
    def _is_moving(self) -> Booleans:
        """A step that has not shrunk bounds nothing, however small it is beside the tolerance."""
        state = self._state
        steps = state.mesh.steps[-1:].sum(axis=0) * state.mesh.is_unshrunk * ~state.is_lost_in_noise
        return np.asarray(self._goal.by_part(steps) > _IGNORED_STEP * self.tolerances)

    @cached_property
    def _floor(self) -> Floats:
        return np.asarray(np.hypot(np.hypot.reduce(self.floors), self.mesh_floor))

    @cached_property
    def _is_attainable(self) -> Booleans:
        return np.asarray(self._floor < self.tolerances)

    @cached_property
    def _reducible(self) -> Floats:
        reducible = self.errors * np.sqrt(1 - quotient(self.floors, self.errors) ** 2)
        worthwhile = _NEGLIGIBLE_WITHIN_BUDGET * np.hypot.reduce(self.floors)
        return np.where(reducible > 2 * worthwhile, reducible, 0)

    @cached_property
    def _room(self) -> Floats:
        """What may be left of the reducible error."""
        # An unknown mesh error is no reason to leave the polynomials poor.
        floor = np.minimum(self._floor, np.hypot(self._likely_mesh, np.hypot.reduce(self.errors)))
        share = _NEGLIGIBLE if self._goal.is_set else _NEGLIGIBLE_WITHIN_BUDGET
        taken = quotient(np.where(self._is_attainable, self._floor, 0), self.tolerances)
        left = self.tolerances * np.sqrt(1 - taken**2)
        return np.where(self._is_attainable, left, share * np.maximum(floor, self.tolerances))

    def _pending(self, errors: Floats) -> Floats:
        return quotient(errors * ~self.is_settled, np.broadcast_to(self.units, errors.shape))
