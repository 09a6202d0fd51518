import json
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from launch import ROOT, job_environment, mpirun, mpirun_command
from run_cases import assert_same_surrogate, build, logged, stored, wait_for

import mlls_fem as ml
from mlls_fem.cli import main
from mlls_fem.study.study_file import read_study

MODEL = '[model]\nname = "toy.py:build"\n'


@pytest.fixture
def study(tmp_path):
    """Writes a study file beside the toy model, and returns the words that run it."""
    shutil.copy(ROOT / "tests/helpers/run_cases.py", tmp_path / "toy.py")

    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]

    return write


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def test_the_demo_is_within_1e_4_of_the_exact_response(tmp_path):
    out = tmp_path / "out"
    job = mpirun(2, "-m", "mlls_fem", "run", ROOT / "demos/kink.toml", "--out", out, timeout=240)
    assert re.search(r"level +unknowns +terms +samples .*seconds", job.stdout)
    assert job.stdout.count("standard deviation") == 1
    assert "round 2:" in job.stderr and not {"\r", "\x1b"} & set(job.stderr)
    assert (out / "report.html").exists()
    written = summary(tmp_path)
    assert (written["ranks"], written["verdict"]) == (2, "done")
    assert {"mlls_fem", "dolfinx", "mpi"} <= set(written["versions"])
    assert min(written["cases"][0]["solves_by_rank"]) > 0

    # The response depends on |y| alone. Cubic elements give it to a few digits more than needed.
    from mlls_fem.models import Kink

    radii = np.sqrt(3) * (1 - np.cos(np.linspace(0, np.pi, 20))) / 2
    values = Kink(dim=1, order=3).evaluate(2, radii[:, None])
    exact = np.polynomial.Chebyshev.fit(radii, values, 19)
    assert exact([0, 1]) == pytest.approx([0.151346092583, 0.098124346402], abs=3e-6)
    y = np.random.default_rng(0).uniform(-1, 1, (20_000, 3))
    assert np.std(exact(np.linalg.norm(y, axis=1))) == pytest.approx(0.0248657, rel=0.02)
    errors = ml.load(out).surrogate(y) - exact(np.linalg.norm(y, axis=1))
    assert np.sqrt(np.mean(errors**2)) < 1e-4


def test_a_sweep_shares_a_models_samples_and_ends_with_a_table(study, tmp_path, capsys):
    sweep = "[sweep]\ntol = [1e-2, 1e-3]\nmodel.scale = [1, 2]\n"
    words = study(f"{MODEL}log = '{tmp_path}'\n[fit]\nseed = 4\n{sweep}")
    assert main(words) == 0
    labels = [f"scale={scale},tol={tol}" for scale in (1, 2) for tol in (0.01, 0.001)]
    table = capsys.readouterr().out.splitlines()[-4:]
    assert [line.split()[:2] for line in table] == [[label, "converged"] for label in labels]
    cases = summary(tmp_path)["cases"]
    assert [case["solves_reused"] > 0 for case in cases] == [False, True, False, True]
    assert (cases[3]["model"]["scale"], cases[3]["fit"]["seed"]) == (2, 4)
    result = ml.load(tmp_path / "out" / cases[3]["folder"])
    assert_same_surrogate(result, ml.fit(build(scale=2), tol=1e-3, seed=4))
    assert len(logged(tmp_path)) == sum(case["solves"] - case["solves_reused"] for case in cases)


def test_the_seeds_of_a_sweep_inherit_nothing_from_each_other(study, tmp_path):
    assert main(study(f"{MODEL}[fit]\ntol = 1e-3\n[sweep]\nseed = [3, 4]\n")) == 0
    assert_same_surrogate(ml.load(tmp_path / "out/seed=4"), ml.fit(build(), tol=1e-3, seed=4))


def test_exit_codes_tell_the_endings_apart(study, tmp_path, capsys, monkeypatch):
    assert main(study(f"{MODEL}[fit]\ntol = 1e-9\nbudget = 500\n")) == 3
    assert summary(tmp_path)["verdict"] == "stopped_early"
    assert "NOT CONVERGED" in capsys.readouterr().out

    monkeypatch.setenv("TOY_FAILURE", "raise")
    assert main(study(f"{MODEL}[fit]\ntol = 1e-4\nseed = 1\n")) == 1
    case = summary(tmp_path)["cases"][0]
    assert case["status"] == "failed" and case["failed_point"][0] > 0.8
    assert re.search(r'(?s)toy.py", line \d+, in f.*on rank 0.*level \d', capsys.readouterr().err)

    assert (
        main(study(f"{MODEL}[fit]\nmethod = {{name = 'greedy', steps = 3}}\non_failure='skip'"))
        == 0
    )
    assert summary(tmp_path)["cases"][0]["status"] == "completed"


