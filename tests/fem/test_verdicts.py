"""What `fit` says of finite element problems that once misled it."""

import numpy as np
import pytest
import ufl
from trust.case import at, rectangle, square
from ufl import conditional, dot, grad, inner, lt, sym

import mlls_fem as ml
from mlls_fem import fem


def beam(outputs, **options):
    def problem(s):
        young, load = s.y
        strain = sym(grad(s.u))
        stress = young / 0.91 * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
        form = inner(stress, grad(s.v)) * s.dx == -load / 4e-4 * s.v[1] * s.ds(at(0, 0.2))
        return fem.Problem(form, dirichlet={at(0, 0): (0, 0)}, outputs=outputs(s, stress))

    inputs = {"E": ml.LogNormal(np.log(2e11), 0.1), "load": ml.Normal(2000, 200)}
    mesh = rectangle([0, 0], [0.2, 0.04], [10, 2])
    return fem.PDEModel(mesh, problem, inputs, element=(2,), order=2, **options)


def test_metres_beside_pascals():
    def outputs(s, stress):
        tip = fem.PointValue(s.u[1], (0.2, 0.02))
        return {"tip": tip, "stress": fem.PointValue(stress[0, 0], (0.05, 0.04))}

    result = ml.fit(beam(outputs), rtol=1e-3)
    tip = result.surrogate.output("tip")
    assert result.converged and not result.warnings
    assert abs(tip.std / tip.mean) == pytest.approx((1.01 * np.exp(0.01) - 1) ** 0.5, abs=1e-3)


def test_the_stress_at_a_clamp_is_named_without_a_limit_on_the_levels():
    result = ml.fit(beam(lambda s, stress: fem.Maximum(stress[0, 0])), rtol=1e-3)
    assert result.status == "diverging" and "grows without limit" in result.message
    assert result.levels[-1].level <= 4


@pytest.mark.parametrize("seed", range(5))
def test_a_normal_conductivity(seed):
    def problem(s):
        form = s.y[0] * dot(grad(s.u), grad(s.v)) * s.dx == s.v * s.dx
        return fem.Problem(form, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    result = ml.fit(fem.PDEModel(square(4), problem, [ml.Normal(1, 0.15)]), rtol=1e-3, seed=seed)
    assert result.converged and result.surrogate.mean == pytest.approx(0.035996, rel=1e-3)


def test_an_interface_that_the_mesh_does_not_follow():
    def problem(s):
        form = conditional(lt(s.x[0], 0.63), 1.0, s.y[0]) * dot(grad(s.u), grad(s.v)) - s.v
        return fem.Problem(form * s.dx, dirichlet={at(0, 0, 1): 0}, outputs=s.u * s.dx)

    result = ml.fit(fem.PDEModel(square(4), problem, [ml.Uniform(3, 12)]), rtol=3e-4)
    m0, m1, m2 = ((0.63**p + (1 - 0.63**p) / 10) / p for p in (1, 2, 3))
    assert result.converged and result.surrogate([10]) == pytest.approx(m2 - m1**2 / m0, rel=3e-4)


def test_a_load_on_part_of_an_edge():
    def problem(s):
        patch = s.ds(lambda x: np.isclose(x[0], 1) & (x[1] >= 0.2) & (x[1] <= 0.55))
        form = s.y[0] * dot(grad(s.u), grad(s.v)) * s.dx == s.v * patch
        return fem.Problem(form, dirichlet={at(0, 0): 0}, outputs=s.u * s.dx)

    result = ml.fit(fem.PDEModel(square(4), problem, [ml.Uniform(0.5, 1.5)], order=2), rtol=1e-3)
    assert result.converged and not result.warnings
    assert result.surrogate([1.0]) == pytest.approx(0.175, rel=1e-3)
