import contextlib
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from launch import ROOT, job_environment
from run_cases import RATES, assert_same_surrogate, build, logged, response, stored, take_log

import mlls_fem as ml

SMALL = ml.APriori(levels=2)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "new folder" / "samples.sqlite"


def execute(store, statement, *parameters):
    with contextlib.closing(sqlite3.connect(store)) as connection, connection:
        return connection.execute(statement, parameters).fetchall()


@pytest.mark.parametrize("declared_work", [True, False])
def test_the_same_call_again_solves_nothing(tmp_path, store, declared_work):
    first = ml.fit(build(log=tmp_path, work=declared_work), tol=1e-4, store=store)
    assert sorted(take_log(tmp_path)) == sorted(stored(store))
    second = ml.fit(build(log=tmp_path, work=declared_work), tol=1e-4, store=store)
    assert not logged(tmp_path)
    assert_same_surrogate(first, second, atol=0)
    assert (second.work, second.history, second.levels) == (first.work, first.history, first.levels)


@pytest.mark.parametrize(
    ("before", "after"), [({"tol": 1e-3}, {"tol": 3e-5}), ({"budget": 1e3}, {"budget": 4e3})]
)
def test_a_higher_aim_goes_on_from_the_stored_samples(tmp_path, store, before, after):
    ml.fit(build(log=tmp_path), store=store, **before)
    old = set(take_log(tmp_path))
    resumed = ml.fit(build(log=tmp_path), store=store, **after)
    new = take_log(tmp_path)
    assert_same_surrogate(resumed, ml.fit(build(log=tmp_path), **after))
    assert not old & set(new)
    assert len(old & set(logged(tmp_path))) >= 0.75 * len(old)


def test_points_that_another_processor_rounded_differently_are_found(tmp_path, store):
    ml.fit(build(log=tmp_path), method=ml.APriori(levels=3), store=store)
    count = len(take_log(tmp_path))
    for row, point in execute(store, "SELECT rowid, point FROM samples"):
        moved = np.nextafter(np.frombuffer(point), 2).tobytes()
        execute(store, "UPDATE samples SET point = ? WHERE rowid = ?", moved, row)
    ml.fit(build(log=tmp_path), method=ml.APriori(levels=3), store=store)
    assert len(logged(tmp_path)) < count / 50


def test_the_solves_of_another_revision_are_kept_but_not_used(tmp_path, store):
    ml.fit(build(log=tmp_path), method=SMALL, store=store)
    old = sorted(take_log(tmp_path))
    corrected = build(log=tmp_path)
    corrected.revision = lambda: 1
    result = ml.fit(corrected, method=SMALL, store=store)
    assert sorted(take_log(tmp_path)) == sorted(stored(store)) == old
    assert execute(store, "SELECT count(*) FROM superseded WHERE revision = 0") == [(len(old),)]
    assert any(f"held {len(old):,} solves" in note for note in result.notes)
    assert not ml.fit(corrected, method=SMALL, store=store).notes and not logged(tmp_path)


def test_near_points_of_a_narrow_input_are_told_apart(store):
    model = ml.FunctionModel(lambda level, y: y[:, 0] - 1e9, [ml.Normal(1e9, 1e-2)], max_level=0)
    method = ml.SingleLevel(level=0, degree=1, samples=200)
    for seed in (0, 1):
        result = ml.fit(model, method=method, store=store, seed=seed)
    assert_same_surrogate(result, ml.fit(model, method=method, seed=1))


def test_vector_outputs_and_many_inputs_come_back(store):
    def f(level, y):
        calls.append(level)
        return y[:, :3] * 2**level

    calls = []
    model = ml.FunctionModel(f, [ml.Normal()] * 40, work=lambda level: 1, max_level=0)
    first = ml.fit(model, method=ml.SingleLevel(level=0, degree=1), store=store)
    calls.clear()
    assert_same_surrogate(
        first, ml.fit(model, method=ml.SingleLevel(level=0, degree=1), store=store)
    )
    assert not calls and first.surrogate.mean.shape == (3,)


