import numpy as np
import pytest
from scipy import special, stats

import mlls_fem as ml
from mlls_fem.methods.statistics.controls.predictor import Predictor
from mlls_fem.methods.statistics.events.cover import Cover
from mlls_fem.methods.statistics.events.tail import Survival
from mlls_fem.methods.statistics.sampling.scores import Scores
from mlls_fem.methods.statistics.sampling.sobol import REPLICATES, Sobol
from mlls_fem.polynomials.joint import joint_inputs


def test_each_replicate_is_a_net_and_any_row_can_be_had_alone():
    rows = np.arange(256 * REPLICATES)
    points = Sobol(40, [3]).points(rows)
    replicates = points.reshape(256, REPLICATES, 40)
    cells = np.sort((256 * replicates).astype(int), axis=0)
    assert (cells == np.arange(256)[:, None, None]).all()
    squares = (16 * replicates[..., :2]).astype(int) @ [16, 1]
    assert (np.sort(squares, axis=0) == np.arange(256)[:, None]).all()
    assert len(np.unique(points)) == points.size
    np.testing.assert_array_equal(Sobol(40, [3]).points(rows[::-7]), points[::-7])


def test_scores_give_every_kind_of_input_its_distribution():
    laws = [
        stats.uniform(1, 2),
        stats.beta(2, 5),
        stats.gumbel_r(),
        stats.gamma(3),
        stats.norm(1, 2),
    ]
    scores = Scores(joint_inputs([*laws, stats.poisson(3), 9.81]))
    z = np.linspace(-4, 4, 9)
    points = scores.inputs(scores.standard(np.tile(z[:, None], 7)), np.inf)
    expected = [law.ppf(special.ndtr(z)) for law in (*laws, stats.poisson(3))]
    np.testing.assert_allclose(points.T, [*expected, [9.81] * 9], rtol=1e-5, atol=1e-6)


def test_a_mixtures_weights_give_the_nominal_probabilities():
    centres = np.array([[3.0, 0, 0], [0, -3.0, 0]])
    mixture = Cover.around(centres, np.ones((2, 3)), np.array([2.0]), 6.0).mixture
    scores = mixture.scores(Sobol(5, [0]).points(np.arange(4096 * REPLICATES)))
    weights = mixture.weights(scores)
    assert weights.mean() == pytest.approx(1, rel=0.03)
    assert np.mean(weights * (scores[:, 1] < -3)) == pytest.approx(special.ndtr(-3), rel=0.02)


def test_a_predictors_exact_moments_are_those_of_its_values():
    scores = Scores(joint_inputs([ml.Normal(), ml.Normal(), ml.Uniform()]))
    t = scores.standard(np.random.default_rng(0).standard_normal((400, 3)))
    coarse = np.exp(0.6 * t[:, 0] + 0.1 * t[:, 0] * t[:, 1]) * (2 + t[:, 2])
    values = np.column_stack([coarse, coarse * (1.1 + 0.05 * t[:, 1])])
    predictor = Predictor(scores.families, np.zeros(3), ())
    for rung in range(2):
        predictor = predictor.refitted(rung, t, values[:, : rung + 1], np.ones(400))
    assert predictor.growth[0] == pytest.approx(0.6, abs=0.05)
    normal, uniform = special.roots_hermitenorm(40), special.roots_legendre(16)
    nodes, weights = (np.meshgrid(*rules) for rules in zip(normal, normal, uniform, strict=True))
    nodes, weights = np.reshape(nodes, (3, -1)).T, np.prod(weights, axis=0).ravel()
    parts = np.column_stack([predictor.part(rung, nodes) for rung in range(2)])
    levels = predictor.levels(parts, parts[:, :0])
    means = np.average(levels, axis=0, weights=weights)
    variances = np.average((levels - means) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(predictor.moments(True), [means, variances], rtol=1e-9)


def test_a_quantile_is_not_misled_by_a_correction_far_out():
    values, masses = np.append(np.arange(100.0), [500, 501]), np.append([0.01] * 100, [-0.2, 0.2])
    assert Survival(values[:100], masses[:100]).limit(0.105) == 89
    assert Survival(values, masses).limit(0.105) == 90
