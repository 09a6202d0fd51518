"""Standard measures on the line and their orthonormal polynomials.

The polynomials obey b[n+1] p[n+1](t) = (t - a[n]) p[n](t) - b[n] p[n-1](t), with p[0] = 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.support.arrays import Floats, Integers

ANY_DEGREE = 1 << 30
_CELLS_BETWEEN_ZEROS = 16
# With that many cells a hump of p^2 exceeds its cell's end values by 1 %.
_ENVELOPE_MARGIN = 1.1
# Tails that hold less than exp(-45) of the mass are below the resolution of a uniform variate.
_TAIL_EXPONENT = 45.0


class Family(ABC):
    """A probability measure in a standard variable t."""

    @property
    def highest_degree(self) -> int:
        """A measure on n points has polynomials up to degree n - 1 only."""
        return ANY_DEGREE

    @abstractmethod
    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """The coefficients a[0..degree] and b[0..degree], with b[0] = 0."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats: ...

    @abstractmethod
    def sample_squared(self, degrees: Integers, rng: np.random.Generator) -> Floats:
        """One exact draw from the measure p[n]^2 dmu for each n in `degrees`."""

    @abstractmethod
    def arcsine_weights(self, t: Floats) -> Floats:
        """dmu/dnu, for the arcsine distribution nu on [-1, 1]."""

    def values(self, t: Floats, degree: int) -> Floats:
        """p[0..degree] at t, of shape (degree + 1, *t.shape)."""
        a, b = self.recurrence(degree)
        table = np.empty((degree + 1, *t.shape))
        table[0] = 1.0
        for n in range(degree):
            np.multiply(t - a[n], table[n], out=table[n + 1])
            if n:
                table[n + 1] -= b[n] * table[n - 1]
            table[n + 1] /= b[n + 1]
        return table

    def obeys_recurrence(self, degree: int) -> bool:
        """Whether the plain recurrence gives `values` up to this degree, wherever mu has mass."""
        return True

    def slopes(self, t: Floats, degree: int) -> Floats:
        """The derivatives of p[0..degree] at t."""
        a, b = self.recurrence(degree)
        values = self.values(t, degree)
        table = np.zeros_like(values)
        for n in range(degree):
            table[n + 1] = (values[n] + (t - a[n]) * table[n] - b[n] * table[n - 1]) / b[n + 1]
        return table

    def log_values(self, t: Floats, degree: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield the sign and log|p[n](t)| for n = 0..degree, also where p[n] would overflow."""
        a, b = self.recurrence(degree)
        previous, current, log_scale = np.zeros_like(t), np.ones_like(t), np.zeros_like(t)
        for n in range(degree + 1):
            yield np.sign(current), np.log(np.maximum(np.abs(current), 1e-300)) + log_scale
            if n < degree:
                previous, current = current, ((t - a[n]) * current - b[n] * previous) / b[n + 1]
                scale = np.maximum(np.abs(current), 1.0)
                previous, current = previous / scale, current / scale
                log_scale = log_scale + np.log(scale)


class ContinuousFamily(Family):
    """Sampling is by rejection, in a chart variable s whose density is bounded and smooth."""

    @abstractmethod
    def density(self, t: Floats) -> Floats: ...

    @abstractmethod
    def to_chart(self, t: Floats) -> Floats: ...

    @abstractmethod
    def from_chart(self, s: Floats) -> Floats: ...

    @abstractmethod
    def chart_log_density(self, s: Floats) -> Floats:
        """The logarithm of the density of s, up to a constant."""

    @abstractmethod
    def chart_range(self, degree: int) -> tuple[float, float]:
        """An interval of s that holds all the mass of p[n]^2 for n <= degree."""

    def arcsine_weights(self, t: Floats) -> Floats:
        inside = np.clip(t, -1 + 1e-16, 1 - 1e-16)
        return np.asarray(self.density(inside) * np.pi * np.sqrt(1 - inside**2))

    def sample_squared(self, degrees: Integers, rng: np.random.Generator) -> Floats:
        t = np.empty(len(degrees))
        pending = np.arange(len(degrees))
        while pending.size:
            t[pending], acceptance = self._propose(degrees[pending], rng)
            pending = pending[rng.random(pending.size) >= acceptance]
        return t

    def _propose(self, degrees: Integers, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw from a piecewise constant envelope; return t and its chance of acceptance."""
        top = int(degrees.max())
        grid = self._envelope_grid(top)
        widths, log_density = np.diff(grid), self.chart_log_density(grid)
        s, log_envelope = np.empty(len(degrees)), np.empty(len(degrees))
        for n, (_, log_p) in enumerate(self.log_values(self.from_chart(grid), top)):
            wanted = np.flatnonzero(degrees == n)
            if wanted.size:
                log_target = 2 * log_p + log_density
                log_height = np.maximum(log_target[:-1], log_target[1:])
                mass = np.cumsum(np.exp(log_height - log_height.max()) * widths)
                cells = np.searchsorted(mass, rng.random(wanted.size) * mass[-1])
                s[wanted] = grid[cells] + rng.random(wanted.size) * widths[cells]
                log_envelope[wanted] = log_height[cells]
        t = self.from_chart(s)
        log_ratio = self._log_squares(t, degrees) + self.chart_log_density(s) - log_envelope
        return t, np.exp(log_ratio) / _ENVELOPE_MARGIN

    def _envelope_grid(self, degree: int) -> Floats:
        """Cells that resolve every hump: the zeros of a higher polynomial, subdivided."""
        a, b = self.recurrence(degree + 4)
        low, high = self.chart_range(degree)
        zeros = np.clip(self.to_chart(scipy.linalg.eigvalsh_tridiagonal(a, b[1:])), low, high)
        steps = np.arange(0, len(zeros) - 1, 1 / _CELLS_BETWEEN_ZEROS)
        inner = np.interp(steps, np.arange(len(zeros)), zeros)
        outward = np.linspace(0, 1, 400) ** 2
        tails = zeros[0] + (low - zeros[0]) * outward, zeros[-1] + (high - zeros[-1]) * outward
        return np.unique(np.concatenate([inner, *tails]))

    def _log_squares(self, t: Floats, degrees: Integers) -> Floats:
        result = np.empty_like(t)
        for n, (_, log_p) in enumerate(self.log_values(t, int(degrees.max()))):
            np.copyto(result, 2 * log_p, where=degrees == n)
        return result


@dataclass(frozen=True)
class Hermite(ContinuousFamily):
    """The standard normal distribution."""

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        return np.zeros(degree + 1), np.sqrt(np.arange(degree + 1.0))

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(count)

    def quantile(self, probability: Floats) -> Floats:
        return np.asarray(scipy.special.ndtri(probability))

    def density(self, t: Floats) -> Floats:
        return np.asarray(np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi))

    def to_chart(self, t: Floats) -> Floats:
        return t

    def from_chart(self, s: Floats) -> Floats:
        return s

    def chart_log_density(self, s: Floats) -> Floats:
        return -(s**2) / 2

    def chart_range(self, degree: int) -> tuple[float, float]:
        reach = 2 * degree**0.5 + (2 * _TAIL_EXPONENT) ** 0.5
        return -reach, reach


