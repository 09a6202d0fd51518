"""Kill runs 200 times and lose no committed solve; then make a million solves in flat memory.

    python benchmarks/soak.py [--quick]

A run is a forked process that is killed by SIGKILL and resumed until it ends; then the next seed
begins. A third of the kills aim at a commit. It needs Linux.
"""

import argparse
import contextlib
import logging
import multiprocessing
import sqlite3
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import sleeping_model

import mlls_fem as ml

FORK = multiprocessing.get_context("fork")
MODEL = sleeping_model.build(unit=1e-5)
TOL = 2e-3
FITS = 10


class Acknowledged(logging.Handler):
    """Shares how many solves the last progress line counted. All those are to be committed."""

    def __init__(self):
        super().__init__()
        self.solves = FORK.RawValue("q")

    def emit(self, record):
        if record.msg.startswith("round"):
            self.solves.value = int(record.args[1].replace(",", ""))


def run(folder, seed, acknowledged):
    logging.getLogger("mlls_fem").addHandler(acknowledged)
    logging.getLogger("mlls_fem").setLevel(logging.INFO)
    ml.fit(MODEL, tol=TOL, seed=seed, store=folder).save(folder)


def committed(folder):
    with contextlib.closing(sqlite3.connect(folder / "samples.sqlite")) as store:
        assert store.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        if not store.execute("SELECT 1 FROM sqlite_master WHERE name = 'samples'").fetchone():
            return []
        return store.execute("SELECT level, point, value FROM samples").fetchall()


def kill_until_done(folder, seed, tally):
    start, rng = time.perf_counter(), np.random.default_rng(seed)
    expected = ml.fit(MODEL, tol=TOL, seed=seed)
    seconds, journal, before = time.perf_counter() - start, folder / "samples.sqlite-journal", []
    for attempt in range(1, 1000):
        acknowledged = Acknowledged()
        child = FORK.Process(target=run, args=(folder, seed, acknowledged))
        child.start()
        child.join(rng.uniform(0, 0.1 * attempt) * seconds)
        if rng.random() < 1 / 3:
            while child.is_alive() and not journal.exists():
                time.sleep(1e-4)
        child.kill()
        child.join()
        was_committing = journal.exists()
        now = committed(folder)
        assert now[: len(before)] == before and len(now) >= acknowledged.solves.value, "a loss"
        assert len({row[:2] for row in now}) == len(now), "a committed solve was repeated"
        if child.exitcode == 0:
            break
        assert child.exitcode == -9, "a resumed run failed"
        tally.update({"kills": 1, "of them during a commit": was_committing})
        before = now
    result = ml.load(folder)
    assert result.work == expected.work
    np.testing.assert_allclose(
        result.surrogate.coefficients, expected.surrogate.coefficients, rtol=0, atol=1e-13
    )
    tally.update({"studies resumed to the uninterrupted surrogate": 1, "solves": len(now)})


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def many_solves(folder, count):
    """One process and one store. A fit holds its own samples, so the solves come in ten fits."""
    model, peaks = sleeping_model.build(max_level=0), []
    method = ml.SingleLevel(level=0, degree=1, samples=lambda terms: count // FITS)
    solves = 0
    while solves < count:
        solves += ml.fit(model, method=method, seed=len(peaks), store=folder).levels[0].solves
        peaks.append(peak_megabytes())
    print(f"Peak MB after each fit: {', '.join(f'{peak:.0f}' for peak in peaks)}")
    growth = (peaks[-1] - peaks[1]) * 2**20 / (solves * (1 - 2 / len(peaks)))
    print(f"{solves:,} solves; from the second fit on, {growth:.0f} bytes more for each")
    assert len(committed(folder)) == solves


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tenth of the kills and solves")
    size = 10 if parser.parse_args().quick else 1
    tally = Counter()
    for seed in range(1000):
        with tempfile.TemporaryDirectory() as folder:
            kill_until_done(Path(folder), seed, tally)
        if tally["kills"] >= 200 // size:
            break
    print(*(f"{count:,} {what}" for what, count in tally.items()), sep="; ", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        many_solves(Path(folder), 1_000_000 // size)


if __name__ == "__main__":
    main()
