import json
import shutil
import signal
import subprocess
import sys

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import numpy as np
import pytest
from dolfinx.mesh import create_unit_interval
from launch import ROOT, job_environment, mpirun
from manual import blocks, run
from run_cases import stored, wait_for
from scipy import stats
from statistic_cases import assert_holds, converging, exact, normals
from ufl import dot, grad

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.cli import main
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.report import write_report
from mlls_fem.study.study_file import read_study

STUDY = """
[model]
name = "toy.py:build"
pause = 1e-4
[estimate]
statistics = ["mean", {name = "quantile", probability = 0.999}]
rtol = 2e-2
"""


@pytest.fixture
def study(tmp_path):
    """Writes a study file beside the toy model, and returns the words that run it."""
    shutil.copy(ROOT / "tests/helpers/run_cases.py", tmp_path / "toy.py")

    def write(text, out="out"):
        (tmp_path / "study.toml").write_text(text)
        return ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / out)]

    return write


def two_outputs(names=("low", "<b>high")):
    return converging(lambda y: np.exp(y / 2) * [1, 1e6], normals(2), outputs=names)


def test_the_manual(tmp_path):
    names, law = (
        run(blocks("docs/statistics.md")),
        stats.lognorm(np.hypot(0.2, 0.1), scale=1 / np.e),
    )
    assert_holds(names["answer"], law.mean(), 1e-3)
    assert_holds(
        names["several"], [law.std(), law.ppf(0.99), law.sf(1)], np.array([1, 1, 10]) / 100
    )
    (tmp_path / "study.toml").write_text(*blocks("docs/statistics.md", "toml"))
    (case,) = read_study(tmp_path / "study.toml")
    assert case.settings.statistics == [ml.Mean(), ml.Std(), ml.Exceedance(0.15, rtol=0.1)]


def test_outputs_and_tolerances_by_name(tmp_path):
    wanted = [ml.Mean(), ml.Exceedance(1, output="low", rtol=0.05)]
    answer = ml.estimate(two_outputs(), wanted, tol={"low": 1e-3, "<b>high": 100})
    means, probability = answer.value
    assert answer.converged and (np.abs(means / [1, 1e6] - np.exp(1 / 8)) < [1e-3, 1e-4]).all()
    assert answer.output("low").value == (means[0], probability)
    assert probability == pytest.approx(0.5, rel=0.05)
    answer.save(tmp_path)
    assert ml.load(tmp_path) == answer and str(ml.load(tmp_path / "answer.json")) == str(answer)
    write_report(answer, tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), answer._repr_html_()):
        assert "&lt;b&gt;high" in page and "<b>high" not in page


def test_a_pde_gives_its_scalars_and_arrays_and_leaves_out_its_field():
    def problem(s):
        residual = (s.y[0] * dot(grad(s.u), grad(s.v)) - s.v) * s.dx
        at_points = fem.PointValue(s.u, [[0.25], [0.5]])
        outputs = {"u": fem.Field(s.u), "total": s.u * s.dx, "at": at_points}
        return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=outputs)

    model = fem.PDEModel(create_unit_interval(MPI.COMM_SELF, 4), problem, [ml.Uniform(1, 2)])
    answer = ml.estimate(model, ml.Mean(), rtol=1e-3)
    assert_holds(answer, np.log(2) * np.array([1 / 12, 3 / 32, 1 / 8]), 1e-3)
    assert answer.output("at").value.shape == (2,) and "given of 'u'" in str(answer)
    with pytest.raises(ValueError, match="'u' is a field"):
        ml.estimate(model, ml.Mean(output="u"), rtol=1e-3)


def test_a_killed_run_resumes_on_other_ranks_to_the_same_bits(study, tmp_path):
    assert main(study(STUDY, "whole")) == 0
    store, command = tmp_path / "out/samples.sqlite", ["-m", "mlls_fem", *study(STUDY)]
    with subprocess.Popen([sys.executable, *command], env=job_environment()) as job:
        wait_for(lambda: len(stored(store)) > 500)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    mpirun(3, *command)
    whole, resumed = ml.load(tmp_path / "whole"), ml.load(tmp_path / "out")
    assert resumed.converged and (resumed.statistics, resumed.work) == (
        whole.statistics,
        whole.work,
    )
    (case,) = json.loads((tmp_path / "out/summary.json").read_text())["cases"]
    assert 500 < case["solves_reused"] < case["solves"] and all(case["solves_by_rank"])
    assert [row["value"] for row in case["statistics"]] == list(whole.value)
    assert (tmp_path / "out/report.html").exists()


