import re

from launch import ROOT, mpirun


def test_quick_demo_draws_both_figures(tmp_path):
    job = mpirun(2, ROOT / "demos" / "paper_figures.py", "--quick", "--out", tmp_path, timeout=600)
    rows = re.findall(r"single level (\S+), a priori (\S+), Algorithm 1 (\S+)", job.stdout)
    assert len(rows) == 4
    # The response's standard deviation is about 0.022.
    assert all(0 < float(error) < 0.011 for row in rows for error in row)
    for name in ("paper-work.png", "paper-seconds.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
