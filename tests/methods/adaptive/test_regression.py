import numpy as np
import pytest

import mlls_fem as ml
from mlls_fem.methods.adaptive.projection import DIRECT_TERMS
from mlls_fem.methods.adaptive.regression import regress
from mlls_fem.methods.adaptive.rung import draw_points
from mlls_fem.methods.adaptive.samples import Draw, Samples
from mlls_fem.methods.adaptive.selection import Selection
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.polynomials.product import as_inputs

INPUTS = as_inputs([ml.Uniform(), ml.Beta(2, 3)])


def draw(indices, count, seed):
    selection = Selection(Terms.of(indices), np.zeros(0), np.ones(len(indices)), (), None)
    return draw_points(INPUTS, selection, count, np.random.default_rng(seed))


def test_mixture_weights_make_the_gramian_the_identity():
    small, large = (ml.IndexSet.total_degree(2, degree) for degree in (1, 4))
    points = Draw.joined([draw(small, 10_000, 0), draw(large, 30_000, 1)])
    weights = Samples(INPUTS, points, np.zeros((len(points), 1, 1))).weights()
    values = INPUTS.basis(large).evaluate(points.points)
    np.testing.assert_allclose(values.T @ (weights[:, None] * values), np.eye(15), atol=0.03)


@pytest.mark.parametrize("degree", [8, 30])
def test_a_nearly_proportional_correction_matches_dense_least_squares(degree):
    indices = ml.IndexSet.total_degree(2, degree)
    assert (len(indices) > DIRECT_TERMS) == (degree == 30)
    points = draw(indices, 4 * len(indices), 0)
    y = points.points
    coarse = np.sign(y[:, 0])
    fine = 0.3 * coarse + np.exp(y[:, 1]) + 1e-7 * np.sin(400 * y[:, 0])
    samples = Samples(INPUTS, points, np.column_stack([coarse, fine])[:, :, None])
    fit = None
    for _ in range(5):  # Each fit starts from the one before, as in a run.
        fit = regress(samples, tuple(indices), np.zeros(len(indices)), np.zeros((1, 1, 1)), fit)

    roots = np.sqrt(samples.weights())
    design = np.column_stack([INPUTS.basis(indices).evaluate(y), coarse])
    solution, least, *_ = np.linalg.lstsq(design * roots[:, None], fine * roots)
    assert fit.slopes[0, 0] == pytest.approx(solution[-1], abs=1e-7)
    assert np.sum((roots * fit.residuals[:, 0]) ** 2) == pytest.approx(least[0], rel=0.02)
