import csv
import io
import subprocess
import sys

import numpy as np
import pytest
from answer_cases import random_surrogate, result_of
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import mlls_fem as ml
from mlls_fem.cli import main
from mlls_fem.support.csv_points import read_points

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)
NAMES = ["Länge", "wall load", "nu"]
POINTS = [[1250.5, -0.25, 3.0], [2000.0, 1e-3, -0.5]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]

tables = arrays(
    float,
    st.tuples(st.integers(1, 4), st.integers(1, 3)),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)


@SEEDED
@given(points=tables, data=st.data())
def test_a_spreadsheets_file_gives_the_points_back(points, data):
    names = NAMES[: points.shape[1]]
    delimiter, mark = data.draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]))
    order = data.draw(st.permutations(range(len(names))))
    case = data.draw(st.sampled_from([str, str.upper, str.lower]))
    label = data.draw(st.sampled_from([[], [""], ["a note, with; marks"], ["two\nlines"]]))
    text = io.StringIO()
    ending = data.draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending)
    writer.writerows(
        data.draw(st.sampled_from([[], [["Study 7, May 2026", ""], []], [["# note"]]]))
    )
    writer.writerow(["remark"] * len(label) + [case(names[j]) for j in order])
    for point in points:
        writer.writerow(label + [f"{point[j]:.17e}".replace(".", mark) for j in order])
        writer.writerows(data.draw(st.sampled_from([[], [[]], [["", ""]], [["# 1 2 3"]]])))
    encoded = text.getvalue().encode(data.draw(st.sampled_from(ENCODINGS)))
    assert_array_equal(read_points(encoded, names), points)


@SEEDED
@given(points=tables, data=st.data())
def test_a_file_from_savetxt_gives_the_points_back(points, data):
    names = ["a", "b", "c"][: points.shape[1]]
    delimiters = st.sampled_from([" ", ",", ", ", "\t", ";"])
    has_header = data.draw(st.booleans())
    order = data.draw(st.permutations(range(len(names)))) if has_header else slice(None)
    file = io.BytesIO()
    np.savetxt(
        file,
        points[:, order],
        fmt=data.draw(st.sampled_from(["%.18e", "%30.17e", "%+.17E"])),
        delimiter=data.draw(delimiters),
        header=data.draw(delimiters).join(np.array(names)[order]) if has_header else "",
        comments=data.draw(st.sampled_from(["# ", "", "% "])),
    )
    assert_array_equal(read_points(file.getvalue(), names), points)


