import matplotlib
import numpy as np
import pytest
from manual import blocks, run


def test_the_examples_of_the_results_page_run(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = run(blocks("docs/results.md"))
    assert names["surrogate"].mean == pytest.approx(10 * np.log(2), abs=1e-4)
    assert names["best"].x.tolist() == [2, 8]
    assert names["check"].error.value < 2e-4
    assert (tmp_path / "report.html").is_file()
