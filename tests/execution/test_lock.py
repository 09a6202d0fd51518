import os
import socket
import subprocess
import sys
import time

import pytest
from run_cases import response, stored

import mlls_fem as ml
from mlls_fem.execution import lock
from mlls_fem.execution.lock import StoreRefused, exclusive_use


@pytest.fixture
def move_to_another_node(monkeypatch):
    """A process does not see its own POSIX locks, just as a node may not see another's."""
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", 0.02)

    def move():
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        monkeypatch.setattr(lock, "_held", set())

    return move


def test_the_lock_is_a_posix_lock(tmp_path):
    code = "import fcntl; fcntl.lockf(open('lock', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"

    def is_free():
        job = subprocess.run([sys.executable, "-S", "-c", code], cwd=tmp_path, capture_output=True)
        return job.returncode == 0

    with exclusive_use(tmp_path, tmp_path / "lock"):
        assert not is_free()
    assert is_free()


def test_a_live_run_keeps_out_a_node_that_does_not_see_its_lock(tmp_path, move_to_another_node):
    owner = f"process {os.getpid()} on {socket.gethostname()}"
    with exclusive_use(tmp_path, tmp_path / "lock") as lease:
        move_to_another_node()
        with pytest.raises(StoreRefused, match=owner), exclusive_use(tmp_path, tmp_path / "lock"):
            pass
        lease.check()
    with exclusive_use(tmp_path, tmp_path / "lock"):
        pass


@pytest.mark.parametrize("age", [0, -3600])
def test_a_run_killed_on_another_node_is_waited_out(
    tmp_path, monkeypatch, move_to_another_node, age
):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 0.3)
    start = time.time()
    (tmp_path / "lock.owner").write_text(f"process 7 on {socket.gethostname()}\nabc\n")
    os.utime(tmp_path / "lock.owner", (start - age,) * 2)
    move_to_another_node()
    with exclusive_use(tmp_path, tmp_path / "lock"):
        assert time.time() - start >= 0.3


def test_a_run_that_was_taken_for_dead_writes_nothing_more(tmp_path):
    def f(level, y):
        (tmp_path / "samples.sqlite.lock.owner").write_text("process 7 on another-node\nabc\n")
        return response(level, y)

    with pytest.raises(StoreRefused, match="another run has taken over"):
        ml.fit(ml.FunctionModel(f, [ml.Uniform()] * 2), tol=1e-3, store=tmp_path)
    assert not stored(tmp_path / "samples.sqlite")
    assert "another-node" in (tmp_path / "samples.sqlite.lock.owner").read_text()
