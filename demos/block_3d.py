"""In three dimensions: a heated block that conducts differently along each axis.

    -div(diag(kx, ky, kz) grad u) = 1    in the unit cube,    u = 0 on the boundary

The elements are quadratic, on hexahedra. Wanted: the mean temperature.
"""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

from dolfinx.mesh import CellType, create_unit_cube
from ufl import diag, dot, grad

import mlls_fem as ml
from mlls_fem import fem


def problem(s):
    return fem.Problem(
        (dot(diag(s.y) * grad(s.u), grad(s.v)) - s.v) * s.dx,
        dirichlet={"boundary": 0},
        outputs={"mean": s.u * s.dx},
    )


mesh = create_unit_cube(MPI.COMM_SELF, 2, 2, 2, CellType.hexahedron)
inputs = {"kx": ml.Uniform(1, 2), "ky": ml.Uniform(0.5, 1.5), "kz": ml.Uniform(0.2, 0.6)}
model = fem.PDEModel(mesh, problem, inputs, order=2)

if __name__ == "__main__":
    result = ml.fit(model, tol=5e-5)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
