"""Problems whose fields are known in closed form, and a surrogate's true error by plain DOLFINx."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import CellType, DiagonalType, create_unit_cube, create_unit_square
from scipy.stats import qmc
from ufl import as_vector, cos, div, exp, grad, inner, pi, sin, sym

import mlls_fem as ml
from mlls_fem import fem

THREE = [ml.Uniform(-1, 1)] * 3
TIMES = np.linspace(0, 1, 41)


@dataclass(frozen=True)
class Case:
    """`exact` has, for each output, the field (x, y) -> UFL, or the array y -> (n, m)."""

    build: Callable[[], ml.Model]
    exact: dict[str, Callable]
    rtol: float
    norm: str = "L2"


def square(n=4, **options):
    return create_unit_square(MPI.COMM_SELF, n, n, **options)


def wave(x, y):
    return sin(pi * x[0] + y[0]) * exp(y[1] * x[1]) / (2 + y[2] * x[0] * x[1])


def conductivity(x, y):
    return 1.5 + y[0] * sin(3 * x[0] + x[1])


def flux(x, y):
    return -conductivity(x, y) * grad(wave(x, y))


def diffusion(mesh, solution=wave, inputs=THREE, norm="L2", with_flux=False, **options):
    """The load is that which makes `solution` solve the equation."""

    def problem(s):
        a, exact = conductivity(s.x, s.y) if inputs is THREE else 1, solution(s.x, s.y)
        outputs = {"u": fem.Field(s.u, norm=norm)}
        if with_flux:
            outputs["flux"] = fem.Field(-a * grad(s.u))
        return fem.Problem(
            a * inner(grad(s.u), grad(s.v)) * s.dx == -div(a * grad(exact)) * s.v * s.dx,
            dirichlet={"boundary": exact},
            outputs=outputs,
        )

    return fem.PDEModel(mesh, problem, inputs, **{"quadrature_degree": 4} | options)


def unrelated_meshes(level):
    diagonal = (DiagonalType.left, DiagonalType.right)[level % 2]
    return square(5 * 2**level - 1, diagonal=diagonal)


def bump(x, y):
    return exp(-12 * ((x[0] - 0.5 - 0.1 * y[0]) ** 2 + (x[1] - 0.5 - 0.1 * y[1]) ** 2))


def solid(x, y):
    return sin(2 * x[0] + y[0]) * exp(y[1] * x[1] * x[2]) + y[2] * x[2] ** 2


def displacement(x, y):
    return 1e-3 * as_vector([wave(x, y), cos(2 * x[1] - y[1]) * x[0] ** 2 / (2 + y[0])])


def stress(u, y):
    return 1e9 * ((2 + y[0]) * sym(grad(u)) + (2 + y[2]) * div(u) * ufl.Identity(2))


def elastic():
    def problem(s):
        exact = displacement(s.x, s.y)
        return fem.Problem(
            (inner(stress(s.u, s.y), grad(s.v)) + inner(div(stress(exact, s.y)), s.v)) * s.dx,
            dirichlet={"boundary": exact},
            outputs={"u": fem.Field(s.u), "stress": fem.Field(stress(s.u, s.y))},
        )

    return fem.PDEModel(square(2), problem, THREE, order=2, element=(2,), quadrature_degree=4)


def velocity(x, y):
    stream = (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2 * exp(y[0] * x[0] + y[1] * x[1])
    return 100 * as_vector([stream.dx(1), -stream.dx(0)])


def pressure(x, y):
    return 20 * cos(pi * x[0]) * exp(y[2] * x[1])


def stokes():
    def problem(s):
        (u, p), (v, q), viscosity = ufl.split(s.u), ufl.split(s.v), 2 + s.y[2]
        load = -viscosity * div(grad(velocity(s.x, s.y))) + grad(pressure(s.x, s.y))
        return fem.Problem(
            (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(load, v)) * s.dx,
            dirichlet={"boundary": ((0, 0), None)},
            null_space=[((0, 0), 1)],
            outputs={"velocity": fem.Field(u), "pressure": fem.Field(p)},
        )

    pair = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    element = basix.ufl.mixed_element(pair)
    return fem.PDEModel(square(), problem, THREE, element=element, quadrature_degree=5)


def mixed_darcy():
    def problem(s):
        (w, p), (v, q), exact = ufl.split(s.u), ufl.split(s.v), wave(s.x, s.y)
        inside = inner(w, v) / conductivity(s.x, s.y) - p * div(v) + q * div(flux(s.x, s.y) - w)
        return fem.Problem(
            inside * s.dx + exact * inner(v, s.n) * s.ds,
            outputs={"flux": fem.Field(w), "u": fem.Field(p)},
        )

    pair = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    element = basix.ufl.mixed_element(pair)
    return fem.PDEModel(square(), problem, THREE, element=element, quadrature_degree=4)


def singular(x, y):
    """It is harmonic on the L that lacks the quadrant x > 0, y < 0."""
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * pi / 4
    smooth = exp(y[1] * x[0]) * sin(y[1] * x[1] + y[2])
    return inner(x, x) ** (1 / 3) * sin(2 * angle / 3) / (1.5 + y[0]) + smooth / 4


def corner(norm):
    def problem(s):
        return fem.Problem(
            inner(grad(s.u), grad(s.v)) * s.dx,
            dirichlet={"boundary": singular(s.x, s.y)},
            outputs={"u": fem.Field(s.u, norm=norm)},
        )

    whole = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(-1, -1), (1, 1)], (4, 4))
    x = whole.geometry.x[whole.geometry.dofmaps[0]].mean(axis=1)
    cells = np.flatnonzero((x[:, 0] < 0) | (x[:, 1] > 0)).astype(np.int32)
    return fem.PDEModel(dolfinx.mesh.create_submesh(whole, 2, cells)[0], problem, THREE)


def inclusion(x, y):
    """A disc of conductivity 6 + 4 y_0 in a uniform gradient."""
    k, shifted = 6 + 4 * y[0], x - as_vector([0.5, 0.5])
    ratio = 0.3**2 / ufl.max_value(inner(shifted, shifted), 0.3**2)
    return (1 + (1 - k) / (1 + k) * ratio) * (cos(y[1]) * shifted[0] + sin(y[1]) * shifted[1])


def interface():
    def problem(s):
        is_inside = (s.x[0] - 0.5) ** 2 + (s.x[1] - 0.5) ** 2 < 0.3**2
        return fem.Problem(
            ufl.conditional(is_inside, 6 + 4 * s.y[0], 1) * inner(grad(s.u), grad(s.v)) * s.dx,
            dirichlet={"boundary": inclusion(s.x, s.y)},
            outputs={"u": fem.Field(s.u)},
        )

    return fem.PDEModel(square(8), problem, THREE[:2])


def disc():
    """Twelve triangles around a centre, whose levels are bent to the circle."""
    angles = np.arange(12) * np.pi / 6
    x = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.array([[12, k, (k + 1) % 12] for k in range(12)])
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, x)

    def problem(s):
        return fem.Problem(
            inner(grad(s.u), grad(s.v)) * s.dx == -div(grad(dome(s.x, s.y))) * s.v * s.dx,
            dirichlet={"boundary": 0},
            outputs={"u": fem.Field(s.u)},
        )

    return fem.PDEModel(mesh, problem, THREE, order=2, curved=True, quadrature_degree=4)


def dome(x, y):
    return (1 - inner(x, x)) * exp(y[0] * x[0] + y[1] * x[1]) / (2 + y[2])


def heated(y, t):
    """The amplitude of sin(pi x) sin(pi y) under a load that swings."""
    rate, frequency = 2 * np.pi**2 * (0.1 + 0.05 * y[:, :1]), 6 + 2 * y[:, 1:2]
    swing = rate * np.sin(frequency * t) - frequency * (np.cos(frequency * t) - np.exp(-rate * t))
    return swing / (rate**2 + frequency**2)


def heat():
    """Crank-Nicolson, with the temperature at the centre as a series."""

    def problem(s):
        steps = 10 * 2**s.level
        dt, t = dolfinx.fem.Constant(s.mesh, 1 / steps), dolfinx.fem.Constant(s.mesh, 0.0)
        previous = dolfinx.fem.Function(s.space)
        load = sin((6 + 2 * s.y[1]) * t) * sin(pi * s.x[0]) * sin(pi * s.x[1])
        residual = ((s.u - previous) / dt - load) * s.v
        residual += (0.1 + 0.05 * s.y[0]) * inner(grad(s.u + previous) / 2, grad(s.v))
        step = s.solver(residual * s.dx, dirichlet={"boundary": 0})
        centre, history = s.probe(fem.PointValue(s.u, (0.5, 0.5))), np.zeros(steps + 1)

        def solve(y):
            for k in range(steps):
                previous.x.array[:], t.value = s.u.x.array, (k + 0.5) / steps
                step()
                history[k + 1] = centre()

        series = fem.Array(lambda: np.interp(TIMES, np.linspace(0, 1, steps + 1), history), TIMES)
        return fem.Problem(solve, outputs={"centre": series})

    return fem.PDEModel(
        square(), problem, THREE[:2], work=lambda level: 8**level, quadrature_degree=3
    )


def swinging(y, t):
    return np.exp(-(0.5 + 0.3 * y[:, :1]) * t) * np.cos((12 + 4 * y[:, 1:2]) * t + y[:, 2:3])


def oscillator():
    """The trapezoidal rule for a damped oscillation, of high rank in time."""

    def f(level, y):
        steps = 40 * 2**level
        half = (-(0.5 + 0.3 * y[:, :1]) + 1j * (12 + 4 * y[:, 1:2])) / (2 * steps)
        return (np.exp(1j * y[:, 2:3]) * ((1 + half) / (1 - half)) ** np.rint(TIMES * steps)).real

    return ml.FunctionModel(f, THREE, outputs={"swing": TIMES}, work=lambda level: 2**level)


def cube():
    return create_unit_cube(MPI.COMM_SELF, 2, 2, 2)


CASES = {
    "scalar": Case(lambda: diffusion(square()), {"u": wave}, 1e-3),
    "H1": Case(lambda: diffusion(square(2), norm="H1", order=2), {"u": wave}, 3e-3, "H1"),
    "flux, quadrilaterals": Case(
        lambda: diffusion(square(2, cell_type=CellType.quadrilateral), with_flux=True, order=2),
        {"u": wave, "flux": flux},
        3e-3,
    ),
    "not nested": Case(lambda: diffusion(unrelated_meshes), {"u": wave}, 2e-3),
    "bump, normal inputs": Case(
        lambda: diffusion(square(), bump, [ml.Normal(0, 1)] * 2), {"u": bump}, 1e-2
    ),
    "elastic": Case(
        elastic, {"u": displacement, "stress": lambda x, y: stress(displacement(x, y), y)}, 3e-3
    ),
    "Stokes": Case(stokes, {"velocity": velocity, "pressure": pressure}, 1e-2),
    "mixed Darcy": Case(mixed_darcy, {"flux": flux, "u": wave}, 5e-2),
    "3D": Case(lambda: diffusion(cube(), solid), {"u": solid}, 1e-2),
    "corner": Case(lambda: corner("L2"), {"u": singular}, 3e-3),
    "corner, H1": Case(lambda: corner("H1"), {"u": singular}, 8e-2, "H1"),
    "interface": Case(interface, {"u": inclusion}, 3e-3),
    "curved": Case(disc, {"u": dome}, 1e-3),
    "heat series": Case(heat, {"centre": lambda y: heated(y, TIMES)}, 1e-2),
    "oscillator series": Case(oscillator, {"swing": lambda y: swinging(y, TIMES)}, 1e-4),
}


def true_errors(case, result, count=64):
    """Each output's relative L2 error over the inputs, at scrambled Sobol' points."""
    inputs = result.surrogate.inputs
    uniform = qmc.Sobol(len(inputs), seed=1).random(count)
    points = np.column_stack([inputs[j].quantile(p) for j, p in enumerate(uniform.T)])
    return {
        name: _relative_error(result.surrogate.output(name), exact, points, case.norm)
        for name, exact in case.exact.items()
    }


def _relative_error(surrogate, exact, points, norm):
    if hasattr(surrogate, "coordinates"):
        return np.linalg.norm(surrogate(points) - exact(points)) / np.linalg.norm(exact(points))
    function = fem.to_function(surrogate, surrogate.mean)
    mesh = function.function_space.mesh
    y = dolfinx.fem.Constant(mesh, points[0])
    truth = exact(ufl.SpatialCoordinate(mesh), y)
    dx = ufl.dx(degree=2 * function.ufl_element().degree + 2)
    forms = [
        dolfinx.fem.form((inner(e, e) + (inner(grad(e), grad(e)) if norm == "H1" else 0)) * dx)
        for e in (function - truth, truth)
    ]
    squares = np.zeros(2)
    for y.value in points:
        function.x.array[:] = fem.to_function(surrogate, surrogate(y.value), mesh).x.array
        squares += [dolfinx.fem.assemble_scalar(form) for form in forms]
    return float(np.sqrt(squares[0] / squares[1]))
