"""Real two-rank DOLFINx runs, killed by SIGKILL at seeded moments and then resumed."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, job_environment, mpirun, mpirun_command
from run_cases import assert_same_surrogate, logged, stored, take_log, wait_for

import mlls_fem as ml

JOB = Path(__file__).with_name("kill_job.py")


def environment(cache):
    return {"PYTHONPATH": str(ROOT / "tests/helpers"), "XDG_CACHE_HOME": str(cache)}


def run_until(folder, cache, moment, delay):
    """Start a run, and kill its ranks, their compilers and the launcher after the moment."""
    command, variables = mpirun_command(2, JOB, folder), job_environment(**environment(cache))
    with subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL) as job:
        try:
            wait_for(lambda: moment() or job.poll() is not None)
            time.sleep(delay)
            for group in folder.glob("*.group"):
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(int(group.stem), signal.SIGKILL)
                group.unlink()
        finally:
            job.kill()
    assert not (folder / "result.npz").exists(), "the run ended before it was killed"


class History:
    """Checks after each run that it repeated no solve that was committed before it."""

    def __init__(self, folder):
        self._folder, self.committed = folder, []

    def check(self):
        assert not set(take_log(self._folder)) & set(self.committed)
        now = stored(self._folder / "samples.sqlite")
        assert now[: len(self.committed)] == self.committed and len(set(now)) == len(now)
        self.committed = now


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    """The result and solves of a whole run, and the cache that its ranks filled side by side."""
    folder = tmp_path_factory.mktemp("whole")
    mpirun(2, JOB, folder, timeout=240, **environment(folder / "cache"))
    return ml.load(folder), logged(folder), folder / "cache"


def finish(folder, cache, history, uninterrupted):
    expected, solves, _ = uninterrupted
    mpirun(2, JOB, folder, timeout=240, **environment(cache))
    history.check()
    result = ml.load(folder)
    assert (
        result.work == expected.work
        and len(history.committed) >= len(solves) - expected.solves_unused
    )
    assert_same_surrogate(result, expected)


def test_kills_during_compilation(tmp_path, uninterrupted):
    cache, history = tmp_path / "cache", History(tmp_path)

    def sources():
        with contextlib.suppress(FileNotFoundError):  # a finished compilation moves its folder
            return set(cache.glob("**/unfinished-*/*.c"))
        return set()

    for delay in np.random.default_rng(0).uniform(0, 0.05, 3):
        stale = sources()
        run_until(tmp_path, cache, lambda stale=stale: sources() - stale, delay)
        assert sources() - stale, "the kill missed the compilation"
        history.check()
    finish(tmp_path, cache, history, uninterrupted)


@pytest.mark.parametrize("seed", [1, 2])
def test_kills_during_solves(tmp_path, uninterrupted, seed):
    _, solves, cache = uninterrupted
    rng, history = np.random.default_rng(seed), History(tmp_path)
    for share in np.sort(rng.uniform(0, 0.6, 4)):
        more = max(1, share * len(solves) - len(history.committed))
        run_until(tmp_path, cache, lambda n=more: len(logged(tmp_path)) >= n, rng.uniform(0, 0.01))
        history.check()
    assert 0 < len(history.committed) < len(solves)
    finish(tmp_path, cache, history, uninterrupted)
