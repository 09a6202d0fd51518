"""The paper's Algorithm 1 (section 5)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mlls_fem.approximation.growing_design import GrowingDesign
from mlls_fem.approximation.sample_rules import SampleRule, check_rule, sample_counter
from mlls_fem.approximation.sample_sets import Arcsine, sampler_for
from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.paper import corrections
from mlls_fem.methods.protocol import Batch, Method, Outcome, Task
from mlls_fem.polynomials.index_sets import IndexSet, Term, shifted
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.results.findings import Round, Status
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.arrays import whole_number

# Each step factorises a dense Gramian.
_MOST_TERMS = 6000
# Until a level has been timed, it is taken to cost at least this many times the one before.
_LEAST_COST_GROWTH = 4.0


@dataclass(frozen=True, kw_only=True, repr=False)
class Greedy(Method):
    """Add one dyadic block of polynomials on one level at a time, by gain per work.

    The inputs must be bounded, since all samples are drawn from the arcsine distribution, and kept.

    steps: the number of blocks to add to the constant on level 0. A budget may end the run first.
    samples: the sample rule, as for `APriori`. More are drawn while a Gramian is unstable.
    """

    steps: int | None = None
    samples: SampleRule = "practical"

    def __post_init__(self) -> None:
        check_rule(self.samples)
        if self.steps is not None:
            whole_number("steps", self.steps)

    def __repr__(self) -> str:
        return corrections.settings_repr(self)

    def check(self, model: Model, tol: Tolerance, rtol: Tolerance, budget: float | None) -> None:
        corrections.refuse_tolerance("Greedy", tol, rtol, "a budget or `steps`")
        if self.steps is None and budget is None:
            raise ValueError("give Greedy(steps=...), or a budget")
        count = sample_counter(self.samples, sampler_for("arcsine", model.inputs), _constant(model))
        if budget is not None and (start := count(1) * (model.work(0) or 0.0)) > budget:
            raise ValueError(f"the budget {budget:g} is too small: Greedy starts with {start:g}")

    def run(self, task: Task) -> Outcome:
        search = _Search(task, self.samples)
        steps = itertools.count() if self.steps is None else range(self.steps + 1)
        for _ in steps:
            if ending := search.step():
                return search.outcome(*ending)
            task.offer(lambda: search.outcome("interrupted", "Greedy was stopped early."))
        return search.outcome("completed", f"Greedy took its {self.steps} steps.")


class _Search:
    """The set I of blocks (k, l). A block is a `Term` in d + 1 variables, the last of them l."""

    def __init__(self, task: Task, rule: SampleRule) -> None:
        self._task, self._dim, self._sampler = task, len(task.model.inputs), Arcsine()
        self._count = sample_counter(rule, self._sampler, _constant(task.model))
        self._highest = task.model.inputs.highest_degrees
        self._admissible: list[Term] = [()]
        self._norms: dict[Term, float] = {}
        self._blocks: dict[int, dict[Term, slice]] = {}
        self._designs: dict[int, GrowingDesign] = {}

    def step(self) -> tuple[Status, str] | None:
        """Add the best admissible block, or say why the run ends."""
        if not self._admissible:
            return "completed", "Greedy has taken every polynomial on every level."
        block = max(self._admissible, key=self._merit)
        level, solver = self._level(block), self._task.solver
        try:
            basis = self._enlarged_basis(block)
        except ValueError as obstacle:
            return "max_terms", f"Greedy cannot take its next step: {obstacle}."
        design = self._sampled(level, basis)
        if design is None:
            return "completed", "Greedy's next step would exceed the budget."
        if len(design.unsolved):
            [values] = corrections.solve_differences(solver, [Batch(level, design.unsolved)])
            design = design.with_values(values)
        if solver.stopped:
            return solver.stopped, "Greedy was stopped early."
        self._accept(block, design)
        solver.record(Round(work=solver.spent, error_estimate=None))
        return None

    def outcome(self, status: Status, message: str) -> Outcome:
        designs = self._designs.items()
        fitted, notes = corrections.fit_corrections(
            [Batch(level, design.points) for level, design in designs],
            [design.values for _, design in designs],
            [design.basis for _, design in designs],
            self._sampler,
        )
        message += " This method does not estimate its error."
        return Outcome(corrections=fitted, status=status, message=message, notes=notes)

    def _level(self, block: Term) -> int:
        return dict(block).get(self._dim, 0)

    def _degrees(self, block: Term) -> list[list[tuple[int, int]]]:
        """For each variable of the block, its pairs (variable, degree): 2^k - 1 to 2^(k+1) - 2."""
        return [
            [(j, degree) for degree in range(2**k - 1, min(2 ** (k + 1) - 1, self._highest[j] + 1))]
            for j, k in block
            if j < self._dim
        ]

    def _merit(self, block: Term) -> tuple[float, float]:
        """GAIN / WORK. Of equal blocks, the cheaper is the better."""
        if not block:
            return 0.0, 0.0
        gain = sum(self._norms[shifted(block, j, -1)] for j, _ in block) / len(block)
        level = self._level(block)
        terms = len(self._designs[level].basis) if level in self._designs else 0
        added = math.prod(map(len, self._degrees(block)))
        samples = self._count(terms + added) - (self._count(terms) if terms else 0)
        work = max(samples, 1) * self._sample_cost(level)
        return gain / work, -work

    def _sample_cost(self, level: int) -> float:
        return self._solve_cost(level) + (self._solve_cost(level - 1) if level else 0.0)

    def _solve_cost(self, level: int) -> float:
        if cost := self._task.solver.cost(level):
            return cost
        if level == 0:
            return 1e-9
        growth = self._solve_cost(level - 1) / self._solve_cost(max(level - 2, 0))
        return self._solve_cost(level - 1) * max(growth, _LEAST_COST_GROWTH)

    def _enlarged_basis(self, block: Term) -> Basis:
        design = self._designs.get(self._level(block))
        terms = [
            *(design.basis.indices if design else ()),
            *itertools.product(*self._degrees(block)),
        ]
        corrections.check_size(len(terms), _MOST_TERMS)
        return self._task.model.inputs.basis(IndexSet(self._dim, terms))

    def _sampled(self, level: int, basis: Basis) -> GrowingDesign | None:
        """The level's design with enough points for the basis, if the budget allows them."""
        design = self._designs.get(level) or GrowingDesign.empty(basis)
        spare = (self._task.budget or math.inf) - self._task.solver.spent
        limit = len(design.points) + spare / self._sample_cost(level)
        count = self._count(len(basis))
        if count > limit:
            return None
        key = self._task.seed, level
        # The start is always taken. Later steps are taken in full or not at all, so that a
        # larger budget continues the run of a smaller one.
        most = math.inf if self._norms else limit
        grown = self._sampler.stabilised(design.with_terms(basis), count, most, key)
        return grown if len(grown.points) <= limit else None

    def _accept(self, block: Term, design: GrowingDesign) -> None:
        level = self._level(block)
        first = len(self._designs[level].basis) if level in self._designs else 0
        self._blocks.setdefault(level, {})[block] = slice(first, len(design.basis))
        self._designs[level] = design
        coefficients = design.coefficients()
        for member, terms in self._blocks[level].items():
            self._norms[member] = float(np.linalg.norm(coefficients[terms]))
        self._admissible.remove(block)
        for variable in range(self._dim + 1):
            above = shifted(block, variable, 1)
            is_closed = all(shifted(above, j, -1) in self._norms for j, _ in above)
            exists = all(self._degrees(above))
            if is_closed and exists and not self._task.model.refusal(self._level(above)):
                self._admissible.append(above)


def _constant(model: Model) -> Basis:
    return model.inputs.basis(IndexSet(len(model.inputs), [()]))
