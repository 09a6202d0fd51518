"""The pages on inputs and on tables, run as they stand."""

import tomllib

import numpy as np
import pytest
from manual import blocks, run

from mlls_fem.study.input_tables import read_inputs


def test_the_examples_of_inputs():
    names = run(blocks("docs/inputs.md"))
    # E[wind^2] = 64, and E[1 / E] = (1 + (std / mean)^2) / mean.
    exact = (10.08 * 9.81 + 64) * (1 + 0.054**2) / 500 * np.mean(1 / np.arange(2, 6))
    assert names["result"].surrogate.mean == pytest.approx(exact, rel=1e-3)


def test_the_study_files_inputs(tmp_path):
    (tmp_path / "weighings.csv").write_text("day,kg\n1,10.2\n2,9.7\n3,10.9\n")
    tables = [tomllib.loads(text)["model"]["inputs"] for text in blocks("docs/inputs.md", "toml")]
    independent, correlated = (read_inputs(table, tmp_path) for table in tables)
    assert independent["mass"].support == (9.7, 10.9) and correlated.names == ("E", "nu")


def test_the_example_of_a_table():
    with pytest.warns(RuntimeWarning, match="mesh error is unknown"):
        result = run(blocks("docs/tables.md"))["result"]
    assert result.surrogate.mean == pytest.approx(5 * np.log(3), abs=result.error_estimate)
