"""Files that an earlier version wrote must stay usable."""

import json
import runpy
import shutil
import sys

import numpy as np
import pytest
from launch import ROOT
from run_cases import stored

import mlls_fem as ml
from mlls_fem.cli import main
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.hierarchy.fingerprint import fingerprint
from mlls_fem.methods.protocol import Batch
from mlls_fem.study.study_file import read_study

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


# A store knows a user's function by its bytecode, which changes with Python's minor version.
same_python = pytest.mark.skipif(sys.version_info[:2] != (3, 12), reason="written by Python 3.12")
# The surrogates at y = 0.5, as commit 6e4ae45 evaluated them.
WRITTEN = {
    "built-in": 0.03424570239677334,
    "pde": [0.032882735309436154, 0.06851300140166512],
    "function": 0.3029501413081659,
}


@pytest.mark.parametrize("case", WRITTEN)
def test_each_kind_of_result_opens_whole(case):
    result = ml.load(FOLDER / case)
    (summary,) = json.loads((FOLDER / case / "summary.json").read_text())["cases"]
    for name in ("status", "error_estimate", "work"):
        assert getattr(result, name) == summary[name]
    point = [0.5] * len(result.surrogate.inputs)
    assert result.surrogate(point) == pytest.approx(WRITTEN[case], rel=1e-12)


@same_python
@pytest.mark.parametrize("case", WRITTEN)
def test_each_kind_of_study_resumes_with_no_solve_repeated(case, tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy") / case
    before = stored(folder / "samples.sqlite")
    assert main(["run", str(folder / "study.toml"), "--out", str(folder)]) == 0
    old, new = (json.loads((at / "summary.json").read_text()) for at in (FOLDER / case, folder))
    assert new.keys() >= old.keys() and new["cases"][0].keys() >= old["cases"][0].keys()
    after, (now,) = stored(folder / "samples.sqlite"), new["cases"]
    assert after[: len(before)] == before and len(set(after)) == len(after)
    assert now["solves"] - now["solves_reused"] == len(after) - len(before)
    assert now["solves_reused"] >= 0.9 * len(before)
    means = [ml.load(at).surrogate.mean for at in (folder, FOLDER / case)]
    assert means[0] == pytest.approx(means[1], rel=1e-2)


def test_the_objects_that_a_users_function_holds_keep_their_identity():
    objects = runpy.run_path(str(ROOT / "tests/compatibility/release_1/held_objects.py"))["OBJECTS"]
    written = json.loads((FOLDER / "fingerprints.json").read_text())
    assert {name: fingerprint(thing) for name, thing in objects.items()} == written
