"""A value depends on its level and point alone, for every kind of problem."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from pde_problems import (
    INPUTS,
    TAYLOR_HOOD,
    bratu,
    heated_wall,
    membrane,
    mixed_darcy,
    p_laplace,
    poisson,
    strip,
    unit_mesh,
)
from ufl import div, dot, grad, inner, split

import mlls_fem as ml
from mlls_fem import fem


def convection(s):
    residual = s.y["k"] * inner(grad(s.u), grad(s.v)) + (30 * s.y["g"] * s.u.dx(0) - 1) * s.v
    return fem.Problem(residual * s.dx, dirichlet={"boundary": 0}, outputs=s.u * s.dx)


def cavity(s):
    (u, p), (v, q) = split(s.u), split(s.v)
    residual = s.y["k"] / 100 * inner(grad(u), grad(v)) + dot(grad(u) * u, v)
    lid = (16 * s.y["g"] * (s.x[0] * (1 - s.x[0])) ** 2 * s.x[1], 0)
    return fem.Problem(
        (residual - p * div(v) - q * div(u)) * s.dx,
        dirichlet={"boundary": (lid, None)},
        null_space=[(None, 1)],
        outputs=fem.PointValue(p, (0.5, 0.5)),
    )


def model_of(problem, cell="interval", **options):
    return lambda: fem.PDEModel(unit_mesh(cell), problem, INPUTS, **options)


KINDS = {
    "symmetric": model_of(poisson, "triangle"),
    "multigrid": model_of(poisson, "triangle", petsc_options={"ksp_type": "cg", "pc_type": "gamg"}),
    "unsymmetric": model_of(convection),
    "mixed": lambda: mixed_darcy(unit_mesh()),
    "nonlinear": model_of(bratu, order=2),
    "by SNES": model_of(bratu, order=2, petsc_options={"snes_rtol": 1e-3}),
    "after failed attempts": model_of(p_laplace),
    "between failed samples": lambda: fem.PDEModel(
        unit_mesh("interval"), bratu, INPUTS | {"k": ml.Uniform(2, 5)}, order=2
    ),
    "enclosed flow": model_of(cavity, "triangle", element=TAYLOR_HOOD),
    "in time": model_of(lambda s: heated_wall(s, "a field")),
    "moved by hand": model_of(lambda s: strip(s, "twice, in place"), order=3),
    "random geometry": model_of(lambda s: strip(s, "geometry"), order=3),
    "eigenvalues": lambda: membrane({"boundary": 0}, 3),
}


def value(model, level, point):
    try:
        return model.evaluate(level, point)[0]
    except ml.SolveError:
        return np.nan


@pytest.mark.parametrize("kind", KINDS)
def test_shuffled_samples_have_the_same_values(kind):
    first, second = KINDS[kind](), KINDS[kind]()
    samples = [(level, point) for level in (0, 1) for point in first.inputs.sample(5, seed=1)]
    expected = np.array([value(first, *sample) for sample in samples])
    assert np.isnan(expected).any() == (kind == "between failed samples")
    assert np.isfinite(expected).any()
    for seed, model in enumerate((second, first)):
        order = np.random.default_rng(seed).permutation(len(samples))
        shuffled = np.array([value(model, *samples[k]) for k in order])
        assert shuffled == pytest.approx(expected[order], rel=1e-10, abs=1e-13, nan_ok=True)
    solved = [k for k in order if samples[k][0] == 1 and np.isfinite(expected[k]).all()]
    batch = second.evaluate(1, [samples[k][1] for k in solved])
    assert batch == pytest.approx(expected[solved], rel=1e-10, abs=1e-13)
