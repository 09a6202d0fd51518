import re

import pytest
from launch import ROOT, mpirun
from manual import blocks, run


def test_examples_of_the_docs_page():
    planned, on_disc = (run([example]) for example in blocks("docs/paper.md"))
    assert planned["result"].surrogate.mean == pytest.approx(0.1177421, abs=1e-3)
    assert on_disc["result"].surrogate.mean == pytest.approx(1.13031821, abs=1e-6)  # 2 I_1(1)


def test_quick_demo_draws_both_figures(tmp_path):
    job = mpirun(2, ROOT / "demos" / "paper_figures.py", "--quick", "--out", tmp_path, timeout=600)
    rows = re.findall(r"single level (\S+), a priori (\S+), Algorithm 1 (\S+)", job.stdout)
    assert len(rows) == 4
    # The response's standard deviation is about 0.022.
    assert all(0 < float(error) < 0.011 for row in rows for error in row)
    for name in ("paper-work.png", "paper-seconds.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
