import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from launch import job_environment

from mlls_fem.hierarchy.fingerprint import fingerprint

SOURCE = """
import dataclasses, functools, logging, threading
import numpy as np, scipy.interpolate, scipy.sparse

TABLE = np.arange(2000.0)
OPTIONS = {"stiffness": 11, "names": {"steel", "wood", "glass"}}
SPLINE = scipy.interpolate.CubicSpline([0, 1, 2], [0, 12, 0])
MATRIX = scipy.sparse.eye_array(3).tocsr() * 13
OPAQUE = logging.getLogger("f"), threading.Lock(), object()
UNUSED = 1
calls, counts, total = [], {"n": 0, "limit": 22}, 0

@functools.cache
def helper(n):
    return 15 if n == 0 else helper(n - 1)

@dataclasses.dataclass(slots=True)
class Solver:
    gain: float
    def __call__(self, y):
        return self.gain * y * self.offset
    @property
    def offset(self):
        return 16

def make(shift):
    solver = functools.partial(Solver(17), y=18)
    def f(level, y, power=19, *, mode="exact"):
        global total
        calls.append(y)
        counts["n"] += 1
        total += 1
        terms = [OPTIONS["stiffness"] * TABLE[k] for k in range(20)]  # a comment
        return np.sin(terms), helper(2), solver(), SPLINE, MATRIX, OPAQUE, shift
    return f

f = make(21)
"""


def function(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope["f"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((str(number), "99") for number in range(11, 23) if number not in (14, 20)),
        ("range(20)", "range(99)"),
        ("2000.0)", "2000.0); TABLE[1000] = 0"),
        ("np.sin", "np.cos"),
        ("wood", "clay"),
        ('"exact"', '"rough"'),
        ("* TABLE[k]", "+ TABLE[k]"),
    ],
)
def test_whatever_a_function_depends_on_counts(old, new):
    assert SOURCE.count(old) == 1
    assert fingerprint(function(SOURCE.replace(old, new))) != fingerprint(function(SOURCE))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# a comment", "# another\n\n"),
        ("global total", '"""A docstring."""\n        global total'),
        ("UNUSED = 1", "UNUSED = 2"),
        ("make(21)", "make(21); f(0, 1.0)"),
    ],
)
def test_comments_unused_names_and_call_counts_do_not(old, new):
    assert fingerprint(function(SOURCE.replace(old, new))) == fingerprint(function(SOURCE))


def test_it_is_the_same_in_every_process_and_follows_the_users_modules(tmp_path):
    script = """
        import sibling
        from mlls_fem.hierarchy.fingerprint import fingerprint

        def importing(y):
            import late
            return late.K * y

        print(fingerprint(sibling.f), fingerprint(lambda: sibling.TABLE), fingerprint(importing))
    """

    def fingerprints(hash_seed, sibling, late):
        (tmp_path / "sibling.py").write_text(sibling)
        (tmp_path / "late.py").write_text(late)
        command = [sys.executable, "-B", "-c", textwrap.dedent(script)]
        environment = job_environment(PYTHONHASHSEED=hash_seed)
        return subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=60).split()

    first = fingerprints("1", SOURCE, "K = 1")
    assert fingerprints("2", SOURCE, "K = 1") == first
    assert not set(fingerprints("1", SOURCE.replace("2000", "2001"), "K = 2")) & set(first)


def test_mesh_and_array_files_count_by_content_and_logs_by_name(tmp_path):
    mesh, log = str(tmp_path / "part.msh"), tmp_path / "calls.log"

    def fingerprints(content):
        Path(mesh).write_text(content)
        log.write_text(content)
        return fingerprint(lambda: mesh), fingerprint(log), fingerprint(lambda: log)

    assert [a == b for a, b in zip(*map(fingerprints, "ab"), strict=True)] == [False, False, True]


def test_endless_structures_end():
    ring, chain = [], None
    ring.append(ring)
    for link in range(5000):
        chain = (link, chain)
    assert fingerprint(ring) != fingerprint(chain)
