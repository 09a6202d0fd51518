import numpy as np
import pytest
from manual import blocks, run


def test_the_examples_agree_with_each_other_and_with_a_closed_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run(blocks("docs/fields.md"))
    result, times = names["result"], names["times"][1:]
    assert result.converged and (tmp_path / "case.vtu").is_file()
    profile = result.surrogate.output("profile")
    assert names["u"].at(names["line"]).mean == pytest.approx(profile.mean, abs=1e-4)
    exact = (np.exp(-times / 2) - np.exp(-1.5 * times)) / times
    assert names["series"].mean[1:] == pytest.approx(exact, abs=5e-4)
