"""The baseline: one weighted least squares fit on one level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.wide import Kinds, WideField, has_field, split
from mlls_fem.methods.paper.corrections import MOST_TERMS
from mlls_fem.methods.paper.plan import Plan
from mlls_fem.methods.paper.planned_method import PlannedMethod, Space
from mlls_fem.methods.protocol import Correction, Outcome, Task
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.support.arrays import whole_number

# With no error estimate to go by, a field's modes leave out no more than this share.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True, repr=False)
class SingleLevel(PlannedMethod):
    """Project f_level on the space V_degree, or on the largest space within the budget.

    `space`, `samples`, `sampling`, `conditioned` and `solver` are as for `APriori`, except that
    the space is of total degree by default. An `IndexSet` as the space needs no degree.
    """

    level: int
    degree: int | None = None
    space: Space = "total_degree"

    _size_option = "degree"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("level", self.level)
        if self.degree is not None:
            whole_number("degree", self.degree)
            if isinstance(self.space, IndexSet):
                raise ValueError("give either a degree or an IndexSet as the space, not both")

    def serves_fields(self) -> bool:
        return True

    def run(self, task: Task) -> Outcome:
        outcome, kinds = super().run(task), task.model.kinds()
        if not has_field(kinds):
            return outcome
        return replace(
            outcome, corrections=tuple(_fields_apart(kinds, c) for c in outcome.corrections)
        )

    @property
    def _has_size(self) -> bool:
        return self.degree is not None or isinstance(self.space, IndexSet)

    def _fixed_plan(self, model: Model) -> Plan:
        return self._plan_of_degree(model, self.degree or 0)

    def _growing_plans(self, model: Model) -> Iterator[Plan]:
        degree = 1 if self.space == "model" else 0
        while degree <= 2 * MOST_TERMS:
            yield self._plan_of_degree(model, degree)
            degree += 1 + degree // 32

    def _plan_of_degree(self, model: Model, degree: int) -> Plan:
        return self._plan_for(model, {self.level: self._indices(model, degree)})


def _fields_apart(kinds: Kinds, correction: Correction) -> Correction:
    level, numbers, fields = correction.level, [correction.coefficients[:, :0]], {}
    for position, part in enumerate(split(kinds, level, correction.coefficients)):
        if isinstance(kind := kinds[position], WideField):
            norm = kind.norm(level)
            fields[position] = norm.expansion(part.copy(), _ROUNDING * np.hypot.reduce(norm(part)))
        else:
            numbers.append(part)
    return replace(correction, coefficients=np.hstack(numbers), fields=fields)
