import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlls_fem as ml

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
dims, degrees = st.integers(1, 4), st.integers(0, 6)


def assert_holds_exactly(indices, top, belongs):
    """The set is the one that a search of the whole box finds, each index after those below."""
    rows = [tuple(row) for row in indices.to_array().tolist()]
    box = itertools.product(range(top + 2), repeat=indices.dim)
    assert sorted(rows) == [k for k in box if belongs(k)]
    places = {row: place for place, row in enumerate(rows)}
    for row in rows:
        for j in np.flatnonzero(row):
            assert places[(*row[:j], row[j] - 1, *row[j + 1 :])] < places[row]


@seeded
@given(dims, degrees)
def test_total_degree(dim, degree):
    assert_holds_exactly(ml.IndexSet.total_degree(dim, degree), degree, lambda k: sum(k) <= degree)


@seeded
@given(dims, degrees)
def test_hyperbolic_cross(dim, degree):
    indices = ml.IndexSet.hyperbolic_cross(dim, degree)
    assert_holds_exactly(indices, degree, lambda k: math.prod(n + 1 for n in k) <= degree + 1)


@seeded
@given(st.lists(degrees, min_size=1, max_size=4))
def test_tensor(tops):
    assert_holds_exactly(ml.IndexSet.tensor(tops), max(tops), lambda k: all(np.less_equal(k, tops)))


@seeded
@given(st.lists(st.integers(10, 40), min_size=1, max_size=4), st.integers(0, 60))
def test_weighted_keeps_its_boundary_despite_rounding(tenths, limit):
    indices = ml.IndexSet.weighted([weight / 10 for weight in tenths], limit / 10)
    assert_holds_exactly(indices, 6, lambda k: np.dot(k, tenths) <= limit)


@seeded
@given(dims, degrees, degrees)
def test_unions_and_arrays(dim, first, second):
    a, b = ml.IndexSet.total_degree(dim, first), ml.IndexSet.hyperbolic_cross(dim, second)
    assert set(a | b) == set(a) | set(b)
    assert ml.IndexSet.from_array((a | b).to_array()) == a | b


def test_a_thousand_variables():
    assert len(ml.IndexSet.hyperbolic_cross(1000, 2)) == 2001
    indices = ml.IndexSet.weighted(np.log(np.arange(2, 1002)), math.log(1001))
    assert indices.to_array().any(axis=0).all()
    assert np.prod(np.arange(2.0, 1002) ** indices.to_array(), axis=1).max() == 1001


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ml.IndexSet.total_degree(0, 2), "dim"),
        (lambda: ml.IndexSet.total_degree(2, -1), "degree"),
        (lambda: ml.IndexSet.weighted([1, 0], 3), "weight"),
        (lambda: ml.IndexSet.from_array([[0, -1]]), "non-negative"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
