"""The model classes on a user's own data: values, rates, index sets and hypotheses."""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import dolfinx
import numpy as np
import pytest
from scipy.integrate import quad

import mlls_fem as ml
from mlls_fem.fem import KarhunenLoeve
from mlls_fem.models import Expansion, JointlySmooth, MixedSmooth
from mlls_fem.polynomials.index_sets import is_downward_closed

TWO_INPUTS = [ml.Uniform(-1, 1)] * 2
LINKS = {"affine": lambda s: 1 + s, "quadratic": lambda s: 1 + s**2, "exponential": np.exp}


def interval(cells=4):
    return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)


def square():
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)


def series(j, x):
    """Its C^r norm is (j + 1)^-(4 - r), so r_max = 3."""
    return 0.5 * np.cos((j + 1) * np.pi * x[0]) / (j + 1) ** 4


def exact_in_1d(a):
    """The integral of u for -(a u')' = 1 on (0, 1), from a u' = c - x."""
    m0, m1, m2 = (quad(lambda x, k=k: x**k / a(np.array([x])), 0, 1)[0] for k in range(3))
    return m2 - m1**2 / m0


def measured_rate(model, level=4):
    """The L2 rate over the inputs, from the three levels up to this one."""
    y = model.inputs.sample(8, seed=0)
    steps = np.diff([model.evaluate(k, y) for k in range(level - 2, level + 1)], axis=0)
    coarse, fine = np.linalg.norm(steps, axis=1)
    return np.log(coarse / fine) / np.log(model.rates.refinement)


def assert_keeps_its_rate(model, level=4):
    # Linear elements approach their rate of exactly 2 from below.
    assert measured_rate(model, level) >= model.rates.beta_w - 0.02


@pytest.mark.parametrize("order", [1, 2])
def test_jointly_smooth_keeps_its_rate(order):
    def a(x, y):
        return 1 + np.abs(x[0] - 0.5 - 0.3 * y[0]) ** 3 + x[1] * y[1] ** 2

    model = JointlySmooth(square(), a, TWO_INPUTS, smoothness=2, order=order)
    assert model.rates == ml.Rates(alpha=1, sigma=2, beta_s=2, beta_w=order + 1, gamma=2)
    assert_keeps_its_rate(model)


@pytest.mark.parametrize("order", [1, 2])
def test_mixed_smooth_keeps_its_rate(order):
    def a(x, y):
        return 1 + np.abs(x[0] - 0.3) ** 3 * (1 + np.abs(y[0] - y[1]) ** 5)

    model = MixedSmooth(square(), a, TWO_INPUTS, x_smoothness=2, y_smoothness=4, order=order)
    assert model.rates == ml.Rates(alpha=4, sigma=2, beta_s=order + 1, beta_w=order + 1, gamma=2)
    assert_keeps_its_rate(model)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("form", LINKS)
def test_expansion_keeps_its_rate(form, order):
    model = Expansion(square(), series, form=form, r_max=3, dim=6, order=order)
    assert (model.rates.sigma, model.rates.beta_s, model.rates.beta_w) == (1, order + 1, order + 1)
    assert 0.95 * (3 - order) < model.rates.alpha < 3 - order
    assert_keeps_its_rate(model)


@pytest.mark.parametrize(
    ("form", "distribution"), [("affine", "uniform"), ("exponential", "normal")]
)
def test_a_karhunen_loeve_field_is_the_same_on_every_level(form, distribution):
    field = KarhunenLoeve(interval(), 6, length=0.3, std=0.2, distribution=distribution)
    model = Expansion(interval(), field, form=form, order=2)
    assert list(model.inputs) == list(field.inputs)
    assert_keeps_its_rate(model)
    y = model.inputs.sample(1)[0]
    exact = exact_in_1d(lambda x: LINKS[form](y @ field.modes(x[None]))[0])
    assert model.evaluate(5, y)[0] == pytest.approx(exact, rel=1e-8)
    notes = " ".join(model.result_notes())
    assert f"{field.captured_variance:.1%} of the field's variance" in notes
    assert ("inputs are unbounded" in notes) == (distribution == "normal")


def test_rates_follow_the_meshes_of_a_function():
    model = Expansion(lambda level: interval(4 * 3**level), series, dim=2)
    assert (model.rates.gamma, model.rates.refinement) == (1, 3)
    assert_keeps_its_rate(model, level=3)


def test_source_weight_and_offset_are_the_users():
    # u = sin(pi x) solves -(a u')' = source for a = 2 + x + x y at y = 0.5.
    def source(x):
        return np.pi**2 * (2 + 1.5 * x[0]) * np.sin(np.pi * x[0]) - 1.5 * np.pi * np.cos(
            np.pi * x[0]
        )

    data = {"source": source, "weight": lambda x: x[0], "order": 2}
    inputs = {"slope": ml.Uniform(0, 1)}
    smoothness = {"x_smoothness": 2, "y_smoothness": 2}
    for model in (
        Expansion(interval(), [lambda x: x[0]], inputs, offset=lambda x: 2 + x[0], **data),
        MixedSmooth(interval(), lambda x, y: 2 + x[0] * (1 + y[0]), inputs, **smoothness, **data),
    ):
        assert model.inputs.names == ("slope",)
        assert model.evaluate(4, [0.5])[0] == pytest.approx(1 / np.pi, rel=1e-7)


