import numpy as np
import pytest
from scipy import stats
from statistic_cases import assert_holds, converging, diagonal, exact, hierarchy, normals
from statistics_problems import discrete_inputs

import mlls_fem as ml


def test_a_smooth_response_takes_few_solves_for_many_digits():
    model = converging(lambda y: np.exp(y.sum(axis=1)), [ml.Uniform(0, 1)] * 2)
    answer = ml.estimate(model, [ml.Mean(), ml.Std()], rtol=1e-6)
    mean, square = (np.e - 1) ** 2, ((np.e**2 - 1) / 2) ** 2
    assert_holds(answer, [mean, np.sqrt(square - mean**2)], 1e-6)
    # Monte Carlo would need 1e11 points, and level 9 without extrapolation.
    assert answer.levels[0].solves < 10_000 and answer.levels[-1].level <= 6


def test_control_variates_leave_no_bias_and_the_bound_holds():
    """The terms could fit these few points well, and would shift a mean that they had seen."""
    model = exact(lambda y: np.abs(diagonal(y)) ** 3, normals(6))
    answers = [ml.estimate(model, ml.Mean(), budget=400, seed=seed) for seed in range(20)]
    errors = np.array([answer.value for answer in answers]) - 2 * np.sqrt(2 / np.pi)
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(20)
    assert np.sum(np.abs(errors) <= [answer.error_estimate for answer in answers]) >= 19
    assert max(answer.work for answer in answers) <= 400


def jump_that_moves(level, y):
    return 1.0 * (diagonal(y) > 0.3 * 4.0**-level)


def steps_that_cancel(level, y):
    return 1 + 0.2 * 2.0**-level + (0.3 * y[:, 0] - 0.8 / 3) * 4.0**-level


@pytest.mark.parametrize(
    ("model", "mean", "rtol"),
    [
        (hierarchy(jump_that_moves, normals(2)), 0.5, 5e-2),
        (hierarchy(steps_that_cancel, normals(1)), 1.0, 5e-3),
        (converging(lambda y: np.exp(2 * diagonal(y)), normals(4)), np.exp(2), 5e-2),
        (exact(lambda y: 2 + np.abs(diagonal(y)), normals(1000)), 2 + np.sqrt(2 / np.pi), 4e-2),
        (exact(lambda y: 10 + y[:, 0] + 1e3 * (y[:, 1] > 3), normals(2)), 11.3499, 6e-2),
        (exact(lambda y: 0.05 + np.sign(diagonal(y)), normals(2)), 0.05, 0.1),
        (converging(lambda y: 1e-200 * y.prod(axis=1), [stats.poisson(3), 2.0]), 6e-200, 1e-3),
    ],
    ids=["jump", "cancelling", "heavy", "1000 inputs", "rare cost", "small", "discrete and tiny"],
)
def test_hard_means(model, mean, rtol):
    assert_holds(ml.estimate(model, ml.Mean(), rtol=rtol), mean, rtol)


def test_a_mean_that_does_not_exist_does_not_converge():
    model = exact(lambda y: y[:, 0], [stats.pareto(1.0)])
    assert ml.estimate(model, ml.Mean(), rtol=0.2, budget=2e4).status == "budget"


def test_a_zero_mean_is_met_with_a_warning():
    with pytest.warns(RuntimeWarning, match="cannot be told from zero"):
        answer = ml.estimate(exact(lambda y: np.sin(y[:, 0]), normals(1)), ml.Mean(), rtol=1e-2)
    assert answer.converged and abs(answer.value) <= answer.error_estimate < 3e-3


def test_levels_that_run_out_or_diverge_say_so():
    short = ml.estimate(converging(np.exp, normals(1), max_level=2), ml.Mean(), rtol=1e-4)
    assert short.status == "max_level" and "max_level" in short.message
    assert abs(short.value - np.exp(0.5)) <= short.error_estimate
    growing = hierarchy(lambda level, y: (1 + level) * np.exp(y[:, 0]), normals(1))
    answer = ml.estimate(growing, ml.Mean(), rtol=1e-2)
    assert answer.status == "diverging" and answer.error_estimate == np.inf


def test_a_control_that_overshoots_in_a_discrete_tail_does_not_hold_up_the_mean():
    case = discrete_inputs()
    answer = ml.estimate(case.model, ml.Mean(), rtol=2e-2, seed=200, budget=2e4)
    assert answer.converged and answer.value == pytest.approx(case.exact, rel=2e-2)
