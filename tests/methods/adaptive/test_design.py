import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import mlls_fem as ml
from mlls_fem.methods.adaptive import design as designs
from mlls_fem.methods.adaptive.design import Cloud, compiled, kernels
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.methods.protocol import Crew
from mlls_fem.polynomials.index_sets import shifted
from mlls_fem.polynomials.product import as_inputs

INPUTS = as_inputs([ml.Uniform(1, 2), ml.Beta(2, 3), ml.Normal(1, 2), stats.triang(0.3)] * 2)
TERMS = list(ml.IndexSet.hyperbolic_cross(8, 19))


@pytest.fixture(autouse=True)
def nothing_is_too_small_for_the_kernels(monkeypatch):
    monkeypatch.setattr(designs, "_STORED_ENTRIES", 0)


class Pretenders(Crew):
    def __init__(self, ranks):
        self.ranks, self.jobs = ranks, 0

    def free_ranks(self):
        return self.ranks

    def share(self, jobs):
        self.jobs = len(jobs)
        return super().share(jobs)


def assert_close(actual, expected, tolerance):
    assert np.all(np.abs(actual - expected) <= tolerance * np.abs(expected).max(axis=0))


@pytest.mark.parametrize("has_compiler", [True, False])
@pytest.mark.parametrize(("count", "rows"), [(1, [0]), (70, [5, 300]), (2100, slice(None, 0, -2))])
def test_products_match_the_dense_matrix(monkeypatch, has_compiler, count, rows):
    assert kernels.are_compiled()
    monkeypatch.setattr(kernels, "are_compiled", lambda: has_compiler)
    rng, points = np.random.default_rng(0), INPUTS.sample(count)
    design = Cloud(INPUTS, points, Crew()).design(Terms.of(TERMS).take(rows))
    dense = INPUTS.basis(ml.IndexSet(8, TERMS)).evaluate(points)[:, rows]
    units = np.logspace(-60, 60, 11)
    c, targets = (rng.normal(size=(n, len(units))) * units for n in dense.shape[::-1])
    w, shares = rng.random(count), rng.random(len(c))

    assert_close(design.matrix(w), dense * w[:, None], 1e-12)
    assert_close(design.times(c), dense @ c, 1e-12)
    residuals, gradient = design.misfit(c, targets, w)
    assert_close(residuals, targets - dense @ c, 1e-12)
    assert_close(gradient, dense.T * w @ residuals, 1e-12)
    image, product = design.normal(c, w)
    assert_close(image, dense @ c, 1e-5)
    assert_close(product, dense.T * w @ image, 1e-5)
    assert_close(design.overlaps(targets, w), dense.T * w @ targets, 1e-5)
    assert_close(design.squared_norms(w), w @ dense**2, 1e-5)
    assert_close(design.mixture(shares), dense**2 @ shares, 1e-12)


def test_values_beyond_single_precision_stay_right():
    inputs, points = as_inputs([ml.Normal()]), np.array([[0.3], [25.0]])
    indices = ml.IndexSet.total_degree(1, 200)
    squares = np.sum(inputs.basis(indices).evaluate(points) ** 2, axis=0)
    assert squares.max() > 1e100
    design = Cloud(inputs, points, Crew()).design(Terms.of(indices))
    np.testing.assert_allclose(design.squared_norms(np.ones(2)), squares, rtol=1e-9)


@pytest.mark.parametrize("degree", [3, 79])
def test_discrete_inputs_stay_orthonormal_where_their_recurrence_is_unstable(degree):
    inputs, points = as_inputs([stats.randint(0, 80)]), np.arange(80.0)[:, None]
    design = Cloud(inputs, points, Crew()).design(Terms.of(ml.IndexSet.total_degree(1, degree)))
    matrix = design.matrix(np.full(80, 80**-0.5))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(degree + 1), atol=1e-11)


def test_products_have_the_same_bits_however_they_are_shared(monkeypatch):
    monkeypatch.setattr(compiled, "_ENTRIES_FOR_A_RANK", 1)
    rng, points = np.random.default_rng(0), INPUTS.sample(5500)
    c, w = rng.normal(size=(len(TERMS), 2)), rng.random(len(points))
    crews = [Pretenders(ranks) for ranks in (1, 2, 3, 64)]
    alone, *shared = (Cloud(INPUTS, points, k).design(Terms.of(TERMS)).normal(c, w) for k in crews)
    assert [crew.jobs for crew in crews] == [1, 2, 3, 5]
    for image, product in shared:
        assert np.array_equal(image, alone[0]) and np.array_equal(product, alone[1])


def test_terms_as_arrays_agree_with_tuples():
    rng, terms = np.random.default_rng(0), Terms.of(TERMS)
    assert list(Terms.joined([Terms.of(TERMS[:3]), terms[3:]])) == TERMS
    variables, steps = rng.integers(8, size=len(TERMS)), rng.integers(1, 3, len(TERMS))
    expected = list(map(shifted, TERMS, variables.tolist(), steps.tolist()))
    raised = terms.raised(variables, steps)
    assert list(raised) == expected
    places = [TERMS.index(term) if term in TERMS else -1 for term in expected]
    assert terms.find(raised.keys).tolist() == places
    mirrored = [tuple((7 - j, k) for j, k in reversed(term)) for term in TERMS]
    assert list(terms.renamed(np.arange(8)[::-1])) == mirrored


def test_a_fit_works_without_a_compiler(tmp_path):
    script = """
import numpy as np, mlls_fem as ml
from mlls_fem.methods.adaptive.design import kernels
f = lambda level, y: np.exp(y.sum(axis=1))
result = ml.fit(ml.FunctionModel(f, [ml.Uniform()] * 2, max_level=0), tol=1e-6)
assert result.converged and not kernels.are_compiled()
assert abs(result.surrogate.mean - np.sinh(1) ** 2) < 1e-6
"""
    environment = os.environ | {"CC": str(tmp_path / "absent"), "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-W", "error", "-c", script], env=environment, check=True)
