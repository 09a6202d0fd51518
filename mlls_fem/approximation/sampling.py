"""Sampling distributions nu and their weights w = dmu/dnu (the paper's section 3)."""

import numpy as np

from mlls_fem.arrays import Floats, Integers
from mlls_fem.polynomials.families import Family
from mlls_fem.polynomials.product import ProductBasis


def draw_optimal(basis: ProductBasis, count: int, rng: np.random.Generator) -> Floats:
    """Independent exact draws from the mixture of B_j^2 dmu over the basis (section 3.1)."""
    return draw_from_terms(basis, rng.integers(len(basis), size=count), rng)


def draw_from_terms(basis: ProductBasis, terms: Integers, rng: np.random.Generator) -> Floats:
    """One draw from B_j^2 dmu for each position j in `terms`."""
    points = basis.inputs._draw(len(terms), rng)
    variables, degrees = (part[terms] for part in basis.indices._padded)
    rows, slots = np.nonzero(degrees)
    variables, degrees = variables[rows, slots], degrees[rows, slots]
    sharing: dict[Family, list[int]] = {}
    for j in np.unique(variables).tolist():
        sharing.setdefault(basis.inputs[j]._family, []).append(j)
    for family, members in sharing.items():
        chosen = np.flatnonzero(np.isin(variables, members))
        standard = family.sample_squared(degrees[chosen], rng)
        for j in members:
            own = variables[chosen] == j
            points[rows[chosen[own]], j] = basis.inputs[j]._from_standard(standard[own])
    return points
