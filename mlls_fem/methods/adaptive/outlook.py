"""Which part of the error more work can remove, and what holds the rest in place."""

from dataclasses import dataclass

import numpy as np

from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.adaptive.assessment import Assessment
from mlls_fem.methods.adaptive.campaign import Campaign
from mlls_fem.methods.adaptive.regression import ROUNDING
from mlls_fem.results.findings import Status
from mlls_fem.support.arrays import Floats, quotient

# An error this close to the measured noise is not chased further.
_NOISE_MARGIN = 2.0
_MAX_SAMPLES_PER_TERM = 2.5
_HOPELESS_STEPS = 6
# A rung gets no more work once its error is this small beside one that cannot be lowered.
_WORTHWHILE_SHARE = 0.1


@dataclass(frozen=True)
class Obstacle:
    """A part of the error that no further solve will lower, with its cause and its cure."""

    status: Status
    error: float
    reason: str


@dataclass(frozen=True)
class Outlook:
    """`gains` are the rungs' reducible squared errors."""

    gains: list[float]
    can_refine: bool
    obstacles: list[Obstacle]

    @property
    def floor(self) -> float:
        return float(np.linalg.norm([obstacle.error for obstacle in self.obstacles]))


def survey(model: Model, campaign: Campaign, state: Assessment, max_terms: int) -> Outlook:
    gains, obstacles = [], []
    coarsest = campaign.rungs[0].samples.norm(0)
    for k, (rung, error) in enumerate(zip(campaign.rungs, state.errors.tolist(), strict=True)):
        level, noise = campaign.levels[k], float(np.linalg.norm(state.factors[k] * rung.noise))
        # A fit's rounding follows the coarsest level's size, and its factor scales that too.
        sizes = np.maximum(np.abs(state.factors[k]), 1) * coarsest
        rounding = 2 * ROUNDING * max(state.norm, float(np.linalg.norm(sizes)))
        floor = min(error, max(_NOISE_MARGIN * noise, rounding))
        crowded = len(rung) * len(rung.fit.terms) >= _MAX_SAMPLES_PER_TERM * max_terms**2
        if error > floor and (crowded or len(rung) >= max(25 * max_terms, 200)):
            floor = error
            reason = (
                f"level {level} would need more than {max_terms:,} terms, so the response may be "
                "rough or depend on too many inputs. Adaptive(max_terms=...) raises the limit"
            )
            obstacles.append(Obstacle("max_terms", error, reason))
        elif floor:
            obstacles.append(Obstacle("noise", floor, _noise_reason(level, noise, floor)))
        gains.append(error**2 - floor**2)
    fixed = sum(obstacle.error**2 for obstacle in obstacles)
    gains = [gain if gain > _WORTHWHILE_SHARE**2 * fixed else 0.0 for gain in gains]
    end = _end_of_ladder(model, campaign, state)
    return Outlook(gains, end is None, [*obstacles, *filter(None, [end])])


def _noise_reason(level: int, noise: float, floor: float) -> str:
    if _NOISE_MARGIN * noise < floor:
        return "the error is at the noise floor of floating-point rounding"
    return (
        f"the solver has a noise floor: values on level {level} scatter by about {noise:.1e}. "
        "A more accurate solver, or a tolerance above the noise, would help"
    )


def _is_hopeless(steps: Floats) -> bool:
    if len(steps) < _HOPELESS_STEPS or steps[-2:].max() < steps[-_HOPELESS_STEPS:-2].max():
        return False
    # Steps grow until a layer is resolved, but ever more slowly.
    ratios = quotient(steps[-3:], steps[-4:-1])
    return not np.all(ratios[1:] < 0.98 * ratios[:-1])


def _end_of_ladder(model: Model, campaign: Campaign, state: Assessment) -> Obstacle | None:
    count, error = len(campaign.rungs), state.mesh_error
    finest, steps = campaign.levels[count - 1], state.steps
    noise = max(float(np.linalg.norm(rung.noise)) for rung in campaign.rungs[-2:])
    if state.lost_in_noise:
        return Obstacle("noise", error, _noise_reason(finest, noise, 0.0))
    if len(steps) > 2 and not steps[-2:].any() and not state.mesh.is_idle:
        return Obstacle("noise", error, _noise_reason(finest, 0.0, 1.0))
    if _is_hopeless(steps):
        reason = f"the levels up to {finest} do not converge. Check the model's hierarchy"
    elif count < len(campaign.levels):
        refusal = model.refusal(campaign.levels[count])
        if refusal is None:
            return None
        reason = f"the mesh error needs a finer level, but {refusal}"
    elif finest == model.max_level:
        reason = (
            f"the levels up to the finest, {finest}, cannot show the mesh error to be any "
            "smaller. A higher max_level would help"
        )
    else:
        reason = f"the levels converge too slowly: the mesh error remains on level {finest}"
    return Obstacle("max_level", error, reason)
