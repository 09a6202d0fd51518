import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time

import numpy as np
import pytest
import threadpoolctl
from run_cases import RATES, build, exact, logged, response, stored, take_log

import mlls_fem as ml

SQUARE = [ml.Uniform(-1, 1)] * 2


def vectorized(f, **options):
    return ml.FunctionModel(f, SQUARE, work=lambda level: 4**level, rates=RATES, **options)


def error(result):
    y = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    return np.sqrt(np.mean((result.surrogate(y) - exact(y)) ** 2))


def test_a_fit_meets_its_tolerance_and_solves_nothing_twice(tmp_path):
    result = ml.fit(build(log=tmp_path), tol=1e-4)
    solves = logged(tmp_path)
    assert result.converged and error(result) < 2e-4
    assert len(solves) == len(set(solves)) == sum(level.solves for level in result.levels)
    assert result.work == sum(4**level for level, _ in solves)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"rtol": float("nan")}, "rtol must be a finite number"),
        ({"budget": "much"}, "budget must be a finite number"),
        ({}, "give tol, rtol or budget"),
        ({"tol": 1, "seed": -1}, "seed must be an integer"),
        ({"tol": 1, "method": "adaptive"}, "method must be one such as"),
        ({"tol": 1, "walltime": "10:00"}, "HH:MM:SS"),
        ({"tol": 1, "walltime": 0}, "walltime must be positive"),
        ({"tol": 1, "on_failure": "ignore"}, '"stop" or "skip"'),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ml.fit(build(), **options)


def test_a_serial_fit_starts_no_mpi():
    code = (
        "import sys, mlls_fem as ml\n"
        "ml.fit(ml.FunctionModel(lambda level, y: y[:, 0], [ml.Uniform()], max_level=0), tol=0.1)\n"
        "assert not {'mpi4py.MPI', 'dolfinx', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_solves_run_on_one_blas_thread_and_the_setting_comes_back():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    seen = []

    def f(level, y):
        seen.append(threads())
        return y[:, 0]

    with threadpoolctl.threadpool_limits(2):
        before = threads()
        ml.fit(vectorized(f), method=ml.APriori(levels=1))
        assert seen == [{1}] and threads() == before and 2 in before


@pytest.mark.parametrize(("failure", "cause"), [("nan", "NaN"), ("raise", "ZeroDivisionError")])
def test_a_failed_solve_stops_the_run_and_the_others_are_kept(
    tmp_path, monkeypatch, failure, cause
):
    model, store = build(log=tmp_path), tmp_path / "samples.sqlite"
    monkeypatch.setenv("TOY_FAILURE", failure)
    with pytest.raises(ml.SolveError, match=rf"rank 0: .*{cause}.*\(level \d, y = \[") as caught:
        ml.fit(model, tol=1e-3, store=store, seed=3)
    assert caught.value.point[0] > 0.8
    kept = take_log(tmp_path)
    assert kept and sorted(stored(store)) == sorted(kept)

    monkeypatch.delenv("TOY_FAILURE")
    assert ml.fit(model, tol=1e-3, store=store, seed=3).converged
    assert not set(kept) & set(logged(tmp_path))


def test_the_point_that_fails_a_whole_batch_is_found():
    def f(level, y):
        if (y[:, 0] > 0.99).any():
            raise KeyError("no such material")
        return response(level, y)

    with pytest.raises(ml.SolveError, match="no such material") as caught:
        ml.fit(vectorized(f), method=ml.APriori(levels=4))
    assert caught.value.point[0] > 0.99
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_passing_failure_stops_the_run_too():
    calls = []

    def f(level, y):
        calls.append(level)
        if len(calls) == 1:
            raise ConnectionError("no licence")
        return response(level, y)

    with pytest.raises(ml.SolveError, match=r"no licence.*in a batch of"):
        ml.fit(vectorized(f), method=ml.APriori(levels=3))


@pytest.mark.parametrize("failure", ["nan", "raise"])
def test_skipped_failures_are_counted_stored_and_warned_of(tmp_path, monkeypatch, failure):
    model, store = build(log=tmp_path), tmp_path / "samples.sqlite"
    options = {"method": ml.APriori(levels=3), "store": store}
    monkeypatch.setenv("TOY_FAILURE", failure)
    with pytest.warns(RuntimeWarning, match="biases"):
        result = ml.fit(model, on_failure="skip", **options)
    failed = set(stored(store)) - set(take_log(tmp_path))
    assert result.failures == len(failed) > 0
    assert "biases" in str(result) and error(result) < 0.05

    monkeypatch.delenv("TOY_FAILURE")
    with pytest.warns(RuntimeWarning, match="biases"):
        assert ml.fit(model, on_failure="skip", **options).failures == len(failed)
    assert not logged(tmp_path)
    assert ml.fit(model, **options).failures == 0
    assert set(logged(tmp_path)) == failed


def test_skipping_ends_if_a_level_never_works():
    model = vectorized(lambda level, y: response(level, y) * (np.nan if level else 1))
    with pytest.raises(ml.SolveError, match="every solve on the level has failed"):
        ml.fit(model, method=ml.APriori(levels=5), on_failure="skip")


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda level, y: y.sum(), "vectorized=False"),
        (lambda level, y: y[:, : 1 + (level > 0)], "every level and point must give the same"),
    ],
)
def test_a_wrong_shape_is_no_failure_to_skip(f, message):
    with pytest.raises(ValueError, match=message):
        ml.fit(vectorized(f), method=ml.APriori(levels=3), on_failure="skip")


