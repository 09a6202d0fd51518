"""A program for commit 6e4ae45 that uses each of its public names. It must run on every release."""

import os
import warnings

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import matplotlib
import numpy as np
from dolfinx.mesh import create_unit_square
from numpy.testing import assert_allclose
from scipy import stats
from ufl import dot, grad

import mlls_fem as ml
import mlls_fem.plots
from mlls_fem import fem, models
from mlls_fem.report import write_report

RATES = ml.Rates(alpha=3, sigma=1, beta_s=2, beta_w=2, gamma=2, refinement=2)


def has(thing, names):
    for name in names.split():
        getattr(thing, name)


def beam(level, y):
    return np.stack([y[..., 1] / y[..., 0], y[..., 0]], axis=-1) * (1 + 0.1 * 4.0**-level)


def beam_model(**options):
    inputs = {"k": ml.Uniform(low=1, high=2), "load": ml.Beta(a=2, b=2, low=9, high=11)}
    return ml.FunctionModel(
        beam, inputs, work=lambda level: 4**level, outputs=["tip", "k"], rates=RATES, **options
    )


def results():
    model = beam_model(max_level=12, vectorized=False)
    has(model, "evaluate work unknowns max_level rates outputs inputs")
    assert isinstance(model, ml.Model) and model.inputs.sample(3, seed=1).shape == (3, 2)
    ml.fit(
        model,
        tol=1e-3,
        rtol=1e-4,
        budget=1e7,
        method=ml.Adaptive(max_terms=100),
        seed=1,
        store="samples.sqlite",
        comm=MPI.COMM_SELF,
        walltime="00:10:00",
        on_failure="skip",
    ).save("result.npz")
    result = ml.load("result.npz")
    assert isinstance(result, ml.Result) and result.converged and result.status == "converged"
    assert (result.tol, result.rtol, result.budget, result.seed) == (1e-3, 1e-4, 1e7, 1)
    assert 0 <= result.mesh_error <= result.error_estimate < 2e-3
    has(result, "message work work_is_measured failures notes model method ranks seconds")
    has(result.levels[0], "level unknowns terms samples solves work seconds error")
    has(result.levels[0], "gramian_deviation")
    has(result.history[0], "work error_estimate")

    q = result.surrogate
    assert isinstance(q, ml.Surrogate) and q.inputs.names == ("k", "load")
    assert_allclose(q.mean, [10 * np.log(2), 1.5], atol=1e-3)
    assert_allclose(q({"k": 2, "load": 10}), [5, 2], atol=1e-2)
    assert_allclose(q.output("k").gradient([1.5, 10]), [1, 0], atol=1e-2)
    has(q, "variance std covariance outputs coefficients indices")
    has(q.sobol(), "first total")
    has(q.sobol().group(["k", 1]), "closed interaction total")
    has(q.quantile([0.5], samples=100, seed=1), "value error low high")
    assert_allclose(q.exceedance([0, 1.5], samples=10_000, seed=1).value, [1, 0.5], atol=0.03)
    with warnings.catch_warnings(record=True, action="always") as caught:
        q([3, 10])
    assert caught[0].category is ml.ExtrapolationWarning

    check = ml.validate(result, model, level=10, samples=20, seed=1, comm=MPI.COMM_SELF)
    assert check.error.value < 2e-3
    has(check, "max_error points values residuals")

    matplotlib.use("agg")
    ax = ml.plots.density(result, output="k")
    mlls_fem.plots.sobol(q, output=1, ax=ax)
    ml.plots.response(result, input="k", output=0)
    for plot in (ml.plots.spread, ml.plots.error_split, ml.plots.convergence):
        plot(result)
    write_report(result, "report.html")


def inputs_and_failures():
    inputs = [ml.Normal(mean=1, std=2), ml.LogNormal(mu=0, sigma=0.1), stats.gamma(3)]
    total = ml.FunctionModel(lambda level, y: y.sum(axis=1), inputs, max_level=0)
    assert_allclose(ml.fit(total, tol=1e-2).surrogate.mean, 4 + np.exp(0.005), atol=1e-2)

    disc = ml.Density(density=lambda y: (y**2).sum(axis=1) <= 1, bounds=[(-1, 1)] * 2)
    square = ml.FunctionModel(lambda level, y: y[:, 0] ** 2, disc, max_level=0)
    mean = ml.fit(square, method=ml.SingleLevel(level=0, degree=2)).surrogate.mean
    assert abs(mean - 0.25) < 1e-4 + disc.quadrature_error

    try:
        ml.FunctionModel(lambda level, y: y[:, 0] * np.nan, inputs).evaluate(1, [1, 1, 1])
    except ml.SolveError as error:
        assert error.level == 1 and error.cause and error.point.tolist() == [1, 1, 1]
    else:
        raise AssertionError("NaN passed")

    server = ml.UMBridgeModel(
        url=os.environ["SERVER_URL"],
        model="forward",
        inputs=inputs,
        outputs=["q"],
        level_key="cells",
        levels=[8, 16],
        config={"a": 1},
        work=[1, 4],
        rates=RATES,
        timeout=5,
    )
    assert (server.max_level, server.work(1)) == (1, 4)