def test_a_changed_argument_is_refused_and_the_output_left_alone(study, tmp_path, capsys):
    assert main(study(f"{MODEL}scale = 1\n[fit]\ntol = 1e-2\nwalltime = 01:00:00")) == 0
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert main(study(f"{MODEL}scale = 2\n[fit]\ntol = 1e-2\n")) == 1
    assert "scale: was 1, is now 2" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}


def test_a_run_stopped_during_its_replay_keeps_the_earlier_result(study, tmp_path):
    words = study(f"{MODEL}[fit]\ntol = 1e-3")
    assert main(words) == 0
    assert main([*words, "--walltime", "0.001"]) == 3
    assert summary(tmp_path)["cases"][0]["status"] == "no_result"
    assert ml.load(tmp_path / "out").converged


def test_a_result_is_rebuilt_from_the_store_without_a_solve(study, tmp_path):
    model = f"{MODEL}log = '{tmp_path}'\n"
    words = study(f"{model}[fit]\ntol = 1e-3")
    assert main(words) == 0
    first, solves = ml.load(tmp_path / "out"), logged(tmp_path)
    (tmp_path / "out/result.npz").unlink()
    assert main([*words, "--from-store"]) == 0
    assert_same_surrogate(ml.load(tmp_path / "out"), first)
    assert main([*study(f"{model}[fit]\ntol = 1e-7"), "--from-store"]) == 3
    assert ml.load(tmp_path / "out").status == "interrupted" and logged(tmp_path) == solves
    assert ml.load(tmp_path / "out").surrogate.mean == pytest.approx(first.surrogate.mean, abs=2e-3)


@pytest.mark.parametrize("goal", ["tol = 1e-13", "method = 'greedy'\nbudget = 1e12"])
def test_a_run_that_is_killed_leaves_a_current_result(study, tmp_path, goal):
    words = study(f"{MODEL}pause = 2e-3\n[fit]\n{goal}")
    with subprocess.Popen([sys.executable, "-m", "mlls_fem", *words]) as job:
        try:
            wait_for((tmp_path / "out/summary.json").exists)
        finally:
            job.kill()
    result = ml.load(tmp_path / "out")
    assert result.status == "interrupted" and summary(tmp_path)["verdict"] == "stopped_early"
    assert result.surrogate.mean == pytest.approx(np.log(2) / 2, abs=0.1)


def test_a_dry_run_shows_the_plans_and_writes_nothing(study, tmp_path, capsys):
    text = f"{MODEL}log = '{tmp_path}'\n[fit]\nmethod = 'APriori'\n[sweep]\nmethod.levels = [2, 3]"
    assert main([*study(text), "--dry-run"]) == 0
    shown = capsys.readouterr().out
    assert str(ml.APriori(levels=3).plan(build())) in shown and "levels=2" in shown
    assert not (tmp_path / "out").exists() and not logged(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{MODEL}[fit]\ntoll = 1", "'toll'. Did you mean 'tol'?"),
        (f"{MODEL}scal = 1\n[fit]\ntol = 1", "'scal'. Did you mean 'scale'?"),
        (f"{MODEL}[fitt]\ntol = 1", "'fitt'. Did you mean 'fit'?"),
        (f"{MODEL}[sweep]\nseeds = [1]", "'seeds'. Did you mean 'seed'?"),
        (f"{MODEL}[fit]\nmethod = 'gredy'", "Did you mean 'greedy'?"),
        (f"{MODEL}[fit.method]\nname = 'apriori'\nlevel = 2", "Did you mean 'levels'?"),
        (f"{MODEL}[fit.method]\nname = 'single_level'", "is missing a required"),
        ("[model]\nname = 'kinck'", "Did you mean 'kink'?"),
        ("[model]\nname = 'kink'\nmax_levl = 3", "Did you mean 'max_level'?"),
        ("[model]\nname = 'toy.py:built'", "Did you mean 'build'?"),
        ("[model]\nname = 'lost.py:build'", "there is no file"),
        ("[model]\nname = 'toy.py'", 'named as "problem.py:build"'),
        ("[model]\nname = 'toy.py:RATES'\n[fit]\ntol = 1", "must return a model"),
        ("", "[model] needs a name"),
        (f"tol = 1\n{MODEL}", "belongs under [fit]"),
        (f"{MODEL}tol = 1", "belongs under [fit]"),
        (f"{MODEL}[fit]\ntol = [1, 2]", "goes under [sweep]"),
        (f"{MODEL}[fit]\ntol = 1,5", "not valid TOML"),
        (f"{MODEL}[fit]\nseed = 1", "give tol, rtol or budget"),
        (f"{MODEL}[sweep]\ntol = 1", "must be a list"),
        (f"{MODEL}[sweep]\ntol = [1, 1]", "holds a value twice"),
        (f"{MODEL}[sweep]\ntol = [1, -1]", "tol must be positive"),
        (f"{MODEL}[fit]\ntol = 1\n[sweep]\nmax_level = [3, -1]", "in the case max_level=-1"),
    ],
)
def test_mistakes_are_named_before_any_solve(study, tmp_path, capsys, text, message):
    assert main(study(text)) == 1
    shown = capsys.readouterr().err
    assert message in shown and "Traceback" not in shown
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_saved_on_windows_read_the_same(study, encoding):
    text = f"# é\n{MODEL}scale = 2\n[fit]\ntol = 1e-3\n"
    expected = read_study(study(text)[1])
    assert read_study(study(text.replace("\n", "\r\n"), encoding)[1]) == expected


