import numpy as np
import pytest
from hierarchies import CUBE, HIERARCHIES, Hierarchy, scaled, second_order, smooth

import mlls_fem as ml

REGULAR, SLOW = HIERARCHIES["second order"], HIERARCHIES["first order"]


def recording(hierarchy, solves):
    plain = hierarchy.model()

    def f(level, y):
        solves.extend((level, *point) for point in y)
        return plain.evaluate(level, y)

    return ml.FunctionModel(f, hierarchy.inputs, work=plain.work)


@pytest.mark.parametrize("budget", [2, 3, 7, 20, 99.5, 333, 1000, 4097, 20_000])
@pytest.mark.parametrize("tol", [None, 1e-12])
def test_the_budget_is_never_exceeded_and_every_solve_is_charged(budget, tol):
    solves = []
    result = ml.fit(recording(SLOW, solves), tol=tol, budget=budget, seed=int(budget))
    assert len(set(solves)) == len(solves)
    assert budget / 2 <= sum(4**level for level, *_ in solves) == result.work <= budget
    assert not result.converged
    if tol:
        assert result.status == "budget" and "larger budget" in result.message
    else:
        assert result.status == "completed"


def test_a_budget_that_buys_no_fit_is_refused():
    with pytest.raises(ValueError, match="budget=1 is too small"):
        ml.fit(SLOW.model(), budget=1)


def test_the_finest_level_ends_the_run_and_the_estimate_still_holds():
    result = ml.fit(SLOW.model(max_level=2), tol=1e-5)
    assert (result.converged, result.status) == (False, "max_level")
    assert "higher max_level" in result.message
    assert 1 < result.error_estimate / SLOW.error(result.surrogate) < 5


@pytest.mark.parametrize("sizes", [lambda k: 0.1 * (-1) ** k, lambda k: 0.1 * k])
def test_levels_that_do_not_converge_are_named(sizes):
    result = ml.fit(Hierarchy(CUBE, smooth, scaled(sizes), 0).model(), tol=1e-3)
    assert not result.converged and "do not converge" in result.message


def test_steps_that_grow_until_a_layer_is_resolved_are_waited_for():
    layer = Hierarchy(CUBE, smooth, scaled(lambda k: 1 / (1 + 2.0 ** (k - 6))), 0, growth=3)
    result = ml.fit(layer.model(), tol=0.05)
    assert result.converged and layer.error(result.surrogate) < 0.05


def test_small_steps_that_do_not_shrink_end_no_run():
    unseen = Hierarchy(CUBE[:1], lambda y: 4 + y[:, 0], lambda k, y: -np.exp(-(2.0**k) / 1e4), 0)
    result = ml.fit(unseen.model(max_level=4), rtol=1e-2)
    assert not result.converged and result.error_estimate > 0


def test_slow_convergence_is_not_called_growth():
    slow = Hierarchy(CUBE[:1], lambda y: 1 + y[:, 0], lambda k, y: 0.96**k, 0)
    result = ml.fit(slow.model(), tol=1e-3)
    assert result.status == "max_level" and "too slowly" in result.message


def test_levels_that_repeat_a_value_are_not_believed_at_once():
    stuck = Hierarchy(CUBE, smooth, scaled(lambda k: round(1.48 * 2**k) / 2**k - 1.48), 0)
    result = ml.fit(stuck.model(), tol=5e-3)  # Levels 1 to 4 snap to the same node, 0.02 away.
    assert result.converged and stuck.error(result.surrogate) < 5e-3


def test_a_model_that_ignores_the_level_is_pointed_out():
    with pytest.warns(RuntimeWarning, match="changes with the level"):
        result = ml.fit(Hierarchy(CUBE, smooth, lambda k, y: 0.0, 0).model(), tol=1e-3)
    assert result.converged and "changes with the level" in result.notes[0]


