"""The adaptive loop: solve a round, assess, and stop or plan the next."""

import math

import numpy as np

from mlls_fem.methods.adaptive import allocation
from mlls_fem.methods.adaptive.assessment import Assessment, assess
from mlls_fem.methods.adaptive.campaign import Campaign
from mlls_fem.methods.adaptive.doubts import doubted_rungs
from mlls_fem.methods.adaptive.noise import twin_count
from mlls_fem.methods.adaptive.outlook import Outlook, survey
from mlls_fem.methods.adaptive.projection import gramian_deviation
from mlls_fem.methods.protocol import Correction, Outcome, Task
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.results.findings import Round, Status

_FIRST_RUNGS = 3
# Work on the rest ends once it is this small beside an error that cannot be lowered.
_NEGLIGIBLE = 0.25
_NEGLIGIBLE_WITHIN_BUDGET = 0.05


class Driver:
    def __init__(self, task: Task, inputs: ProductInputs, max_terms: int) -> None:
        self._task, self._max_terms = task, max_terms
        self._campaign = Campaign(task, inputs, max_terms)
        self._has_goal = task.tol is not None or task.rtol is not None

    def run(self) -> Outcome:
        task, campaign = self._task, self._campaign
        while not campaign.rungs:
            if task.solver.stopped:
                message = "The run was stopped before there were samples to fit."
                return Outcome(corrections=(), status=task.solver.stopped, message=message)
            campaign.advance(self._first_draws())
        while True:
            state = self._assess()
            if suspects := self._noise_suspects(state):
                campaign.probe_noise(suspects)
                state = self._assess()
            task.solver.record(Round(work=task.solver.spent, error_estimate=state.total))
            outlook = survey(task.model, campaign, state, self._max_terms)
            tolerance = self._tolerance(state)
            met, blocked = state.total <= tolerance, self._is_blocked(state, outlook)
            doubted = doubted_rungs(campaign.rungs, state, tolerance) if met or blocked else []
            if met and not doubted:
                return self._outcome(state, "converged", "")
            if task.solver.stopped:
                return self._outcome(state, task.solver.stopped, "")
            if blocked and not doubted:
                obstacle = max(outlook.obstacles, key=lambda obstacle: obstacle.error)
                message = f"{obstacle.reason[0].upper()}{obstacle.reason[1:]}."
                return self._outcome(state, obstacle.status, message)
            draws = self._next_draws(state, outlook, doubted)
            if not any(draws):
                return self._outcome(state, "budget", self._budget_advice(state))
            campaign.advance(draws)

    def _assess(self) -> Assessment:
        campaign = self._campaign
        is_last = len(campaign.rungs) == len(campaign.levels)
        return assess(campaign.rungs, exact=self._task.model.is_exact(), is_last=is_last)

    def _tolerance(self, state: Assessment) -> float:
        if not self._has_goal:
            return -1.0
        return max(self._task.tol or 0.0, (self._task.rtol or 0.0) * state.norm)

    def _allowance(self) -> float:
        task = self._task
        left = math.inf if task.budget is None else task.budget - task.solver.spent
        # Measured solves may take longer than their average so far. Sums of work are rounded.
        return left / 2 if task.model.work(0) is None else left * (1 - 1e-12)

    def _first_draws(self) -> list[int]:
        campaign, model, allowance = self._campaign, self._task.model, self._allowance()
        if model.work(0) is None and allowance < math.inf:
            return [2]
        prospects = allocation.Prospects([], [], campaign.prices(_FIRST_RUNGS), 0.0)
        for count in range(len(prospects.prices), 0, -1):
            targets = allocation.fewest_samples(count)
            usable = all(model.refusal(level) is None for level in campaign.levels[1:count])
            if usable and prospects.price(targets) <= allowance / 2:
                return prospects.draws(targets)
        if (count := int(allowance / prospects.prices[0] + 1e-9)) < 2:
            raise ValueError(
                f"budget={self._task.budget:g} is too small: a fit needs two solves on level "
                f"{campaign.levels[0]}, and each costs {prospects.prices[0]:g}"
            )
        return [max(2, count // 2)]

    def _is_blocked(self, state: Assessment, outlook: Outlook) -> bool:
        reducible = sum(outlook.gains) + (state.mesh_error**2 if outlook.can_refine else 0.0)
        if outlook.floor < self._tolerance(state) or not outlook.obstacles:
            return reducible == 0
        # An unknown mesh error is no reason to leave the polynomials poor.
        floor = min(outlook.floor, math.hypot(state.likely_mesh_error, *state.errors))
        share = _NEGLIGIBLE if self._has_goal else _NEGLIGIBLE_WITHIN_BUDGET
        return bool(reducible <= max(share * floor, self._tolerance(state) / 4) ** 2)

    def _next_draws(self, state: Assessment, outlook: Outlook, doubted: list[int]) -> list[int]:
        campaign, tolerance = self._campaign, self._tolerance(state)
        counts, gains = [len(rung) for rung in campaign.rungs], outlook.gains
        refine = outlook.can_refine and (state.mesh_error > 0.7 * tolerance or not any(gains))
        must_open = refine and (sum(gains) == 0 or math.sqrt(sum(gains)) < tolerance / 2)
        if doubted:
            refine, gains = False, [float(k in doubted) for k in range(len(counts))]
        prices = campaign.prices(len(counts) + refine)
        prospects = allocation.Prospects(counts, gains, prices, state.likely_mesh_error**2)
        return allocation.plan_round(prospects, self._allowance(), must_open)

    def _noise_suspects(self, state: Assessment) -> list[int]:
        """The rungs to probe: those that have stalled, and all once one has proved noisy."""
        campaign = self._campaign
        rungs, steps = campaign.rungs, state.steps
        suspects = {k for k, rung in enumerate(rungs) if rung.has_stalled()}
        if len(steps) > 2 and steps[-1] > 0.7 * steps[-2] > 0.35 * steps[-3]:
            suspects.add(len(rungs) - 2)
        if any(rung.is_noisy() for rung in rungs):
            suspects.update(k for k, rung in enumerate(rungs) if not rung.probed_count)
        due = [k for k in sorted(suspects) if len(rungs[k]) >= 3 * rungs[k].probed_count]
        prices = campaign.prices(len(rungs))
        price = sum(twin_count(rungs[k]) * prices[k] for k in due)
        return due if price <= self._allowance() and state.total > self._tolerance(state) else []

    def _budget_advice(self, state: Assessment) -> str:
        if not self._has_goal:
            return ""
        if state.total <= self._tolerance(state):
            return (
                "The estimate rests on too few samples to be trusted. A larger budget would help."
            )
        part = "mesh" if state.mesh_error > np.linalg.norm(state.errors) else "polynomial"
        return f"Most of the error estimate is {part} error. A larger budget would help."

    def _outcome(self, state: Assessment, status: Status, message: str) -> Outcome:
        campaign, inputs = self._campaign, self._task.model.inputs
        corrections = tuple(
            Correction(
                level=campaign.levels[k],
                basis=inputs.basis(IndexSet(len(inputs), rung.fit.terms)),
                coefficients=state.factors[k] * rung.fit.coefficients,
                samples=len(rung),
                gramian_deviation=gramian_deviation(rung.samples, rung.fit.terms),
                error=float(state.errors[k]),
            )
            for k, rung in enumerate(campaign.rungs)
        )
        if not self._has_goal and status != self._task.solver.stopped:
            status = "completed"
        return Outcome(
            corrections=corrections,
            status=status,
            message=message,
            error_estimate=state.total,
            mesh_error=state.mesh_error,
            notes=self._notes(state),
        )

    def _notes(self, state: Assessment) -> tuple[str, ...]:
        count = len(self._campaign.rungs)
        if self._task.model.is_exact():
            return ("The model has one level, which is taken as exact: no mesh error is counted.",)
        if count == 1:
            return ("Only one level was solved, so the mesh error is unknown.",)
        if not state.steps[-2:].any():
            return (
                "The finest levels gave the same values, so no mesh error shows. "
                "Check that the solver changes with the level.",
            )
        if count == 2:
            return ("Two levels show no rate of convergence; the mesh error assumes first order.",)
        if state.mesh.extrapolation.any():
            return ("The levels converge regularly, so the surrogate is extrapolated from them.",)
        return ()
