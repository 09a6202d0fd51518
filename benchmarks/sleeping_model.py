"""A study whose solves sleep in proportion to their work, so that many ranks fit on few cores."""

import time

import numpy as np

import mlls_fem as ml

WEIGHTS = 0.6 * np.arange(1, 9) ** -1.5


def exact(y):
    return 1 / (2 + y @ WEIGHTS)


def build(unit=0.0, max_level=6):
    """A solve on level l takes `unit` * 4^l seconds."""

    def solve(level, y):
        time.sleep(unit * 4**level * len(y))
        return (1 + 0.3 * 4.0**-level * np.cos(y[:, 0] + 2.0**-level)) * exact(y)

    inputs = [ml.Uniform(-1, 1)] * len(WEIGHTS)
    return ml.FunctionModel(solve, inputs, work=lambda level: 4**level, max_level=max_level)


def true_error(result):
    y = np.random.default_rng(0).uniform(-1, 1, (20_000, len(WEIGHTS)))
    return float(np.sqrt(np.mean((result.surrogate(y) - exact(y)) ** 2)))
