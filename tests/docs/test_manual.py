"""The README, the tutorial and the API page, run as a reader would run them."""

import re
import subprocess
import sys

import numpy as np
import pytest
from launch import ROOT, job_environment
from manual import blocks, run
from scipy import sparse
from scipy.sparse.linalg import spsolve

import mlls_fem as ml


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run(blocks("README.md"))["result"]
    assert result.converged
    # Central differences, for the angle 0.2 and k = 0.05.
    x, h = np.linspace(0, 1, 201)[1:-1], 1 / 200
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(199, 199)) / h**2
    first = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(199, 199)) / h
    matrix = sparse.kronsum(*(w * first - 0.05 * second for w in (np.cos(0.2), np.sin(0.2))))
    places = np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2)
    u = spsolve(matrix.tocsc(), np.exp(-50 * ((places - [0.25, 0.5]) ** 2).sum(axis=1)))[::7]
    miss = result.surrogate.at(places[::7])([0.2, 0.05]) - u
    assert np.linalg.norm(miss) < 2e-3 * np.linalg.norm(u) and (tmp_path / "u.vtu").is_file()


def test_the_api_page_lists_every_public_name_and_its_example_runs():
    from mlls_fem import fem, models

    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*ml.__all__, *fem.__all__, *models.__all__]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []
    mean = run(blocks("docs/api.md"))["result"].surrogate.mean
    assert mean == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-4)


def test_the_tutorial(tmp_path, monkeypatch):
    plate, *session = blocks("docs/tutorial.md")
    (tmp_path / "plate.py").write_text(plate)
    (tmp_path / "plate.toml").write_text(*blocks("docs/tutorial.md", "toml"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = run(session)
    del sys.modules["plate"]
    assert names["check"].error.value < 1e-3 and names["better"].converged

    printed = subprocess.check_output(
        ["bash", "-ec", *blocks("docs/tutorial.md", "sh")],
        env=job_environment(MPIEXEC_TIMEOUT="200"),
        stdin=subprocess.DEVNULL,
        text=True,
        timeout=240,
    )
    # With a = 1 the load is a product, and Q is a double sine series.
    x, weights = np.polynomial.legendre.leggauss(300)
    odd = np.arange(1, 200, 2)
    factors = np.sin(np.pi * np.outer(odd, x + 1) / 2) @ (weights * np.exp(-2.5 * x**2)) / odd
    exact = 400 / np.pi**4 * factors @ (1 / np.add.outer(odd**2, odd**2)) @ factors
    assert float(printed.split()[-1]) == pytest.approx(exact, abs=2e-4)
    assert names["better"].surrogate([1, 0, 0.5]) == pytest.approx(exact, abs=2e-4)
    assert (tmp_path / "out/plate/report.html").is_file()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
