"""Cheap hierarchies whose statistics are known."""

import numpy as np

import mlls_fem as ml


def normals(count):
    return [ml.Normal()] * count


def diagonal(y):
    """Standard normal, if the inputs are."""
    return y.sum(axis=1) / np.sqrt(y.shape[1])


def hierarchy(f, inputs, **options):
    return ml.FunctionModel(f, inputs, work=lambda level: 4**level, **options)


def converging(response, inputs, **options):
    def f(level, y):
        return (response(y).T * (1 + 0.1 * 4.0**-level * (2 + np.cos(y[:, 0])))).T

    return hierarchy(f, inputs, **options)


def exact(response, inputs):
    return hierarchy(lambda level, y: response(y), inputs, max_level=0)


def assert_holds(answer, truth, rtol):
    assert answer.converged, answer.message
    assert np.all(np.abs(np.subtract(answer.value, truth)) <= answer.error_estimate)
    assert np.all(np.asarray(answer.error_estimate) <= rtol * np.abs(truth))
