import numpy as np
import pytest

import mlls_fem as ml
from mlls_fem.approximation.growing_design import GrowingDesign
from mlls_fem.approximation.least_squares import project
from mlls_fem.approximation.optimal_draws import draw_optimal
from mlls_fem.polynomials.product import as_inputs

SOLVERS = ["direct", "cg"]
MIXED = [ml.Uniform(1e5, 2e5), ml.Normal(10, 0.1), ml.Beta(2, 5)]


def total_degree(inputs, degree):
    return as_inputs(inputs).basis(ml.IndexSet.total_degree(len(inputs), degree))


def textbook(basis, points, values, weights):
    """NumPy's least-norm solution, and ||G - I||."""
    roots = np.sqrt(weights / len(points))[:, None]
    design = roots * basis.evaluate(points)
    deviation = np.linalg.norm(design.T @ design - np.eye(len(basis)), 2)
    return np.linalg.pinv(design, 1e-10) @ (roots * values), deviation


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("outputs", [1, 60])  # CG uses factored products only for few outputs
def test_matches_the_textbook_solution(solver, outputs):
    basis, rng = total_degree(MIXED, 4), np.random.default_rng(0)
    points, values = draw_optimal(basis, 400, rng), rng.standard_normal((400, outputs))
    weights = 1 / np.mean(basis.evaluate(points) ** 2, axis=1)
    expected, deviation = textbook(basis, points, values, weights)
    found = project(basis, points, values, solver=solver)
    np.testing.assert_allclose(found.coefficients, expected, atol=1e-11)
    assert found.gramian_deviation == pytest.approx(deviation, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_singular_gramian_gives_the_least_norm(solver):
    basis, rng = total_degree([ml.Uniform()] * 2, 4), np.random.default_rng(1)
    points = np.tile(rng.uniform(-1, 1, (6, 2)), (4, 1))
    values, weights = rng.standard_normal((24, 2)), rng.uniform(0.5, 2, 24)
    found = project(basis, points, values, np.log(weights), solver=solver)
    np.testing.assert_allclose(
        found.coefficients, textbook(basis, points, values, weights)[0], atol=1e-9
    )
    assert found.smallest_eigenvalue < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_hermite_degrees_that_overflow(solver):
    basis = total_degree([ml.Normal()], 400)
    points = draw_optimal(basis, 5000, np.random.default_rng(2))
    found = project(basis, points, points**2, solver=solver).coefficients[:, 0]
    np.testing.assert_allclose(found, np.pad([1, 0, 2**0.5], (0, 398)), atol=1e-9)


def test_large_space_is_recovered():
    basis, rng = total_degree([ml.Uniform()] * 2, 54), np.random.default_rng(3)
    points, expected = draw_optimal(basis, 16_000, rng), rng.standard_normal((len(basis), 1))
    values = ml.Surrogate(basis, expected, ["Q"])(points)
    np.testing.assert_allclose(project(basis, points, values).coefficients, expected, atol=1e-8)


@pytest.mark.parametrize(("samples", "is_kept"), [(12, False), (2000, True)])
def test_conditioned_projection(samples, is_kept):
    basis = total_degree([ml.Uniform()] * 2, 3)
    points = draw_optimal(basis, samples, np.random.default_rng(4))
    projection = project(basis, points, np.ones((samples, 1)))
    assert (projection.gramian_deviation <= 0.5) == is_kept
    assert projection.conditioned().coefficients[0, 0] == pytest.approx(float(is_kept))


@pytest.mark.parametrize("failures", [0, 5])
def test_growing_design_equals_a_fit_from_scratch(failures):
    small, large = (total_degree([ml.Uniform()] * 2, degree) for degree in (2, 4))
    rng = np.random.default_rng(5)
    points, values = rng.uniform(-1, 1, (200, 2)), rng.standard_normal((200, 3))
    weights = rng.uniform(0.5, 2, 200)
    values[:failures] = np.nan
    design = GrowingDesign.empty(small).with_points(points[:50], np.log(weights[:50]))
    design = design.with_values(values[:50]).with_terms(large)
    design = design.with_points(points[50:], np.log(weights[50:])).with_values(values[50:])
    expected, _ = textbook(large, points[failures:], values[failures:], weights[failures:])
    np.testing.assert_allclose(design.coefficients(), expected, atol=1e-11)
