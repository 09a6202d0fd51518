"""Each output's own tolerance, whatever its units."""

import json

import numpy as np
import pytest
from hierarchies import CUBE, second_order, smooth, wave

import mlls_fem as ml
from mlls_fem.cli import main
from mlls_fem.report import write_report

NAMES = ["tip", "stress"]


def limit(y):
    return np.column_stack([1e-6 * smooth(y), 1e8 * (3 + y[:, 0])])


def model(outputs=NAMES):
    def f(level, y):
        return limit(y) + np.outer(second_order(level, y), [1e-6, 1e6])

    return ml.FunctionModel(f, CUBE, work=lambda level: 4**level, outputs=outputs)


def true_errors(result):
    y = result.surrogate.inputs.sample(5000, seed=9)
    return np.sqrt(np.mean((result.surrogate(y)[:, :2] - limit(y)) ** 2, axis=0))


def with_a_third(column):
    return ml.FunctionModel(
        lambda level, y: np.column_stack([model().evaluate(level, y), column(level, y)]),
        CUBE,
        work=lambda level: 4**level,
        outputs=[*NAMES, "lift"],
    )


NORMS = np.sqrt(np.mean(limit(model().inputs.sample(5000)) ** 2, axis=0))


@pytest.mark.parametrize(
    ("goal", "allowed"),
    [
        ({"rtol": 1e-3}, 1e-3 * NORMS),
        ({"tol": {"tip": 1e-10, "stress": 1e6}}, [1e-10, 1e6]),
        ({"tol": {"tip": 1e-8}, "rtol": {"stress": 1e-5}}, [1e-8, 1e-5 * NORMS[1]]),
    ],
)
def test_each_named_output_meets_its_tolerance(goal, allowed, tmp_path):
    ml.fit(model(), **goal).save(tmp_path / "result.npz")
    result = ml.load(tmp_path)
    assert result.converged and (true_errors(result) < allowed).all()
    assert [row.tolerance for row in result.outputs] == pytest.approx(allowed, rel=0.03)
    assert all(row.error_estimate <= row.tolerance for row in result.outputs)
    assert (result.tol, result.rtol) == (goal.get("tol"), goal.get("rtol"))
    check = ml.validate(result, model(), level=15, samples=2000)
    measured = [check.errors[name].value for name in NAMES]
    assert measured == pytest.approx(true_errors(result), rel=0.3, abs=0)


def test_the_text_and_the_report_give_each_outputs_error(tmp_path):
    result = ml.fit(model(), rtol={"tip": 1e-9, "stress": 1e-2}, budget=500)
    write_report(result, tmp_path / "report.html")
    tip = result.output("tip")
    for text in (str(result), (tmp_path / "report.html").read_text()):
        assert f"{tip.error_estimate:.1e}" in text and f"MISSED {tip.tolerance:.1e}" in text
    assert result.status == "budget" and result.message.startswith("For 'tip'")


def test_a_single_tol_holds_for_all_outputs_together():
    result = ml.fit(model(), tol=1e4)
    assert result.converged and np.hypot(*true_errors(result)) < result.error_estimate <= 1e4


def test_unnamed_columns_are_one_vector_with_a_warning():
    with pytest.warns(RuntimeWarning, match="Column Q1 by itself"):
        result = ml.fit(model(None), rtol=1e-3)
    assert result.converged and true_errors(result)[0] > 1e-3 * NORMS[0]


@pytest.mark.parametrize(
    "lift",
    [
        lambda level, y: 0 * y[:, 0],
        lambda level, y: 1e-2 * np.sin(1e9 * (level + 1) * y.sum(axis=1)),  # rounding, in pascals
        lambda level, y: wave(y) * 4.0**-level * (1 + 0.3 * np.cos(2 * level)),  # the mesh's doing
    ],
)
@pytest.mark.filterwarnings("ignore:'lift' cannot be told from zero")
def test_a_zero_output_is_reported_and_does_not_hold_up_the_run(lift):
    result, without = ml.fit(with_a_third(lift), rtol=1e-3), ml.fit(model(), rtol=1e-3)
    assert result.converged and (true_errors(result) < 1e-3 * NORMS).all()
    assert [row.is_zero for row in result.outputs] == [False, False, True]
    assert "'lift'" in " ".join(result.notes) and result.work < 8 * without.work