def test_a_sweep_over_limits_and_a_missed_tolerance(study, tmp_path, capsys):
    text = '[model]\nname = "toy.py:build"\n[estimate]\nstatistics = "exceedance"\ntol = 0.05\n'
    words = study(text + "[sweep]\nstatistics.limit = [0.3, 0.4]\nbudget = [50, 1e5]")
    assert main(words) == 3 and "NOT CONVERGED: the budget ran out" in capsys.readouterr().out
    folder = tmp_path / "out/limit=0.4,budget=100000.0"
    assert ml.load(folder).converged and main(["report", str(folder)]) == 0
    assert main(["eval", str(folder), "-"]) == 1 and "no surrogate" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[estimate]\nrtol = 0.1", "needs statistics"),
        ('[estimate]\nstatistics = "meen"\nrtol = 0.1', "Did you mean 'mean'"),
        ('[estimate]\nstatistics = "quantile"\nrtol = 0.1', "missing.*probability"),
        ('[estimate]\nstatistics = "mean"\n[fit]\nrtol = 0.1', "not both"),
        ('[fit]\nstatistics = "mean"', r"under \[estimate\]"),
    ],
)
def test_mistakes_in_a_study(study, text, message):
    with pytest.raises(ValueError, match=message):
        read_study(study(f'[model]\nname = "toy.py:build"\n{text}')[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: ml.estimate(model, ml.Mean, rtol=0.1), "expected a statistic"),
        (lambda model: ml.estimate(model, [], rtol=0.1), "expected a statistic"),
        (lambda model: ml.estimate(model, ml.Mean()), "give tol, rtol or budget"),
        (lambda model: ml.estimate(model, ml.Std(output="x"), tol=1), "outputs are 'low'"),
        (lambda model: ml.estimate(model, ml.Std(), tol={"x": 1}), "outputs are 'low'"),
        (lambda model: ml.estimate(model, ml.Mean(), budget=5), "too small"),
        (lambda model: ml.Quantile(99), "must lie between"),
        (lambda model: ml.Exceedance(np.nan), "finite number"),
    ],
)
def test_mistakes_in_a_call(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(two_outputs())


def test_failed_solves_stop_the_run_or_are_owned_up_to():
    model = exact(lambda y: np.where(y[:, 0] > 2, np.nan, 1 + y[:, 0]), normals(1))
    with pytest.raises(ml.SolveError, match="NaN"):
        ml.estimate(model, ml.Mean(), rtol=1e-2)
    with pytest.warns(RuntimeWarning, match="failed and were skipped"):
        answer = ml.estimate(model, ml.Mean(), rtol=1e-2, on_failure="skip")
    assert answer.failures and answer.value == pytest.approx(1, abs=0.06)


def test_solves_that_only_explore_may_fail(tmp_path):
    def response(y):
        return np.where(y[:, 1] + y[:, 2] > -9, y[:, 0] + 1, np.nan)

    wanted = [ml.Mean(), ml.Exceedance(1 + stats.norm.isf(1e-4))]
    first, again = (
        ml.estimate(exact(response, normals(3)), wanted, rtol=0.1, store=tmp_path) for _ in "12"
    )
    assert_holds(first, [1, 1e-4], 0.1)
    assert (
        not first.failures and "solves failed far out" in str(first) and again.value == first.value
    )
    model = exact(lambda y: np.where(y[:, 0] < 4, y[:, 0], np.nan), normals(1))
    with pytest.raises(ml.SolveError, match="NaN"):
        ml.estimate(model, ml.Exceedance(3.7), rtol=0.1)


def test_a_fit_takes_over_no_points_that_were_aimed_at_an_event(tmp_path):
    model = exact(lambda y: np.sin(y[:, 0]) + y[:, 1], normals(2))
    first = ml.fit(model, tol=1e-2, store=tmp_path)
    assert ml.estimate(model, ml.Exceedance(4), rtol=0.3, store=tmp_path).work > 2000
    later = Session(model, Team.of(None), Stop(), tmp_path, seeds=[1])
    (inherited,) = later.run(lambda ledger: ledger.inherited())
    assert len(inherited.points) == first.levels[0].solves


def test_the_walltime_ends_a_run_with_a_bound_that_holds():
    model = exact(lambda y: 1.0 * (y.sum(axis=1) > 0), normals(20))
    ml.estimate(model, ml.Mean(), budget=20)  # Imports take time too.
    with pytest.warns(RuntimeWarning, match="walltime ran out"):
        answer = ml.estimate(model, ml.Mean(), tol=1e-7, walltime=1)
    assert answer.status == "walltime" and abs(answer.value - 0.5) <= answer.error_estimate


def test_an_answer_of_format_1_opens_and_others_are_refused(tmp_path):
    answer = ml.load(ROOT / "tests/fixtures/answer-1")
    assert answer.converged and answer.value[0] == pytest.approx(0.1012147, rel=1e-2)
    assert [row.statistic for row in answer.statistics][1:] == [
        "standard deviation",
        "probability above 0.15",
    ]
    text = (ROOT / "tests/fixtures/answer-1/answer.json").read_text()
    for content, message in (
        (text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (text[:200], "damaged"),
    ):
        (tmp_path / "answer.json").write_text(content)
        with pytest.raises(ValueError, match=message):
            ml.load(tmp_path)
