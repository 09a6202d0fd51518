"""The built-in problems with the peers' work, 4^l a solve, and their exact responses."""

import functools

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import mlls_fem as ml
from mlls_fem.models import CosineModes, Kink


def build(name, dim, **options):
    return Kink(dim=dim, **options) if name == "Kink" else CosineModes(dim=dim, **options)


def with_peer_work(model):
    return ml.FunctionModel(model.evaluate, model.inputs, work=lambda level: 4.0**level)


@functools.cache
def reference(name, dim):
    """Fixed random points and the exact response there, to about 1e-8, from cubic elements."""
    model = build(name, dim, order=3)
    if name != "Kink":
        y = model.inputs.sample(600, seed=2020)
        return y, model.evaluate(3, y)
    # Kink's response is a smooth function of log(2 + |y|^3). Only this reference may know it.
    y = model.inputs.sample(20_000, seed=2020)
    ends = np.log([2, 2 + dim**1.5])
    nodes = ends.mean() + np.diff(ends) / 2 * np.polynomial.chebyshev.chebpts1(14)
    on_diagonal = np.outer(np.cbrt(np.exp(nodes) - 2), np.full(dim, dim**-0.5))
    response = BarycentricInterpolator(nodes, model.evaluate(3, on_diagonal))
    return y, response(np.log(2 + np.linalg.norm(y, axis=1) ** 3))


def l2_error(name, dim, surrogate):
    y, exact = reference(name, dim)
    return float(np.sqrt(np.mean((surrogate(y) - exact) ** 2)))
