import dataclasses
import errno
import io
import json
import math
import os
import zipfile

import numpy as np
import pytest
from answer_cases import random_surrogate, result_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats

import mlls_fem as ml
from mlls_fem.results.findings import Round

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)
RESULT = result_of(random_surrogate([ml.Uniform(), ml.Normal()], ml.IndexSet.total_degree(2, 3)))
LAWS = [
    ml.Uniform(1e5, 2e5),
    ml.Normal(10, 0.1),
    ml.Beta(0.5, 3, -2, 1),
    ml.LogNormal(1, 0.2),
    stats.loguniform(1, 10),
]


def names(count):
    return st.lists(st.text().filter(str.strip), min_size=count, max_size=count, unique=True)


@st.composite
def results(draw):
    laws = draw(st.lists(st.sampled_from(LAWS), min_size=1, max_size=5))
    index = st.lists(st.integers(0, 9), min_size=len(laws), max_size=len(laws))
    indices = ml.IndexSet.from_array([[0] * len(laws), *draw(st.lists(index, max_size=12))])
    inputs = dict(zip(draw(names(len(laws))), laws, strict=True))
    outputs = draw(st.none() | st.integers(1, 3).flatmap(names))
    estimates = st.none() | st.floats(min_value=0)
    return result_of(
        random_surrogate(inputs, indices, outputs, draw(st.integers(0, 99))),
        status=draw(st.sampled_from(["converged", "completed", "budget", "interrupted"])),
        error_estimate=draw(estimates),
        history=tuple(
            draw(st.lists(st.builds(Round, work=st.just(1.0), error_estimate=estimates)))
        ),
        notes=tuple(draw(st.lists(st.text() | st.just("inf"), max_size=2))),
        seed=draw(st.integers(0, 2**80)),
    )


def assert_same(loaded, result):
    assert dataclasses.replace(loaded, surrogate=result.surrogate) == result
    old, new = result.surrogate, loaded.surrogate
    assert (new.outputs, repr(new.inputs)) == (old.outputs, repr(old.inputs))
    assert_array_equal(new.indices, old.indices, strict=True)
    assert_array_equal(new.coefficients, old.coefficients, strict=True)
    points = old.inputs.sample(5)
    assert_array_equal(new.inputs.sample(5), points)
    assert_array_equal(new(points), old(points))
    assert str(loaded) == str(result)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "result.npz"


@SEEDED
@given(result=results())
def test_any_result_comes_back_as_it_was_saved(file, result):
    result.save(file)
    assert_same(ml.load(file), result)


def test_tabulated_inputs_come_back_and_are_kept_once(file):
    laws = [stats.gamma(3), stats.triang(0.2)] * 50
    result = result_of(random_surrogate(laws, ml.IndexSet.total_degree(100, 1)))
    result.save(file)
    assert_same(ml.load(file.parent), result)
    assert file.stat().st_size < 500_000


def test_dependent_inputs_come_back(file):
    triangle = ml.Density(lambda y: y.sum(axis=1) <= 1, {"s": (0, 1), "t": (0, 1)})
    model = ml.FunctionModel(lambda _, y: y[:, 0] * y[:, 1], triangle, work=lambda _: 1)
    result = ml.fit(model, method=ml.SingleLevel(level=0, degree=3))
    result.save(file)
    assert_same(ml.load(file), result)
    assert ml.load(file).surrogate([0.2, 0.3]) == pytest.approx(0.06)


@settings(SEEDED, max_examples=300)
@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7), cut=st.booleans())
def test_damage_is_refused_or_harmless(file, place, bit, cut):
    RESULT.save(file)
    data = bytearray(file.read_bytes())
    at = int(place * len(data))
    data[at] ^= 1 << bit
    file.write_bytes(data[:at] if cut else data)
    try:
        loaded = ml.load(file)
    except ValueError as error:
        assert str(error).startswith(f"cannot read {file}: it")
    else:
        assert not cut
        assert_same(loaded, RESULT)


def rewrite(file, edit_header=None, **arrays):
    RESULT.save(file)
    with np.load(file) as saved:
        members = dict(saved)
    header = json.loads(members["header"].tobytes())
    if edit_header:
        edit_header(header)
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    changed = {name: edit(members[name]) for name, edit in arrays.items()}
    np.savez_compressed(file, **members | changed)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"edit_header": lambda h: h.update(version=3)}, "version 3, from a newer.*Upgrade"),
        ({"edit_header": lambda h: h.update(format="other")}, "no mlls-fem result"),
        ({"edit_header": lambda h: h["result"].pop("work")}, "damaged.*work"),
        ({"edit_header": lambda h: h["result"].update(tol="small")}, "tol cannot be 'small'"),
        ({"edit_header": lambda h: h["result"].update(status="fine")}, "status cannot be"),
        ({"edit_header": lambda h: h["outputs"].append("R")}, "do not fit"),
        ({"edit_header": lambda h: h["inputs"]["distributions"][1].update(std=0)}, "positive"),
        ({"coefficients": lambda c: c[:-1]}, "do not fit"),
        ({"coefficients": lambda c: c * math.inf}, "not finite"),
        ({"coefficients": lambda c: c.astype(object)}, "not numbers"),
        ({"degrees": lambda d: d * 10**9}, "limits of"),
        ({"degrees": np.ones_like}, "twice"),
        ({"variables": lambda v: v + 1}, "impossible variable"),
        ({"term_sizes": lambda s: s[::-1]}, "term_sizes"),
    ],
)
def test_inconsistent_files_are_refused(file, edit, cause):
    rewrite(file, **edit)
    with pytest.raises(ValueError, match=cause):
        ml.load(file)


@pytest.mark.parametrize(("length", "cause"), [(10**12, "beyond.*limit"), (10**6, "declares")])
def test_a_declared_shape_is_checked_before_it_is_allocated(file, length, cause):
    RESULT.save(file)
    member = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(member, shape)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("more.npy", member.getvalue())
    with pytest.raises(ValueError, match=cause):
        ml.load(file)


def test_other_files_are_refused(file):
    np.savez(file, x=np.zeros(3))
    with pytest.raises(ValueError, match="no mlls-fem result"):
        ml.load(file)
    with pytest.raises(FileNotFoundError):
        ml.load(file.with_name("absent.npz"))


def test_a_folder_of_several_runs_points_to_one_of_them(tmp_path):
    RESULT.save(f"{tmp_path}/dim=2/")
    with pytest.raises(FileNotFoundError, match=r"one run's folder, such as .*dim=2$"):
        ml.load(tmp_path)


def test_a_full_disk_is_named_and_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    RESULT.save(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"result\.npz: the disk is full"):
        dataclasses.replace(RESULT, seed=1).save(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["result.npz"]
    assert ml.load(tmp_path).seed == 0
