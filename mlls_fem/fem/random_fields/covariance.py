"""Stationary correlations, of the distance r in units of the correlation length.

Each is a mixture of the bells exp(-r^2 / (2 g)): for Matern's, g is gamma distributed with shape
nu and mean 1. So it splits into two correlations, of the bells wider and narrower than some width.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlls_fem.support.arrays import Floats, positive_number

# The rule for the mixture: its nodes, and the probability of g that it leaves out at each end.
_BELLS, _TAIL = 96, 1e-14


@dataclass(frozen=True)
class Matern:
    nu: float

    def __call__(self, r: Floats) -> Floats:
        from scipy.special import kv

        nu = self.nu
        z = math.sqrt(2 * nu) * r
        with np.errstate(invalid="ignore", over="ignore"):
            values = 2 ** (1 - nu) / math.gamma(nu) * z**nu * kv(nu, z)
        # K_nu is infinite at 0 and overflows next to it, where the correlation is 1.
        return np.where(np.isfinite(values), values, 1.0)

    def wide_bells(self, width: float) -> tuple[Floats, Floats]:
        """The values of g above width^2 and their probabilities, by Gauss's rule in log g."""
        from scipy.special import gammainccinv, gammaincinv

        nu = self.nu
        low = max(width**2, gammaincinv(nu, _TAIL) / nu)
        span = math.log(max(gammainccinv(nu, _TAIL) / nu / low, 1))
        nodes, weights = np.polynomial.legendre.leggauss(_BELLS)
        g = low * np.exp(span * (nodes + 1) / 2)
        return g, span / 2 * weights * np.exp(nu * np.log(nu * g) - nu * g - math.lgamma(nu))

    def narrow_spectrum(self, width: float, squares: Floats, dim: int) -> Floats:
        """The Fourier transform of the other bells' sum, at these squared frequencies."""
        from scipy.special import gammainc

        nu, power, rate = self.nu, self.nu + dim / 2, self.nu + squares / 2
        peak = (2 * math.pi / nu) ** (dim / 2) * math.gamma(power) / math.gamma(nu)
        return np.asarray(peak * (nu / rate) ** power * gammainc(power, width**2 * rate))


class Gaussian:
    """The one bell with g = 1."""

    def __call__(self, r: Floats) -> Floats:
        return np.exp(-(r**2) / 2)

    def wide_bells(self, width: float) -> tuple[Floats, Floats]:
        return np.ones(1), np.full(1, float(width <= 1))

    def narrow_spectrum(self, width: float, squares: Floats, dim: int) -> Floats:
        return np.asarray((width > 1) * (2 * math.pi) ** (dim / 2) * np.exp(-squares / 2))


type Correlation = Matern | Gaussian


def named_correlation(covariance: str, nu: float | None) -> Correlation:
    if covariance == "gaussian":
        if nu is not None:
            raise ValueError("nu belongs to the 'matern' covariance; the 'gaussian' one has none")
        return Gaussian()
    if covariance != "matern":
        raise ValueError(f"covariance must be 'matern' or 'gaussian', got {covariance!r}")
    smoothness = 1.5 if nu is None else positive_number("nu", nu)
    if smoothness > 30:
        raise ValueError(f"nu must be at most 30, got {nu}; its limit is covariance='gaussian'")
    return Matern(smoothness)


def axis_lengths(length: float | Sequence[float], gdim: int) -> Floats:
    given = [length] * gdim if np.ndim(length) == 0 else np.asarray(length).tolist()
    if len(given) != gdim:
        raise ValueError(f"length must be a number or {gdim} numbers, one an axis; got {length!r}")
    return np.array([positive_number("length", value) for value in given])
