"""Seeds on which an estimate once converged to a wrong value."""

import pytest
import statistics_problems as problems

import mlls_fem as ml


@pytest.mark.parametrize(
    ("make", "seed"),
    [
        (problems.low_quantile_of_the_weakest_link, 104),
        (problems.rare_jump_in_the_mean, 119),
        (problems.jump_that_moves_with_the_level, 100),
    ],
    ids=["a heavy point at the quantile", "few scouts meet a jump", "levels agree by chance"],
)
def test_the_bound_holds(make, seed):
    case = make()
    answer = ml.estimate(case.model, case.statistic, rtol=case.tolerance, seed=seed, budget=1e5)
    assert abs(answer.value - case.exact) <= answer.error_estimate < 0.3 * case.exact
