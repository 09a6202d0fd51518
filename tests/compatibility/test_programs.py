"""Programs written against a release keep working. A new release adds a folder beside this file."""

import http.server
import json
import runpy
import subprocess
import threading
from pathlib import Path

import pytest
from launch import job_environment

RELEASE = Path(__file__).with_name("release_1")


@pytest.fixture
def server(monkeypatch):
    """A UM-Bridge server that can describe a model of three inputs."""
    facts = {"protocolVersion": 1.0, "models": ["forward"], "support": {"Evaluate": True}}
    body = json.dumps(facts | {"inputSizes": [3], "outputSizes": [1]}).encode()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        monkeypatch.setenv("SERVER_URL", f"http://127.0.0.1:{running.server_port}")
        yield
        running.shutdown()


@pytest.mark.parametrize(
    "part", ["results", "inputs_and_failures", "the_papers_methods", "finite_elements"]
)
def test_the_library(part, server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(RELEASE / "library.py"))[part]()


def test_the_commands(server, tmp_path):
    printed = subprocess.check_output(
        ["bash", RELEASE / "commands.sh"], cwd=tmp_path, env=job_environment(), timeout=240
    )
    *point, value = map(float, printed.split()[-1].split(b","))
    assert point == [0.25, 0, 1, 0.5] and value == pytest.approx(0.5, abs=1e-3)
