"""What a method is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from mlls_fem.approximation.fields.norm import LowRank
from mlls_fem.hierarchy.model import Model
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.results.findings import OutputSummary, Round, Status
from mlls_fem.results.goal import Goal, Tolerance, checked_tolerance
from mlls_fem.support.arrays import Floats, positive_number, whole_number
from mlls_fem.support.internal import Public, internal

# The most of a budget that solves made ahead in vain can take.
BUDGET_AHEAD = 0.02


@dataclass(frozen=True)
class Batch:
    """Points (n, d) at which f_level is wanted, or its blind error for a `blind_probe`."""

    level: int
    points: Floats


@dataclass(frozen=True, eq=False)
class Resident:
    """A large array that never changes. However many jobs hold it, a rank is sent it once."""

    array: Floats


class Crew:
    """The ranks that share a method's own arithmetic. This one is the method's rank alone."""

    def free_ranks(self) -> int:
        """How many jobs can run at once now. No result may depend on it."""
        return 1

    def share[T](self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Run each job on a free rank, and return their results. Jobs and results must pickle."""
        return [job() for job in jobs]


class Solver(Protocol):
    """A method's only way to values. It never solves or charges a (level, point) twice."""

    def solve(self, batches: Sequence[Batch], may_fail: bool = False) -> list[Floats]:
        """Run one round, and return the values (n, q) of each batch.

        A row is NaN if its solve failed and failures are skipped, or if the run was stopped.
        A round that only explores `may_fail`: its failures are skipped, and do not count.
        """

    def expect(self, batches: Iterable[Batch]) -> None:
        """Guess what later rounds will ask, the likeliest first, in place of the last guess.

        Idle ranks solve it ahead, which changes no value, cost or `spent`. One rank does not even
        read the batches. A method that guesses must leave `BUDGET_AHEAD` of its budget unspent.
        """

    def inherited(self) -> list[Batch]:
        """The points on each level that the store held before this seed's first run.

        Asking for them takes no solve, but is charged as usual. Their density is unknown.
        """

    def cost(self, level: int) -> float | None:
        """The work of one solve: declared, else measured, else `None` before the first solve."""

    def record(self, state: Round) -> None:
        """Add to the result's history and show progress."""

    @property
    def crew(self) -> Crew:
        """The ranks, for the method's own arithmetic between rounds."""

    @property
    def spent(self) -> float:
        """The work of all the solves asked for so far, including those that a store supplied."""

    @property
    def stopped(self) -> Status | None:
        """Set once the run must end. The method then returns the best that it has."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What a fit and an estimate alike are told, checked."""

    tol: Tolerance = None
    rtol: Tolerance = None
    budget: float | None = None
    seed: int = 0
    on_failure: Literal["stop", "skip"] = "stop"

    def __post_init__(self) -> None:
        for name in ("tol", "rtol"):
            object.__setattr__(self, name, checked_tolerance(name, getattr(self, name)))
        if self.budget is not None:
            object.__setattr__(self, "budget", positive_number("budget", self.budget))
        object.__setattr__(self, "seed", whole_number("seed", self.seed))
        if self.on_failure not in ("stop", "skip"):
            raise ValueError(f'on_failure must be "stop" or "skip", got {self.on_failure!r}')

    def check(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"expected a model such as ml.FunctionModel(f, inputs), got {model!r}")
        Goal(self.tol, self.rtol, model.outputs)


@dataclass(frozen=True, kw_only=True)
class Task:
    """Methods read the model's inputs, rates and limits, but solve through `solver` alone.

    After a round, a method gives `offer` a way to make the outcome of a stop at that moment.
    """

    model: Model
    solver: Solver
    tol: Tolerance
    rtol: Tolerance
    budget: float | None
    seed: int
    time_limited: bool = False
    offer: Callable[[Callable[[], "Outcome"]], None] = lambda outcome: None


@dataclass(frozen=True, kw_only=True)
class Correction:
    """The polynomial, with coefficients (terms, q), that a level adds to the coarser ones.

    Those of the `fields` are apart, by the output's position, and on the level's own mesh.
    """

    level: int
    basis: Basis
    coefficients: Floats
    samples: int
    gramian_deviation: float | None
    error: float | None = None
    fields: Mapping[int, LowRank] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The surrogate is the sum of the corrections. There are none if a stop came too early."""

    corrections: tuple[Correction, ...]
    status: Status
    message: str
    error_estimate: float | None = None
    mesh_error: float | None = None
    outputs: tuple[OutputSummary, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Method(Public, ABC):
    """A strategy for `fit`. Instances are immutable settings, and their repr states them."""

    @abstractmethod
    @internal
    def check(self, model: Model, tol: Tolerance, rtol: Tolerance, budget: float | None) -> None:
        """Raise `ValueError`, before any solve, if the method cannot serve this request."""

    @internal
    def serves_fields(self) -> bool:
        return False

    @abstractmethod
    @internal
    def run(self, task: Task) -> Outcome: ...
