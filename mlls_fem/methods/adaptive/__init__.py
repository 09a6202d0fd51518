"""The default method: it finds the levels, terms and samples, and estimates its own error."""

from dataclasses import dataclass

from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.adaptive.driver import Driver
from mlls_fem.methods.protocol import Method, Outcome, Task
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import whole_number

# The design matrix of this many terms takes 0.7 GB.
_MOST_TERMS = 8000
_FEWEST_TERMS_FOR_A_BUDGET = 1200
# A fit's time grows with the square of its terms. This keeps it to about 30 microseconds for each
# coarse solve that the budget could buy.
_SQUARED_TERMS_PER_SOLVE, _SECONDS_PER_SOLVE = 12, 1e-4


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """Work until the error estimate meets `tol` or `rtol`, or until the `budget` is spent.

    `max_terms` limits each level's polynomial, and with it the method's own time and memory.
    The default is 8,000. With a budget and no tolerance it grows with the budget, from 1,200.
    """

    max_terms: int | None = None

    def __post_init__(self) -> None:
        if self.max_terms is not None:
            whole_number("max_terms", self.max_terms, 1)

    def check(
        self, model: Model, tol: float | None, rtol: float | None, budget: float | None
    ) -> None:
        if tol is None and rtol is None and budget is None:
            raise ValueError("say when to stop: give tol, rtol or budget")
        if not isinstance(model.inputs, ProductInputs):
            raise ValueError(
                "Adaptive needs independent inputs. For a joint density use "
                "the method APriori, Greedy or SingleLevel"
            )

    def run(self, task: Task) -> Outcome:
        inputs = task.model.inputs
        assert isinstance(inputs, ProductInputs)
        return Driver(task, inputs, self.max_terms or _default_terms(task)).run()


def _default_terms(task: Task) -> int:
    if task.budget is None or task.tol is not None or task.rtol is not None:
        return _MOST_TERMS
    solves = task.budget / (task.model.work(0) or _SECONDS_PER_SOLVE)
    affordable = int((_SQUARED_TERMS_PER_SOLVE * solves) ** 0.5)
    return min(max(affordable, _FEWEST_TERMS_FOR_A_BUDGET), _MOST_TERMS)
