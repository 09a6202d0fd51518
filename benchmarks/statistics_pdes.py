"""Finite element problems whose statistics are known from analysis."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_interval, create_unit_interval, create_unit_square
from scipy import integrate, optimize, stats
from statistics_problems import NORMAL, Case
from ufl import dot, exp, grad

import mlls_fem as ml
from mlls_fem import fem, models

# The integral of the solution of -Laplace u = 1 on the unit square, by its sine series.
TORSION = 0.03514425374


def left(x):
    return np.isclose(x[0], 0)


def kink():
    """The reference is by elements of order 4, and a quadrature over |y|."""
    return Case(models.Kink(dim=3), ml.Std(), 0.0248657, 5e-3)


def fin_in_si_units():
    """The tip of a fin of 5 cm is 60 / cosh(m L) warmer than the air, with m^2 = 2000 h / k."""

    def problem(s):
        residual = s.y["k"] * dot(grad(s.u), grad(s.v)) + 2000 * s.y["h"] * s.u * s.v
        tip = s.u * s.ds(lambda x: np.isclose(x[0], 0.05))
        return fem.Problem(residual * s.dx, dirichlet={left: 60}, outputs=tip)

    inputs = {"k": ml.LogNormal(np.log(200), 0.3), "h": ml.LogNormal(np.log(100), 0.4)}
    model = fem.PDEModel(create_interval(MPI.COMM_SELF, 4, [0, 0.05]), problem, inputs)
    ratio = 0.5 * np.exp(0.5 * NORMAL.ppf(0.01))
    return Case(model, ml.Quantile(0.99), 60 / np.cosh(0.05 * np.sqrt(2000 * ratio)), 3e-3)


def membrane_under_a_gumbel_load():
    load, sigma = stats.gumbel_r(10, 2), 0.2

    def problem(s):
        residual = s.y["tension"] * dot(grad(s.u), grad(s.v)) - s.y["load"] * s.v
        return fem.Problem(residual * s.dx, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    def beyond(limit):
        def given(z):
            return load.sf(limit / TORSION * np.exp(sigma * z)) * NORMAL.pdf(z)

        return integrate.quad(given, -9, 9, epsabs=0)[0]

    inputs = {"tension": ml.LogNormal(0, sigma), "load": load}
    model = fem.PDEModel(create_unit_square(MPI.COMM_SELF, 4, 4), problem, inputs)
    limit = optimize.brentq(lambda limit: np.log(beyond(limit) / 1e-5), 0.5, 3)
    return Case(model, ml.Exceedance(limit), 1e-5, 0.1)


def resistance_model(conductivity, inputs, **options):
    """A unit flow through the unit interval. The drop of pressure is the integral of 1 / k."""

    def problem(s):
        right = s.ds(lambda x: np.isclose(x[0], 1))
        residual = conductivity(s) * dot(grad(s.u), grad(s.v)) * s.dx - s.v * right
        return fem.Problem(residual, dirichlet={left: 0}, outputs=s.u * right)

    return fem.PDEModel(create_unit_interval(MPI.COMM_SELF, 4), problem, inputs, **options)


def interface_that_moves():
    def conductivity(s):
        return ufl.conditional(s.x[0] < s.y[0], 1, s.y[1])

    model = resistance_model(conductivity, [ml.Uniform(0.3, 0.6), ml.Uniform(5, 15)])
    return Case(model, ml.Mean(), 0.45 + 0.55 * np.log(3) / 10, 1e-2)


def lognormal_resistance(length):
    log_k = fem.RandomField(create_unit_interval(MPI.COMM_SELF, 4), length=length, nu=0.5)
    return resistance_model(lambda s: exp(s.field(log_k)), log_k.inputs)


def exponential_field_in_1d():
    """E[1 / Q] = E[1 / k] = exp(1 / 2)."""
    return Case(lognormal_resistance(0.1), ml.Mean(), np.exp(0.5), 1e-2)


def spread_for_that_field():
    covariance = integrate.quad(lambda r: 2 * (1 - r) * np.expm1(np.exp(-r / 0.1)), 0, 1)[0]
    return Case(lognormal_resistance(0.1), ml.Std(), np.sqrt(np.e * covariance), 0.1)


def field_far_finer_than_the_mesh():
    return Case(lognormal_resistance(2e-3), ml.Mean(), np.exp(0.5), 3e-2)


def exponential_field_on_the_square():
    """By Keller's duality, the flow Q has the law of 1 / Q, so that E[log Q] = 0."""
    mesh = create_unit_square(MPI.COMM_SELF, 4, 4)
    log_k = fem.RandomField(mesh, length=0.3, nu=0.5)

    def problem(s):
        velocity = -exp(s.field(log_k)) * grad(s.u)
        flow = s.probe(velocity[0] * s.dx)
        return fem.Problem(
            -dot(velocity, grad(s.v)) * s.dx,
            dirichlet={(lambda x: left(x) | np.isclose(x[0], 1)): 1 - s.x[0]},
            outputs=lambda: np.log(flow()),
        )

    return Case(fem.PDEModel(mesh, problem, log_k.inputs), ml.Mean(), 0.0, 1e-2)


CASES = [
    kink,
    fin_in_si_units,
    membrane_under_a_gumbel_load,
    interface_that_moves,
    exponential_field_in_1d,
    spread_for_that_field,
    field_far_finer_than_the_mesh,
    exponential_field_on_the_square,
]
