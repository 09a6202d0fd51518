"""What a fit found, as plain data."""

from dataclasses import dataclass
from typing import Literal

from mlls_fem.approximation.surrogate import Surrogate

type Status = Literal[
    "converged",  # the error estimate met the tolerance
    "completed",  # no tolerance was given, and the plan or the budget was carried out
    "budget",  # from here on: what ended the run before it was done
    "max_level",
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
    work: float
    work_is_measured: bool
    levels: tuple[LevelSummary, ...]
    history: tuple[Round, ...]
    failures: int
    solves_ahead: int = 0
    solves_unused: int = 0
    work_unused: float = 0.0
    notes: tuple[str, ...]
    model: str = ""
    method: str
    tol: float | None
    rtol: float | None
    budget: float | None
    seed: int
    ranks: int
    seconds: float

    @property
    def converged(self) -> bool:
        """Whether a tolerance was given and the error estimate met it."""
        return self.status == "converged"
