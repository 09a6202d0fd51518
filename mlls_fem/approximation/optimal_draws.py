"""Draws from the optimal and the arcsine distribution (the paper's section 3)."""

import math

import numpy as np

from mlls_fem.approximation.least_squares import optimal_log_weights
from mlls_fem.polynomials.density import Density
from mlls_fem.polynomials.families import Family
from mlls_fem.polynomials.inputs import Basis, Inputs
from mlls_fem.polynomials.product import ProductBasis, ProductInputs
from mlls_fem.support.arrays import Floats, Integers

_PILOT_PROPOSALS = 20_000
# The pilot's largest density ratio falls short of the supremum.
_PILOT_MARGIN = 1.5
# With fewer accepted proposals than this, the pilot says too little about the supremum.
_LEAST_PILOT_MASS = 50


def draw_optimal(basis: Basis, count: int, rng: np.random.Generator) -> Floats:
    """Independent draws from the mixture of B_j^2 dmu over the basis (section 3.1).

    They are exact for product inputs, and Metropolised for the others.
    """
    if isinstance(basis, ProductBasis):
        return draw_from_terms(basis, rng.integers(len(basis), size=count), rng)
    return draw_metropolised(basis, count, chain_steps(basis), rng)


def draw_from_terms(basis: ProductBasis, terms: Integers, rng: np.random.Generator) -> Floats:
    """One draw from B_j^2 dmu for each position j in `terms`."""
    variables, degrees = basis.indices.padded
    return draw_from_degrees(basis.inputs, variables[terms], degrees[terms], rng)


def draw_from_degrees(
    inputs: ProductInputs, variables: Integers, degrees: Integers, rng: np.random.Generator
) -> Floats:
    """One draw from B^2 dmu for each term B, which is a row of variables and their degrees."""
    points = inputs.draw(len(degrees), rng)
    rows, slots = np.nonzero(degrees)
    variables, degrees = variables[rows, slots], degrees[rows, slots]
    sharing: dict[Family, list[int]] = {}
    for j in np.unique(variables).tolist():
        sharing.setdefault(inputs[j].family, []).append(j)
    for family, members in sharing.items():
        chosen = np.flatnonzero(np.isin(variables, members))
        standard = family.sample_squared(degrees[chosen], rng)
        for j in members:
            own = variables[chosen] == j
            points[rows[chosen[own]], j] = inputs[j].from_standard(standard[own])
    return points


def draw_arcsine(inputs: Inputs, count: int, rng: np.random.Generator) -> Floats:
    """Draws from the arcsine distribution of the inputs' box, within their support."""
    if isinstance(inputs, Density):
        return inputs.draw_arcsine(count, rng)
    assert isinstance(inputs, ProductInputs)
    standard = np.cos(rng.uniform(0, np.pi, (count, len(inputs))))
    return np.column_stack([m.from_standard(t) for m, t in zip(inputs, standard.T, strict=True)])


def arcsine_log_weights(inputs: Inputs, points: Floats) -> Floats:
    """log w for the weight w = dmu/dnu of `draw_arcsine` (section 3.2)."""
    if isinstance(inputs, Density):
        return inputs.arcsine_log_weights(points)
    assert isinstance(inputs, ProductInputs)
    log_weights = np.zeros(len(points))
    for marginal, y in zip(inputs, points.T, strict=True):
        weights = marginal.family.arcsine_weights(marginal.to_standard(y))
        log_weights += np.log(np.maximum(weights, 1e-300))
    return log_weights


def chain_steps(basis: Basis) -> int:
    """The paper's log(24 m^2) / g, where g = inf proposal / target is estimated by a pilot."""
    _, log_ratios = _propose(basis, _PILOT_PROPOSALS, np.random.default_rng(0))
    ratios = np.exp(log_ratios - log_ratios.max())
    if ratios.sum() < _LEAST_PILOT_MASS:
        raise ValueError(
            "Metropolised sampling would hardly ever accept a proposal, since the inputs are too "
            "many or fill too little of their box; give tighter bounds, or use sampling='plain'"
        )
    return math.ceil(_PILOT_MARGIN / ratios.mean() * math.log(24 * len(basis) ** 2))


def draw_metropolised(basis: Basis, count: int, steps: int, rng: np.random.Generator) -> Floats:
    """The ends of `count` independent chains with arcsine proposals and the optimal target."""
    points, log_ratios = _propose(basis, count, rng)
    # Proposals do not depend on the state, so those of many steps are drawn in one go.
    stride = max(1, _PILOT_PROPOSALS // max(count, 1))
    for done in range(0, steps, stride):
        shape = min(stride, steps - done), count
        proposals, proposed_ratios = _propose(basis, math.prod(shape), rng)
        for rows in np.arange(len(proposals)).reshape(shape):
            moved = proposed_ratios[rows] + rng.standard_exponential(count) > log_ratios
            points[moved], log_ratios[moved] = proposals[rows[moved]], proposed_ratios[rows[moved]]
    return points


def _propose(basis: Basis, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Arcsine points, and the logarithm of target / proposal density at them."""
    points = draw_arcsine(basis.inputs, count, rng)
    return points, arcsine_log_weights(basis.inputs, points) - optimal_log_weights(basis, points)