def test_a_small_output_is_not_taken_for_zero():
    result = ml.fit(with_a_third(lambda level, y: 1e-2 + wave(y) * 4.0**-level), rtol=1e-3)
    assert result.converged and not result.output("lift").is_zero
    assert result.surrogate.mean[2] == pytest.approx(1e-2, rel=1e-3)


@pytest.mark.parametrize(
    ("lift", "mean"),
    [
        (lambda k, y: (2 + y[:, 0]) * (1 - 2**-k) if k else 1e-17 * np.sin(1e9 * y[:, 0]), 2),
        (lambda k, y: 1e-4 * (np.sin(9 * y[:, 0]) + 0.1), 1e-5),  # 1e-12 of the stress
    ],
)
def test_an_output_that_starts_as_noise_or_is_tiny_is_not_taken_for_zero(lift, mean):
    result = ml.fit(with_a_third(lift), rtol=1e-2)
    assert result.converged and not result.output("lift").is_zero
    assert result.surrogate.mean[2] == pytest.approx(mean, rel=0.07)


def test_an_output_that_is_only_presumed_zero_gets_a_warning():
    small = with_a_third(lambda k, y: (2 + y[:, 0]) * (0.02 + 2.0**-k * (1 + 0.3 * (-1) ** k)))
    with pytest.warns(RuntimeWarning, match="'lift' cannot be told from zero"):
        ml.fit(small, rtol=1e-2)
    assert ml.fit(small, rtol={"lift": 1e-2}).surrogate.mean[2] == pytest.approx(0.04, rel=1e-2)


def test_an_output_that_grows_is_named_and_the_others_are_finished():
    growing = with_a_third(lambda level, y: smooth(y) * 1.3**level)
    result = ml.fit(growing, rtol=1e-3)
    assert result.status == "diverging" and "'lift', the output grows without" in result.message
    assert result.levels[-1].level == 4 and (true_errors(result) < 1e-3 * NORMS).all()
    assert ml.fit(growing, rtol=dict.fromkeys(NAMES, 1e-3)).converged


@pytest.mark.parametrize(
    ("outputs", "goal", "message"),
    [
        (NAMES, {"tol": {"Tip": 1}}, "'Tip', but the outputs are 'tip', 'stress'"),
        (NAMES, {"rtol": {"tip": -1}}, "rtol of 'tip' must be positive"),
        (NAMES, {"rtol": {}}, "names no output"),
        (None, {"tol": {"Q1": 1}}, "the model names no outputs"),
    ],
)
def test_bad_tolerances_are_named(outputs, goal, message):
    with pytest.raises(ValueError, match=message):
        ml.fit(model(outputs), **goal)


def test_a_study_takes_and_sweeps_tolerances_by_name(tmp_path):
    (tmp_path / "pair.py").write_text(
        "import mlls_fem as ml\n"
        "inputs = [ml.Uniform()] * 2\n"
        "model = ml.FunctionModel(lambda k, y: y, inputs, max_level=0, outputs=['a', 'b'])"
    )
    (tmp_path / "study.toml").write_text(
        '[model]\nname = "pair.py:model"\n[fit]\ntol = {a = 1e-3, b = 0.5}\n[sweep]\ntol.b = [1e-4]'
    )
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    (case,) = json.loads((tmp_path / "summary.json").read_text())["cases"]
    assert [row["tolerance"] for row in case["outputs"].values()] == [1e-3, 1e-4]
