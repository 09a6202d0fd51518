"""A cheap hierarchy that logs its solves and fails on request, and readers for logs and stores."""

import contextlib
import os
import sqlite3
import time
from pathlib import Path

import numpy as np

import mlls_fem as ml

RATES = ml.Rates(alpha=3, sigma=2, beta_s=2, beta_w=2, gamma=2)


def exact(y):
    return np.exp(y[:, 0] * y[:, 1] / 2) / (3 + y[:, 0])


def response(level, y):
    return exact(y) + 0.1 * 4.0**-level * np.cos(y[:, 1] + level / 10)


def build(scale=1.0, pause=0.0, log=None, work=True, max_level=8):
    """TOY_FAILURE ("nan" or "raise") fails solves with y1 > 0.8, on the rank TOY_RANK if set."""

    def f(level, y):
        time.sleep(pause * 2**level)
        failure = os.environ.get("TOY_FAILURE") if y[0] > 0.8 else None
        if failure and os.environ.get("TOY_RANK") in (None, str(_rank())):
            return np.nan if failure == "nan" else 1 / 0
        if log is not None:
            write_log(log, level, y[None])
        return scale * response(level, y[None])[0]

    return ml.FunctionModel(
        f,
        [ml.Uniform(-1, 1)] * 2,
        work=(lambda level: 4**level) if work else None,
        max_level=max_level,
        rates=RATES,
        vectorized=False,
    )


def _rank():
    from mpi4py import MPI

    return MPI.COMM_WORLD.rank


def write_log(folder, level, points):
    with open(Path(folder) / f"{os.getpid()}.log", "a") as file:
        file.write("".join(f"{level} {point.tobytes().hex()}\n" for point in points))


def logs(folder):
    """For each process, its solves as (level, the point's bytes)."""
    lines = [path.read_text().split("\n")[:-1] for path in sorted(Path(folder).glob("*.log"))]
    return [
        [(int(line.split()[0]), bytes.fromhex(line.split()[1])) for line in log] for log in lines
    ]


def logged(folder):
    return [solve for log in logs(folder) for solve in log]


def take_log(folder):
    solves = logged(folder)
    for path in Path(folder).glob("*.log"):
        path.unlink()
    return solves


def stored(path):
    if not Path(path).exists():
        return []
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as store:
        if not store.execute("SELECT 1 FROM sqlite_master WHERE name = 'samples'").fetchone():
            return []
        return store.execute("SELECT level, point FROM samples").fetchall()


def wait_for(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def assert_same_surrogate(first, second, atol=1e-13):
    np.testing.assert_array_equal(first.surrogate.indices, second.surrogate.indices)
    np.testing.assert_allclose(
        first.surrogate.coefficients, second.surrogate.coefficients, rtol=0, atol=atol
    )