@pytest.mark.parametrize(
    ("f", "inputs", "difference"),
    [
        (lambda level, y: 2 * response(level, y), [ml.Uniform()] * 2, "source of f"),
        (response, [ml.Uniform(), ml.Uniform(-1, 2)], r'input 2: was .*"high": 1.0.*"high": 2.0'),
        (response, [ml.Uniform()] * 3, "number of inputs: was 2, is now 3"),
    ],
)
def test_another_model_is_refused_with_what_differs(store, f, inputs, difference):
    ml.fit(ml.FunctionModel(response, [ml.Uniform()] * 2, rates=RATES), method=SMALL, store=store)
    before = store.read_bytes()
    with pytest.raises(RuntimeError, match=difference):
        ml.fit(ml.FunctionModel(f, inputs, rates=RATES), method=SMALL, store=store)
    assert store.read_bytes() == before


def test_a_finer_max_level_is_the_same_model(store):
    ml.fit(build(max_level=1), method=SMALL, store=store)
    before = stored(store)
    ml.fit(build(max_level=5), method=SMALL, store=store)
    assert stored(store) == before


def test_a_model_that_never_worked_may_be_mended(store):
    with pytest.raises(ml.SolveError):
        ml.fit(build(scale="one"), method=SMALL, store=store)
    assert ml.fit(build(), method=SMALL, store=store).status == "completed"


def test_a_store_in_use_is_refused(store):
    def f(level, y):
        with pytest.raises(RuntimeError, match=r"in use by another run \(process \d+ on"):
            ml.fit(build(), method=SMALL, store=store)
        raise KeyError("checked")

    with pytest.raises(ml.SolveError, match="checked"):
        ml.fit(ml.FunctionModel(f, [ml.Uniform()], vectorized=False), tol=1, store=store)


def test_a_store_of_many_blocks_gives_each_point_its_own_value(store):
    def f(level, y):
        calls.append(len(y))
        return y

    calls, model = [], ml.FunctionModel(f, [ml.Uniform()] * 2, max_level=0)
    method = ml.SingleLevel(level=0, degree=1, samples=9000)
    first = ml.fit(model, method=method, store=store)
    calls.clear()
    assert_same_surrogate(ml.fit(model, method=method, store=store), first, atol=0)
    assert not calls


def test_a_reader_puts_off_commits_but_loses_nothing(store, caplog):
    readers = []

    def f(level, y):
        readers.append(sqlite3.connect(store, isolation_level=None))
        if len(readers) == 1:
            readers[0].executescript("BEGIN; SELECT count(*) FROM samples")
        elif caplog.records:
            readers[0].close()
        return response(level, y)

    result = ml.fit(ml.FunctionModel(f, [ml.Uniform()] * 2), tol=1e-3, store=store)
    assert "while another program reads" in caplog.text
    assert len(stored(store)) == sum(level.solves for level in result.levels)


def test_foreign_damaged_and_newer_files_are_refused_and_left_alone(store):
    def assert_refused(message):
        before = store.read_bytes()
        with pytest.raises(RuntimeError, match=message):
            ml.fit(build(), method=SMALL, store=store)
        assert store.read_bytes() == before

    ml.fit(build(), method=ml.APriori(levels=4), store=store)
    whole = store.read_bytes()
    execute(store, "PRAGMA user_version = 2")
    assert_refused("format version 2")
    execute(store, "PRAGMA application_id = 0")
    assert_refused("no mlls-fem sample store")
    store.write_bytes(whole[: len(whole) // 2])
    assert_refused("damaged")
    store.write_text("my thesis\n" * 100)
    assert_refused("damaged, or no mlls-fem sample store")


def test_a_full_disk_is_named_and_leaves_the_store_readable(tmp_path, store):
    code = (
        "import resource, sys, mlls_fem as ml, run_cases\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "ml.fit(run_cases.build(), tol=1e-7, store=sys.argv[1])"
    )
    environment = job_environment(PYTHONPATH=str(ROOT / "tests/helpers"))
    job = subprocess.run(
        [sys.executable, "-c", code, store], env=environment, capture_output=True, timeout=60
    )
    assert b"OSError: cannot use the sample store" in job.stderr and b"disk is full" in job.stderr
    assert execute(store, "PRAGMA integrity_check") == [("ok",)]
    kept = stored(store)
    assert kept and ml.fit(build(), tol=1e-5, store=store).converged
    assert stored(store)[: len(kept)] == kept and len(set(stored(store))) == len(stored(store))
