"""Your own time stepping: a heat equation by Crank-Nicolson.

    du/dt - kappa div grad u + c u = 1    in the unit square,    u = 0 on the boundary and at t = 0

Each level halves the time step with the mesh size. Wanted: the mean of u at t = 1.
"""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

from dolfinx.fem import Constant, Function
from dolfinx.mesh import create_unit_square
from ufl import dot, grad

import mlls_fem as ml
from mlls_fem import fem


def steps(level):
    return 4 * 2**level


def problem(s):
    # As a Constant, the time step needs no new compilation on each level.
    dt, previous = Constant(s.mesh, 1 / steps(s.level)), Function(s.space)
    middle = (s.u + previous) / 2
    residual = ((s.u - previous) / dt + s.y["c"] * middle - 1) * s.v * s.dx
    residual += s.y["kappa"] * dot(grad(middle), grad(s.v)) * s.dx
    step = s.solver(residual, dirichlet={"boundary": 0})

    def solve(y):
        for _ in range(steps(s.level)):
            previous.x.array[:] = s.u.x.array
            step()

    return fem.Problem(solve, outputs={"mean": s.u * s.dx})


inputs = {"kappa": ml.Uniform(0.05, 0.15), "c": ml.Uniform(0, 1)}
mesh = create_unit_square(MPI.COMM_SELF, 4, 4)
model = fem.PDEModel(mesh, problem, inputs, work=lambda level: steps(level) * 4**level)

if __name__ == "__main__":
    result = ml.fit(model, tol=1e-3)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
