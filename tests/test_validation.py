import numpy as np
import pytest
from launch import mpirun
from numpy.testing import assert_allclose

import mlls_fem as ml

SCRIPT = """
from mpi4py import MPI
import mlls_fem as ml

model = ml.FunctionModel(lambda level, y: y[:, 0] + level * y[:, 1], [ml.Normal()] * 2)
result = ml.fit(model, method=ml.SingleLevel(level=0, degree=1))
result.save("result.npz")
check = ml.validate(ml.load("result.npz"), model, level=1, samples=50)
errors = MPI.COMM_WORLD.gather(check.error.value)
if errors:
    print(*errors)
"""


def drifting(level, y):
    return y[:, 0] + level * y[:, 1]


MODEL = ml.FunctionModel(drifting, [ml.Normal()] * 2, work=lambda _: 1, max_level=2)


@pytest.fixture(scope="module")
def result():
    return ml.fit(MODEL, method=ml.SingleLevel(level=0, degree=1))


def test_validation_measures_the_distance_to_the_chosen_level(result):
    assert ml.validate(result, MODEL, level=0).max_error < 1e-10
    check = ml.validate(result.surrogate, MODEL, level=2, samples=2000)
    assert check.error.low < 2 < check.error.high
    assert check.error.error == pytest.approx(2 / np.sqrt(2 * 2000), rel=0.2)
    assert_allclose(check.residuals, 2 * check.points[:, 1], atol=1e-10)
    assert "2,000 fresh solves on level 2" in str(check)


def test_validation_points_are_not_those_of_a_fit_with_the_same_seed():
    seen = []
    model = ml.FunctionModel(lambda _, y: seen.append(y) or y[:, 0], [ml.Uniform()])
    result = ml.fit(model, method=ml.SingleLevel(level=0, degree=3, sampling="plain"), seed=0)
    fitted = np.concatenate(seen)
    assert not np.isin(ml.validate(result, model, level=0, seed=0).points, fitted).any()


def test_another_model_or_a_missing_level_is_refused(result):
    with pytest.raises(ValueError, match="max_level"):
        ml.validate(result, MODEL, level=3)
    with pytest.raises(ValueError, match="the model's are 'y1'"):
        ml.validate(result, ml.FunctionModel(drifting, [ml.Normal()]), level=0)
    with pytest.raises(ValueError, match="returns 2 values a point"):
        ml.validate(result, ml.FunctionModel(lambda _, y: y, [ml.Normal()] * 2), level=0)


def test_every_rank_may_save_and_gets_the_serial_validation(result, tmp_path):
    errors = np.array(mpirun(2, "-c", SCRIPT, cwd=tmp_path).stdout.split(), dtype=float)
    serial = ml.validate(result, MODEL, level=1, samples=50).error.value
    assert_allclose(errors, [serial, serial])
