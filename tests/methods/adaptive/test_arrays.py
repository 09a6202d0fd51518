"""Arrays as named outputs, against a damped oscillation in closed form."""

import numpy as np
import pytest

import mlls_fem as ml

TIMES = np.linspace(0, 1, 201)
INPUTS = {"damping": ml.Uniform(0.2, 0.8), "frequency": ml.Uniform(6, 14)}
Y = np.random.default_rng(0).uniform([0.2, 6], [0.8, 14], (2000, 2))


def exact(y):
    return np.exp(-y[:, :1] * TIMES) * np.cos(y[:, 1:] * TIMES)


def trapezoidal(level, y):
    steps = 200 * 2**level
    half = (1j * y[:, 1:] - y[:, :1]) / (2 * steps)
    swing = (((1 + half) / (1 - half)) ** np.rint(TIMES * steps)).real
    return {"swing": 1e-6 * swing, "end": 1e6 * swing[:, -1]}


def model(f=trapezoidal, inputs=INPUTS, **options):
    options = {"outputs": {"end": None, "swing": TIMES}, "work": lambda level: 4**level} | options
    return ml.FunctionModel(f, inputs, **options)


def error(result, y=Y):
    return np.sqrt(np.mean((result.surrogate.output("swing")(y) - 1e-6 * exact(y)) ** 2))


@pytest.fixture(scope="module")
def result():
    return ml.fit(model(), rtol=1e-5)


def test_an_array_has_one_tolerance_which_its_estimate_meets_honestly(result):
    own, size = result.output("swing"), 1e-6 * np.sqrt(np.mean(exact(Y) ** 2))
    assert result.converged and [row.name for row in result.outputs] == ["end", "swing"]
    assert own.tolerance == pytest.approx(1e-5 * size, rel=0.05)
    assert own.error_estimate / 20 < error(result) < own.error_estimate
    end = result.surrogate.output("end")(Y) / 1e6 - exact(Y)[:, -1]
    assert np.linalg.norm(end) < 1e-5 * np.linalg.norm(exact(Y)[:, -1])


def test_the_surrogate_has_the_models_columns_and_survives_its_file(result, tmp_path):
    result.save(tmp_path / "result.npz")
    surrogate = ml.load(tmp_path / "result.npz").surrogate
    swing = surrogate.output("swing")
    assert np.array_equal(swing.coordinates, TIMES)
    assert np.array_equal(surrogate(Y[:3]), result.surrogate(Y[:3]))
    assert surrogate(Y[:3])[:, 1:] == pytest.approx(model().evaluate(6, Y[:3])[:, 1:], abs=1e-10)
    assert swing.std == pytest.approx(1e-6 * exact(Y).std(axis=0), abs=3e-8)
    assert swing.sobol().total.shape == (201, 2) and "swing (RMS norm)" in str(result)
    line = ml.plots.spread(result, "swing").lines[0]
    assert np.array_equal(line.get_xydata(), np.column_stack([TIMES, swing.mean]))


def test_validation_gives_the_root_mean_square(result):
    check = ml.validate(result, model(), level=9, samples=50)
    assert check.errors["swing"].value == pytest.approx(error(result, check.points), rel=0.02)


def test_failures_a_copula_and_unbounded_inputs_ask_for_no_solve_twice():
    solved = []

    def f(level, y):
        solved.extend((level, *point) for point in y)
        values = trapezoidal(level, y)
        values["end"][(level == 2) & (y[:, 1] * 1e4 % 1 < 0.3)] = np.nan
        return np.column_stack([values["end"], values["swing"]])

    inputs = ml.GaussianCopula([ml.Normal(0.5, 0.1), ml.Uniform(6, 14)], [[1, 0.5], [0.5, 1]])
    with pytest.warns(RuntimeWarning, match="skipped"):
        result = ml.fit(model(f, inputs), rtol={"swing": 2e-2}, on_failure="skip")
    assert len(set(solved)) == len(solved) == sum(level.solves for level in result.levels)
    y = result.surrogate.inputs.sample(2000, seed=1)
    assert result.converged and error(result, y) < result.output("swing").tolerance


def test_the_papers_methods_take_arrays():
    assert error(ml.fit(model(), method=ml.SingleLevel(level=2, degree=12))) < 1e-10


@pytest.mark.parametrize(
    ("f", "options", "cause"),
    [
        (lambda level, y: np.ones((len(y), 202 + level)), {}, "201 for 'swing'.*same length"),
        (lambda level, y: {"end": y[:, 0], "swing": y}, {}, r"for 'swing'; expected \(\d+, 201\)"),
        (lambda level, y: {"end": y[:, 0]}, {}, "the outputs are 'end', 'swing'"),
        (lambda level, y: np.ones(int(y[1])), {"vectorized": False}, "same length"),
        (trapezoidal, {"outputs": {"swing": 201}}, "the coordinates of 'swing'"),
    ],
)
def test_a_wrong_shape_is_named(f, options, cause):
    with pytest.raises(ValueError, match=cause):
        ml.fit(model(f, **options), rtol=0.1, on_failure="skip")
