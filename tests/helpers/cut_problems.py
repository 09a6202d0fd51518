"""Problems with jumps and regions off the mesh's lines, and their exact outputs."""

from mpi4py import MPI  # noqa: F401  (before DOLFINx, whose wheels need it)

import numpy as np
import ufl
from dolfinx.fem import Constant
from pde_problems import left, right, unit_mesh
from ufl import dot, grad

import mlls_fem as ml
from mlls_fem import fem

STIFFNESS = [ml.Uniform(3, 12)]


def ends(x):
    return left(x) | right(x)


def conduction(s):
    return dot(grad(s.u), grad(s.v))


def step(s, place, value):
    return ufl.conditional(s.x[0] < place, 1.0, value)


def layers(stiffness, mesh=None, inputs=STIFFNESS, **options):
    """-(a u')' = 1 with u = 0 at both ends. `stiffness(s)` is the left side of the weak form."""

    def problem(s):
        return fem.Problem(stiffness(s) == s.v * s.dx, dirichlet={ends: 0}, outputs=s.u * s.dx)

    return fem.PDEModel(mesh or unit_mesh(), problem, inputs, **options)


def fixed_layers(place, mesh=None, **options):
    return layers(
        lambda s: step(s, Constant(s.mesh, place), s.y[0]) * conduction(s) * s.dx, mesh, **options
    )


def layers_exact(place, k=10):
    """For a = 1 before the place, and k after it."""
    m0, m1, m2 = ((place**p + (1 - place**p) / k) / p for p in (1, 2, 3))
    return m2 - m1**2 / m0


def disc(radius, inputs, mesh=None):
    """a = 10 in a disc and 1 outside, with a source that makes the flux 2 (x - centre)."""

    def problem(s):
        square = (s.x[0] - 0.48) ** 2 + (s.x[1] - 0.53) ** 2
        a = ufl.conditional(square < radius(s) ** 2, 10.0, 1.0)
        return fem.Problem(
            a * conduction(s) * s.dx == -4 * s.v * s.dx,
            dirichlet={"boundary": square},
            outputs=s.u * s.dx,
        )

    return fem.PDEModel(mesh or unit_mesh(), problem, inputs)


def disc_exact(radius):
    return 1 / 6 + 0.02**2 + 0.03**2 + 0.9 * np.pi * radius**4 / 2


def loaded(patch, mesh=None, **options):
    """A unit flux through a patch of the right side. The outputs are area / (2 k) and the area."""

    def problem(s):
        return fem.Problem(
            s.y[0] * conduction(s) * s.dx == s.v * s.ds(lambda x: right(x) & patch(x)),
            dirichlet={left: 0},
            outputs={"mean": s.u * s.dx, "area": 1 * s.ds(lambda x: right(x) & patch(x))},
        )

    return fem.PDEModel(mesh or unit_mesh(), problem, [ml.Uniform(0.5, 1.5)], **options)


def blind(model, level, y):
    return model.blind_error(level, np.array(y, dtype=float, ndmin=2), None)
