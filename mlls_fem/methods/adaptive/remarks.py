"""What an adaptive run says of itself: why it ended, and what to know of its answer."""

import numpy as np

from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.wide import WideField
from mlls_fem.methods.adaptive.assessment import Assessment
from mlls_fem.methods.adaptive.outlook import DWARFED, NOISE_MARGIN, Outlook
from mlls_fem.results.findings import Status
from mlls_fem.results.goal import Goal
from mlls_fem.support.arrays import quotient
from mlls_fem.support.text import listed

# An unnamed column that is this many times further off than `rtol` gets a warning.
_FAR_OFF = 10.0
_SHRINKING = 0.98
_ROUNDING = "the error is at the noise floor of floating-point rounding"


class Remarks:
    """`levels` are those in use, and `refusal` says why there can be no finer one."""

    def __init__(
        self,
        model: Model,
        goal: Goal,
        state: Assessment,
        outlook: Outlook,
        levels: range,
        refusal: str | None,
    ) -> None:
        self._model, self._goal, self._state, self._outlook = model, goal, state, outlook
        self._levels, self._refusal = levels, refusal

    def obstacle(self, max_terms: int) -> tuple[Status, str]:
        """The largest error that no solve will lower, of the part that is furthest off."""
        outlook = self._outlook
        part = self._worst_part()
        k = int(outlook.floors[:, part].argmax())
        status: Status = "noise"
        if outlook.mesh_floor[part] >= outlook.floors[k, part]:
            status, reason = self._mesh_obstacle(part)
        elif outlook.is_full[k, part]:
            status = "max_terms"
            reason = (
                f"level {self._levels[k]} would need more than {max_terms:,} terms, so the "
                "response may be rough or depend on too many inputs. Adaptive(max_terms=...) "
                "raises the limit. For a mean, a standard deviation, a quantile or a probability, "
                "ml.estimate needs no surrogate"
            )
        else:
            noise = outlook.noise[k, part]
            is_noise = NOISE_MARGIN * noise >= outlook.floors[k, part]
            reason = _noise_floor(self._levels[k], noise) if is_noise else _ROUNDING
        return status, self._sentence(part, reason)

    def budget_advice(self) -> str:
        outlook, part = self._outlook, self._worst_part()
        if outlook.is_met.all():
            return (
                "The estimate rests on too few samples to be trusted. A larger budget would help."
            )
        is_mesh = outlook.mesh[part] > np.hypot.reduce(outlook.errors[:, part])
        if is_mesh and self._state.mesh.is_growing[self._worst_output(part)]:
            return self._sentence(part, self._growth(self._worst_output(part)))
        kind = "mesh" if is_mesh else "polynomial"
        reason = f"most of the error estimate is {kind} error. A larger budget would help"
        return self._sentence(part, reason)

    @property
    def levels_agree(self) -> bool:
        """Whether all levels gave the same values, other than zero."""
        steps = self._state.mesh.steps
        return bool(len(steps) and not steps.any() and self._state.norms.any())

    def notes(self) -> list[str]:
        notes, count, outlook = [], len(self._levels), self._outlook
        if self._model.is_exact():
            notes.append(
                "The model has one level, which is taken as exact: no mesh error is counted."
            )
        elif count == 1:
            notes.append("Only one level was solved, so the mesh error is unknown.")
        elif count == 2:
            notes.append(
                "Two levels show no rate of convergence; the mesh error assumes first order."
            )
        elif self._state.mesh.extrapolation.any():
            notes.append(
                "The levels converge regularly, so the surrogate is extrapolated from them."
            )
        if outlook.is_zero.any():
            notes.append(
                f"Zero to within the error estimate, so that rtol does not apply: "
                f"{self._names(outlook.is_zero)}."
            )
        if np.isinf(outlook.tolerances).any():
            notes.append(f"No tolerance was given for {self._names(np.isinf(outlook.tolerances))}.")
        return notes

    def warnings(self) -> list[str]:
        state, warnings = self._state, []
        if self.levels_agree and self._model.equal_levels() != "exact":
            warnings.append(
                "All levels gave the same values, so no mesh error shows. Check that the solver "
                "changes with the level; if it is exact, give max_level=0."
            )
        if (presumed := self._outlook.is_presumed_zero).any():
            warnings.append(
                f"{self._names(presumed)} cannot be told from zero on these meshes, and was taken "
                "for zero. If it may be small but not zero, give it a tol of its own."
            )
        if not self._goal.is_by_output and (rtol := self._goal.relative()[0]):
            shares = quotient(state.totals, state.norms) * self._outlook.is_met
            # A column of rounding errors has no relative error.
            shares[(shares >= 1) & (state.peaks <= DWARFED * state.peaks.max())] = 0
            if shares.max() > _FAR_OFF * rtol and not self._outlook.is_zero[0]:
                warnings.append(
                    f"The outputs have no names, so rtol = {rtol:g} holds for them as one vector. "
                    f"Column Q{shares.argmax() + 1} by itself has a relative error of up to "
                    f"{shares.max():.1e}. Name the outputs to have each meet rtol."
                )
        return warnings

    def _worst_part(self) -> int:
        outlook = self._outlook
        misses = np.where(outlook.is_met, -1, quotient(outlook.totals, outlook.units))
        if self._goal.is_by_output:  # No other cure helps while an output grows.
            misses[self._state.mesh.is_growing & ~outlook.is_met] = np.inf
        return int(misses.argmax())

    def _worst_output(self, part: int) -> int:
        return part if self._goal.is_by_output else int(self._state.mesh.bound.argmax())

    def _mesh_obstacle(self, part: int) -> tuple[Status, str]:
        state, output, finest = self._state, self._worst_output(part), self._levels[-1]
        if state.is_lost_in_noise[output]:
            return "noise", _noise_floor(finest, state.noise[-2:, output].max())
        if state.mesh.bound[output] <= 2 * state.rounding[output]:
            return "noise", _ROUNDING
        slowly = f"the levels converge too slowly: the mesh error remains on level {finest}"
        if state.mesh.is_growing[output]:
            earlier, last = state.mesh.steps[-2:, output]
            is_shrinking = last < _SHRINKING * earlier
            return ("max_level", slowly) if is_shrinking else ("diverging", self._growth(output))
        kinds = self._model.kinds()
        if state.mesh.is_hopeless[output] and kinds and isinstance(kinds[output], WideField):
            return "diverging", (
                f"the levels up to {finest} do not converge, so the field's norm may be infinite, "
                "as that of a gradient at a point load or where Dirichlet values jump. Give the "
                "Field a region at a distance from there"
            )
        if state.mesh.is_hopeless[output]:
            return (
                "diverging",
                f"the levels up to {finest} do not converge. Check the model's hierarchy",
            )
        if self._refusal and finest != self._model.max_level:
            return "max_level", f"the mesh error needs a finer level, but {self._refusal}"
        if finest == self._model.max_level:
            return "max_level", (
                f"the levels up to the finest, {finest}, cannot show the mesh error to be any "
                "smaller. A higher max_level would help"
            )
        return "max_level", slowly

    def _growth(self, output: int) -> str:
        earlier, last = self._state.mesh.steps[-2:, output]
        return (
            f"the output grows without limit, so finer meshes cannot help: the levels up to "
            f"{self._levels[-1]} do not converge, and the last step was {last / earlier:.2f} times "
            "the one before. That is the mark of a singularity, such as the stress at a clamp, a "
            "sharp corner or a point load. Take the output at a distance from it, average it over "
            "a region, or round the corner. If it is a layer that these meshes are too coarse "
            "for, start from a mesh that is graded towards it"
        )

    def _sentence(self, part: int, reason: str) -> str:
        names = self._goal.names or ()
        if len(names) > 1:
            return f"For {names[self._worst_output(part)]!r}, {reason}."
        return f"{reason[0].upper()}{reason[1:]}."

    def _names(self, parts: np.ndarray) -> str:
        if not self._goal.is_by_output:
            return "the response"
        return listed(
            [name for name, is_in in zip(self._goal.names or (), parts, strict=True) if is_in]
        )


def _noise_floor(level: int, noise: float) -> str:
    return (
        f"the solver has a noise floor: values on level {level} scatter by about {noise:.1e}. "
        "A more accurate solver, or a tolerance above the noise, would help"
    )
