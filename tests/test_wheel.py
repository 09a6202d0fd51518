import shutil
import subprocess
import sys
import zipfile

import pytest
from launch import ROOT, job_environment

import mlls_fem as ml

RUN = """
import sys, mlls_fem.cli, mlls_fem.models
assert all(m.__file__.startswith(sys.argv[1]) for m in (mlls_fem, mlls_fem.models))
sys.exit(mlls_fem.cli.main(["run", "kink.toml"]))
"""


def test_a_wheel_holds_every_file_and_runs_the_demo_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("mlls_fem", "models"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    files = [path.relative_to(source) for path in source.rglob("*.*")]
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, timeout=120)
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    places = [site / ("mlls_fem" if file.parts[0] == "models" else "") / file for file in files]
    assert [place for place in places if not place.is_file()] == []

    shutil.copy(ROOT / "demos/kink.toml", tmp_path)
    environment = job_environment(PYTHONPATH=str(site))
    command = [sys.executable, "-c", RUN, site]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=240)
    assert ml.load(tmp_path / "out/kink").surrogate.mean == pytest.approx(0.1012147, abs=5e-5)
