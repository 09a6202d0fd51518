"""The curves and samples that plots show."""

import numpy as np

from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.support.arrays import Floats

_CURVE_POINTS = 200
_BINS = 25


def affordable_sample(surrogate: Surrogate) -> Floats:
    """Values (n, q) at random inputs: as many as a fraction of a second allows."""
    cost = len(surrogate.coefficients) + 30 * len(surrogate.inputs)
    return np.concatenate(list(surrogate.sampled_values(min(max(10**8 // cost, 2000), 100_000), 0)))


def main_effect(surrogate: Surrogate, j: int) -> tuple[Floats, Floats]:
    """Values of input j, and at each of them the mean of a scalar output over the other inputs."""
    inputs, indices = surrogate.inputs, surrogate.basis.indices
    if not isinstance(inputs, ProductInputs):
        return _binned_means(surrogate, j)
    # Every term that holds another input has mean zero.
    own = [term for term in indices if not term or (len(term) == 1 and term[0][0] == j)]
    line = ProductInputs([inputs[j]], [inputs.names[j]]).basis(
        IndexSet(1, (tuple((0, degree) for _, degree in term) for term in own))
    )
    low, high = inputs[j].quantile(np.array([0.002, 0.998]))
    y = np.linspace(low, high, _CURVE_POINTS)
    return y, line.evaluate(y[:, None]) @ surrogate.coefficients[indices.locate(own)]


def _binned_means(surrogate: Surrogate, j: int) -> tuple[Floats, Floats]:
    points = surrogate.inputs.sample(400 * _BINS)
    points = points[np.argsort(points[:, j])]
    y, values = (part.reshape(_BINS, -1).mean(axis=1) for part in (points[:, j], surrogate(points)))
    return y, values
