"""A store from another seed or method counts towards a new fit."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from run_cases import assert_same_surrogate, build, exact, response, stored

import mlls_fem as ml
from mlls_fem.methods.adaptive.heritage import Heritage
from mlls_fem.methods.adaptive.samples import Samples
from mlls_fem.methods.adaptive.selection import Selection
from mlls_fem.methods.adaptive.terms import Terms
from mlls_fem.methods.protocol import Batch

TOL = 1e-4


def work(store):
    return sum(4**level for level, _ in stored(store))


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    store = tmp_path_factory.mktemp("seed 0") / "samples.sqlite"
    return ml.fit(build(), tol=TOL, store=store), store


@pytest.fixture
def store(filled, tmp_path):
    return shutil.copy(filled[1], tmp_path / "samples.sqlite")


def test_another_seed_needs_few_new_solves_and_the_first_keeps_its_surrogate(filled, store):
    result = ml.fit(build(), tol=TOL, seed=1, store=store)
    y = np.random.default_rng(0).uniform(-1, 1, (5000, 2))
    assert result.converged and np.sqrt(np.mean((result.surrogate(y) - exact(y)) ** 2)) < TOL
    assert work(store) < 1.3 * filled[0].work and "another seed or release" in str(result)
    assert_same_surrogate(ml.fit(build(), tol=TOL, store=store), filled[0], atol=0)


def test_a_run_that_was_broken_off_inherits_the_same_again(store, tmp_path, monkeypatch):
    options = {"tol": TOL / 30, "seed": 1}
    whole = shutil.copy(store, tmp_path / "whole.sqlite")
    expected, before = ml.fit(build(), store=whole, **options), len(stored(store))
    monkeypatch.setenv("TOY_FAILURE", "raise")
    with pytest.raises(ml.SolveError):
        ml.fit(build(), store=store, **options)
    monkeypatch.delenv("TOY_FAILURE")
    assert before < len(stored(store)) < len(stored(whole))
    assert_same_surrogate(ml.fit(build(), store=store, **options), expected, atol=0)


def test_inherited_solves_count_against_a_budget(filled, store):
    budget = filled[0].work / 3
    assert budget / 2 < ml.fit(build(), budget=budget, seed=1, store=store).work <= budget
    assert work(store) < filled[0].work + budget / 3


def test_correlated_points_are_found_again(tmp_path):
    correlation = 0.9 ** np.abs(np.subtract.outer(range(30), range(30)))
    inputs = ml.GaussianCopula([ml.LogNormal(0, 0.1)] * 30, correlation)
    model = ml.FunctionModel(lambda level, y: y[:, 0], inputs, work=lambda level: 1, max_level=0)
    ml.fit(model, method=ml.SingleLevel(level=0, degree=1, samples=20), store=tmp_path)
    before = stored(tmp_path / "samples.sqlite")
    assert ml.fit(model, tol=1e-2, seed=1, store=tmp_path).converged
    assert stored(tmp_path / "samples.sqlite") == before


def heritage_of(points, inputs):
    model = ml.FunctionModel(response, inputs)
    solver = SimpleNamespace(inherited=lambda: [Batch(0, points)])
    return Heritage(SimpleNamespace(model=model, solver=solver, seed=0), model.inputs, range(1))


def test_points_of_an_unknown_density_are_weighted_back_to_the_inputs_distribution():
    points = np.random.default_rng(0).normal(0, [1.5, 1, 1], (3000, 3))
    inputs = ml.FunctionModel(response, [ml.Normal()] * 3).inputs
    terms = Terms.of([(), *(((j, degree),) for j in range(3) for degree in range(1, 9))])
    selection = Selection(terms, None, None, Terms.of([]), None)
    draw = heritage_of(points, inputs).take(0, 3000, selection)
    weights = Samples(inputs, draw, np.zeros((len(draw), 1, 1))).weights()
    assert weights @ draw.points**2 == pytest.approx([1, 1, 1], abs=0.15)


def test_the_twins_of_a_noise_probe_are_left_out():
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (50, 3))
    assert heritage_of(np.vstack([points, points[:12] + 3e-3]), [ml.Uniform()] * 3).size == 50
