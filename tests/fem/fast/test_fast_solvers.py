"""The fast path's parts, each against SciPy, DOLFINx or a property that it must have."""

import numpy as np
import pytest
from scipy import sparse

from mlls_fem.fem.fast import native
from mlls_fem.fem.fast.direct import DirectSolver
from mlls_fem.fem.fast.linear import LinearSolver
from mlls_fem.fem.fast.pattern import Pattern
from mlls_fem.models import Cookies, Kink


def iterations(model, level, point):
    model.evaluate(level, point)
    return next(iter(model._path(level, None)._solver.attempts)).method.iterations


@pytest.mark.parametrize("count", [1, 3, 17])
def test_batched_cholesky_agrees_with_lapack_and_marks_only_the_indefinite_matrix(count):
    rng, size = np.random.default_rng(count), 60
    graph = sparse.random_array((size, size), density=0.04, rng=rng)
    pattern = Pattern.of((graph + graph.T + sparse.eye_array(size)).tocsr())
    diagonal = pattern.row == pattern.column
    entries = rng.uniform(-1, 1, (count, pattern.entries)) + 15 * diagonal
    entries[1:2, -1] = -1
    loads = rng.standard_normal((count, size))
    dense = np.zeros((count, size, size))
    dense[:, pattern.row, pattern.column] = dense[:, pattern.column, pattern.row] = entries
    expected = np.linalg.solve(dense, loads[..., None])[..., 0]
    expected[1:2] = np.nan
    solutions = DirectSolver(pattern, 0).solve(entries, loads, np.ones(count, dtype=bool))
    solutions[np.isnan(solutions).any(axis=1)] = np.nan
    np.testing.assert_allclose(solutions, expected, atol=1e-14)


def test_multigrid_iterations_do_not_grow_with_the_level():
    model = Kink()
    assert all(0 < iterations(model, level, [0.3, -0.5, 0.9]) <= 6 for level in (5, 6, 7))


def test_multigrid_copes_with_the_cookies_contrast():
    model = Cookies()
    for point in ([-0.99] * 8, [-0.99, -0.2] * 4):
        assert all(0 < iterations(model, level, point) <= 10 for level in (2, 3))


def test_stopping_early_for_an_output_that_is_the_load_costs_no_accuracy(monkeypatch):
    point, early, late = [-0.99, -0.2] * 4, Cookies(), Cookies()
    few = iterations(early, 2, point)
    monkeypatch.setattr(LinearSolver, "_output", None)
    assert few < 0.7 * iterations(late, 2, point)
    assert early.evaluate(2, point) == pytest.approx(late.evaluate(2, point), rel=1e-10, abs=0)


def test_a_kernel_that_does_not_compile_gives_the_compilers_complaint(tmp_path, monkeypatch):
    (tmp_path / "broken.c").write_text("#error no luck\n")
    monkeypatch.setattr(native, "_SOURCES", tmp_path)
    with pytest.raises(native.NotApplicable, match=r"(?s)did not compile.*no luck"):
        native.routine("broken.c", "anything")
