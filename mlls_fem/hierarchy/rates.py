"""The rates of the paper's assumptions A1 to A3, and what its Theorem 4.1 makes of them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal

from mlls_fem.support.arrays import positive_number
from mlls_fem.support.internal import Public, internal


@dataclass(frozen=True, kw_only=True)
class Rates(Public):
    """How a hierarchy converges, with n = refinement**level.

    The error of f_n is n^-beta_w in L2, and n^-beta_s in the norm that governs polynomial
    approximation. A solve costs n^gamma. The spaces V_m have dimension m^sigma and approximate
    to m^-alpha. An error eps then takes the work eps^-exponent |log eps|^log_exponent.
    """

    alpha: float
    sigma: float
    beta_s: float
    beta_w: float
    gamma: float
    refinement: float = 2.0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            object.__setattr__(self, name, positive_number(f"the rate {name}", value))
        if self.beta_w < self.beta_s:
            raise ValueError(
                f"beta_w = {self.beta_w:g} is below beta_s = {self.beta_s:g}, but convergence "
                "in L2 is at least as fast as in the stronger norm"
            )
        if self.refinement <= 1:
            raise ValueError(f"refinement must exceed 1, got {self.refinement:g}")

    @property
    def regime(self) -> Literal["polynomial", "balanced", "mesh"]:
        """What sets the work: gamma/beta_s is below, equal to or above sigma/alpha."""
        if math.isclose(self._mesh_exponent, self._polynomial_exponent):
            return "balanced"
        return "mesh" if self._mesh_exponent > self._polynomial_exponent else "polynomial"

    @property
    def exponent(self) -> float:
        """The theorem's lambda."""
        theta = self.beta_s / self.beta_w if self.regime == "mesh" else 0.0
        return theta * self._mesh_exponent + (1 - theta) * self._polynomial_exponent

    @property
    def log_exponent(self) -> float:
        """The theorem's t."""
        if self.regime == "balanced":
            return 3 + self._polynomial_exponent
        return 1.0 if self.regime == "mesh" and self.beta_w == self.beta_s else 2.0

    @property
    def single_level_exponent(self) -> float:
        """What takes the place of lambda if all samples are on one level."""
        return self.gamma / self.beta_w + self._polynomial_exponent

    def shift(self, level: float) -> float:
        """The factor M that enlarges every space when `level` is the finest level."""
        if self.regime != "mesh":
            return 1.0
        return math.pow(self.refinement, level * (self.beta_w - self.beta_s) / self.alpha)

    def with_fitting_cost(self) -> "Rates":
        """The rates if the fits count as work too: a space then costs its dimension squared."""
        return dataclasses.replace(self, sigma=2 * self.sigma)

    @internal
    def space_size(self, level: int, finest: float) -> float:
        """The m with (gamma + beta_s) ln(n_level) + (sigma + alpha) ln(m / M) = L."""
        balance = (self.gamma + self.beta_s) / (self.sigma + self.alpha)
        return self.shift(finest) * math.pow(self.refinement, (finest - level) * balance)

    @property
    def _mesh_exponent(self) -> float:
        return self.gamma / self.beta_s

    @property
    def _polynomial_exponent(self) -> float:
        return self.sigma / self.alpha