def test_the_walltime_gives_the_best_surrogate_so_far():
    start = time.monotonic()
    with pytest.warns(RuntimeWarning, match="walltime ran out"):
        result = ml.fit(build(pause=0.002), tol=1e-12, walltime=2)
    assert time.monotonic() - start < 4  # the tolerance would take minutes
    assert result.status == "walltime" and not result.converged and error(result) < 0.1


def test_the_walltime_breaks_off_a_solve_that_hangs():
    with pytest.raises(RuntimeError, match=r"walltime ran out.*no surrogate yet"):
        ml.fit(build(pause=600), tol=1e-3, walltime=0.2)


def test_ctrl_c_keeps_every_finished_solve(tmp_path):
    calls, handler = [], signal.getsignal(signal.SIGINT)

    def f(level, y):
        calls.append(level)
        if len(calls) == 80:
            os.kill(os.getpid(), signal.SIGINT)
        return response(level, y[None])[0]

    store = tmp_path / "samples.sqlite"
    with pytest.warns(RuntimeWarning, match="run the same again"):
        result = ml.fit(vectorized(f, vectorized=False), tol=1e-9, store=store)
    assert result.status == "interrupted" and len(stored(store)) == len(calls) == 80
    assert signal.getsignal(signal.SIGINT) is handler


def test_after_sigterm_a_script_gets_its_result_but_starts_no_other_fit():
    code = textwrap.dedent("""
        import signal, mlls_fem as ml

        def f(level, y):
            signal.raise_signal(signal.SIGTERM)
            return y[:, 0]

        for seed in range(3):
            print(ml.fit(ml.FunctionModel(f, [ml.Uniform()], max_level=0), tol=1e-9).status)
    """)
    job = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert (job.returncode, job.stdout) == (143, "interrupted\n")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_that_the_model_forks_can_still_be_terminated():
    def f(level, y):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(30,))
        child.start()
        time.sleep(0.2)
        child.terminate()
        child.join()
        return np.full(len(y), child.exitcode)

    result = ml.fit(vectorized(f), method=ml.APriori(levels=1))
    assert result.surrogate.mean == pytest.approx(-signal.SIGTERM)


def test_a_fit_runs_outside_the_main_thread(tmp_path):
    results, options = [], {"tol": 1e-2, "store": tmp_path, "walltime": "1-00:00:00"}
    thread = threading.Thread(target=lambda: results.append(ml.fit(build(), **options)))
    thread.start()
    thread.join()
    assert results[0].converged and stored(tmp_path / "samples.sqlite")
