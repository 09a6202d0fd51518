"""Surrogates and results built directly, so that tests of the answers need no method."""

import dataclasses

import numpy as np

import mlls_fem as ml
from mlls_fem.polynomials.product import as_inputs
from mlls_fem.results.findings import LevelSummary, Round


def random_surrogate(inputs, indices, outputs=None, seed=0):
    shape = (len(indices),) if outputs is None else (len(indices), len(outputs))
    coefficients = np.random.default_rng(seed).standard_normal(shape)
    return ml.Surrogate(as_inputs(inputs).basis(indices), coefficients, outputs or ["Q"])


def result_of(surrogate, **changes):
    levels = tuple(
        LevelSummary(
            level=level,
            unknowns=(4 * 2**level + 1) ** 2,
            terms=400 // 4**level,
            samples=1000 // 4**level,
            solves=1250 // 4**level,
            work=1250.0,
            seconds=0.25,
            error=3e-4,
            gramian_deviation=0.5,
        )
        for level in range(3)
    )
    result = ml.Result(
        surrogate=surrogate,
        status="converged",
        message="",
        error_estimate=8e-4,
        mesh_error=6e-4,
        work=3750.0,
        work_is_measured=False,
        levels=levels,
        history=(Round(work=100.0, error_estimate=None), Round(work=3750.0, error_estimate=8e-4)),
        failures=0,
        notes=(),
        method="Adaptive()",
        tol=1e-3,
        rtol=None,
        budget=None,
        seed=0,
        ranks=1,
        seconds=1.5,
    )
    return dataclasses.replace(result, **changes)
