import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from launch import ROOT, job_environment, mpirun, mpirun_command
from run_cases import assert_same_surrogate, build, logged, logs, stored, wait_for

import mlls_fem as ml
from mlls_fem.execution.launcher import communicator

JOBS = Path(__file__).with_name("rank_jobs.py")
PATH = {"PYTHONPATH": str(ROOT / "tests/helpers")}


@pytest.mark.parametrize("ranks", [2, 5])
def test_any_number_of_ranks_gives_the_same_samples_and_surrogate(tmp_path, ranks):
    alone = tmp_path / "alone"
    alone.mkdir()
    expected = ml.fit(build(log=alone), tol=1e-4)
    mpirun(ranks, JOBS, "agreement", tmp_path, **PATH)
    solves, result = logged(tmp_path), ml.load(tmp_path / "0.npz")
    assert sorted(stored(tmp_path / "samples.sqlite")) == sorted(solves)
    unused = set(solves) - set(logged(alone))
    assert len(solves) - len(logged(alone)) == len(unused) == result.solves_unused
    assert result.solves_ahead > result.solves_unused and result.work == expected.work
    assert result.work_unused == sum(4**level for level, _ in unused)
    assert len(logs(tmp_path)) == ranks, "a rank did no work"
    for rank in range(ranks):
        assert_same_surrogate(ml.load(tmp_path / f"{rank}.npz"), expected)


def test_errors_reach_every_rank_and_groups_share_solves(tmp_path):
    mpirun(4, JOBS, "errors_and_groups", tmp_path, **PATH)


def test_idle_ranks_solve_ahead_and_wrong_guesses_do_no_harm(tmp_path):
    mpirun(3, JOBS.with_name("ahead_job.py"), tmp_path, **PATH)


def test_ranks_share_a_large_fit_and_change_no_bit_of_it():
    mpirun(3, JOBS.with_name("crew_job.py"))


def test_a_rank_that_leaves_its_group_hanging_ends_the_job(tmp_path):
    job = mpirun(2, JOBS, "lone_error_in_a_group", tmp_path, check=False, **PATH)
    assert job.returncode != 0
    assert "Rank 1 failed" in job.stderr and "KeyError: 'this rank alone'" in job.stderr


def test_a_long_solve_on_rank_0_holds_up_neither_the_others_nor_the_store_nor_a_signal(tmp_path):
    solves = sum(level.solves for level in ml.fit(build(), method=ml.APriori(levels=3)).levels)
    command = mpirun_command(2, JOBS, "long_solve_on_rank_0", tmp_path)
    with subprocess.Popen(command, env=job_environment(**PATH), stdin=subprocess.DEVNULL) as job:
        try:
            wait_for(lambda: len(stored(tmp_path / "samples.sqlite")) == solves - 1)
            job.send_signal(signal.SIGTERM)
            assert job.wait(60) == 0
        finally:
            job.kill()


def test_one_rank_may_import_dolfinx_inside_a_solve(tmp_path):
    mpirun(2, JOBS, "late_import", tmp_path, timeout=60, **PATH)


def test_a_terminal_of_a_slurm_step_runs_on_one_rank(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(RuntimeError, match="mpirun -n 1"):
        communicator(None)
    monkeypatch.setenv("SLURM_PTY_PORT", "40000")
    assert communicator(None) is None


def test_copies_started_by_another_mpi_are_refused(tmp_path):
    foreign = "PMI_SIZE" if MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    command = [sys.executable, "-m", "mlls_fem", "run", ROOT / "demos/kink.toml"]
    job = subprocess.run(
        command,
        cwd=tmp_path,
        env=job_environment(**{foreign: "4"}),
        capture_output=True,
        timeout=60,
    )
    assert job.returncode == 1 and not list(tmp_path.iterdir())
    assert b"started 4 processes" in job.stderr and b"another MPI" in job.stderr