def the_papers_methods():
    has(RATES, "regime exponent log_exponent single_level_exponent")
    assert RATES.shift(2) == 1 and RATES.with_fitting_cost().sigma == 2
    space = ml.IndexSet.total_degree(2, 3) | ml.IndexSet.tensor([1, 1])
    assert (len(space), space.dim) == (10, 2)
    assert len(ml.IndexSet.from_array(space.to_array())) == 10
    assert len(ml.IndexSet.weighted([1, 2], 2)) == len(ml.IndexSet.hyperbolic_cross(2, 2)) - 1
    options = {"samples": 8, "sampling": "arcsine", "conditioned": False, "solver": "cg"}
    a_priori = ml.APriori(levels=4, rates={"sigma": 2}, space="tensor", nested=True, **options)
    assert str(a_priori.plan(beam_model(), budget=None))
    single = ml.SingleLevel(level=3, space=space, **options)
    for method in (a_priori, single, ml.Greedy(steps=12, samples=8)):
        assert_allclose(ml.fit(beam_model(), method=method).surrogate.mean[1], 1.5, rtol=0.05)


def finite_elements():
    mesh = create_unit_square(MPI.COMM_SELF, 4, 4)
    field = fem.KarhunenLoeve(
        mesh, dim=2, length=0.5, std=0.1, covariance="matern", nu=2.5, distribution="uniform"
    )
    has(field, "inputs eigenvalues captured_variance")
    assert field.modes(np.zeros((2, 3))).shape == (2, 3)

    def problem(s: fem.Setting):
        has(s, "x n ds dS mesh space level")
        form = (
            s.y["k"] * dot(grad(s.u), grad(s.v)) * s.dx == s.field(lambda x: x[0] ** 0) * s.v * s.dx
        )
        step, mean = s.solver(form, dirichlet={"boundary": 0}), s.probe(s.u * s.dx)
        outputs = {
            "mean": lambda: mean(),
            "centre": fem.PointValue(expression=s.u, point=(0.5, 0.5)),
            "peak": fem.Maximum(expression=s.u, region=None),
        }
        return fem.Problem(
            equation=lambda y: step(), outputs=outputs, initial_guess=0, check_ellipticity=True
        )

    shared = {"max_level": 3, "quadrature_degree": 2, "fast": False, "ranks_per_solve": 1}
    shared |= {"order": 1, "petsc_options": {"pc_type": "lu"}}
    inputs = {"k": ml.Uniform(1, 2)}
    model = fem.PDEModel(
        mesh, problem, inputs, element=None, work=lambda level: 4**level, rates=RATES, **shared
    )
    assert_allclose(np.ravel(model.evaluate(3, [1.0])), [0.035144, 0.073671, 0.073671], rtol=1e-2)

    def coefficient(x, y):
        return y[0] + 0 * x[0]

    data = {"source": 1, "weight": 1}
    series = models.Expansion(
        mesh,
        lambda j, x: 0.1 * np.cos((j + 1) * x[0]) / (j + 1) ** 4,
        ml.Uniform(),
        form="affine",
        offset=1,
        r_max=3,
        truncation=1e-3,
        **data,
    )
    assert series.truncation_error <= 1e-3 and len(series.index_set(1)) == 1
    for torsion, y in [
        (series, np.zeros(len(series.inputs))),
        (models.Expansion(mesh, field, form="exponential"), [0, 0]),
        (models.JointlySmooth(mesh, coefficient, inputs, smoothness=2, **data), [1]),
        (models.MixedSmooth(mesh, coefficient, inputs, x_smoothness=2, y_smoothness=2), [1]),
        (models.CosineModes(dim=2, form="affine", **shared), [0, 0]),
    ]:
        assert_allclose(torsion.evaluate(3, y), 0.035144, rtol=1e-2)
    assert_allclose(models.Kink(dim=2, order=1).evaluate(3, [0, 0]), 0.151346, rtol=1e-2)
    assert len(models.Cookies(order=1, cells=5).inputs) == 8
