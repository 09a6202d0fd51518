"""Input distributions: a standard family, and an increasing map to the user's units."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlls_fem.polynomials.families import Family, Hermite, Jacobi, Legendre
from mlls_fem.support.arrays import Floats, finite_number, positive_number
from mlls_fem.support.internal import Public, internal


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
        """The kind and the constructor's arguments, as JSON data."""
        assert dataclasses.is_dataclass(self)
        return {"kind": type(self).__name__, **dataclasses.asdict(self)}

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
    """log(y) is Gaussian with mean `mu` and standard deviation `sigma`."""

    mu: float = 0.0
    sigma: float = 1.0

    def __post_init__(self) -> None:
        self._keep_as_floats(("mu",), positive=("sigma",))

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
