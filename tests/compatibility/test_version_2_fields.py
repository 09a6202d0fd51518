"""A result and a store with a scalar, an array and two fields, as format version 2 wrote them."""

import json
import shutil
import sys

import numpy as np
import pytest
from launch import ROOT
from nodal_spaces import read_by_vtk
from run_cases import stored

import mlls_fem as ml
from mlls_fem.cli import field_files, main

FOLDER = ROOT / "tests/fixtures/version-2/fields"
Y, X = [1.5, 0.5], np.array([[0.3, 0.45]])


def values(result):
    total, line, u, slope = map(result.surrogate.output, ("total", "line", "u", "slope/x"))
    return [total(Y), line(Y)[3], u.at(X)(Y)[0], slope.at(X)(Y)[0]]


def test_the_result_opens_whole():
    result = ml.load(FOLDER)
    written = [0.5222820209478205, 0.5463202438556239, 0.5405678712561366, 0.06749192187422606]
    assert result.converged and values(result) == pytest.approx(written, rel=1e-12)
    assert result.surrogate.output("line").coordinates[1].tolist() == [0.125, 0.5]
    (case,) = json.loads((FOLDER / "summary.json").read_text())["cases"]
    assert [own.get("norm") for own in case["outputs"].values()] == [None, "RMS", "L2", "L2"]
    for own, mean in zip(case["outputs"].values(), result.surrogate.overall().mean, strict=True):
        assert own["error_estimate"] == result.output(own["name"]).error_estimate
        assert own["mean"] == pytest.approx(mean, rel=1e-12)


@pytest.mark.skipif(sys.version_info[:2] != (3, 12), reason="a store knows Python 3.12's bytecode")
def test_the_study_resumes_and_writes_the_fields_for_paraview(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    assert main(["run", str(folder / "study.toml"), "--out", str(folder)]) == 0
    old, new = (
        json.loads((at / "summary.json").read_text())["cases"][0] for at in (FOLDER, folder)
    )
    assert new.keys() >= old.keys() and new["solves_reused"] >= 0.9 * old["solves"]
    after = stored(folder / "samples.sqlite")
    assert len(set(after)) == len(after)
    result = ml.load(folder)
    assert values(result) == pytest.approx(values(ml.load(FOLDER)), rel=0.05)
    files = field_files.field_files(result, folder)
    assert set(files) == set(folder.glob("field-*.vtu")) and folder / "field-u.vtu" in files
    for path, field in files.items():
        assert read_by_vtk(path, X)[0]["mean"] == pytest.approx(field.at(X).mean)
    assert (folder / "report.html").read_text().count("The standard deviation.<") == 2
    assert main(["check", str(folder / "study.toml")]) == 0


def test_eval_prints_the_scalars_and_the_arrays(tmp_path, capsys):
    (tmp_path / "y.csv").write_text("k,g\n1.5,0.5\n")
    assert main(["eval", str(FOLDER), str(tmp_path / "y.csv")]) == 0
    printed = capsys.readouterr()
    row = dict(zip(*(line.split(",") for line in printed.out.split()), strict=True))
    assert len(row) == 10 and float(row["line[3]"]) == pytest.approx(values(ml.load(FOLDER))[1])
    assert "the fields are left out ('u', 'slope/x')" in printed.err


@pytest.mark.parametrize(
    ("member", "damage"),
    [
        ("coefficients", lambda a: a[:, 1:]),
        ("output_1_coordinates", lambda a: a[1:]),
        ("output_2_cells", lambda a: a + 1),
        ("output_2_x", lambda a: a * np.nan),
        ("output_2_modes_2", lambda a: a[:, 1:]),
        ("output_2_terms_0", lambda a: a - 1),
        ("output_2_transfer_1_indices", lambda a: a + 1),
        ("output_3_nodes", lambda a: a.astype(float)),
    ],
)
def test_an_inconsistent_file_is_refused(member, damage, tmp_path):
    members = dict(np.load(FOLDER / "result.npz"))
    np.savez(tmp_path / "result.npz", **members | {member: damage(members[member])})
    with pytest.raises(ValueError, match="damaged"):
        ml.load(tmp_path)
