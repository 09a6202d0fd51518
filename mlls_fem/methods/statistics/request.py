"""What is asked of one estimate, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.protocol import Limits
from mlls_fem.methods.statistics.columns import NO_FIELDS, Column, field_names
from mlls_fem.methods.statistics.estimator import Wish
from mlls_fem.methods.statistics.kinds import Statistic
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.text import listed


@dataclass(frozen=True, kw_only=True)
class Request(Limits):
    statistics: Statistic | Sequence[Statistic]

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.statistics
        if not self.listed or not all(isinstance(item, Statistic) for item in self.listed):
            raise TypeError(
                "expected a statistic or a list of them, such as ml.Mean(), ml.Std(), "
                f"ml.Exceedance(limit) or ml.Quantile(0.99), got {given!r:.80}"
            )
        for statistic in self.listed:
            if not (self.tol or self.rtol or self.budget or statistic.tol or statistic.rtol):
                raise ValueError(f"say when the {statistic} is done: give tol, rtol or budget")

    @property
    def listed(self) -> Sequence[Statistic]:
        given = self.statistics
        return given if isinstance(given, Sequence) else [given]

    def check(self, model: Model) -> None:
        super().check(model)
        if not isinstance(model.inputs.latent, ProductInputs):
            raise ValueError(
                "estimate needs independent inputs or a Gaussian copula. For a joint density, "
                "fit a surrogate with the method APriori and take its statistics"
            )
        fields = field_names(model)
        for statistic in self.listed:
            if statistic.output in fields or (fields and len(fields) == len(model.outputs or ())):
                raise ValueError(f"{statistic.output or fields[0]!r} is a field: {NO_FIELDS}")
            if model.outputs is not None:
                _check_output(statistic, model.outputs)

    def wishes(self, columns: Sequence[Column]) -> list[Wish]:
        wishes = []
        for position, statistic in enumerate(self.listed):
            _check_output(statistic, [column.name for column in columns])
            has_own = statistic.tol or statistic.rtol
            goals = (statistic.tol, statistic.rtol) if has_own else (self.tol, self.rtol)
            wishes += [
                Wish(statistic, position, column, *(_for_output(g, column.name) for g in goals))
                for column in columns
                if statistic.output in (None, column.name)
            ]
        return wishes


def _check_output(statistic: Statistic, names: Sequence[str]) -> None:
    if statistic.output not in (None, *names):
        raise ValueError(
            f"the {statistic} is asked of {statistic.output!r}, but the outputs are {listed(names)}"
        )


def _for_output(goal: Tolerance, name: str) -> float:
    return goal.get(name, 0.0) if isinstance(goal, Mapping) else goal or 0.0
