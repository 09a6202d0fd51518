"""The statistics that can be asked for."""

from dataclasses import dataclass, field

from mlls_fem.support.arrays import finite_number, positive_number

RAREST = 1e-7
"""The search for rare events says nothing of probabilities below this."""


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """`output` names the one output that it is wanted of; otherwise it is all.

    `tol` and `rtol` replace those of `estimate`, for this statistic.
    """

    output: str | None = field(default=None, repr=False)
    tol: float | None = field(default=None, repr=False)
    rtol: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("tol", "rtol"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, positive_number(name, given))
        if not isinstance(self.output, str | None):
            raise TypeError(f"output must be an output's name, got {self.output!r}")


@dataclass(frozen=True)
class Mean(Statistic):
    """The expected value of an output. It takes the keywords `output`, `tol` and `rtol`."""

    def __str__(self) -> str:
        return "mean"


@dataclass(frozen=True)
class Std(Statistic):
    """The standard deviation of an output. It takes the keywords `output`, `tol` and `rtol`."""

    def __str__(self) -> str:
        return "standard deviation"


@dataclass(frozen=True)
class Exceedance(Statistic):
    """The probability that an output is above `limit`, or with `below=True` that it is below.

    It takes the keywords `output`, `tol` and `rtol`.
    """

    limit: float
    below: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "limit", finite_number("Exceedance's limit", self.limit))
        if self.below not in (True, False):
            raise TypeError(f"below must be True or False, got {self.below!r}")

    def __str__(self) -> str:
        return f"probability {'below' if self.below else 'above'} {self.limit:.10g}"


@dataclass(frozen=True)
class Quantile(Statistic):
    """The value that an output stays at or below with this `probability`.

    It takes the keywords `output`, `tol` and `rtol`.
    """

    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        probability = finite_number("Quantile's probability", self.probability)
        if not RAREST <= probability <= 1 - RAREST:
            raise ValueError(
                f"Quantile's probability must lie between {RAREST:g} and 1 - {RAREST:g}, "
                f"got {self.probability!r}"
            )
        object.__setattr__(self, "probability", probability)

    def __str__(self) -> str:
        return f"quantile {self.probability:.10g}"
