"""Methods that fix their levels, spaces and samples before the first solve."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlls_fem.approximation.least_squares import LinearSolver
from mlls_fem.approximation.sample_rules import SampleRule, check_rule, sample_counter
from mlls_fem.approximation.sample_sets import SAMPLERS, Sampler, sampler_for
from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.paper import corrections
from mlls_fem.methods.paper.plan import Plan, PlannedLevel
from mlls_fem.methods.protocol import Batch, Method, Outcome, Task
from mlls_fem.polynomials.index_sets import IndexSet, is_downward_closed
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.results.findings import Round
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.arrays import Floats, positive_number

type Space = str | IndexSet | Callable[[float], IndexSet]

_SPACES = ["total_degree", "hyperbolic_cross", "tensor", "dyadic"]
# Under a time limit, each round may spend this many times more on a level than the last one.
_ROUND_GROWTH = 2.0


@dataclass(frozen=True, kw_only=True, repr=False)
class PlannedMethod(Method):
    """The options that `APriori` and `SingleLevel` share, and the running of a plan."""

    space: Space = "model"
    samples: SampleRule | None = None
    sampling: str = "optimal"
    conditioned: bool = False
    solver: LinearSolver = "auto"

    _size_option: ClassVar[str]

    def __post_init__(self) -> None:
        if not (callable(self.space) or isinstance(self.space, IndexSet)):
            _check_choice("space", self.space, ["model", *_SPACES])
        check_rule(self._rule)
        _check_choice("sampling", self.sampling, SAMPLERS)
        _check_choice("solver", self.solver, ["auto", "direct", "cg"])
        check_flag("conditioned", self.conditioned)

    def __repr__(self) -> str:
        return corrections.settings_repr(self)

    def plan(self, model: Model, *, budget: float | None = None) -> Plan:
        """The levels, terms, samples and work of `fit(model, budget=budget, method=self)`."""
        name, model = type(self).__name__, model.in_latent_variables()
        if budget is not None:
            positive_number("budget", budget)
            if model.work(0) is None:
                raise ValueError(
                    f"{name} plans before it solves, so a budget needs a model that declares "
                    f"its work; or drop the budget and give {name}({self._size_option}=...)"
                )
        if self._has_size:
            return _affordable(self._fixed_plan(model), budget)
        if budget is None:
            raise ValueError(f"give {name}({self._size_option}=...), or a budget")
        return _largest_affordable(self._growing_plans(model), budget)

    @property
    @abstractmethod
    def _has_size(self) -> bool:
        """Whether the settings fix the plan without a budget."""

    @abstractmethod
    def _fixed_plan(self, model: Model) -> Plan:
        """The plan of the size that the settings give."""

    @abstractmethod
    def _growing_plans(self, model: Model) -> Iterable[Plan]:
        """Ever larger plans, for a budget to choose from."""

    @property
    def _rule(self) -> SampleRule:
        # The practical rule often gives ||G - I|| > 1/2, which a conditioned projection rejects.
        default: SampleRule = "certified" if self.conditioned else "practical"
        return default if self.samples is None else self.samples

    @property
    def _nested(self) -> bool:
        return False

    def _indices(self, model: Model, m: float) -> IndexSet:
        highest = tuple(model.inputs.highest_degrees)
        if self.space == "model":
            return model.polynomial_space(m).below(highest)
        if isinstance(self.space, str):
            return _named_space(self.space, highest, int(m + 1e-9))
        indices = self.space(m) if callable(self.space) else self.space
        if not (isinstance(indices, IndexSet) and () in indices and is_downward_closed(indices)):
            raise TypeError(f"a space must be a downward closed IndexSet, got {indices!r}")
        return indices.below(highest)

    def _plan_for(self, model: Model, spaces: Mapping[int, IndexSet], r: float = 1.0) -> Plan:
        """The plan with these spaces on consecutive levels; r is that of the certified rule."""
        sampler = sampler_for(self.sampling, model.inputs)
        rows, finer = [], 0
        for level, indices in sorted(spaces.items(), reverse=True):
            if refusal := model.refusal(level):
                raise ValueError(refusal)
            count = sample_counter(self._rule, sampler, model.inputs.basis(indices), r)
            samples = max(count(len(indices)), finer if self._nested else 0)
            solves = samples if self._nested else samples + finer
            cost = model.work(level)
            work = None if cost is None else solves * cost
            rows.append(
                PlannedLevel(
                    level=level, indices=indices, samples=samples, solves=solves, work=work
                )
            )
            finer = samples
        return Plan(tuple(reversed(rows)))

    def check(self, model: Model, tol: Tolerance, rtol: Tolerance, budget: float | None) -> None:
        instead = f"a budget or `{self._size_option}`"
        corrections.refuse_tolerance(type(self).__name__, tol, rtol, instead)
        self.plan(model, budget=budget)

    def run(self, task: Task) -> Outcome:
        plan = self.plan(task.model, budget=task.budget)
        sampler = sampler_for(self.sampling, task.model.inputs)
        bases = [task.model.inputs.basis(row.indices) for row in plan.levels]
        batches = self._draw(task, plan, bases, sampler)
        fitted, notes = corrections.fit_corrections(
            batches,
            _solve(task, batches),
            bases,
            sampler,
            conditioned=self.conditioned,
            solver=self.solver,
        )
        ending = "was stopped early" if task.solver.stopped else "was carried out"
        return Outcome(
            corrections=fitted,
            status=task.solver.stopped or "completed",
            message=f"The plan {ending}. This method does not estimate its error.",
            notes=plan.notes + notes,
        )

    def _draw(self, task: Task, plan: Plan, bases: list[Basis], sampler: Sampler) -> list[Batch]:
        counts = self._sufficient_counts(task, plan, bases, sampler)
        batches: list[Batch] = []
        for k, (row, basis, count) in enumerate(zip(plan.levels, bases, counts, strict=True)):
            key = task.seed, row.level
            if self._nested and batches:
                points = sampler.subset(bases[k - 1], basis, batches[-1].points, count, (*key, 1))
            else:
                points = sampler.draw(basis, count, key)
            batches.append(Batch(row.level, points))
        return batches

    def _sufficient_counts(
        self, task: Task, plan: Plan, bases: list[Basis], sampler: Sampler
    ) -> list[int]:
        """The planned counts, raised where the sampler asks for it and the budget has room."""
        spare = math.inf if task.budget is None else task.budget - (plan.work or 0.0)
        counts: list[int] = []
        for row, basis in zip(plan.levels, bases, strict=True):
            solved_on = [row.level, row.level - 1] if counts else [row.level]
            cost = sum(task.model.work(level) or 1.0 for level in solved_on)
            limit, stream = row.samples + spare / cost, row.level
            if self._nested and counts:
                limit, stream = min(limit, counts[-1]), plan.levels[0].level
            counts.append(sampler.sufficient(basis, row.samples, limit, (task.seed, stream)))
            spare -= (counts[-1] - row.samples) * cost
        return counts


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}")


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


@functools.lru_cache(maxsize=32)
def _named_space(name: str, highest: tuple[int, ...], m: int) -> IndexSet:
    """The search for a budget's plan asks for the same spaces again and again."""
    if name == "dyadic":
        name, m = "total_degree", 2 ** m.bit_length() // 2
    return IndexSet.capped(name, m, highest)


