import contextlib
import http.server
import json
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
from launch import mpirun
from numpy.testing import assert_allclose

import mlls_fem as ml

pytest.importorskip("umbridge")

INPUTS = [ml.Uniform()] * 3
SERVER = """
import math, socket, sys, time
import umbridge
from aiohttp import web

class Forward(umbridge.Model):
    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1] * config.get("copies", 1)

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a,), (b, c) = parameters
        time.sleep(config.get("seconds", 0) if a > config.get("slow_from", -1) else 0)
        value = (a + b * c) * (1 + 4.0 ** -config.get("mesh", 0)) / config.get("divisor", 1)
        return [[math.nan if config.get("nan") else value]] * config.get("copies", 1)

# Left alone, serve_models would listen on every interface.
run_app = web.run_app
web.run_app = lambda app, **_: run_app(app, sock=socket.socket(fileno=int(sys.argv[1])))
umbridge.serve_models([Forward("forward")], max_workers=int(sys.argv[2]))
"""


@contextlib.contextmanager
def serving(workers):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        descriptor, address = listener.fileno(), f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, "-c", SERVER, str(descriptor), str(workers)]
        server = subprocess.Popen(command, pass_fds=[descriptor], stderr=subprocess.DEVNULL)
    try:
        forward(address)  # waits for the server's start
        yield address
    finally:
        server.kill()
        server.wait()


@pytest.fixture(scope="module")
def url():
    with serving(workers=2) as address:
        yield address


@pytest.fixture
def scripted():
    """A server that answers Evaluate with the listed (status, body) pairs, one after another."""
    answers = []
    facts = json.dumps({"models": ["forward"], "support": {"Evaluate": True}, "inputSizes": [3]})

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body = answers.pop(0) if self.path == "/Evaluate" else (200, facts)
            if status:
                self.send_response(status)
                self.end_headers()
                self.wfile.write(body.encode())

        do_POST = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}", answers
        server.shutdown()


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr("mlls_fem.hierarchy.umbridge_model._RETRY_PAUSES", (0.01, 0.01))


def forward(url, **options):
    return ml.UMBridgeModel(
        url, "forward", INPUTS, **{"level_key": "mesh", "timeout": 60} | options
    )


def test_a_fit_reaches_the_limit_of_the_servers_levels(url):
    result = ml.fit(forward(url, work=lambda level: 4**level), tol=1e-3)
    y = result.surrogate.inputs.sample(1000)
    assert result.converged
    assert np.std(result.surrogate(y) - y[:, 0] - y[:, 1] * y[:, 2]) < 1e-3


def test_levels_map_to_the_servers_values_and_outputs_are_joined(url):
    model = forward(url + "/", levels=np.array([1, 3]), work=[1, 10], config={"copies": 2})
    assert_allclose(model.evaluate(1, [[0.5, 1, -1]]), [[-0.5 * (1 + 4.0**-3)] * 2])
    assert (model.max_level, model.work(1)) == (1, 10)
    assert model.identity() != forward(url, levels=[1, 3]).identity()


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"divisor": 0}, "status 500"),
        ({"nan": True}, "returned NaN"),
        ({"seconds": 3}, "within timeout = 0.5 s"),
    ],
)
def test_a_failed_solve_names_its_cause_level_and_point(url, config, cause):
    model = forward(url, config=config, timeout=0.5 if "seconds" in config else 60)
    with pytest.raises(ml.SolveError, match=rf"{cause}.*level 2, y = \[0.5, 0.0, 1.0\]"):
        model.evaluate(2, [[0.5, 0, 1]])


def test_healthy_points_wait_out_a_solve_that_timed_out():
    with serving(workers=1) as url:
        model = forward(url, config={"seconds": 3, "slow_from": 0.9}, timeout=0.5)
        with pytest.raises(ml.SolveError, match="within timeout"):
            model.evaluate(0, [[1, 0, 0]])
        assert model.evaluate(0, [[0.5, 0, 0], [0.25, 0, 0]]).tolist() == [1, 0.5]


def test_solves_that_hang_fail_until_no_worker_is_left(monkeypatch):
    monkeypatch.setattr("mlls_fem.hierarchy.server_queue._LEAST_PATIENCE_SECONDS", 0)
    with serving(workers=3) as url:
        model = forward(url, config={"seconds": 600, "slow_from": 0.9}, timeout=0.3)
        model.evaluate(0, [[0, 0, 0]])
        for _ in range(2):
            with pytest.raises(ml.SolveError, match="within timeout"):
                model.evaluate(0, [[1, 0, 0]])
        with pytest.raises(ConnectionError, match="no free worker"):
            model.evaluate(0, [[1, 0, 0]])


def test_a_rank_waits_out_the_slow_solve_of_another():
    job = """
import sys, time
from mpi4py import MPI
import mlls_fem as ml

options = {"level_key": "mesh", "config": {"seconds": 3, "slow_from": 0.9}, "timeout": 0.5}
model = ml.UMBridgeModel(sys.argv[1], "forward", [ml.Uniform()] * 3, **options)
MPI.COMM_WORLD.barrier()
rank = MPI.COMM_WORLD.rank
time.sleep(0.3 * rank)
assert model.evaluate(0, [[1 - rank / 2, 0, 0]]) == 2 - rank
"""
    with serving(workers=1) as url:
        mpirun(2, "-c", job, url, timeout=60)


def test_a_misspelt_level_key_is_named(url):
    with pytest.warns(RuntimeWarning) as caught:
        ml.fit(forward(url, level_key="mehs", work=[1, 4, 16]), tol=1e-3)
    assert any("level_key='mehs'" in str(warning.message) for warning in caught)


def test_wrong_settings_are_refused_before_any_solve(url):
    with pytest.raises(ValueError, match=r"no model 'backward'; it offers \['forward'\]"):
        ml.UMBridgeModel(url, "backward", INPUTS, level_key="mesh")
    with pytest.raises(ValueError, match=r"takes 3 numbers.*2 inputs"):
        ml.UMBridgeModel(url, "forward", INPUTS[:2], level_key="mesh")
    with pytest.raises(ValueError, match="must not hold 'mesh'"):
        forward(url, config={"mesh": 1})
    with pytest.raises(ValueError, match="work lists 1 levels"):
        forward(url, levels=[1, 2], work=[1])
    with pytest.raises(ValueError, match="must begin with http"):
        forward(url.removeprefix("http://"))


def test_a_server_that_is_not_running_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="cannot reach the UM-Bridge server"):
            forward(f"http://127.0.0.1:{unused.getsockname()[1]}")


def test_a_busy_server_and_a_dropped_connection_are_tried_again(scripted):
    url, answers = scripted
    answers += [(503, "busy"), (None, ""), (200, '{"output": [[4.0]]}')]
    assert forward(url).evaluate(0, [[0, 0, 0]]).tolist() == [4.0]


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (400, '{"error": {"type": "InvalidInput", "message": "too hot"}}', "too hot"),
        (200, "<html>Log in</html>", "no 'output': <html>Log in"),
        (200, '{"output": [["x"]]}', "not vectors of numbers"),
    ],
)
def test_an_answer_without_numbers_is_a_failed_solve(scripted, status, body, cause):
    url, answers = scripted
    answers.append((status, body))
    with pytest.raises(ml.SolveError, match=cause):
        forward(url).evaluate(0, [[0, 0, 0]])
