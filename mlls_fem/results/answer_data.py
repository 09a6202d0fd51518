"""What an estimate found, as plain data."""

from dataclasses import dataclass
from typing import Literal

from mlls_fem.results.findings import Round

type Ending = Literal[
    "converged",  # every error estimate met its tolerance
    "completed",  # no tolerance was given, and the budget was carried out
    "budget",  # from here on: what ended the run before it was done
    "max_level",
    "diverging",
    "max_samples",
    "out_of_reach",
    "walltime",
    "interrupted",
]


@dataclass(frozen=True, kw_only=True)
class StatisticSummary:
    """One statistic of one output. `position` is the statistic's place among those asked for.

    `entry` is its place in an array output. `is_zero` says that the value cannot be told from zero,
    so that `rtol` does not apply to it.
    """

    statistic: str
    position: int
    output: str
    entry: int | None
    value: float
    error_estimate: float
    sampling_error: float
    mesh_error: float
    tolerance: float | None
    is_zero: bool
    converged: bool


@dataclass(frozen=True, kw_only=True)
class LevelWork:
    level: int
    unknowns: int | None
    solves: int
    work: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class AnswerData:
    """The attributes of an `Answer`, which adds its values as arrays, its text and its file.

    `is_list` says that a list of statistics was asked for. `history` is that of the first one.
    """

    statistics: tuple[StatisticSummary, ...]
    is_list: bool
    status: Ending
    message: str
    work: float
    work_is_measured: bool
    budget: float | None
    levels: tuple[LevelWork, ...]
    history: tuple[Round, ...]
    failures: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    model: str
    seed: int
    ranks: int
    seconds: float

    @property
    def converged(self) -> bool:
        """Whether a tolerance was given and every error estimate met its own."""
        return self.status == "converged"