@dataclass(frozen=True)
class Jacobi(ContinuousFamily):
    """The Beta(left, right) distribution, stretched to [-1, 1]. The chart is the logit."""

    left: float
    right: float

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        p, q = self.left, self.right
        a, squared_b = np.zeros(degree + 2), np.zeros(degree + 2)
        # The general formulas are 0/0 at their first index for some shapes.
        a[0] = (p - q) / (p + q)
        squared_b[1] = 4 * p * q / ((p + q) ** 2 * (p + q + 1))
        n = np.arange(1.0, degree + 2)
        k = 2 * n + p + q - 2
        a[1:] = (p - q) * (p + q - 2) / (k * (k + 2))
        n, k = n[1:], k[1:]
        squared_b[2:] = 4 * n * (n + p - 1) * (n + q - 1) * (n + p + q - 2) / (k**2 * (k**2 - 1))
        return a[:-1], np.sqrt(squared_b[:-1])

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return 2 * rng.beta(self.left, self.right, count) - 1

    def quantile(self, probability: Floats) -> Floats:
        return np.asarray(2 * scipy.special.betaincinv(self.left, self.right, probability) - 1)

    def density(self, t: Floats) -> Floats:
        log_density = (
            scipy.special.xlogy(self.left - 1, (1 + t) / 2)
            + scipy.special.xlogy(self.right - 1, (1 - t) / 2)
            - scipy.special.betaln(self.left, self.right)
        )
        return np.asarray(np.exp(log_density) / 2)

    def to_chart(self, t: Floats) -> Floats:
        return 2 * np.arctanh(np.clip(t, -1 + 1e-16, 1 - 1e-16))

    def from_chart(self, s: Floats) -> Floats:
        return np.tanh(s / 2)

    def chart_log_density(self, s: Floats) -> Floats:
        return -self.left * np.logaddexp(0, -s) - self.right * np.logaddexp(0, s)

    def chart_range(self, degree: int) -> tuple[float, float]:
        last_zero = 2 * float(np.log(degree + self.left + self.right + 5)) + 5
        return -last_zero - _TAIL_EXPONENT / self.left, last_zero + _TAIL_EXPONENT / self.right


@dataclass(frozen=True)
class Legendre(Jacobi):
    """The uniform distribution on [-1, 1]."""

    left: float = 1.0
    right: float = 1.0

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-1, 1, count)

    def quantile(self, probability: Floats) -> Floats:
        return 2 * probability - 1

    def _propose(self, degrees: Integers, rng: np.random.Generator) -> tuple[Floats, Floats]:
        # Bernstein's inequality: p[n]^2 dmu is at most twice the arcsine distribution.
        angle = rng.uniform(0, np.pi, len(degrees))
        t = np.cos(angle)
        return t, np.exp(self._log_squares(t, degrees)) * np.sin(angle) * np.pi / 4
