"""A Gmsh geometry with tagged materials: a quarter of an insulated pipe (pipe.geo).

    -div(k grad u) = 0         with one k in the steel and another in the insulation
    u = 150                    inside
    -k du/dn = h (u - 20)      outside

With curved=True the levels converge to true arcs. Wanted: the heat lost, in W a metre of pipe.
"""

from pathlib import Path

from mpi4py import MPI

from ufl import dot, grad

import mlls_fem as ml
from mlls_fem import fem


def problem(s):
    conduction = dot(grad(s.u), grad(s.v))
    convection = s.y["h"] * (s.u - 20)
    return fem.Problem(
        s.y["steel"] * conduction * s.dx("steel")
        + s.y["insulation"] * conduction * s.dx("insulation")
        + convection * s.v * s.ds("outside"),
        dirichlet={"inside": 150},
        outputs={"heat loss": 4 * convection * s.ds("outside")},
    )


inputs = {"steel": ml.Uniform(40, 60), "insulation": ml.Uniform(0.03, 0.06), "h": ml.Uniform(5, 25)}
model = fem.PDEModel(Path(__file__).with_name("pipe.msh"), problem, inputs, curved=True)

if __name__ == "__main__":
    result = ml.fit(model, rtol=1e-4)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
