"""What a random field leaves out reaches the model's notes, warnings and error."""

import json

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import numpy as np
import pytest
from dolfinx.mesh import create_unit_interval
from launch import ROOT, mpirun
from ufl import dot, exp, grad

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.models import Expansion
from mlls_fem.report import write_report

MESH = create_unit_interval(MPI.COMM_SELF, 4)


def resistance(log_k, inputs=None, part=None, **options):
    """A unit flow through the unit interval. The drop of pressure is the integral of 1 / k."""

    def problem(s):
        right = s.ds(lambda x: np.isclose(x[0], 1))
        flux = exp(s.field(log_k, inputs=part)) * grad(s.u)
        return fem.Problem(
            dot(flux, grad(s.v)) * s.dx - s.v * right,
            dirichlet={(lambda x: np.isclose(x[0], 0)): 0},
            outputs=s.u * right,
        )

    return fem.PDEModel(MESH, problem, inputs or log_k.inputs, quadrature_degree=1, **options)


def midpoints(level):
    return (np.arange(4 * 2**level)[None] + 0.5) / (4 * 2**level)


def by_quadrature(log_k):
    def f(level, y):
        return np.exp(-log_k.at(midpoints(level), level)(y)).mean(axis=1)

    return ml.FunctionModel(f, log_k.inputs, work=lambda level: 2**level)


@pytest.mark.parametrize("fast", [True, False])
def test_both_paths_see_their_level_and_their_own_inputs(fast):
    log_k = fem.RandomField(MESH, length=0.3, nu=0.5)
    model = resistance(log_k, [ml.Uniform(), *log_k.inputs], slice(1, None), fast=fast)
    y = model.inputs.sample(3)
    assert model.evaluate(6, y) == pytest.approx(by_quadrature(log_k).evaluate(6, y[:, 1:]))
    assert ("the fast linear path" in model.result_notes()[0]) == fast
    assert not model.has_blind_spots()


def test_ranks_that_share_a_solve_see_the_same_field():
    log_k = fem.RandomField(MESH, length=1e-3, nu=0.5)
    model, y = by_quadrature(log_k), by_quadrature(log_k).inputs.sample(2)
    serial = [model.evaluate(4, y), model.blind_error(4, y, None)]
    job = mpirun(2, __file__, PYTHONPATH=f"{ROOT}:{ROOT / 'tests/helpers'}")
    assert json.loads(job.stdout) == pytest.approx(np.ravel(serial))


@pytest.mark.parametrize("make", [resistance, by_quadrature])
def test_the_blind_error_is_what_coarse_levels_miss(make):
    model = make(fem.RandomField(MESH, length=1e-3, nu=0.5))
    y = model.inputs.sample(100)
    missed = np.exp(0.5) - model.evaluate(4, y).mean()
    assert model.has_blind_spots()
    assert missed < model.blind_error(4, y, None).mean() < 1.5 * missed
    assert np.exp(0.5) - model.evaluate(4, y).mean() == missed > 0.5
    assert not model.blind_error(10, y[:2], None).any()


def test_an_expansion_takes_a_whole_field():
    log_k = fem.RandomField(MESH, length=0.3, nu=0.5)
    model = Expansion(MESH, log_k, form="exponential")
    y, x = model.inputs.sample(1), midpoints(7)
    # The flux is c - x, with the c for which u vanishes at both ends.
    weights = np.exp(-log_k.at(x, 7)(y))
    exact = np.mean(weights * (x - np.average(x, weights=weights)) ** 2)
    assert model.evaluate(7, y)[0] == pytest.approx(exact, rel=1e-9)
    assert model.rates is None
    assert any("not truncated" in note for note in model.result_notes())


def test_a_fit_says_how_much_variance_is_left_out(tmp_path):
    log_k = fem.KarhunenLoeve(MESH, 2, length=1, std=0.1, nu=0.5)
    inner = resistance(log_k)
    outer = ml.FunctionModel(lambda level, y: 1 / inner.evaluate(level, y), inner.inputs)
    # Ghanem and Spanos: the eigenvalues are 0.7388 and 0.1380 of the variance.
    for model in inner, outer:
        result = ml.fit(model, rtol=1e-2)
        assert "12.3% is left out" in str(result).replace("\n", " ")
        assert not result.warnings
    write_report(result, tmp_path / "report.html")
    assert "12.3% is left out" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("length", [0.3, 1e-3])
def test_an_estimate_is_for_the_whole_field(length):
    model = by_quadrature(fem.RandomField(MESH, length=length, nu=0.5))
    answer = ml.estimate(model, ml.Mean(), rtol=3e-2)
    assert answer.converged
    assert abs(answer.value - np.exp(0.5)) < answer.error_estimate


def test_an_estimate_warns_of_a_truncation_that_may_matter():
    model = resistance(fem.KarhunenLoeve(MESH, 2, length=1, std=0.1, nu=0.5))
    with pytest.warns(RuntimeWarning, match="modes leave out 12.3%"):
        ml.estimate(model, ml.Mean(), rtol=1e-2)
    assert not ml.estimate(model, ml.Mean(), rtol=0.2).warnings


def test_mistakes_are_named():
    log_k = fem.RandomField(MESH, length=0.3)
    with pytest.raises(ValueError, match="16 times finer than the model's level 0"):
        resistance(fem.RandomField(create_unit_interval(MPI.COMM_SELF, 64), length=0.3))
    with pytest.raises(TypeError, match="inputs must be a slice"):
        resistance(log_k, part=[0, 1])
    with pytest.raises(ValueError, match=r"inputs=slice"):
        resistance(log_k, [ml.Uniform(), *log_k.inputs])


if __name__ == "__main__":
    shared = resistance(fem.RandomField(MESH, length=1e-3, nu=0.5))
    points, comm = shared.inputs.sample(2), MPI.COMM_WORLD
    values = [*shared.evaluate_on(4, points, comm), *shared.blind_error(4, points, comm)]
    if comm.rank == 0:
        print(json.dumps(values))