@SEEDED
@given(data=st.binary(max_size=40) | st.text('ab01.,;-e#" \t\n', max_size=30).map(str.encode))
def test_any_bytes_give_finite_points_or_a_message(data):
    try:
        points = read_points(data, ["a", "b"])
    except ValueError as error:
        assert str(error).startswith(("line ", "there are no points", "it is"))
    else:
        assert points.shape[1] == 2 and np.isfinite(points).all()


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nLänge;wall load;nu\n1.250,5;-0,25;3\n2.000;0,001;-0,5\n",
        ',Länge,wall load,nu\r0,"1,250.5",-.25,3.\r1,"2,000",1e-3,\N{MINUS SIGN}0.5',
        'nu Länge "wall load"\n3 1250,5 -0,25\n-0,5   2000 0,001',
        'Länge,"wall\nload",nu,,\n1250.5,-0.25,3,,\n,,,,\n2000,0.001,-0.5,,\n',
        "Points of run 12\n\n1250.5 -0.25 3  # the first\n2.0D3\t1.0D-3\t-0.5\n",
        "# x y z\n1250.5,-0.25,3\n2000,0.001,-0.5\n",
        "# columns:,Länge,wall load,nu\n1250.5,-0.25,3\n2000,0.001,-0.5\n",
    ],
)
def test_other_spellings_read_the_same(text):
    assert_array_equal(read_points(text.encode(), NAMES), POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,c\n1,2", "line 1: .*no column 'b'"),
        ("x,y\n1,2", "line 1: .*no column 'a'"),
        ("# b x\n1 2", "line 1: .*no column 'a'"),
        ("# b[m] a[s]\n1 2", "line 1: .*no column 'a'"),
        ("# a b\n1 2\n# b a\n1 2", "line 3: this second header"),
        ("a,b,a\n1,2,3", "line 1: 2 columns could be the input 'a'"),
        ("a,b\n1,2\n\n3", "line 4: it holds 1 value, but the header has 2"),
        ("a,b\n0,5,1,5", "line 2: .*Decimal commas need semicolons"),
        ("1,2,3", "line 1: it holds 3 values, but there are 2 inputs"),
        ("a,b\nNaN,NaN\n1,2", "line 2: 'a' is 'NaN'"),
        ("a,b\n1,2\n#N/A,2", "line 3: 'a' is '#N/A'"),
        ("a,b\n1,\n1,2", "line 2: the value of 'b' is missing"),
        ("O.1,2\n1,2", "line 1: 'a' is 'O.1'"),
        ("1,2\n1_0,2", "line 2: 'a' is '1_0'"),
        ("1,2\n1e999,2", "line 2: 'a' is '1e999'"),
        ("a;b\n0,5;1\n0.5;1", "line 3: .*decimal mark is ','"),
        ("a\tb\n1,250\t3", "line 2: '1,250' could be 1.250 or 1250.*--decimal"),
        ("a;b\n1.250;3", "line 2: '1.250' could be"),
        ('a,b,note\n1,2,"open\n3,4,x', "line 2: a quotation mark"),
        ("a,b\n", "no points"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_file_gets_its_line_and_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        read_points(text.encode(), ["a", "b"])


def test_the_decimal_mark_settles_doubts():
    assert read_points(b"1,250\t3", ["a", "b"], ",").tolist() == [[1.25, 3]]
    assert read_points(b"1,250\t3", ["a", "b"], ".").tolist() == [[1250, 3]]
    assert read_points(b"0,5", ["a"], ",").tolist() == [[0.5]]
    with pytest.raises(ValueError, match="could be two values"):
        read_points(b"0,5", ["a"])


def test_names_that_differ_in_case_alone_are_told_apart():
    assert read_points(b"e,E\n1,2", ["E", "e"]).tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="could be several inputs"):
        read_points(b"e,x\n1,2", ["E", "e"])


def test_eval_prints_values_that_read_back_and_names_that_stay_text(tmp_path, capsys):
    inputs = {"-x": ml.Uniform(), "a,b": ml.Uniform()}
    surrogate = random_surrogate(inputs, ml.IndexSet.total_degree(2, 3), ["=1+1", "u;@v"])
    result_of(surrogate, status="budget").save(tmp_path)
    points = [[0.1, 0.2], [0.3, -0.9]]
    np.savetxt(tmp_path / "points.csv", points)
    assert main(["eval", str(tmp_path), str(tmp_path / "points.csv"), "--with-inputs"]) == 0
    out, err = capsys.readouterr()
    header, *rows = csv.reader(io.StringIO(out))
    assert header == ["'-x", "a,b", "'=1+1", "u;@v"]
    assert_array_equal(np.array(rows, dtype=float)[:, 2:], surrogate(points))
    assert_array_equal(read_points(out.encode(), list(inputs)), points)
    assert "NOT CONVERGED" in err


def test_eval_and_report_need_neither_mpi_nor_dolfinx(tmp_path):
    surrogate = random_surrogate([ml.Uniform()], ml.IndexSet.total_degree(1, 3))
    result_of(surrogate).save(tmp_path)
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["mpi4py", "dolfinx", "petsc4py", "ufl", "requests"]))
        from mlls_fem.cli import main
        assert main(["eval", ".", "-"]) == 0 and "matplotlib" not in sys.modules
        assert main(["report", "."]) == 0
    """
    command = [sys.executable, "-c", script]
    job = subprocess.run(
        command, cwd=tmp_path, input="0.5\n1.5\n", capture_output=True, text=True, timeout=120
    )
    assert job.returncode == 0, job.stderr
    header, inside, _, page = job.stdout.split()
    assert header == "Q" and (tmp_path / page).is_file()
    assert_allclose(float(inside), surrogate(0.5))
    assert "warning: 1 of 2 points lie outside" in job.stderr
