import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlls_fem as ml
from mlls_fem.cli import main
from mlls_fem.study.input_tables import read_inputs

MODEL = """
import mlls_fem as ml

def build(inputs):
    return ml.FunctionModel(lambda level, y: y, inputs, max_level=0, work=lambda level: 1)
"""


def run(folder, inputs, tol):
    (folder / "identity.py").write_text(MODEL)
    study = f'[model]\nname = "identity.py:build"\n{inputs}\n[fit]\ntol = {tol}\n'
    (folder / "study.toml").write_text(study)
    assert main(["run", str(folder / "study.toml"), "--out", str(folder / "out")]) == 0
    return ml.load(folder / "out").surrogate


def test_every_kind_of_input_has_its_moments(tmp_path, monkeypatch):
    monkeypatch.setattr("mlls_fem.report.page._output", lambda *_: "")  # its plots are slow
    (tmp_path / "data.csv").write_text("run;soil\n1;1,5\n2;2,5\n3;5\n")
    inputs = """
        [model.inputs]
        g = 9.81
        bolts = {distribution = "randint", low = 2, high = 6}
        wait = {distribution = "gamma", a = 4, scale = 0.5}
        E = {distribution = "lognormal", mean = 5, std = 0.27}
        size = {distribution = "discrete", values = [0, 10], probabilities = [0.9, 0.1]}
        soil = {distribution = "sample", file = "data.csv"}
        smooth = {distribution = "kde", file = "data.csv", column = "soil", bandwidth = 0.5}
        wind = {distribution = "histogram", edges = [0, 1, 3], counts = [1, 2]}
    """
    surrogate = run(tmp_path, inputs, 2e-3)
    assert_allclose(surrogate.mean, [9.81, 3.5, 2, 5, 1, 3, 3, 1.5], atol=2e-3)
    variances = [0, 1.25, 1, 0.27**2, 9, 13 / 6, 13 / 6 + 0.25, 0.75]
    assert_allclose(surrogate.std, np.sqrt(variances), atol=2e-3)


def test_joint_distributions(tmp_path):
    covariance = [[4, 1], [1, 1]]
    np.savetxt(tmp_path / "cov.txt", covariance)
    normal = 'distribution = "multivariate_normal"\nmean = [1, 2]\ncov = "cov.txt"'
    copula = """
        distribution = "gaussian_copula"
        correlation = [[1, 0.5], [0.5, 1]]
        marginals.a = {distribution = "normal", mean = 1, std = 2}
        marginals.b = {distribution = "norm", loc = 2}
    """
    for text in (normal, copula):
        inputs = read_inputs(tomllib.loads(text), tmp_path)
        model = ml.FunctionModel(lambda _, y: y, inputs, max_level=0)
        surrogate = ml.fit(model, tol=1e-8).surrogate
        assert_allclose([surrogate.mean, *surrogate.covariance], [[1, 2], *covariance])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('{distribution = "gama"}', "unknown distribution for input 'k'"),
        ('{distribution = "gamma"}', "input 'k': scipy.stats.gamma needs the key 'a'"),
        ('{distribution = "gamma", a = 2, scal = 1}', "Did you mean 'scale'"),
        ('{distribution = "gamma", a = -2}', "valid scalar parameters"),
        ('{distribution = "lognormal", mu = 500, sigma = 27}', "the keys mean and std"),
        ('{distribution = "discrete", values = [1, 2], probabilities = [1, 1]}', "sum of 1"),
        ('{distribution = "histogram", edges = [0, 1], counts = [1, 1]}', "one more"),
        ('{distribution = "sample", values = [1, "a", 2]}', "three or more numbers"),
    ],
)
def test_mistakes_are_named(table, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_inputs(tomllib.loads(f"k = {table}"), tmp_path)
