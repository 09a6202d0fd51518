"""What a fit found, as plain data."""

from dataclasses import dataclass, field, replace
from typing import Literal

from mlls_fem.approximation.sobol import position_of
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.records import ADDED_LATER

type Status = Literal[
    "converged",  # the error estimate met the tolerance
    "completed",  # no tolerance was given, and the plan or the budget was carried out
    "budget",  # from here on: what ended the run before it was done
    "max_level",
    "diverging",
    "noise",
    "max_terms",
    "walltime",
    "interrupted",
]


@dataclass(frozen=True, kw_only=True)
class LevelSummary:
    """One level: its polynomial correction, and all the solves on its mesh.

    `samples` counts the points behind the correction. `solves`, `work` and `seconds` also count
    the solves that served the next finer correction. `error` is the polynomial part of the error
    estimate, and `gramian_deviation` is ||G - I||.
    """

    level: int
    unknowns: int | None
    terms: int
    samples: int
    solves: int
    work: float
    seconds: float
    error: float | None
    gramian_deviation: float | None


@dataclass(frozen=True, kw_only=True)
class OutputSummary:
    """One output's error. `tolerance` is its own, so `None` if it only shares one with others.

    `is_zero` says that it cannot be told from zero, so that `rtol` does not apply to it.
    """

    name: str = ""
    error_estimate: float | None = None
    mesh_error: float | None = None
    tolerance: float | None = None
    is_zero: bool = False


@dataclass(frozen=True, kw_only=True)
class Round:
    """The state after one round of solves."""

    work: float
    error_estimate: float | None


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The attributes of a `Result`, which adds its text and its file."""

    surrogate: Surrogate
    status: Status
    message: str
    error_estimate: float | None
    mesh_error: float | None
    outputs: tuple[OutputSummary, ...] = field(default=(), metadata=ADDED_LATER)
    work: float
    work_is_measured: bool
    levels: tuple[LevelSummary, ...]
    history: tuple[Round, ...]
    failures: int
    solves_ahead: int = field(default=0, metadata=ADDED_LATER)
    solves_unused: int = field(default=0, metadata=ADDED_LATER)
    work_unused: float = field(default=0.0, metadata=ADDED_LATER)
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = field(default=(), metadata=ADDED_LATER)
    model: str = ""
    method: str
    tol: Tolerance
    rtol: Tolerance
    budget: float | None
    seed: int
    ranks: int
    seconds: float

    def __post_init__(self) -> None:
        names, rows = self.surrogate.outputs, self.outputs
        if len(rows) != len(names):  # Format 1 holds only the error of all outputs together.
            only = OutputSummary(error_estimate=self.error_estimate, mesh_error=self.mesh_error)
            rows = (only if len(names) == 1 else OutputSummary(),) * len(names)
        named = (replace(row, name=name) for row, name in zip(rows, names, strict=True))
        object.__setattr__(self, "outputs", tuple(named))

    def output(self, name: str | int) -> OutputSummary:
        """The error of one output, given by name or by position."""
        return self.outputs[position_of("output", name, self.surrogate.outputs)]

    @property
    def converged(self) -> bool:
        """Whether a tolerance was given and the error estimate met it."""
        return self.status == "converged"
