"""Meshes and problems that the tests of `fem` share, so that their forms compile once."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as meshes
from ufl import grad, inner

import mlls_fem as ml
from mlls_fem import fem

MESHES = Path(__file__).parents[1] / "fixtures" / "meshes"
INPUTS = {"k": ml.Uniform(1, 2), "g": ml.Uniform(0, 1)}
CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def unit_mesh(cell="triangle", n=4, comm=MPI.COMM_SELF):
    if cell == "interval":
        return meshes.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return meshes.create_unit_square(comm, n, n, meshes.CellType[cell])
    return meshes.create_unit_cube(comm, n, n, n, meshes.CellType[cell])


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def poisson(s, **options):
    """-k u'' = 1, with u = g on the boundary."""
    options = {"dirichlet": {"boundary": s.y["g"]}, "outputs": s.u * s.dx} | options
    a = s.y["k"] * inner(grad(s.u), grad(s.v)) * s.dx
    return fem.Problem(a == s.v * s.dx, **options)


def bratu(s):
    """u'' + k exp(u) = 0, which on (0, 1) has no solution for k > 3.52."""
    residual = (inner(grad(s.u), grad(s.v)) - s.y["k"] * ufl.exp(s.u) * s.v) * s.dx
    return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=fem.Maximum(s.u))


def two_materials(s):
    """Conductivities k on 0 < x < 1 and 1 on 1 < x < 3; u = g at x = 0, and 0 at x = 3."""
    flux = inner(grad(s.u), grad(s.v))
    return fem.Problem(
        s.y["k"] * flux * s.dx(1) + flux * s.dx(2),
        dirichlet={11: s.y["g"], 12: 0},
        outputs={
            "joint": ufl.avg(s.u) * s.dS(13),
            "outflow": -inner(grad(s.u), s.n) * s.ds(12),
            "middle": fem.PointValue(s.u, (2, 0.3)),
            "hottest in 2": fem.Maximum(s.u, 2),
        },
    )


def two_materials_exact(k, g):
    flow = g / (1 / k + 2)
    return [2 * flow, flow, flow, 2 * flow]


TAYLOR_HOOD = basix.ufl.mixed_element(
    [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
)


def channel(s, pressure, **options):
    """Poiseuille's flow, in which the pressure falls by 2 k g."""
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    profile = ufl.as_vector([s.y["g"] * s.x[1] * (1 - s.x[1]), 0])
    return fem.Problem(
        (s.y["k"] * inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * s.dx,
        dirichlet={"boundary": (profile, None), right: (None, pressure)},
        outputs=p * s.ds(left),
        **options,
    )


def mixed_darcy(mesh):
    """The flow g enters on the left and leaves on the right."""

    def problem(s):
        (flow, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
        residual = (inner(flow, v) / s.y["k"] - p * ufl.div(v) - q * ufl.div(flow)) * s.dx
        inflow = s.y["g"] * s.n[0] * s.n
        return fem.Problem(
            residual,
            dirichlet={"boundary": (inflow, None)},
            null_space=[(None, 1)],
            outputs={"inflow": inner(flow, s.n) * s.ds(left), "pressure": p * s.ds(left)},
        )

    cell = mesh.topology.cell_name()
    parts = [basix.ufl.element("RT", cell, 2), basix.ufl.element("DG", cell, 1)]
    return fem.PDEModel(mesh, problem, INPUTS, element=basix.ufl.mixed_element(parts))


def strip(s, how):
    """-u'' = x on (0, k), with u = x at both ends."""
    source = s.field(lambda x: x[0])
    equation = inner(grad(s.u), grad(s.v)) * s.dx == source * s.v * s.dx
    dirichlet = {(left, right): lambda x: x[0]}
    outputs = {
        "total": s.u * s.dx,
        "point": fem.PointValue(s.u, 0.6),
        "field at a point": fem.PointValue(source, 0.6),
        "field at the end": source * s.ds(right),
        "flux": fem.Reaction(right),
    }
    if how == "geometry":
        return fem.Problem(
            equation, dirichlet=dirichlet, outputs=outputs, geometry=lambda x, y: y[0] * x
        )
    step, start = s.solver(equation, dirichlet=dirichlet), s.mesh.geometry.x.copy()

    def solve(y):
        if how == "twice, in place":
            step()
            s.mesh.geometry.x[:] *= y[0]
        else:
            s.mesh.geometry.x[:] = y[0] * start
        step()

    return fem.Problem(solve, outputs=outputs)


class Clock:
    time = 0.0

    def __call__(self, x):
        return np.full(x.shape[1], self.time)


def heated_wall(s, through):
    """u = t (t + dt) / 2 solves Euler's steps for u_t = t, and is the boundary value too."""
    clock, wall, old = Clock(), Clock(), dolfinx.fem.Function(s.space)
    time, edge = s.field(clock), wall if through == "a callable" else s.field(wall)
    residual = ((s.u - old) / 0.1 - time) * s.v + s.y["k"] * inner(grad(s.u), grad(s.v))
    step = s.solver(residual * s.dx, dirichlet={"boundary": edge})

    def solve(y):
        for clock.time in 0.1 * np.arange(1, 11):
            wall.time, old.x.array[:] = clock.time * (clock.time + 0.1) / 2, s.u.x.array
            step()
        clock.time = 7.0

    return fem.Problem(solve, initial_guess=edge, outputs={"u": s.u * s.dx, "t": time * s.dx})


def membrane(dirichlet, count):
    """-k laplace(w) + g w = lam w."""

    def problem(s):
        mass = s.u * s.v * s.dx
        stiffness = s.y["k"] * inner(grad(s.u), grad(s.v)) * s.dx + s.y["g"] * s.u * s.v * s.dx
        outputs = {f"mode {k}": fem.Eigenvalue(stiffness, mass, k) for k in range(count)}
        return fem.Problem(None, dirichlet=dirichlet, outputs=outputs)

    return fem.PDEModel(unit_mesh("quadrilateral"), problem, INPUTS, order=2)


def p_laplace(s):
    """-(|u'|^(p - 2) u')' = 1 for p = 2 k, with u(1) = 1 - 1 / p. At u = 0 it has no Jacobian."""
    flux = abs(s.u.dx(0)) ** (2 * s.y["k"] - 2) * s.u.dx(0)
    residual = (flux * s.v.dx(0) - s.v) * s.dx
    return fem.Problem(residual, dirichlet={left: 0}, outputs=fem.PointValue(s.u, 1))
