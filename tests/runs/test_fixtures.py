"""Files that an earlier version wrote must stay usable."""

import shutil

import numpy as np
import pytest
from launch import ROOT
from run_cases import stored

import mlls_fem as ml
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.methods.protocol import Batch
from mlls_fem.study.file import read_study

FOLDER = ROOT / "tests/fixtures/version-1"


def test_the_result_opens_whole():
    result = ml.load(FOLDER)
    assert result.converged and (result.tol, result.seed, result.model) == (1e-3, 0, "kink(dim=2)")
    assert result.surrogate.inputs.names == ("y1", "y2") and result.history
    assert result.work == sum(level.work for level in result.levels)
    assert result.surrogate.mean == pytest.approx(0.1177421, abs=1e-3)  # the exact mean
    when_written = [0.12206095112321687, 0.05908418344686028]
    assert result.surrogate([[0.3, -0.7], [1, 1]]) == pytest.approx(when_written, rel=1e-12)


def test_the_store_knows_its_model_and_supplies_all_its_samples(tmp_path):
    store = shutil.copyfile(FOLDER / "samples.sqlite", tmp_path / "samples.sqlite")
    model, rows = read_study(FOLDER / "study.toml")[0].model.build(), stored(store)
    batches = [
        Batch(row.level, np.array([np.frombuffer(y) for level, y in rows if level == row.level]))
        for row in ml.load(FOLDER).levels
    ]

    def ask(ledger):
        return ledger.solve(batches), ledger.supplier.reused

    values, reused = Session(model, Team(), Stop(), store).run(ask)
    assert reused == len(rows) > 0 and stored(store) == rows
    for batch, kept in zip(batches, values, strict=True):
        assert kept[:, 0] == pytest.approx(model.evaluate(batch.level, batch.points), rel=1e-8)
