"""The problem of the two-rank benchmark: nonlinear, so that its solves take most of a run."""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

from dolfinx.mesh import create_unit_square
from ufl import cos, dot, exp, grad, pi

import mlls_fem as ml
from mlls_fem import fem

MODES = 8


def problem(s):
    waves = [cos(pi * (k // 2 + 1) * s.x[k % 2]) for k in range(MODES)]
    conductivity = exp(s.u + sum(s.y[k] * wave / (k + 1) for k, wave in enumerate(waves)))
    residual = (conductivity * dot(grad(s.u), grad(s.v)) - 10 * s.v) * s.dx
    return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=s.u * s.dx)


def build(cells=16):
    mesh = create_unit_square(MPI.COMM_SELF, cells, cells)
    return fem.PDEModel(mesh, problem, [ml.Uniform(-1, 1)] * MODES, quadrature_degree=2)
