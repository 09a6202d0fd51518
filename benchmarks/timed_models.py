"""The models that own_time.py and wall_time.py time. Release 1 can build all but Cookies."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square
from ufl import dot, exp, grad

import mlls_fem as ml
from mlls_fem import fem


def build(name, dim, order=1, mesh=None):
    if name == "Darcy":
        return darcy(dim, order)
    if name == "Cookies":
        return cookies(mesh, order)
    from mlls_fem import models

    return getattr(models, name)(dim=dim, order=order)


def log_permeability(dim):
    mesh = create_unit_square(MPI.COMM_SELF, 4, 4)
    return mesh, fem.KarhunenLoeve(mesh, dim=dim, length=0.3, std=1, nu=1.5)


def darcy(dim, order):
    """The problem of demos/darcy.py, with a rougher and stronger field."""
    mesh, log_k = log_permeability(dim)
    return flow(mesh, log_k, log_k.inputs, order=order)


def flow(mesh, log_k, inputs, **options):
    def problem(s):
        velocity = -exp(s.field(log_k)) * grad(s.u)
        return fem.Problem(
            -dot(velocity, grad(s.v)) * s.dx,
            dirichlet={(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1)): 1 - s.x[0]},
            outputs=velocity[0] * s.dx,
        )

    return fem.PDEModel(mesh, problem, inputs, **options)


def cookies(mesh, order):
    """The cookies problem on a mesh that follows the discs, which are tagged 1 to 8."""

    def problem(s):
        diffusion = dot(grad(s.u), grad(s.v))
        discs = sum(s.y[n] * diffusion * s.dx(n + 1) for n in range(8))
        residual = diffusion * s.dx + discs - 100 * s.v * s.dx(9)
        return fem.Problem(residual, dirichlet={"boundary": 0.0}, outputs=s.u * s.dx(9))

    return fem.PDEModel(mesh, problem, [ml.Uniform(-0.99, -0.2)] * 8, order=order, curved=True)