@pytest.mark.parametrize("form", LINKS)
def test_truncation_keeps_its_stated_error(form):
    model = Expansion(interval(), series, form=form, r_max=3, truncation=1e-4, order=2)
    dim = len(model.inputs)
    shorter = Expansion(interval(), series, form=form, r_max=3, dim=dim - 1)
    assert model.truncation_error <= 1e-4 < shorter.truncation_error
    assert f"cut after {dim} terms" in " ".join(model.result_notes())

    j = np.arange(200)
    for signs in (np.ones(200), -np.ones(200), (-1.0) ** j):
        exact = exact_in_1d(lambda x, y=signs: LINKS[form](y @ series(j, x)))
        assert abs(model.evaluate(5, signs[:dim])[0] - exact) <= model.truncation_error


def test_truncation_bound_is_sharp_for_constant_modes():
    # Q = 1 / (2 pi^2 a) exactly, so the worst change is that of a = 1 - 0.01 sum (j + 1)^-3.
    def sine(x):
        return np.sin(np.pi * x[0])

    model = Expansion(
        interval(), lambda j, x: 0.01 / (j + 1) ** 3, r_max=2, dim=5, source=sine, weight=sine
    )
    lowest = 1 - 0.01 * np.cumsum(np.arange(1.0, 1e5) ** -3)
    change = (1 / lowest[-1] - 1 / lowest[4]) / (2 * np.pi**2)
    assert change <= model.truncation_error <= 1.01 * change


def test_index_sets_are_nested_and_beat_total_degree():
    model = Expansion(interval(16), series, dim=6, r_max=3)
    small, large = model.index_set(10), model.index_set(28)
    assert (len(small), list(large)[:10]) == (10, list(small))
    assert is_downward_closed(small) and is_downward_closed(large)
    assert model.polynomial_space(28.6) == large

    y = model.inputs.sample(400)
    values = model.evaluate(0, y)

    def misfit(indices):
        return np.sqrt(np.linalg.lstsq(model.inputs.basis(indices).evaluate(y), values)[1][0])

    assert misfit(large) < misfit(ml.IndexSet.total_degree(6, 2)) / 10
    assert np.log(misfit(small) / misfit(large)) / np.log(2.8) > model.rates.alpha


def test_equal_modes_give_total_degree():
    model = Expansion(interval(), [0.2] * 3)
    assert set(model.index_set(35)) == set(ml.IndexSet.total_degree(3, 4))


def test_a_level_too_large_for_a_table_sees_the_same_series():
    modes = Expansion(interval(), series, dim=5)._modes
    rng = np.random.default_rng(0)
    x, y = rng.random((1, 30)), rng.normal(size=(3, 5))
    np.testing.assert_allclose(modes._without_table(x)(y), y @ series(np.arange(5)[:, None], x))


def test_too_little_smoothness_is_explained():
    def a(x, y):
        return 2 + x[0] * y[0]

    with pytest.warns(UserWarning, match="alpha = smoothness - 1 is zero"):
        assert JointlySmooth(interval(), a, TWO_INPUTS, smoothness=1).rates is None
    model = MixedSmooth(interval(), a, TWO_INPUTS, x_smoothness=1, y_smoothness=1, order=2)
    assert model.rates.beta_w == 2
    assert "those of order 1, not 2" in " ".join(model.result_notes())


def test_a_coefficient_that_vanishes_only_in_a_corner_is_refused():
    def a(x, y):
        return 2 + x[0] * (y[0] - y[1])

    with pytest.raises(ValueError, match=r"elliptic.* 0 at x = \[1.0\], y = \[-1.0, 1.0\]"):
        JointlySmooth(interval(), a, TWO_INPUTS, smoothness=2)


@pytest.mark.parametrize(
    ("modes", "options", "message"),
    [
        ([0.6, lambda x: x[0] / 2], {}, r"not uniformly elliptic.* -0.1 at x = \[1.0\]"),
        ([0.5], {"form": "quadratic", "offset": 0}, "not uniformly elliptic"),
        ([0.1], {"inputs": ml.Normal()}, "unbounded inputs need form='exponential'"),
        (series, {"dim": 3, "r_max": 3, "order": 3}, "need order < r_max"),
        (series, {"truncation": 1e-3, "r_max": 5}, r"falls as j\^-4.00, for r_max = 3.00"),
        (series, {"truncation": 1e-30, "r_max": 3}, "needs more than 2048 modes"),
        (series, {}, "must be cut"),
        (series, {"truncation": 1e-3}, "needs a series psi.j, x. as modes, its decay r_max"),
        (series, {"truncation": 1e-3, "r_max": 3, "dim": 4}, "takes the place of dim"),
        ([0.1, 0.2], {"inputs": [ml.Uniform()]}, "there are 2 modes but 1 inputs"),
        ([lambda x: x[0, :3]], {}, "returned shape"),
        ([lambda x: x[0] * np.nan], {}, "mode 0 is NaN or infinite at x"),
        ([0.1], {"source": lambda x, y: y[0]}, "source must be a number or a function of x alone"),
        (lambda x: x[0], {"dim": 1}, r"must be a function psi\(j, x\)"),
        ([], {}, "modes must be a list"),
    ],
)
def test_violations_and_bad_arguments_are_explained(modes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Expansion(interval(), modes, **options)
