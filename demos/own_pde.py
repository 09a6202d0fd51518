"""Your own PDE: a cooling fin. Run it with `python` or with `mpirun -n 2 python`.

    -div(k grad u) = 0    in (0, 2) x (0, 0.5), the upper half of the fin
    u = base              at the wall, x = 0
    -k du/dn = h u        on the top; the other sides are insulated

u is the temperature above that of the air. Wanted: the heat lost, and the tip's temperature.
"""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import numpy as np
from dolfinx.mesh import create_rectangle
from ufl import dot, grad

import mlls_fem as ml
from mlls_fem import fem


def problem(s):
    top = s.ds(lambda x: np.isclose(x[1], 0.5))
    k, h = s.y["k"], s.y["h"]
    return fem.Problem(
        k * dot(grad(s.u), grad(s.v)) * s.dx + h * s.u * s.v * top,
        dirichlet={(lambda x: np.isclose(x[0], 0)): s.y["base"]},
        outputs={"heat loss": h * s.u * top, "tip": fem.PointValue(s.u, (2, 0))},
    )


mesh = create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 0.5)], (8, 2))
inputs = {"k": ml.Uniform(1, 3), "h": ml.LogNormal(-1, 0.25), "base": ml.Normal(1, 0.05)}
model = fem.PDEModel(mesh, problem, inputs)

if __name__ == "__main__":
    result = ml.fit(model, tol=1e-4)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