def test_inputs_rates_and_files_are_stated_in_the_study(study, tmp_path):
    (tmp_path / "k.txt").write_text("7")
    (tmp_path / "own.py").write_text(
        "import numpy as np, mlls_fem as ml\n"
        "def build(inputs, rates, data):\n"
        "    k = np.loadtxt(data)\n"
        "    return ml.FunctionModel(lambda level, y: k * y[:, 0], inputs, rates=rates)\n"
    )
    words = study("""
        [model]
        name = "own.py:build"
        data = "k.txt"
        rates = {alpha = 1, sigma = 2, beta_s = 3, beta_w = 3, gamma = 2}
        inputs.load = {distribution = "normal", mean = 10, std = 0.1}
        inputs.angle = {distribution = "uniform", low = 0, high = 1}
    """)
    model = read_study(words[1])[0].model.build()
    assert model.inputs.names == ("load", "angle") and model.rates.beta_s == 3
    assert list(model.inputs) == [ml.Normal(10, 0.1), ml.Uniform(0, 1)]
    assert model.evaluate(0, [[2, 0]]) == [14]


def test_an_umbridge_model_is_named_in_a_study(study):
    page = (ROOT / "docs/studies.md").read_text()
    example = next(text for text in re.findall(r"(?s)```toml(.*?)```", page) if "umbridge" in text)
    (case,) = read_study(study(example)[1])
    assert case.model.table["level_key"] == "mesh" and case.settings.rtol == 1e-3


def test_the_sweep_demo_has_eight_cases():
    assert len({case.label for case in read_study(ROOT / "demos/sweep.toml")}) == 8


def test_a_changed_mesh_file_is_refused(study, tmp_path, capsys):
    (tmp_path / "own.py").write_text(
        "import mlls_fem as ml\n"
        "from mlls_fem.models import JointlySmooth\n"
        "def build(mesh):\n"
        "    a = lambda x, y: 2 + y[0] + 0 * x[0]\n"
        "    return JointlySmooth(mesh, a, [ml.Uniform()], smoothness=2)\n"
    )
    mesh = (ROOT / "tests/fixtures/meshes/plate-2.2-text.msh").read_text()
    words = study("[model]\nname = 'own.py:build'\nmesh = 'plate.msh'\n[fit]\nrtol = 0.1")
    for corner, code in [("5 3 0 0", 0), ("5 3.1 0 0", 1)]:
        (tmp_path / "plate.msh").write_text(mesh.replace("5 3 0 0", corner))
        assert main(words) == code
    assert "different model:\n  mesh: was" in capsys.readouterr().err


def test_ctrl_c_under_mpirun_saves_and_says_how_to_go_on(study, tmp_path):
    words = study(f"{MODEL}pause = 2e-3\nlog = '{tmp_path}'\n[fit]\ntol = 1e-12")
    with subprocess.Popen(
        mpirun_command(2, "-m", "mlls_fem", *words),
        env=job_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            wait_for(lambda: len(logged(tmp_path)) > 100)
            job.send_signal(signal.SIGINT)
            shown = job.communicate(timeout=60)[0]
        finally:
            job.kill()
    assert job.returncode == 3 and "run the same again to go on" in shown
    assert ml.load(tmp_path / "out").status == "interrupted"
    assert sorted(stored(tmp_path / "out/samples.sqlite")) == sorted(logged(tmp_path))
