"""A quick sparse fit, by forward selection in stages of growing size.

A control variate need not be accurate, only independent of the points that it serves. So this fit
has no error estimate, and takes milliseconds where the adaptive method's would outlast the solves.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from mlls_fem.methods.statistics.controls import terms as products
from mlls_fem.methods.statistics.controls.terms import Families, Terms
from mlls_fem.support.arrays import Floats, Integers, quotient

FEWEST_FOR_TERMS = 24
_HELD_OUT = 4  # one point in so many
_MOST_TERMS, _CANDIDATES_A_TERM = 1200, 4
# So many of the first inputs are tried in all pairs.
_PAIRED = 128
# A further regressor, or stage of terms, must leave at most this share of the squared error.
_GAIN_OF_A_REGRESSOR, _GAIN_OF_A_STAGE = 0.7, 0.9
_POINTS_A_REGRESSOR = 4
_RIDGE = 1e-12


@dataclass(frozen=True)
class Data:
    """`targets` are fitted by `factors` times a polynomial, plus multiples of the `regressors`.

    `standard` is (n, d), and `regressors` is (m, n) with the likeliest first. Terms are used only
    if they divide the squared error by `least_gain`.
    """

    families: Families
    standard: Floats
    targets: Floats
    factors: Floats
    regressors: Floats
    least_gain: float = 1.0

    def columns(self, terms: Terms) -> Floats:
        return products.evaluate(terms, self.families, self.standard) * self.factors


@dataclass(frozen=True, eq=False)
class Fit:
    """`residuals` are those at points that were held out while the terms were chosen."""

    terms: Terms
    coefficients: Floats
    slopes: Floats
    residuals: Floats

    @classmethod
    def zero(cls) -> "Fit":
        return cls(products.constant(), np.zeros(1), np.zeros(0), np.zeros(0))

    def gradient(self, dim: int) -> Floats:
        """The coefficients of the first degree."""
        inputs = products.inputs_of(self.terms)[:, -1]
        is_linear = (self.terms == products.powers(inputs, 1)).all(axis=1) & (inputs >= 0)
        return np.asarray(np.bincount(inputs[is_linear], self.coefficients[is_linear], dim), float)


def held_out(count: int) -> Integers:
    return np.arange(0, count, _HELD_OUT)


def fit(data: Data, *, linear: bool = False, most: int = _MOST_TERMS) -> Fit:
    if not data.factors.any():
        return Fit.zero()
    slopes = _regressors_that_pay(data)
    terms, columns = products.constant(), np.vstack([data.regressors[:slopes], data.factors])
    residuals = np.zeros(0)
    if len(data.targets) >= FEWEST_FOR_TERMS:
        terms, columns, residuals = _select(data, columns, linear, most)
    solution = _least_squares(columns @ columns.T, columns, data.targets)
    return Fit(terms, solution[slopes:], solution[:slopes], residuals)


def _regressors_that_pay(data: Data) -> int:
    """By the leave-one-out error."""
    regressors = data.regressors[: len(data.targets) // _POINTS_A_REGRESSOR]
    basis, _ = np.linalg.qr(np.vstack([data.factors, regressors]).T)
    residuals = data.targets[:, None] - np.cumsum(basis * (data.targets @ basis), axis=1)
    errors = ((residuals / np.maximum(1 - np.cumsum(basis**2, axis=1), 1e-9)) ** 2).sum(axis=0)
    return int((errors / _GAIN_OF_A_REGRESSOR ** np.arange(len(errors))).argmin())


def _select(data: Data, columns: Floats, linear: bool, most: int) -> tuple[Terms, Floats, Floats]:
    """The terms, all columns, and the held-out residuals of the best stage."""
    held, terms, slopes = held_out(len(data.targets)), products.constant(), len(columns) - 1
    is_used = np.ones(len(data.targets))
    is_used[held] = 0
    every = np.arange(data.standard.shape[1])
    mains = np.concatenate([products.powers(every, n) for n in ((1,) if linear else (1, 2))])
    main_columns, room = data.columns(mains), min(int(is_used.sum() * 0.6), most)
    firsts = products.evaluate(mains[: min(len(every), _PAIRED)], data.families, data.standard)
    gramian = (columns * is_used) @ columns.T
    best, least, to_beat, fruitless = (terms, columns, data.targets[held]), np.inf, np.inf, 0
    while True:
        solution = _least_squares(gramian, columns, data.targets * is_used)
        residuals = data.targets - solution @ columns
        error = float(residuals[held] @ residuals[held])
        fruitless = 0 if error < _GAIN_OF_A_STAGE * least else fruitless + 1
        least = min(least, error)
        if error < to_beat:
            best = terms, columns, residuals[held]
            to_beat = error / (data.least_gain if len(terms) == 1 else 1)
        # Until there are terms to interact, a stage may have been too small to show a gain.
        if fruitless > 1 + (len(terms) < len(every)) or len(terms) >= room:
            return best
        candidates, blocks = mains, [main_columns]
        count = min(max(3, 2 * len(terms) // 3), room - len(terms))
        if not linear:
            pairs = _pairs(firsts, residuals * is_used * data.factors, 2 * count)
            most = _CANDIDATES_A_TERM * (count + 10)
            others = np.concatenate([pairs, _neighbours(terms, solution[slopes:], most)])
            candidates, blocks = np.concatenate([mains, others]), [*blocks, data.columns(others)]
        merits = np.concatenate([_merits(block, residuals, is_used) for block in blocks])
        merits /= _surprise(candidates)
        first, _ = products.distinct(np.concatenate([terms, candidates]))
        fresh = first[first >= len(terms)] - len(terms)
        fresh = fresh[merits[fresh] > 0]
        if not (chosen := fresh[np.argsort(-merits[fresh], kind="stable")[:count]]).size:
            return best
        terms = np.concatenate([terms, candidates[chosen]])
        columns = np.vstack([columns, added := data.columns(candidates[chosen])])
        border = (added * is_used) @ columns.T
        gramian = np.block([[gramian, border[:, : len(gramian)].T], [border]])


def _merits(columns: Floats, residuals: Floats, is_used: Floats) -> Floats:
    """By how much each column alone would lower the squared error."""
    squares = np.einsum("kn,kn,n->k", columns, columns, is_used)
    return quotient((columns @ (residuals * is_used)) ** 2, squares)


def _surprise(terms: Terms) -> Floats:
    """About the logarithm of the number of terms as simple: of many, some stand out by chance."""
    return np.asarray(1 + np.log(products.inputs_of(terms) + 2).sum(axis=1))


def _pairs(firsts: Floats, residuals: Floats, count: int) -> Terms:
    """The products of two inputs that the residuals point to. Neither needs an effect by itself."""
    left, right = np.triu_indices(len(firsts), 1)
    sizes = np.abs((firsts * residuals) @ firsts.T)[left, right]
    best = np.argsort(-(sizes**2) / (1 + np.log((left + 2) * (right + 2))), kind="stable")[:count]
    return products.raised(products.powers(left[best], 1), right[best], 1)


def _neighbours(terms: Terms, coefficients: Floats, most: int) -> Terms:
    """Large terms, raised in inputs that matter. Two steps pass over zeros of an even response."""
    sizes, inputs = np.abs(coefficients[1:]), products.inputs_of(terms[1:])
    is_factor = inputs >= 0
    importance = np.sqrt(
        np.bincount(inputs[is_factor], (is_factor * sizes[:, None] ** 2)[is_factor])
    )
    leading = np.flatnonzero(importance)
    # Roots, since a term's neighbours are more like each other than its inputs are.
    promise = np.outer(sizes, np.sqrt(importance[leading]))
    parents, by = np.divmod(np.argsort(-promise, axis=None, kind="stable"), max(len(leading), 1))
    steps = [
        products.raised(terms[1 + parents[:count]], leading[by[:count]], step)
        for step, count in ((1, most), (2, most // 4))
    ]
    together = np.concatenate([terms, *steps])
    first, _ = products.distinct(together)
    return together[first[first >= len(terms)]]


def _least_squares(gramian: Floats, columns: Floats, targets: Floats) -> Floats:
    """`targets` are zero at any points that the `gramian` leaves out."""
    scales = quotient(1, np.sqrt(gramian.diagonal()))
    scaled = gramian * scales * scales[:, None] + _RIDGE * np.eye(len(scales))
    factor = scipy.linalg.cho_factor(scaled, check_finite=False)
    right = columns @ targets
    solution = scales * scipy.linalg.cho_solve(factor, scales * right)
    # One more step takes out what the ridge has added.
    right -= gramian @ solution
    return np.asarray(solution + scales * scipy.linalg.cho_solve(factor, scales * right))
