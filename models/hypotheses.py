"""What an expansion does at a domain's places: its ellipticity, anisotropy and truncation error."""

import math
from dataclasses import dataclass

import numpy as np

from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

from .domain import Domain
from .forms import FORMS, Form
from .modes import Series, as_mode_sum

_TABLE_SIZES = (64, 128, 256, 512, 1024, 2048)
# How much slower than stated the modes may be measured to decay.
_SLACK = 0.25


@dataclass(frozen=True)
class Survey:
    """An expansion at the domain's places. A `table` holds its modes there, one a row."""

    domain: Domain
    form: Form
    offset: Floats

    def coefficient_range(
        self, table: Floats, supports: Floats, rest: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Values (3, places) of s and a that include their extremes. Raises unless a > 0.

        Each y_j ranges over its row of `supports`, and further modes add at most `rest` to |s|.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            ends = np.where(table == 0, 0, supports.T[..., None] * table)
            low, high = ends.min(axis=0).sum(axis=0) - rest, ends.max(axis=0).sum(axis=0) + rest
            s = np.array([low, np.clip(0, low, high), high])
            a = self.form.apply(s.copy(), self.offset)
        # An exponential is positive, even if unbounded inputs take it as near to 0 as they like.
        if not a.min() > 0 and self.form is not FORMS["exponential"]:
            remedy = (
                "raise the offset or scale the modes down"
                if np.isfinite(a.min())
                else "unbounded inputs need form='exponential' or form='quadratic'"
            )
            raise ValueError(
                f"the coefficient is not uniformly elliptic: it must stay positive, but falls to "
                f"{a.min():.3g} at {self.domain.place(a.min(axis=0).argmin())}; {remedy}"
            )
        return s, a

    def degree_weights(self, table: Floats, inputs: ProductInputs) -> Floats:
        """log rho_j, where the polynomial coefficients in y_j are expected to fall as rho_j^-k.

        rho_j belongs to the Bernstein ellipse that reaches the nearest possible singularity,
        as in anisotropic sparse grids.
        """
        quartiles = np.array([0.25, 0.5, 0.75])
        lower, median, upper = np.transpose([y.quantile(quartiles) for y in inputs])
        radius = self.form.radius(self.form.apply(median @ table, self.offset))
        sizes = (upper - lower) * np.abs(table / radius).max(axis=1)
        return np.asarray(np.arcsinh(1 / np.maximum(sizes, 1e-300)))

    def truncate(
        self,
        series: Series,
        r_max: float,
        support: Floats,
        data_norm: float,
        *,
        dim: int | None,
        target: float,
    ) -> tuple[int, float]:
        """`dim`, or else the fewest modes that meet `target`, and the bound on Q's error there.

        By Strang's lemma |Q - Q_d| <= data_norm max|a - a_d| / (lambda_1 min(a)^2), where
        data_norm = |source| |weight| in L2 and lambda_1 is the Laplacian's least eigenvalue.
        """
        reach = np.abs(support).max()
        # Cutting a mode sets its input to 0.
        with_zero = np.array([[min(support[0], 0), max(support[1], 0)]])
        for count in sorted({max(size, dim or 0) for size in _TABLE_SIZES}):
            table = self._first_modes(series, count)
            sizes = np.abs(table).max(axis=1)
            if (measured := _measured_r_max(sizes)) < r_max - _SLACK:
                continue
            tails = reach * _tail_sums(sizes, r_max)
            s, a = self.coefficient_range(table, with_zero, tails[-1])
            factor = np.max(self.form.slope(s, a)) / (self.domain.least_eigenvalue * a.min() ** 2)
            errors = data_norm * factor * tails
            if dim is not None or errors[-1] <= target:
                chosen = dim or max(1, int(np.argmax(errors <= target)))
                return chosen, float(errors[chosen])
        if measured < r_max - _SLACK:
            raise ValueError(
                f"r_max = {r_max:g} states that max|psi_j| falls as j^{-r_max - 1:g}, but up to "
                f"j = {count} it falls as j^{-measured - 1:.2f}, for r_max = {measured:.2f}"
            )
        raise ValueError(
            f"truncation = {target:g} needs more than {count} modes, at which the bound on the "
            f"error is {errors[-1]:.2g}; allow more, or give dim instead"
        )

    def _first_modes(self, series: Series, count: int) -> Floats:
        try:
            return as_mode_sum(series, count).modes(self.domain.x)
        except IndexError as error:
            error.add_note("With r_max, psi(j, x) is infinite. Give finitely many modes as a list.")
            raise


def _measured_r_max(sizes: Floats) -> float:
    """From the largest mode after the first quarter, and the largest after the first half."""
    quarter, half = len(sizes) // 4, len(sizes) // 2
    earlier, later = sizes[quarter:].max(), sizes[half:].max()
    return math.log(earlier / later, (half + 1) / (quarter + 1)) - 1 if later else math.inf


def _tail_sums(sizes: Floats, r_max: float) -> Floats:
    """For d = 0, ..., len(sizes), the sum of the sizes of all modes from d on.

    Those not measured are taken to be C (j + 1)^-(r_max + 1), with the C of the second half.
    """
    count = len(sizes)
    scaled = sizes * (np.arange(1, count + 1) / count) ** (r_max + 1)
    beyond = scaled[count // 2 :].max() * count / r_max
    return np.asarray(np.append(np.cumsum(sizes[::-1])[::-1], 0) + beyond)
