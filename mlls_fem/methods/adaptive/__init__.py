"""The default method: it finds the levels, terms and samples, and estimates its own error."""

from dataclasses import dataclass

from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.adaptive.driver import Driver
from mlls_fem.methods.protocol import Method, Outcome, Task
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.arrays import whole_number

# A fit of this many terms takes about a minute.
_MOST_TERMS = 16_000


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """Work until the error estimate meets `tol` or `rtol`, or until the `budget` is spent.

    `max_terms` limits each level's polynomial, and with it the method's own time and memory.
    The default is 16,000.
    """

    max_terms: int | None = None

    def __post_init__(self) -> None:
        if self.max_terms is not None:
            whole_number("max_terms", self.max_terms, 1)

    def check(self, model: Model, tol: Tolerance, rtol: Tolerance, budget: float | None) -> None:
        if tol is None and rtol is None and budget is None:
            raise ValueError("say when to stop: give tol, rtol or budget")
        if not isinstance(model.inputs, ProductInputs):
            raise ValueError(
                "Adaptive needs independent inputs. For a joint density use "
                "the method APriori, Greedy or SingleLevel"
            )

    def serves_fields(self) -> bool:
        return True

    def run(self, task: Task) -> Outcome:
        inputs = task.model.inputs
        assert isinstance(inputs, ProductInputs)
        return Driver(task, inputs, self.max_terms or _MOST_TERMS).run()
