"""A nonlinear problem: a heated plate whose conductivity grows with its temperature.

    -div(exp(beta u) grad u) = q    in the unit square,    u = 0 on the boundary

A residual that is nonlinear in u is solved by Newton's method. Wanted: the highest temperature.
"""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

from dolfinx.mesh import create_unit_square
from ufl import dot, exp, grad

import mlls_fem as ml
from mlls_fem import fem


def problem(s):
    conductivity = exp(s.y["beta"] * s.u)
    return fem.Problem(
        (conductivity * dot(grad(s.u), grad(s.v)) - s.y["q"] * s.v) * s.dx,
        dirichlet={"boundary": 0},
        outputs={"hottest": fem.Maximum(s.u)},
    )


inputs = {"beta": ml.Uniform(0.5, 2), "q": ml.Uniform(5, 15)}
model = fem.PDEModel(create_unit_square(MPI.COMM_SELF, 4, 4), problem, inputs)

if __name__ == "__main__":
    result = ml.fit(model, tol=2e-4)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
