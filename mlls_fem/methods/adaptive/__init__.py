"""The default method: it finds the levels, terms and samples, and estimates its own error."""

from dataclasses import dataclass

from mlls_fem.arrays import whole_number
from mlls_fem.methods.adaptive.driver import Driver
from mlls_fem.methods.protocol import Method, Outcome, Task
from mlls_fem.model import Model
from mlls_fem.polynomials.product import ProductInputs

# The design matrix of 6,000 terms takes 0.7 GB.
_TERMS_FOR_A_TOLERANCE = 6000
# A budget counts solves, and beyond this many terms the fits take longer than cheap solves do.
_TERMS_FOR_A_BUDGET = 2000


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """Work until the error estimate meets `tol` or `rtol`, or until the `budget` is spent.

    `max_terms` limits each level's polynomial, and with it the method's own time and memory.
    The default is 6,000, or 2,000 for a run that has a budget and no tolerance.
    """

    max_terms: int | None = None

    def __post_init__(self) -> None:
        if self.max_terms is not None:
            whole_number("max_terms", self.max_terms, 1)

    def _check(
        self, model: Model, tol: float | None, rtol: float | None, budget: float | None
    ) -> None:
        if tol is None and rtol is None and budget is None:
            raise ValueError("say when to stop: give tol, rtol or budget")
        if not isinstance(model.inputs, ProductInputs):
            raise ValueError(
                "Adaptive needs independent inputs. For a joint density use "
                "method=APriori(...) or method=SingleLevel(...)"
            )

    def _run(self, task: Task) -> Outcome:
        inputs = task.model.inputs
        assert isinstance(inputs, ProductInputs)
        budget_only = task.tol is None and task.rtol is None
        default = _TERMS_FOR_A_BUDGET if budget_only else _TERMS_FOR_A_TOLERANCE
        return Driver(task, inputs, self.max_terms or default).run()
