"""The adaptive loop: solve a round, assess, and stop or plan the next."""

import functools
import math
from dataclasses import replace

import numpy as np

from mlls_fem.methods.adaptive import allocation, foresight
from mlls_fem.methods.adaptive.assessment import Assessment
from mlls_fem.methods.adaptive.campaign import Campaign
from mlls_fem.methods.adaptive.corrections import corrections
from mlls_fem.methods.adaptive.doubts import doubted_rungs
from mlls_fem.methods.adaptive.noise import twin_count
from mlls_fem.methods.adaptive.outlook import Outlook
from mlls_fem.methods.adaptive.remarks import Remarks
from mlls_fem.methods.protocol import BUDGET_AHEAD, Outcome, Task
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.results.findings import OutputSummary, Round, Status
from mlls_fem.results.goal import Goal
from mlls_fem.support.arrays import Floats

_FIRST_RUNGS = 3
# Levels up to this many unknowns are tried even if the steps so far do not shrink.
_CHEAP_UNKNOWNS = 10_000
# The share of the tolerance that the limits on unbounded inputs may take.
_TAIL_SHARE = 0.3
# Steps that keep more than this share of their size may be noise.
_STALLING = 0.7


class Driver:
    def __init__(self, task: Task, inputs: ProductInputs, max_terms: int) -> None:
        self._task, self._max_terms = task, max_terms
        self._campaign = Campaign(task, inputs, max_terms)
        self._goal = Goal(task.tol, task.rtol, task.model.outputs)

    def run(self) -> Outcome:
        task, campaign = self._task, self._campaign
        while not campaign.rungs:
            if task.solver.stopped:
                message = "The run was stopped before there were samples to fit."
                return Outcome(corrections=(), status=task.solver.stopped, message=message)
            campaign.advance(campaign.draw(self._first_draws()))
        while True:
            state, outlook = self._assess()
            if suspects := self._noise_suspects(state, outlook):
                campaign.probe_noise(suspects)
                state, outlook = self._assess()
            total = float(np.hypot.reduce(state.totals))
            task.solver.record(Round(work=task.solver.spent, error_estimate=total))
            end = functools.partial(self._outcome, state, outlook)
            doubted = (
                doubted_rungs(campaign.rungs, outlook.shares, bool(outlook.is_met.all()))
                if outlook.is_settled.all()
                else []
            )
            is_due = self._refusal() is None and self._needs_another_level(state)
            is_over = outlook.is_settled.all() and not doubted and not is_due
            if is_over and outlook.is_met.all():
                return end("converged")
            if task.solver.stopped:
                return end(task.solver.stopped)
            if is_over:
                return end(*self._remarks(state, outlook).obstacle(self._max_terms))
            task.offer(functools.partial(end, "interrupted"))
            counts = self._inherited_draws() or self._next_draws(outlook, doubted, is_due)
            if not any(counts):
                advice = self._remarks(state, outlook).budget_advice()
                return end("budget", advice if self._goal.is_set else "")
            self._advance(counts, state, outlook)

    def _assess(self) -> tuple[Assessment, Outlook]:
        campaign, model = self._campaign, self._task.model
        state, refusal = campaign.assess(), self._refusal()
        unknowns = None
        if refusal is None and state.mesh.is_hopeless.any():
            unknowns = model.unknowns(campaign.levels[len(campaign.rungs)])
        best_gains = np.array([rung.best_gain(self._max_terms) for rung in campaign.rungs])
        is_costly = unknowns is None or unknowns > _CHEAP_UNKNOWNS
        return state, Outlook(self._goal, state, best_gains, refusal is None, is_costly)

    def _refusal(self) -> str | None:
        """Why there is no further rung; empty if the levels have merely run out."""
        levels, count = self._campaign.levels, len(self._campaign.rungs)
        return self._task.model.refusal(levels[count]) if count < len(levels) else ""

    def _needs_another_level(self, state: Assessment) -> bool:
        """Two levels show no rate, and three equal ones may all be too coarse to see a feature."""
        steps = state.mesh.steps
        return len(steps) + 1 < _FIRST_RUNGS + (not steps.any())

    def _allowance(self) -> float:
        task = self._task
        left = math.inf if task.budget is None else task.budget - task.solver.spent
        if task.budget is not None and self._goal.is_set and self._campaign.rungs:
            left -= BUDGET_AHEAD * task.budget
        # Measured solves may take longer than their average so far. Sums of work are rounded.
        return left / 2 if task.model.work(0) is None else left * (1 - 1e-12)

    def _first_draws(self) -> list[int]:
        campaign, model, allowance = self._campaign, self._task.model, self._allowance()
        if model.work(0) is None and allowance < math.inf:
            return [2]
        prices = campaign.prices(_FIRST_RUNGS)
        for count in range(len(prices), 0, -1):
            prospects = allocation.Prospects([], prices, campaign.opening_fee(count - 1))
            targets = allocation.fewest_samples(count)
            usable = all(model.refusal(level) is None for level in campaign.levels[1:count])
            if usable and prospects.price(targets) <= allowance / 2:
                return prospects.draws(targets)
        if (count := int(allowance / prices[0] + 1e-9)) < 2:
            raise ValueError(
                f"budget={self._task.budget:g} is too small: a fit needs two solves on level "
                f"{campaign.levels[0]}, and each costs {prices[0]:g}"
            )
        return [max(2, count // 2)]

    def _inherited_draws(self) -> list[int]:
        """Stored points go before any new solve, unless the budget cannot pay for them all."""
        campaign, heritage = self._campaign, self._campaign.drawing.heritage
        counts = heritage.next_counts([len(rung) for rung in campaign.rungs])
        if not any(counts):
            return []
        fee = campaign.opening_fee(len(counts) - 1) * (len(counts) > len(campaign.rungs))
        price = fee + heritage.price(campaign.prices(heritage.rungs))
        return counts if price <= self._allowance() else []

    def _next_draws(self, outlook: Outlook, doubted: list[int], is_due: bool) -> list[int]:
        campaign, gains, mesh_gain = self._campaign, outlook.gains.tolist(), outlook.mesh_gain
        count, must_open = len(gains), is_due or outlook.must_refine
        if doubted and not is_due:
            gains = [float(k in doubted) for k in range(count)]
        prices = campaign.prices(count + (must_open or mesh_gain > 0))
        reduction = math.inf if doubted else outlook.reduction
        rungs = [
            allocation.Standing(len(rung), gain, rung.stride(reduction), campaign.fit_price(rung))
            for rung, gain in zip(campaign.rungs, gains, strict=True)
        ]
        fee = campaign.opening_fee(count) if len(prices) > count else 0.0
        prospects = allocation.Prospects(rungs, prices, fee, mesh_gain)
        return allocation.plan_round(prospects, self._allowance(), must_open)

    def _advance(self, counts: list[int], state: Assessment, outlook: Outlook) -> None:
        campaign, goal = self._campaign, self._goal
        aimed = np.where(outlook.is_zero, outlook.units, outlook.aims)
        # With no tolerance to go by, leave room for the error to fall a hundredfold.
        harmless = _TAIL_SHARE * (aimed if goal.is_set else outlook.totals / 100)

        def matters(loss: Floats) -> bool:
            return bool((goal.by_part(loss) > harmless).any())

        campaign.rescale(outlook.units)
        draws = campaign.draw(
            counts, outlook.reduction, campaign.tails.may_hide(state.errors[0], matters)
        )
        campaign.widen_tails(draws, matters, self._allowance())
        if goal.is_set:
            more = foresight.rungs_to_come(outlook, goal.by_part(state.mesh.steps))
            self._task.solver.expect(foresight.guess(campaign, counts, more))
        campaign.advance(draws)

    def _noise_suspects(self, state: Assessment, outlook: Outlook) -> list[int]:
        """The rungs to probe: those that have stalled, and all once one has proved noisy."""
        campaign, is_open = self._campaign, ~outlook.is_met
        rungs, steps = campaign.rungs, self._goal.by_part(state.mesh.steps * ~state.mesh.is_growing)
        steps = steps[:, is_open]
        suspects = {k for k, rung in enumerate(rungs) if rung.has_stalled()}
        if len(steps) > 2 and (steps[-2:] > _STALLING * steps[-3:-1]).all(axis=0).any():
            suspects.add(len(rungs) - 2)
        if (outlook.may_be_zero & is_open).any() and not rungs[0].probed_count:
            suspects.add(0)
        if (outlook.noise > outlook.errors / 3)[:, is_open].any():
            suspects.update(k for k, rung in enumerate(rungs) if not rung.probed_count)
        due = [k for k in sorted(suspects) if len(rungs[k]) >= 3 * rungs[k].probed_count]
        prices = campaign.prices(len(rungs))
        price = sum(twin_count(rungs[k]) * prices[k] for k in due)
        return due if price <= self._allowance() and is_open.any() else []

    def _remarks(self, state: Assessment, outlook: Outlook) -> Remarks:
        levels = self._campaign.levels[: len(self._campaign.rungs)]
        return Remarks(self._task.model, self._goal, state, outlook, levels, self._refusal())

    def _outcome(
        self, state: Assessment, outlook: Outlook, status: Status, message: str = ""
    ) -> Outcome:
        campaign, model, remarks = self._campaign, self._task.model, self._remarks(state, outlook)
        if status == "diverging":
            bound = np.where(
                state.mesh.is_growing | state.mesh.is_hopeless, np.inf, state.mesh.bound
            )
            state = replace(state, mesh=replace(state.mesh, bound=bound))
        if status == "converged" and remarks.levels_agree and model.equal_levels() == "wrong":
            status, message = "max_level", "The levels do not differ, so the mesh error is unknown."
        if not self._goal.is_set and status not in ("walltime", "interrupted"):
            status = "completed"
        return Outcome(
            corrections=corrections(campaign, state, model.inputs),
            status=status,
            message=message,
            error_estimate=float(np.hypot.reduce(state.totals)),
            mesh_error=float(np.hypot.reduce(state.mesh.bound)),
            outputs=self._outputs(state, outlook),
            notes=(*remarks.notes(), *campaign.tails.notes(), *campaign.drawing.heritage.notes()),
            warnings=(*remarks.warnings(), *campaign.tails.warnings()),
        )

    def _outputs(self, state: Assessment, outlook: Outlook) -> tuple[OutputSummary, ...]:
        goal, totals = self._goal, state.totals
        is_own = goal.is_set and (goal.is_by_output or len(totals) == 1)
        has_own = np.broadcast_to(is_own & np.isfinite(outlook.tolerances), totals.shape)
        is_zero = np.broadcast_to(outlook.is_zero, totals.shape)
        return tuple(
            OutputSummary(
                error_estimate=float(totals[k]),
                mesh_error=float(state.mesh.bound[k]),
                tolerance=float(outlook.tolerances[k]) if has_own[k] and not is_zero[k] else None,
                is_zero=bool(is_zero[k]),
            )
            for k in range(len(totals))
        )
