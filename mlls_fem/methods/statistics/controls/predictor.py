"""One output on all levels, predicted from the inputs and from its values on coarser levels.

The difference d_k = f_k - f_(k-1) is predicted as exp(a.t) P_k(t) plus multiples of the coarser
differences. The factor, in the normal inputs t alone, takes up the growth of a lognormal response.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.methods.statistics.controls import regression
from mlls_fem.methods.statistics.controls import terms as products
from mlls_fem.methods.statistics.controls.regression import Data, Fit
from mlls_fem.methods.statistics.controls.terms import Families
from mlls_fem.polynomials.families import Hermite
from mlls_fem.support.arrays import Floats

_MOST_REGRESSORS = 3
# Terms beside the linear ones, which only keep those of a logarithm free of noise.
_OTHER_TERMS = 20
# The length of `growth`: below the first a polynomial does as well, beyond the last nothing does.
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 6.0
_LARGEST_EXPONENT = 100.0
_NUMBERS_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False)
class Predictor:
    """`growth` is a, and `fits` has P_k and the multiples for each rung.

    Terms are used only if they divide the squared error by `least_gain`.
    """

    families: Families
    growth: Floats
    fits: tuple[Fit, ...]
    least_gain: float = 1.0

    def refitted(self, rung: int, standard: Floats, values: Floats, weights: Floats) -> "Predictor":
        """From the values (n, rung + 1). A new fit of rung 0 drops those of the finer rungs."""
        differences, roots = np.diff(values, axis=1, prepend=0.0).T, np.sqrt(weights)
        regressors = differences[-2::-1][:_MOST_REGRESSORS]
        data = Data(
            self.families,
            standard,
            differences[-1] * roots,
            roots,
            regressors * roots,
            self.least_gain,
        )
        if rung:
            fits = (*self.fits[:rung], _fitted(data, self.growth)[0], *self.fits[rung + 1 :])
            return replace(self, fits=fits)
        growths = [np.zeros_like(self.growth), *_growths(data, values[:, 0])]
        trials = [(growth, *_fitted(data, growth)) for growth in growths]
        growth, fit, _ = min(trials, key=lambda trial: trial[2])
        return replace(self, growth=growth, fits=(fit,))

    def part(self, rung: int, standard: Floats) -> Floats:
        """exp(a.t) P_k(t)."""
        fit = self.fits[rung]
        pieces = np.array_split(standard, 1 + len(standard) * len(fit.terms) // _NUMBERS_AT_ONCE)
        values = [fit.coefficients @ products.evaluate(fit.terms, self.families, t) for t in pieces]
        return np.asarray(np.concatenate(values) * _factor(standard, self.growth))

    def levels(self, parts: Floats, known: Floats) -> Floats:
        """The values on all rungs, from the `parts` and the values on the first rungs.

        Where a known value is NaN, as after a skipped failure, its prediction stands in.
        """
        differences, levels = np.zeros_like(parts), np.zeros_like(parts)
        for k, fit in enumerate(self.fits[: parts.shape[1]]):
            coarser = levels[:, k - 1] if k else 0.0
            regressors = differences[:, k - len(fit.slopes) : k]
            levels[:, k] = coarser + parts[:, k] + regressors @ fit.slopes[::-1]
            if k < known.shape[1]:
                np.copyto(levels[:, k], known[:, k], where=~np.isnan(known[:, k]))
            differences[:, k] = levels[:, k] - coarser
        return levels

    def moments(self, with_variances: bool) -> tuple[Floats, Floats]:
        """The exact means and variances of the levels that are predicted from the inputs alone."""
        together = np.concatenate([fit.terms for fit in self.fits])
        first, place = products.distinct(together)
        rungs = np.repeat(np.arange(len(self.fits)), [len(fit.terms) for fit in self.fits])
        parts = np.zeros((len(first), len(self.fits)))
        parts[place, rungs] = np.concatenate([fit.coefficients for fit in self.fits])
        terms, coefficients = together[first], self.levels(parts, parts[:, :0])
        if not self.growth.any():
            return coefficients[0], (coefficients[1:] ** 2).sum(axis=0)
        # A normal density times exp(a.t) is the same density around a, times exp(|a|^2 / 2).
        size = np.exp(self.growth @ self.growth / 2)
        means = size * products.shifted_gramian(terms[:1], terms, self.growth)[0] @ coefficients
        if not with_variances:
            return means, np.zeros_like(means)
        gramian = products.shifted_gramian(terms, terms, 2 * self.growth)
        return means, size**4 * (coefficients * (gramian @ coefficients)).sum(axis=0) - means**2


def _factor(standard: Floats, growth: Floats) -> Floats:
    exponents = np.clip(standard @ growth, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return np.asarray(np.exp(exponents))


def _fitted(data: Data, growth: Floats) -> tuple[Fit, float]:
    """With its held-out error. It is fitted relative to the factor, as errors grow with that."""
    factor = _factor(data.standard, growth)
    relative = replace(data, targets=data.targets / factor, regressors=data.regressors / factor)
    fit = regression.fit(relative)
    held = regression.held_out(len(factor))[: len(fit.residuals)]
    return fit, float(np.linalg.norm(fit.residuals * factor[held]))


def _growths(data: Data, values: Floats) -> list[Floats]:
    """The slopes of the logarithm, if there is one and they may pay."""
    normal = data.families.get(Hermite())
    if normal is None or not ((values > 0).all() or (values < 0).all()):
        return []
    logarithms = replace(data, targets=np.log(np.abs(values)) * data.factors)
    growth = np.zeros(data.standard.shape[1])
    growth[normal] = regression.fit(logarithms, most=len(normal) + _OTHER_TERMS).gradient(
        len(growth)
    )[normal]
    return [growth] if _LEAST_GROWTH < np.linalg.norm(growth) < _MOST_GROWTH else []
