"""Problems that are not symmetric and linear, for the package and for plain DOLFINx alike."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from solver_plain import PREFIXES
from ufl import div, dot, grad, inner

import mlls_fem as ml
from mlls_fem import fem

TIME_STEPS = 20
_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_KRYLOV = {"ksp_rtol": 1e-10, "ksp_error_if_not_converged": True}
# GAMG's own smoother is meant for symmetric matrices.
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
SOLVERS = {
    "LU": _LU,
    "Cholesky": _LU | {"pc_type": "cholesky"},
    "MUMPS": _MUMPS,
    "MUMPS Cholesky": _MUMPS | {"pc_type": "cholesky"},
    "BiCGStab + ILU": _KRYLOV | {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_max_it": 1000},
    "GMRES + GAMG": _KRYLOV | {"ksp_type": "gmres", "pc_type": "gamg", "ksp_max_it": 100} | _SOR,
}
ITERATIVE = ("BiCGStab + ILU", "GMRES + GAMG")
# Whole steps converge on all these problems, and the Krylov solves need be no better than them.
_NEWTON = {"snes_linesearch_type": "none", "snes_rtol": 1e-10, "snes_stol": 0, "snes_ksp_ew": True}


def scalar():
    return basix.ufl.element("P", "triangle", 1)


def vector(order=1):
    return basix.ufl.element("P", "triangle", order, shape=(2,))


def boundary(x):
    return np.isclose(x[:2], 0).any(axis=0) | np.isclose(x[:2], 1).any(axis=0)


def left(x):
    return np.isclose(x[0], 0)


def corner(x):
    return np.isclose(x[0], 0) & np.isclose(x[1], 0)


def zero(x):
    return 0 * x[0]


def lid(x):
    return np.stack([16 * (x[0] * (1 - x[0])) ** 2 * np.isclose(x[1], 1), 0 * x[0]])


def advection(s):
    diffusivity = 0.02 * (1 + s.y[0] * s.x[0] / 2)
    wind = ufl.as_vector([1 + s.y[1] * s.x[1] / 2, 0.5 + s.y[2] * s.x[0] / 2])
    return (diffusivity * dot(grad(s.u), grad(s.v)) + (dot(wind, grad(s.u)) - 1) * s.v) * s.dx


def nonlinear_diffusion(s):
    conductivity = 1 + s.y[0] * s.x[0] / 2 + (3 + s.y[1]) * s.u**2
    return (conductivity * dot(grad(s.u), grad(s.v)) - (10 + 3 * s.y[2]) * s.v) * s.dx


def navier_stokes(s):
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    force = ufl.as_vector([s.y[1] * s.x[1], s.y[2] * s.x[0]]) / 10
    momentum = (0.015 + 0.005 * s.y[0]) * inner(grad(u), grad(v)) + dot(grad(u) * u - force, v)
    return (momentum - p * div(v) - q * div(u)) * s.dx


def hyperelasticity(s):
    f = ufl.variable(ufl.Identity(2) + grad(s.u))
    shear, lame, log_j = 4 + s.y[0], 6 + s.y[1], ufl.ln(ufl.det(f))
    energy = shear / 2 * (inner(f, f) - 2) - shear * log_j + lame / 2 * log_j**2
    return (inner(ufl.diff(energy, f), grad(s.v)) + (0.6 + s.y[2] / 5) * s.v[1]) * s.dx


def heat(s):
    conductivity = 0.1 * (1 + s.y[0] * s.x[0] / 2)
    change = (s.u - s.previous) * TIME_STEPS + (1 + s.y[1]) * s.u - 2 - s.y[2]
    return (change * s.v + conductivity * dot(grad(s.u), grad(s.v))) * s.dx


class Kind(NamedTuple):
    name: str
    residual: Callable
    solvers: tuple[str, ...]
    finest: int
    target: int
    is_linear: bool = False
    element: Callable = scalar
    dirichlet: tuple = ((boundary, None, zero),)
    """Each condition's place, its part of a mixed element, and its value."""
    output: Callable = lambda s: s.u * s.dx
    quadrature_degree: int = 2


