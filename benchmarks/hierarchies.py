"""Synthetic level hierarchies with known limits, made to mislead an error estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import mlls_fem as ml

UNIT = ml.Uniform(-1, 1)


@dataclass(frozen=True)
class Hierarchy:
    """f_l(y) = limit(y) + defect(l, y), where a solve costs growth^l."""

    inputs: list
    limit: Callable
    defect: Callable
    tol: float
    growth: float = 4.0

    def model(self, **options):
        return ml.FunctionModel(
            lambda level, y: self.limit(y) + self.defect(level, y),
            self.inputs,
            work=lambda level: self.growth**level,
            **options,
        )

    def error(self, surrogate, points=20_000):
        """The true L2 error, by Monte Carlo."""
        y = surrogate.inputs.sample(points, seed=987)
        return float(np.sqrt(np.sum((surrogate(y) - self.limit(y)) ** 2) / points))


def smooth(y):
    return np.exp(0.6 * y[:, 0] - 0.3 * y[:, 1]) / (2 + 0.7 * y[:, -1])


def wave(y):
    return np.cos(1.5 * y[:, 0] + 0.4) + 0.5 * y[:, 1] * y[:, -1]


def shape(level, y):
    """A defect of size one whose shape is another on every level."""
    return np.cos(2.4 * level + y[:, 0] * np.cos(level) + y[:, 1] * np.sin(1.7 * level)) * 1.4


def scaled(sizes):
    return lambda level, y: sizes(level) * wave(y)


def second_order(level, y):
    return 0.3 * 4.0**-level * wave(y) + 0.2 * 16.0**-level * np.sin(y[:, 1] + 1)


def decaying_sum(y):
    return y @ np.arange(1.0, y.shape[1] + 1) ** -2


def ishigami(y):
    return np.sin(y[:, 0]) * (1 + 0.1 * y[:, 2] ** 4) + 7 * np.sin(y[:, 1]) ** 2


def trapezoid_defect(level, y):
    """Of the rule for the integral of exp(x (y1 + 2)) over [0, 1]."""
    rate, h = y[:, 0] + 2, 2.0**-level
    return np.expm1(rate) * (h / 2 / np.tanh(rate * h / 2) - 1 / rate)


def local_defect(level, y):
    return 0.3 * 2.0**-level * np.exp(-20 * ((y[:, :2] - 0.5) ** 2).sum(axis=1))


def interpolation_defect(level, y):
    """Of the piecewise linear interpolant of exp(x (y1 + 2)), at a point between the nodes."""
    cells = 2 * 2**level
    node, share = divmod(0.37 * cells, 1)
    left, right, exact = (
        np.exp(x * (y[:, 0] + 2)) for x in (node / cells, (node + 1) / cells, 0.37)
    )
    return (1 - share) * left + share * right - exact


UNEVEN = (1.0, 1.7, 0.6, 1.3, 0.8, 1.6, 0.7)
CUBE = [UNIT] * 3
HIERARCHIES = {
    "second order": Hierarchy(CUBE, smooth, second_order, 1e-5),
    "first order": Hierarchy(
        CUBE, smooth, lambda k, y: 0.3 * 2.0**-k * wave(y) + 0.2 * 4.0**-k * y[:, 1], 1e-3
    ),
    "half order": Hierarchy(CUBE, smooth, scaled(lambda k: 0.1 * 2 ** (-k / 2)), 3e-3, growth=2),
    "alternating": Hierarchy(CUBE, smooth, scaled(lambda k: 0.3 * (-0.4) ** k), 1e-4),
    "one sign change": Hierarchy(
        CUBE, smooth, scaled(lambda k: 0.03 * 2.0**-k - 0.3 * 4.0**-k), 5e-4
    ),
    "oscillating": Hierarchy(CUBE, smooth, scaled(lambda k: 0.3 * 3.0**-k * np.cos(1.3 * k)), 3e-4),
    "uneven ratios": Hierarchy(CUBE, smooth, scaled(lambda k: 0.3 * 3.0**-k * UNEVEN[k % 7]), 3e-4),
    "changing shape": Hierarchy(CUBE, smooth, lambda k, y: 0.2 * 3.0**-k * shape(k, y), 3e-4),
    "two equal coarse levels": Hierarchy(
        CUBE, smooth, lambda k, y: second_order(max(k, 1), y), 1e-3
    ),
    "equal middle levels": Hierarchy(
        CUBE, smooth, scaled(lambda k: 0.3 * 3.0 ** -(k - (k == 3))), 3e-3
    ),
    "slow part hidden": Hierarchy(
        CUBE, smooth, lambda k, y: 0.3 * 4.0**-k * wave(y) + 0.004 * 2.0**-k * y[:, 1], 1e-4
    ),
    "snapped interface": Hierarchy(
        CUBE, smooth, scaled(lambda k: round(0.4142 * 4 * 2**k) / (4 * 2**k) - 0.4142), 3e-3
    ),
    "point between nodes": Hierarchy(CUBE, smooth, interpolation_defect, 1e-4),
    "local mesh error": Hierarchy(
        CUBE, smooth, lambda k, y: local_defect(k, y) + second_order(k, y) / 10, 5e-3
    ),
    "logarithm": Hierarchy(CUBE, smooth, scaled(lambda k: 0.1 * (k + 1) * 4.0**-k), 1e-4),
    "pure interaction": Hierarchy(
        [UNIT] * 6, lambda y: y[:, 0] * y[:, 1] * y[:, 2], second_order, 1e-3
    ),
    "kink": Hierarchy([UNIT] * 2, lambda y: np.abs(y[:, 0] - 0.3) + y[:, 1], second_order, 3e-3),
    "moving kink": Hierarchy(
        [UNIT] * 2,
        lambda y: np.abs(y[:, 0] + 0.5 * y[:, 1]),
        lambda k, y: (
            np.abs(y[:, 0] + 0.5 * y[:, 1] - 0.3 * 3.0**-k) - np.abs(y[:, 0] + 0.5 * y[:, 1])
        ),
        1e-2,
    ),
    "corner peak": Hierarchy(CUBE, lambda y: (2.5 + 0.6 * y.sum(axis=1)) ** -3, second_order, 1e-3),
    "gaussian": Hierarchy(
        [ml.Normal(0, 1)] * 4, lambda y: np.exp(0.6 * decaying_sum(y)), second_order, 1e-3
    ),
    "mixed inputs": Hierarchy(
        [ml.Beta(2, 5), ml.LogNormal(0, 0.3), stats.gamma(4, scale=0.2)],
        lambda y: np.sqrt(y[:, 1] + y[:, 2]) * np.exp(y[:, 0]),
        lambda k, y: 0.2 * 4.0**-k * y[:, 1] / (1 + y[:, 0] + 2.0**-k),
        1e-3,
    ),
    "100 inputs": Hierarchy(
        [UNIT] * 100, lambda y: 1 / (2.5 + decaying_sum(y)), second_order, 5e-4
    ),
    "ishigami": Hierarchy([ml.Uniform(-np.pi, np.pi)] * 3, ishigami, second_order, 1e-2),
    "quadrature": Hierarchy(
        [UNIT], lambda y: np.expm1(y[:, 0] + 2) / (y[:, 0] + 2), trapezoid_defect, 1e-6, growth=2
    ),
    "two outputs": Hierarchy(
        CUBE,
        lambda y: np.column_stack([smooth(y), wave(y)]),
        lambda k, y: np.column_stack([second_order(k, y), 0.05 * (2**k + 1.0) ** -1 * smooth(y)]),
        3e-4,
    ),
    "constant": Hierarchy(
        CUBE, lambda y: np.full(len(y), 2.5), scaled(lambda k: 0.3 * 4.0**-k), 1e-4
    ),
    "zero": Hierarchy(CUBE, lambda y: np.zeros(len(y)), lambda k, y: 0.0, 1e-6),
}
