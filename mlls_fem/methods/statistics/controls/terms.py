"""Products of orthonormal polynomials in a few inputs each, as arrays."""

from collections.abc import Mapping

import numpy as np

from mlls_fem.polynomials.families import Family, Hermite
from mlls_fem.support.arrays import Floats, Integers

type Families = Mapping[Family, Integers]
"""The inputs that have each family of polynomials."""

type Terms = Integers
"""Of shape (terms, _FACTORS). A factor is input * _DEGREES + degree, or 0; each row is sorted."""

_FACTORS, _DEGREES = 4, 16
# Any input may have these degrees. Higher ones are rare, and are tabulated apart.
_COMMON_DEGREE = 2


def constant() -> Terms:
    return np.zeros((1, _FACTORS), np.intp)


def powers(inputs: Integers, degree: int) -> Terms:
    return np.pad((inputs * _DEGREES + degree)[:, None], ((0, 0), (_FACTORS - 1, 0)))


def inputs_of(terms: Terms) -> Integers:
    """For each factor; -1 where there is none."""
    return np.where(terms > 0, terms // _DEGREES, -1)


def raised(terms: Terms, inputs: Integers, step: int) -> Terms:
    """Each term with a higher degree in its own one of the inputs, where there is room for it."""
    is_same = inputs_of(terms) == inputs[:, None]
    is_new = ~is_same.any(axis=1)
    higher = terms + step * is_same
    higher[is_new, 0] = inputs[is_new] * _DEGREES + step
    has_room = np.where(is_new, terms[:, 0] == 0, (higher // _DEGREES == terms // _DEGREES).all(1))
    return np.asarray(np.sort(higher[has_room], axis=1))


def distinct(terms: Terms) -> tuple[Integers, Integers]:
    """The first row of each distinct term, and the place of every row among those."""
    keys = np.ascontiguousarray(terms).view(f"V{terms.itemsize * _FACTORS}").ravel()
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return first, place


def evaluate(terms: Terms, families: Families, standard: Floats) -> Floats:
    """At points (n, d), of shape (terms, n)."""
    factors, places = np.unique(terms, return_inverse=True)
    inputs, degrees = np.divmod(factors, _DEGREES)
    table = np.ones((len(factors), len(standard)))
    for family, members in families.items():
        is_member = np.bincount(members, minlength=standard.shape[1])[inputs] > 0
        for group in ((degrees > 0) & (degrees <= _COMMON_DEGREE), degrees > _COMMON_DEGREE):
            if (rows := np.flatnonzero(is_member & group)).size:
                used, column = np.unique(inputs[rows], return_inverse=True)
                values = family.values(standard.T[used], int(degrees[rows].max()))
                table[rows] = values[degrees[rows], column]
    *others, last = places.reshape(terms.shape).T
    products: Floats = table[last]
    for place, factor in zip(others, terms.T, strict=False):
        rows = np.flatnonzero(factor)
        products[rows] *= table[place[rows]]
    return products


def shifted_gramian(first: Terms, second: Terms, shift: Floats) -> Floats:
    """E[p q] for all pairs of terms, if standard normal inputs get the means `shift`."""
    top = int(max((first % _DEGREES).max(), (second % _DEGREES).max()))
    nodes, weights = np.polynomial.hermite_e.hermegauss(top + 1)
    gramian = np.ones((len(first), len(second)))
    for j in np.setdiff1d(inputs_of(np.concatenate([first, second])), [-1]):
        values = Hermite().values(nodes + shift[j], top)
        # Without a shift this is the identity, as it is for every other family.
        pairs = (values * weights) @ values.T / weights.sum()
        left, right = ((t % _DEGREES * (inputs_of(t) == j)).sum(axis=1) for t in (first, second))
        rows, columns = np.flatnonzero(left), np.flatnonzero(right)
        gramian[rows] *= pairs[np.ix_(left[rows], right)]
        gramian[np.ix_(left == 0, columns)] *= pairs[0, right[columns]]
    return gramian
