"""Kink, CosineModes and Cookies against exact and published values."""

import numpy as np
import pytest

import mlls_fem as ml
from mlls_fem.models import Cookies, CosineModes, Expansion, Kink, MixedSmooth
from mlls_fem.models.domain import square

# From elements of order 4 on graded meshes.
KINK_POINTS = np.array([[0, 0, 0, 0], [0, -0.6, 0, 0.8], [1, -1, 1, 1]])
KINK_VALUES = np.array([0.151346092583, 0.098124346402, 0.028473111171])
COSINE_POINTS = np.array([np.zeros(16), np.ones(16), (-1.0) ** np.arange(1, 17) / 2])
COSINE_VALUES = {
    "affine": [0.03514425374, 0.03457380784, 0.03731489919],
    "quadratic": [0.03514425374, 0.03100327152, 0.03331945994],
    "exponential": [0.03514425374, 0.03248007902, 0.03616177639],
}


def extrapolated(model, level, points, rate):
    coarse, fine = model.evaluate(level - 1, points), model.evaluate(level, points)
    return fine + (fine - coarse) / (2**rate - 1)


def test_kink_has_the_exact_values():
    values = extrapolated(Kink(dim=4, order=3), 3, KINK_POINTS, rate=4)
    np.testing.assert_allclose(values, KINK_VALUES, rtol=0, atol=2e-10)


@pytest.mark.parametrize("form", COSINE_VALUES)
def test_cosine_modes_has_the_exact_values(form):
    values = extrapolated(CosineModes(dim=16, form=form, order=3), 3, COSINE_POINTS, rate=4)
    np.testing.assert_allclose(values, COSINE_VALUES[form], rtol=0, atol=5e-10)


def test_linear_elements_converge_to_the_exact_values_at_the_declared_rate():
    for model, points, exact in [
        (Kink(dim=4), KINK_POINTS, KINK_VALUES),
        (CosineModes(), COSINE_POINTS, COSINE_VALUES["affine"]),
    ]:
        coarse, fine = (model.evaluate(level, points) - exact for level in (3, 4))
        np.testing.assert_allclose(np.log2(coarse / fine), model.rates.beta_w, atol=0.01)


def test_the_benchmarks_are_instances_of_the_propositions():
    kink = Kink(dim=4)
    assert isinstance(kink, MixedSmooth)
    assert kink.rates == ml.Rates(alpha=3, sigma=4, beta_s=2, beta_w=2, gamma=2)
    assert isinstance(CosineModes(), Expansion)
    assert [CosineModes(order=order).rates.beta_w for order in (1, 2, 3, 4)] == [2, 3, 4, 4]


def test_kink_is_what_its_class_makes_of_the_same_data():
    def a(x, y):
        return 1 + np.hypot(x[0], x[1]) + np.linalg.norm(y) ** 3

    data = {"x_smoothness": 1, "y_smoothness": 3, "weight": 0.5}
    own = MixedSmooth(square(-1, 1, 4), a, [ml.Uniform(-1, 1)] * 4, **data)
    values = Kink(dim=4).evaluate(2, KINK_POINTS)
    np.testing.assert_allclose(own.evaluate(2, KINK_POINTS), values, rtol=1e-12)


def test_many_cosine_modes_are_summed_as_defined():
    m = np.arange(1, 1001)
    b1, b2 = np.array([(b, k - b) for k in range(1, 45) for b in range(k + 1)])[:1000].T
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 40)), rng.uniform(-1, 1, (3, 1000))
    waves = np.cos(2 * np.pi * np.outer(b1, x[0])) * np.cos(2 * np.pi * np.outer(b2, x[1]))
    modes = CosineModes(dim=1000)._modes
    for field in (modes.at(x), modes._without_table(x)):
        np.testing.assert_allclose(field(y), (0.547 * y / m**2) @ waves, atol=1e-12)


def test_affine_cosine_modes_with_many_inputs_has_the_published_mean():
    # Stochastic T-IFISS gives the energy 0.190117 for unbounded d, which is sqrt(E[Q]).
    result = ml.fit(CosineModes(dim=1000, order=2), tol=2e-6, seed=0)
    assert result.converged
    assert result.surrogate.mean == pytest.approx(0.036144, abs=2e-6)


@pytest.fixture(scope="module")
def cookies():
    return Cookies(max_level=4)


def test_cookies_has_the_published_value_on_the_published_mesh(cookies):
    assert cookies.unknowns(4) == 401**2
    value = cookies.evaluate(4, [-0.2, -0.2, -0.3, -0.4, -0.5, -0.6, -0.7, -0.8])
    assert value[0] == pytest.approx(0.05725576523730292, rel=1e-9)


def test_a_fit_of_cookies_has_the_published_mean(cookies):
    result = ml.fit(cookies, tol=2e-4, seed=0)
    assert result.converged
    assert result.surrogate.mean == pytest.approx(0.064202367, abs=5e-5)


def test_arguments_that_change_the_values_change_the_identity():
    models = [
        Kink(),
        Kink(dim=2),
        Kink(order=2),
        Kink(quadrature_degree=4),
        CosineModes(),
        CosineModes(dim=8),
        CosineModes(form="quadratic"),
        Cookies(),
        Cookies(cells=5),
    ]
    assert len({repr(model.identity()) for model in models}) == len(models)
    assert Kink().identity() == Kink(max_level=3).identity()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Kink(dim=0), "dim must be an integer of at least 1"),
        (lambda: Kink(order=1.5), "order must be an integer"),
        (lambda: CosineModes(dim="16"), "dim must be an integer"),
        (lambda: CosineModes(form="exp"), "form must be one of 'affine', 'quadratic'"),
        (lambda: Cookies(cells=32), "cells must be a multiple of 5"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