def _affordable(plan: Plan, budget: float | None) -> Plan:
    if budget is not None and (plan.work or 0.0) > budget:
        raise ValueError(f"the budget {budget:g} is too small for this plan:\n{plan}")
    return plan


def _largest_affordable(plans: Iterable[Plan], budget: float) -> Plan:
    remaining = iter(plans)
    best = _affordable(next(remaining), budget)
    try:
        for plan in remaining:
            if (plan.work or 0.0) > budget:
                return best
            corrections.check_size(plan.levels[0].terms)
            best = plan
    except ValueError as obstacle:
        note = f"The budget is not used up, as no larger plan is possible: {obstacle}."
        return dataclasses.replace(best, notes=(*best.notes, note))
    return best


def _solve(task: Task, batches: list[Batch]) -> list[Floats]:
    """The differences at all points, NaN where a stop or a failure left none."""
    known: list[Floats] = [np.empty((0, 1))] * len(batches)
    for counts in _rounds(task, batches):
        wanted = [Batch(b.level, b.points[:n]) for b, n in zip(batches, counts, strict=True) if n]
        solved = corrections.solve_differences(task.solver, wanted, batches[0].level)
        known[: len(solved)] = solved
        task.solver.record(Round(work=task.solver.spent, error_estimate=None))
        if task.solver.stopped:
            break
    return [
        np.pad(values, ((0, len(batch.points) - len(values)), (0, 0)), constant_values=np.nan)
        for batch, values in zip(batches, known, strict=True)
    ]


def _rounds(task: Task, batches: list[Batch]) -> Iterable[list[int]]:
    """How many of each batch's points are wanted by the end of each round.

    Under a time limit all levels get the same, growing, work, so that coarse ones fill first.
    """
    totals = [len(batch.points) for batch in batches]
    if task.time_limited:
        rates = task.model.rates
        growth = rates.refinement**rates.gamma if rates else 4.0
        costs = np.maximum.accumulate(
            [task.model.work(b.level) or growth**b.level for b in batches]
        )
        allowance = 4 * costs[0]
        while allowance < np.max(costs * totals):
            yield np.minimum(totals, allowance // costs).astype(int).tolist()
            allowance *= _ROUND_GROWTH
    yield totals