def noisy(level, y):
    return second_order(level, y) + 1e-4 * np.sqrt(2) * np.sin(1e9 * y.sum(axis=1) * (level + 1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_level", [0, None])
def test_a_noise_floor_is_named_with_its_size(seed, max_level):
    result = ml.fit(
        Hierarchy(CUBE, smooth, noisy, 0).model(max_level=max_level), tol=1e-8, seed=seed
    )
    assert (result.converged, result.status) == (False, "noise")
    assert 3e-5 < float(result.message.split("about ")[1].split(". ")[0]) < 5e-4
    assert sum(level.solves for level in result.levels) < 10_000


@pytest.mark.parametrize("tol", [5e-4, 6e-4, 7e-4])
def test_a_tolerance_near_the_noise_floor_never_blames_a_budget(tol):
    model = Hierarchy(CUBE, smooth, noisy, 0).model()
    assert {ml.fit(model, tol=tol, seed=seed).status for seed in range(3)} <= {"converged", "noise"}


def test_a_wave_that_stalls_the_first_fits_is_not_taken_for_noise():
    wave = Hierarchy([CUBE[0]] * 4, lambda y: np.cos(1 + y @ [3, 2, 1.5, 1]), lambda k, y: 0, 0)
    result = ml.fit(wave.model(max_level=0), tol=1e-3)
    assert result.converged and wave.error(result.surrogate) < 1e-3


def test_a_tolerance_below_rounding_ends():
    model = ml.FunctionModel(lambda _, y: np.exp(y[:, 0]), CUBE[:1], work=lambda _: 1, max_level=0)
    result = ml.fit(model, tol=1e-30)
    assert result.status == "noise" and "rounding" in result.message
    assert result.surrogate.mean == pytest.approx(np.sinh(1), abs=1e-13)


@pytest.mark.parametrize("goal", [{"tol": 1e-15}, {"budget": 1e8}])
def test_rounding_is_not_chased_on_extrapolated_levels(goal):
    line = Hierarchy(CUBE[:1], lambda y: np.exp(y[:, 0]), lambda k, y: np.cos(y[:, 0]) / 2**k, 0)
    result = ml.fit(line.model(max_level=8), walltime=60, **goal)
    assert result.levels[0].samples < 2000 and line.error(result.surrogate) < 1e-12


def test_a_jump_reaches_the_term_limit_and_is_not_taken_for_noise():
    jump = Hierarchy(CUBE[:2], lambda y: np.sign(y[:, 0] + y[:, 1] - 0.2), lambda k, y: 0, 0)
    result = ml.fit(jump.model(max_level=0), tol=1e-3, method=ml.Adaptive(max_terms=100))
    assert result.status == "max_terms" and "max_terms" in result.message
    assert result.levels[0].terms <= 100
    assert 0.7 < result.error_estimate / jump.error(result.surrogate) < 3


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_rtol_follows_the_size_of_the_response(scale):
    problem = Hierarchy(
        CUBE, lambda y: scale * smooth(y), lambda k, y: scale * second_order(k, y), 0
    )
    result = ml.fit(problem.model(), rtol=1e-3)
    norm = np.sqrt(np.mean(problem.limit(result.surrogate.inputs.sample(10_000)) ** 2))
    assert result.converged and 2e-5 < problem.error(result.surrogate) / norm < 1e-3


def test_rtol_on_a_zero_response_ends():
    result = ml.fit(HIERARCHIES["zero"].model(), rtol=1e-3)
    assert result.converged and result.surrogate.variance == result.surrogate.mean == 0


def test_the_estimate_is_split_into_the_mesh_and_the_levels():
    result = ml.fit(REGULAR.model(), tol=1e-4)
    parts = [result.mesh_error, *(level.error for level in result.levels)]
    assert min(parts) > 0 and np.linalg.norm(parts) == pytest.approx(result.error_estimate)


def test_a_hopeless_fit_says_so_early_and_finishes_the_other_outputs():
    def f(level, y):
        return np.column_stack([np.abs(y.sum(axis=1)), np.exp(y[:, 0])])

    inputs, outputs = [ml.Uniform()] * 12, ["rough", "smooth"]
    model = ml.FunctionModel(f, inputs, outputs=outputs, max_level=0, work=lambda level: 1)
    result = ml.fit(model, rtol=1e-3)
    assert result.status == "max_terms" and result.work < 6000
    assert "'rough'" in result.message and "ml.estimate" in result.message
    assert result.output("smooth").error_estimate < result.output("smooth").tolerance


def test_a_kink_that_moves_with_the_level_is_looked_for_on_finer_ones():
    kink = HIERARCHIES["moving kink"]
    result = ml.fit(kink.model(), tol=1.2e-2, seed=7)
    assert result.converged and kink.error(result.surrogate) < 1.2e-2
