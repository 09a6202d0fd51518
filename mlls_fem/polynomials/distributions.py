"""Input distributions: a standard family, and an increasing map to the user's units."""

import dataclasses
import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlls_fem.polynomials.families import Family, Hermite, Jacobi, Legendre
from mlls_fem.support.arrays import Booleans, Floats, finite_number, positive_number
from mlls_fem.support.internal import Public, internal

_LOG_OF_LARGEST_FLOAT = 709.0
# No unit makes a quantity as large as e^100, or as small as e^-100.
_LARGEST_LIKELY_MU = 100.0
_LARGEST_SHAPE = 1e60
NEVER_DRAWN_SCORE = 6.5
"""A standard normal variable passes this less than once in 10^10 draws."""


class Distribution(Public, ABC):
    """One random input y. Surrogates are polynomials in its standard variable t."""

    @property
    @abstractmethod
    @internal
    def family(self) -> Family: ...

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @abstractmethod
    @internal
    def to_standard(self, y: Floats) -> Floats: ...

    @abstractmethod
    @internal
    def from_standard(self, t: Floats) -> Floats: ...

    @abstractmethod
    @internal
    def standard_slope(self, y: Floats) -> Floats:
        """dt/dy."""

    @internal
    def describe(self) -> dict[str, Any]:
        """JSON data by which a store knows the distribution. They never change."""
        assert dataclasses.is_dataclass(self)
        return {"kind": type(self).__name__, **dataclasses.asdict(self)}

    @internal
    def record(self) -> dict[str, Any]:
        """The kind and the constructor's arguments, for a result file."""
        return self.describe()

    @internal
    def is_improbable(self, y: Floats) -> Booleans:
        """Values that the support seems to hold, but near which no sample ever falls."""
        return np.zeros(y.shape, bool)

    @internal
    def quantile(self, probability: Floats) -> Floats:
        return self.from_standard(self.family.quantile(probability))

    def _keep_as_floats(self, finite: tuple[str, ...], positive: tuple[str, ...] = ()) -> None:
        for name in finite + positive:
            check = positive_number if name in positive else finite_number
            value = check(f"{type(self).__name__}'s {name}", getattr(self, name))
            object.__setattr__(self, name, value)


class OnInterval(Distribution):
    """A distribution on [low, high], which maps affinely to [-1, 1]."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self._keep_as_floats(("low", "high"))
        if self.low >= self.high:
            raise ValueError(
                f"{type(self).__name__} needs low < high, got {self.low} and {self.high}"
            )
        _refuse_overflow(self, abs(self.low) + abs(self.high))

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def to_standard(self, y: Floats) -> Floats:
        return (y - (self.low + self.high) / 2) / ((self.high - self.low) / 2)

    def from_standard(self, t: Floats) -> Floats:
        y = (self.low + self.high) / 2 + t * ((self.high - self.low) / 2)
        return np.clip(y, self.low, self.high)

    def standard_slope(self, y: Floats) -> Floats:
        return np.full_like(y, 2 / (self.high - self.low))


@dataclass(frozen=True)
class Uniform(OnInterval):
    """Uniform on [low, high], with Legendre polynomials."""

    low: float = -1.0
    high: float = 1.0

    @property
    def family(self) -> Family:
        return Legendre()


@dataclass(frozen=True)
class Beta(OnInterval):
    """Density proportional to (y - low)^(a-1) (high - y)^(b-1), with Jacobi polynomials."""

    a: float
    b: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep_as_floats((), positive=("a", "b"))
        if self.a + self.b > _LARGEST_SHAPE:
            raise ValueError(f"the shapes of {self} overflow; give a fixed number instead")

    @property
    def family(self) -> Family:
        return Jacobi(self.a, self.b)


@dataclass(frozen=True)
class Normal(Distribution):
    """Gaussian with this mean and standard deviation, with Hermite polynomials."""

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        self._keep_as_floats(("mean",), positive=("std",))
        _refuse_overflow(self, abs(self.mean) + 2 * NEVER_DRAWN_SCORE * self.std)

    @property
    def family(self) -> Family:
        return Hermite()

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def to_standard(self, y: Floats) -> Floats:
        return (y - self.mean) / self.std

    def from_standard(self, t: Floats) -> Floats:
        return self.mean + self.std * t

    def standard_slope(self, y: Floats) -> Floats:
        return np.full_like(y, 1 / self.std)


class Exponentiated(Distribution):
    """y = exp(z). Polynomials in z are used: for a lognormal y, those in y are not dense."""

    @property
    @abstractmethod
    def _exponent(self) -> Distribution: ...

    @property
    def family(self) -> Family:
        return self._exponent.family

    def to_standard(self, y: Floats) -> Floats:
        if (y <= 0).any():
            raise ValueError(f"{self} takes positive values only, got {y.min()}")
        return self._exponent.to_standard(np.log(y))

    def from_standard(self, t: Floats) -> Floats:
        return np.clip(np.exp(self._exponent.from_standard(t)), *self.support)

    def standard_slope(self, y: Floats) -> Floats:
        return self._exponent.standard_slope(np.log(y)) / y


@dataclass(frozen=True)
class LogNormal(Exponentiated):
    """log(y) is Gaussian with mean `mu` and standard deviation `sigma`.

    `LogNormal.from_moments` takes the mean and standard deviation of y itself.
    """

    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        self._keep_as_floats(("mu",), positive=("sigma",))
        advice = (
            "mu and sigma are the mean and standard deviation of log y. For those of y itself, "
            "use LogNormal.from_moments(mean, std), or the keys mean and std in a study file"
        )
        if 2 * (abs(self.mu) + self.sigma * self.sigma) > _LOG_OF_LARGEST_FLOAT:
            raise ValueError(f"{self} overflows: {advice}")
        if abs(self.mu) > _LARGEST_LIKELY_MU:
            median = math.exp(self.mu)
            warnings.warn(f"{self} has the median {median:.0e}: {advice}", RuntimeWarning, 3)

    @classmethod
    def from_moments(cls, mean: float, std: float) -> "LogNormal":
        """The lognormal distribution whose own mean and standard deviation are these."""
        ratio = positive_number("LogNormal's std", std) / positive_number("LogNormal's mean", mean)
        variance = math.log1p(ratio * ratio)
        return cls(math.log(mean) - variance / 2, math.sqrt(variance))

    def is_improbable(self, y: Floats) -> Booleans:
        return np.asarray(y < math.exp(self.mu - NEVER_DRAWN_SCORE * self.sigma))

    @property
    def _exponent(self) -> Distribution:
        return Normal(self.mu, self.sigma)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True)
class LogUniform(Exponentiated):
    """log(y) is uniform. Users state it as `scipy.stats.loguniform`."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self._keep_as_floats((), positive=("low", "high"))

    @property
    def _exponent(self) -> Distribution:
        return Uniform(math.log(self.low), math.log(self.high))

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high


def _refuse_overflow(distribution: Distribution, largest: float) -> None:
    if math.isinf(largest):
        raise ValueError(f"the values of {distribution} overflow; give them in a larger unit")
