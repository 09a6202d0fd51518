"""The drag on a cylinder in a channel: benchmark 2D-1 of Schaefer and Turek (1996).

python benchmarks/drag.py
"""

from pathlib import Path

import basix.ufl
import ufl
from ufl import div, dot, grad, inner

import mlls_fem as ml
from mlls_fem import fem

PUBLISHED = 5.57953523  # at a peak inflow of 0.3 and a viscosity of 1e-3


def problem(s):
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    viscous = s.y["viscosity"] * inner(grad(u), grad(v))
    inflow = 4 * s.y["peak"] * s.x[1] * (0.41 - s.x[1]) / 0.41**2
    return fem.Problem(
        (viscous + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * s.dx,
        dirichlet={"inlet": ((inflow, 0), None), ("wall", "cyl"): ((0, 0), None)},
        outputs={"drag": fem.Reaction("cyl", ((-500, 0), None))},
    )


if __name__ == "__main__":
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    model = fem.PDEModel(
        Path(__file__).with_name("cylinder-in-channel.msh"),
        problem,
        {"peak": ml.Uniform(0.27, 0.33), "viscosity": ml.Uniform(0.9e-3, 1.1e-3)},
        element=basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)]),
    )
    result = ml.fit(model, rtol=1e-3)
    drag = result.surrogate([0.3, 1e-3])
    print(result, f"Drag {drag:.6f}: {abs(drag / PUBLISHED - 1):.1e} from the published.", sep="\n")
