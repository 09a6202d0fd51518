"""The multilevel method of the paper's section 4."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from mlls_fem.hierarchy.model import Model
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.methods.paper.plan import Plan
from mlls_fem.methods.paper.planned_method import PlannedMethod, check_flag
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.support.arrays import whole_number

# The paper's L is real, so a budget may also end between two levels.
_PLANS_PER_LEVEL = 8
_MOST_LEVELS = 100
_RATE_NAMES = [field.name for field in dataclasses.fields(Rates)]


@dataclass(frozen=True, kw_only=True, repr=False)
class APriori(PlannedMethod):
    """Project each f_l - f_(l-1) on a space whose size follows from the rates.

    levels: use the levels 0..levels-1. Without it, the largest plan within the budget is used.
    rates: `Rates`, or a dict of those that are to differ from the model's.
    space: V_m. It is "model" (the model's own), "total_degree", "hyperbolic_cross", "tensor",
        "dyadic" (total degree 1, 2, 4, ...), an `IndexSet`, or a function from m to one.
    samples: "practical" (2 m log2(m + 1) for m terms), "certified" (the theorem's), a number per
        term or a function of the terms. The default is "practical", or "certified" if conditioned.
    sampling: "optimal", "arcsine", "plain" or "metropolis".
    conditioned: set a projection to zero if ||G - I|| > 1/2; this is the mean-square method.
    nested: take each level's points from the coarser level's, so that differences share solves.
    solver: "direct", "cg" (matrix-free), or "auto" to choose by the size of the space.
    """

    levels: int | None = None
    rates: Rates | Mapping[str, float] | None = None
    nested: bool = False

    _size_option = "levels"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("nested", self.nested)
        if self.levels is not None:
            whole_number("levels", self.levels, 1)
        if isinstance(self.rates, Mapping):
            if unknown := [name for name in self.rates if name not in _RATE_NAMES]:
                raise ValueError(f"{unknown[0]!r} is no rate; they are {', '.join(_RATE_NAMES)}")
        elif not isinstance(self.rates, Rates | None):
            raise TypeError(f"rates must be Rates or a dict of them, got {self.rates!r}")

    @property
    def _nested(self) -> bool:
        return self.nested

    @property
    def _has_size(self) -> bool:
        return self.levels is not None

    def _fixed_plan(self, model: Model) -> Plan:
        assert self.levels is not None
        if refusal := model.refusal(self.levels - 1):
            raise ValueError(f"levels={self.levels} reaches level {self.levels - 1}: {refusal}")
        return self._schedule(model, self.levels - 1, functools.partial(self._indices, model))

    def _growing_plans(self, model: Model) -> Iterator[Plan]:
        space = functools.cache(functools.partial(self._indices, model))
        for step in range(_PLANS_PER_LEVEL * _MOST_LEVELS):
            yield self._schedule(model, step / _PLANS_PER_LEVEL, space)

    def _schedule(self, model: Model, finest: float, space: Callable[[float], IndexSet]) -> Plan:
        """The plan that balances all levels against a (possibly fractional) finest one."""
        rates = self._rates_for(model)
        finer = range(1, int(finest) + 1)
        levels = [0, *itertools.takewhile(lambda level: not model.refusal(level), finer)]
        spaces = {level: space(rates.space_size(level, finest)) for level in levels}
        paper_l = finest * (rates.gamma + rates.beta_s) * math.log(rates.refinement)
        plan = self._plan_for(model, spaces, r=max(1.0, paper_l))
        if 0 < levels[-1] < int(finest):
            note = f"The rates ask for finer levels, but {model.refusal(len(levels))}."
            return dataclasses.replace(plan, notes=(note,))
        return plan

    def _rates_for(self, model: Model) -> Rates:
        if isinstance(self.rates, Rates):
            return self.rates
        known = {**(dataclasses.asdict(model.rates) if model.rates else {}), **(self.rates or {})}
        if missing := [name for name in _RATE_NAMES if name not in {*known, "refinement"}]:
            raise ValueError(
                f"APriori needs the rates {', '.join(missing)}, and the model declares none. "
                "Give APriori(rates=...), or use the default method, Adaptive, which needs none."
            )
        return Rates(**known)
