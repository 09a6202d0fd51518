"""Darcy flow through the unit square, with a lognormal permeability k.

    -div(k grad p) = 0,    p = 1 at x = 0,    p = 0 at x = 1,    no flow through the other sides

log k is a Gaussian field with a Matern covariance. Wanted: the pressure as a field, and the flow
through the square, which is its effective permeability.
"""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import numpy as np
from dolfinx.mesh import create_unit_square
from ufl import dot, exp, grad

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.report import write_report

mesh = create_unit_square(MPI.COMM_SELF, 4, 4)
log_k = fem.KarhunenLoeve(mesh, dim=10, length=0.5, std=0.5, nu=2.5)


def problem(s):
    velocity = -exp(s.field(log_k)) * grad(s.u)
    return fem.Problem(
        -dot(velocity, grad(s.v)) * s.dx,
        dirichlet={(lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1)): 1 - s.x[0]},
        # The same flow passes every line x = const, so its average over x is the flow.
        outputs={"flow": velocity[0] * s.dx, "pressure": fem.Field(s.u)},
    )


model = fem.PDEModel(mesh, problem, log_k.inputs)

if __name__ == "__main__":
    result = ml.fit(model, tol={"flow": 2e-3}, rtol={"pressure": 1e-3})
    if MPI.COMM_WORLD.rank == 0:
        print(result)
        print(f"The modes hold {log_k.captured_variance:.1%} of the variance of log k.")
        pressure = result.surrogate.output("pressure")
        centre = pressure.at([0.5, 0.5])
        print(f"At the centre, the pressure is {centre.mean[0]:.4f} +- {centre.std[0]:.4f}.")
        pressure.write("out/darcy/pressure.vtu")
        write_report(result, "out/darcy/report.html")
        print("The fields are in out/darcy/report.html, and in pressure.vtu for ParaView.")