KINDS = [
    Kind("Advection-diffusion", advection, ("LU", "MUMPS", *ITERATIVE), 256, 3, is_linear=True),
    Kind("Nonlinear diffusion", nonlinear_diffusion, ("LU", "MUMPS", *ITERATIVE), 256, 3),
    Kind(
        "Navier-Stokes",
        navier_stokes,
        ("MUMPS",),
        64,
        2,
        element=lambda: basix.ufl.mixed_element([vector(2), scalar()]),
        dirichlet=((boundary, 0, lid), (corner, 1, zero)),
        output=lambda s: s.x[1] * s.u[0] * s.dx,
        quadrature_degree=5,
    ),
    Kind(
        "Hyperelasticity",
        hyperelasticity,
        ("LU", "Cholesky", "MUMPS Cholesky"),
        128,
        2,
        element=vector,
        dirichlet=((left, None, lambda x: 0 * x[:2]),),
        output=lambda s: s.u[1] * s.dx,
        quadrature_degree=1,
    ),
    Kind("Heat equation", heat, ("LU", "Cholesky", "MUMPS Cholesky"), 256, 2, is_linear=True),
]


def square(n):
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n)


def model(kind):
    """Level l has 8 * 2**l squares a side."""
    dirichlet = {
        place: value if part is None else tuple(value if k == part else None for k in range(2))
        for place, part, value in kind.dirichlet
    }

    def stationary(s):
        return fem.Problem(kind.residual(s), dirichlet=dirichlet, outputs=kind.output(s))

    def transient(s):
        previous = dolfinx.fem.Function(s.space)
        symbols = SimpleNamespace(u=s.u, v=s.v, x=s.x, y=s.y, dx=s.dx, previous=previous)
        step = s.solver(kind.residual(symbols), dirichlet={"boundary": 0})
        return fem.Problem(lambda y: march(step, s.u, previous), outputs=kind.output(s))

    return fem.PDEModel(
        square(8),
        transient if kind.residual is heat else stationary,
        [ml.Uniform(-1, 1)] * 3,
        element=kind.element(),
        quadrature_degree=kind.quadrature_degree,
    )


def march(step, u, previous):
    for _ in range(TIME_STEPS):
        previous.x.array[:] = u.x.array
        step()


def plain(kind, n, solver):
    """A function from points to outputs, by one reused `LinearProblem` or `NonlinearProblem`."""
    mesh = square(n)
    space = dolfinx.fem.functionspace(mesh, kind.element())
    u, previous = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    y, dx = dolfinx.fem.Constant(mesh, np.zeros(3)), ufl.dx(mesh, degree=kind.quadrature_degree)
    symbols = {"v": ufl.TestFunction(space), "x": ufl.SpatialCoordinate(mesh), "y": y, "dx": dx}
    unknown = ufl.TrialFunction(space) if kind.is_linear else u
    residual = kind.residual(SimpleNamespace(u=unknown, previous=previous, **symbols))
    output = dolfinx.fem.form(kind.output(SimpleNamespace(u=u, **symbols)))
    bcs = [condition(space, *data) for data in kind.dirichlet]
    options = SOLVERS[solver] | ({} if kind.is_linear else _NEWTON)
    shared = {"u": u, "bcs": bcs, "petsc_options": options, "petsc_options_prefix": next(PREFIXES)}
    problem = (
        LinearProblem(*ufl.system(residual), **shared)
        if kind.is_linear
        else NonlinearProblem(residual, **shared)
    )

    def step():
        problem.solve()
        problem.solver.getPC().setReusePreconditioner(True)  # One factorisation for all steps.

    def value(point):
        y.value, u.x.array[:] = point, 0
        if kind.residual is heat:
            problem.solver.getPC().setReusePreconditioner(False)
            march(step, u, previous)
        else:
            problem.solve()
        return dolfinx.fem.assemble_scalar(output)

    return lambda points: np.array([value(point) for point in points])


def condition(space, place, part, value):
    data = dolfinx.fem.Function(space if part is None else space.sub(part).collapse()[0])
    data.interpolate(value)
    if part is None:
        return dolfinx.fem.dirichletbc(data, dolfinx.fem.locate_dofs_geometrical(space, place))
    dofs = dolfinx.fem.locate_dofs_geometrical((space.sub(part), data.function_space), place)
    return dolfinx.fem.dirichletbc(data, dofs, space.sub(part))
