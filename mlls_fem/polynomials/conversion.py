"""From what a user gives for one input to a `Distribution`, which holds no object of SciPy's."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mlls_fem.polynomials import tabulated
from mlls_fem.polynomials.discrete import Discrete
from mlls_fem.polynomials.distributions import (
    Beta,
    Distribution,
    LogNormal,
    LogUniform,
    Normal,
    Uniform,
)
from mlls_fem.polynomials.quantile_table import QuantileTable
from mlls_fem.support.arrays import Floats, finite_number

_REACH = 8.0
_KNOTS = 4001
# Quantiles must be finite up to this score.
_LEAST_REACH = 4.0
_DISCRETE_TAIL, _MOST_VALUES = 1e-15, 1_000_000
_KERNEL_ENTRIES = 1 << 21


def as_distribution(given: Any) -> Distribution:
    if isinstance(given, Distribution):
        return given
    if isinstance(given, numbers.Real):
        value = finite_number("a fixed input", given)
        return Discrete(f"fixed at {value!r}", [value], [1.0])
    if isinstance(given, list | range) or hasattr(given, "__array__"):
        return _from_sample(given)
    from scipy import stats  # slow to import, and the caller has done so already

    family = getattr(given, "dist", given)
    kinds = {base.__name__ for base in type(family).__mro__}
    lacks_shapes = family is given and getattr(family, "shapes", None) and "rv_sample" not in kinds
    if isinstance(given, stats.gaussian_kde) and given.d == 1:
        return _from_kde(given)
    if kinds & {"rv_discrete", "DiscreteDistribution"} and not lacks_shapes:
        return _from_discrete(given)
    if kinds & {"rv_continuous", "ContinuousDistribution", "Mixture"} and not lacks_shapes:
        return _classical(given) or _from_quantiles(given)
    raise TypeError(
        "an input must be Uniform, Beta, Normal, LogNormal, a number, an array of measurements, "
        "or a scipy.stats distribution of one variable with its parameters, such as "
        f"scipy.stats.gamma(3); got {given!r:.80}. Correlated inputs go in ml.GaussianCopula"
    )


def _from_sample(given: Any) -> Distribution:
    values = np.asarray(given)
    if values.ndim != 1 or values.dtype.kind not in "fiu" or len(values) < 3:
        raise ValueError(
            f"a sample of measurements must be a row of three or more numbers, got {given!r:.60}. "
            "For a range use ml.Uniform(low, high), and for two values scipy.stats.rv_discrete"
        )
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(f"measurement {bad[0]} of the sample is {values[bad[0]]}")
    return Discrete(f"a sample of {len(values):,} values", values, np.ones(len(values)))


def _from_discrete(frozen: Any) -> Distribution:
    low, high = _support(frozen)
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):
        return Discrete(f"{len(family.xk)} values", family.xk + (low - family.xk[0]), family.pk)
    above = frozen.sf if hasattr(frozen, "sf") else frozen.ccdf
    # SciPy's own search for a far quantile of a heavy tail can fill the memory.
    middle, reaches = float(frozen.median()), 2 ** np.arange(_MOST_VALUES.bit_length())
    for reach in reaches:
        first, last = max(low, middle - reach), min(high, middle + reach)
        if max(frozen.cdf(first - 1), above(last)) < _DISCRETE_TAIL:
            values = np.arange(first, last + 1)
            masses = frozen.pmf(values)
            return Discrete(_label(frozen), values, masses * (masses > _DISCRETE_TAIL / reach))
    raise ValueError(
        f"{_label(frozen)} spreads over more than {_MOST_VALUES:,} values. Use a continuous "
        "distribution in its place"
    )


def _classical(frozen: Any) -> Distribution | None:
    """The families whose polynomials are known in closed form."""
    from scipy import stats

    family, (low, high) = type(getattr(frozen, "dist", frozen)), _support(frozen)
    if family is type(stats.uniform):
        return Uniform(low, high)
    if family is type(stats.norm):
        return Normal(frozen.mean(), frozen.std())
    if family is type(stats.beta):
        return Beta(_shape(frozen, 0, "a"), _shape(frozen, 1, "b"), low, high)
    if family is type(stats.lognorm) and low == 0:
        return LogNormal(math.log(frozen.median()), _shape(frozen, 0, "s"))
    if family is type(stats.loguniform) and low == _shape(frozen, 0, "a"):
        return LogUniform(low, high)
    return None


def _from_quantiles(frozen: Any) -> Distribution:
    is_classic = hasattr(frozen, "ppf")
    lower, upper = (frozen.ppf, frozen.isf) if is_classic else (frozen.icdf, frozen.iccdf)

    def knots_at(z: Floats, _: object = None) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", divide="ignore"):
            y = [lower(scipy.special.ndtr(z[z < 0])), upper(scipy.special.ndtr(-z[z >= 0]))]
        return z, np.concatenate(y)

    z, y = knots_at(np.linspace(-_REACH, _REACH, _KNOTS))
    if not np.isfinite(y[np.abs(z) < _LEAST_REACH]).all():
        raise ValueError(f"the quantiles of {_label(frozen)} overflow. Check its parameters")
    ends = [end if math.isfinite(end) else None for end in _support(frozen)]
    on_the_line = tabulated.MixtureTable if hasattr(frozen, "components") else None
    kinds = tabulated.BoundedTable, tabulated.HalfBoundedTable, on_the_line
    kind = kinds[ends.count(None)] or tabulated.UnboundedTable
    return _table(kind, _label(frozen), ends, z, y, knots_at)


def _from_kde(kde: Any) -> Distribution:
    centres, width = kde.dataset[0], math.sqrt(kde.covariance[0, 0])

    def knots_at(_: object, y: Floats) -> tuple[Floats, Floats]:
        # Each tail is summed from its own side, where it loses no digits.
        sides = np.where(y < np.median(centres), 1.0, -1.0)
        pieces = np.array_split(np.arange(len(y)), 1 + len(y) * len(centres) // _KERNEL_ENTRIES)
        tails = [
            scipy.special.ndtr((y[k, None] - centres) * (sides[k, None] / width)) @ kde.weights
            for k in pieces
        ]
        return sides * scipy.special.ndtri(np.concatenate(tails)), y

    # Steps of an eighth of the kernel's width, wherever a kernel reaches.
    offsets = np.arange(-8 * _REACH, 8 * _REACH + 1)
    steps = np.unique(np.unique(np.round(8 * (centres - centres[0]) / width))[:, None] + offsets)
    z, y = knots_at(None, centres[0] + steps * width / 8)
    label = f"a kernel density estimate of {len(centres):,} values"
    return _table(tabulated.MixtureTable, label, [None, None], z, y, knots_at)


def _table(
    kind: type[tabulated.Tabulated],
    label: str,
    ends: list[float | None],
    z: Floats,
    y: Floats,
    knots_near: Callable[[Floats, Floats], tuple[Floats, Floats]],
) -> Distribution:
    finite = np.isfinite(z) & np.isfinite(y)
    z, y = _increasing_part(z[finite], y[finite])
    refinement = QuantileTable(z, y).refined(knots_near)
    return kind(label, ends[0], ends[1], z.tolist(), y.tolist(), refinement.tolist())


def _increasing_part(z: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Drop the knots where rounding stalls the table, going out from the median."""
    middle, knots = int(np.abs(z).argmin()), np.array([z, y])
    above = knots[:, middle + 1 :] > np.maximum.accumulate(knots[:, middle:-1], axis=1)
    inward = knots[:, : middle + 1][:, ::-1]
    below = inward[:, 1:] < np.minimum.accumulate(inward[:, :-1], axis=1)
    keep = np.concatenate([below.all(axis=0)[::-1], [True], above.all(axis=0)])
    return z[keep], y[keep]


def _support(frozen: Any) -> tuple[float, float]:
    ends = np.asarray(frozen.support(), dtype=float)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise ValueError(f"{_label(frozen)} needs valid scalar parameters")
    return float(ends[0]), float(ends[1])


def _shape(frozen: Any, position: int, name: str) -> float:
    return float(frozen.kwds[name] if name in frozen.kwds else frozen.args[position])


def _label(frozen: Any) -> str:
    if not hasattr(frozen, "dist"):
        return type(frozen).__name__
    arguments = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
    return f"{frozen.dist.name}({', '.join(arguments)})"
