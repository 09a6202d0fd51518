"""Problems whose meshes follow all their features: linear, nonlinear and in time."""

import basix.ufl
import numpy as np
import ufl
from dolfinx.fem import Constant, Function
from ufl import conditional, div, dot, grad, inner, lt, sym

import mlls_fem as ml
from mlls_fem import fem
from trust.case import HEXAHEDRON, QUADRILATERAL, Case, at, cube, gauss, interval, rectangle, square

U = ml.Uniform
ODD = np.arange(1, 400, 2)


def layered_wall():
    """Four layers with a heat source, P1."""

    def problem(s):
        k = s.y[3]
        for j in (2, 1, 0):
            k = conditional(lt(s.x[0], (j + 1) / 4), s.y[j], k)
        form = k * dot(grad(s.u), grad(s.v)) * s.dx == s.v * s.dx
        return fem.Problem(form, dirichlet={at(0, 0, 1): 0}, outputs=s.u * s.dx)

    def exact(y):
        m0, m1, m2 = (1 / y @ np.diff(np.linspace(0, 1, 5) ** p) / p for p in (1, 2, 3))
        return m2 - m1**2 / m0

    return Case(fem.PDEModel(square(4), problem, [U(0.5, 3)] * 4), exact, 1e-3)


def _plate(s, outputs):
    flux = ufl.as_vector([s.y[0] * s.u.dx(0), s.y[1] * s.u.dx(1)])
    form = (dot(flux, grad(s.v)) + s.y[2] * s.u * s.v) * s.dx == s.y[3] * s.v * s.dx
    return fem.Problem(form, dirichlet={"boundary": 0}, outputs=outputs)


def _plate_series(y, place=None):
    """The mean of u, or its value at a place: sines in x, and the exact solution across."""
    k1, k2, c, f = y.T[:, :, None]
    stiffness = k1 * (np.pi * ODD) ** 2 + c
    rate, size = np.sqrt(stiffness / k2), 4 * f / (np.pi * ODD * stiffness)
    if place is None:
        return np.sum(size * 2 / (np.pi * ODD) * (1 - 2 * np.tanh(rate / 2) / rate), axis=1)
    walls = (np.exp(-rate * place[1]) + np.exp(-rate * (1 - place[1]))) / (1 + np.exp(-rate))
    return np.sum(size * np.sin(np.pi * ODD * place[0]) * (1 - walls), axis=1)


PLATE = [U(0.5, 2), U(0.5, 2), U(0, 20), ml.Normal(1, 0.1)]


def plate_with_a_zero():
    """An orthotropic plate, P2. Its first moment about the middle is zero by symmetry."""

    def problem(s):
        moment = (s.x[0] - 0.5) * s.u * s.dx
        centre = fem.PointValue(s.u, (0.5, 0.5))
        return _plate(s, {"mean": s.u * s.dx, "centre": centre, "moment": moment})

    def exact(y):
        return np.column_stack([_plate_series(y), _plate_series(y, (0.5, 0.5)), 0 * y[:, 0]])

    return Case(fem.PDEModel(square(4), problem, PLATE, order=2), exact, 1e-4)


def cubic_quadrilaterals():
    model = fem.PDEModel(square(2, QUADRILATERAL), lambda s: _plate(s, s.u * s.dx), PLATE, order=3)
    return Case(model, _plate_series, 3e-5)


def point_between_nodes():
    place = (0.37, 0.71)
    model = fem.PDEModel(square(4), lambda s: _plate(s, fem.PointValue(s.u, place)), PLATE)
    return Case(model, lambda y: _plate_series(y, place), 1e-3)


def _block(s):
    form = sum(s.y[j] * s.u.dx(j) * s.v.dx(j) for j in range(3)) * s.dx == s.v * s.dx
    return fem.Problem(form, dirichlet={"boundary": 0}, outputs=s.u * s.dx)


def _block_series(y):
    total, odd = 0, np.pi * ODD[:40]
    for m in odd:
        stiffness = y[:, :1] * m**2 + y[:, 1:2] * odd**2
        rate = np.sqrt(stiffness / y[:, 2:])
        total += np.sum(64 / (m * odd) ** 2 / stiffness * (1 - 2 * np.tanh(rate / 2) / rate), 1)
    return total


def hexahedra():
    return Case(fem.PDEModel(cube(3, HEXAHEDRON), _block, [U(0.5, 2)] * 3), _block_series, 1e-2)


def quadratic_tetrahedra():
    return Case(fem.PDEModel(cube(2), _block, [U(0.5, 2)] * 3, order=2), _block_series, 5e-3)


def lognormal_rod():
    """The flux through a rod with eight lognormal modes, read from the gradient at its end."""
    sizes = 0.6 / np.arange(1, 9) ** 1.5

    def problem(s):
        modes = (a * s.y[j] * ufl.cos((j + 1) * np.pi * s.x[0]) for j, a in enumerate(sizes))
        k = ufl.exp(sum(modes))
        return fem.Problem(
            k * s.u.dx(0) * s.v.dx(0) * s.dx,
            dirichlet={at(0, 0): 1, at(0, 1): 0},
            outputs=-k * s.u.dx(0) * s.ds(at(0, 1)),
        )

    def exact(y):
        x, weights = gauss(60)
        return 1 / (np.exp(-(y * sizes) @ np.cos(np.pi * np.outer(range(1, 9), x))) @ weights)

    return Case(fem.PDEModel(interval(8), problem, [ml.Normal()] * 8, order=2), exact, 2e-3)


def normal_conductivity():
    def problem(s):
        form = s.y[0] * dot(grad(s.u), grad(s.v)) * s.dx == s.y[1] * s.v * s.dx
        return fem.Problem(form, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    model = fem.PDEModel(square(4), problem, [ml.Normal(1, 0.15), U(1, 2)])
    return Case(model, lambda y: 0.03514425374 * y[:, 1] / y[:, 0], 1e-3)


def steel_cantilever():
    """Timoshenko and Goodier's cantilever in plane stress, P2, in metres and pascals."""
    length, depth = 0.2, 0.04
    inertia = depth**3 / 12

    def displacement(x, z, young, poisson, load):
        scale, square = load / (6 * young * inertia), z**2 - depth**2 / 4
        bending = 3 * poisson * z**2 * (length - x) + (3 * length - x) * x**2
        return (
            -scale * z * ((6 * length - 3 * x) * x + (2 + poisson) * square),
            scale * (bending + (4 + 5 * poisson) * depth**2 * x / 4),
        )

    def problem(s):
        young, poisson, load = s.y
        strain = sym(grad(s.u))
        dilation = poisson / (1 - poisson) * ufl.tr(strain) * ufl.Identity(2)
        stress = young / (1 + poisson) * (strain + dilation)
        shear = load / (2 * inertia) * (depth**2 / 4 - s.x[1] ** 2)
        return fem.Problem(
            inner(stress, grad(s.v)) * s.dx == shear * s.v[1] * s.ds(at(0, length)),
            dirichlet={at(0, 0): displacement(s.x[0], s.x[1], young, poisson, load)},
            outputs={
                "tip": fem.PointValue(s.u[1], (length, 0)),
                "stress": fem.PointValue(stress[0, 0], (length / 5, -depth / 2)),
            },
        )

    def exact(y):
        stress = y[:, 2] * 0.8 * length * depth / 2 / inertia
        return np.column_stack([displacement(length, 0, *y.T)[1], stress])

    inputs = [ml.LogNormal(np.log(2e11), 0.1), U(0.25, 0.35), ml.Normal(2e5, 2e4)]
    mesh = rectangle([0, -depth / 2], [length, depth / 2], [5, 1])
    return Case(fem.PDEModel(mesh, problem, inputs, element=(2,), order=2), exact, 1e-3)


def brinkman_channel():
    """Taylor-Hood flow through a porous channel: the discharge."""

    def problem(s):
        (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
        viscosity, drag, drop = s.y
        form = viscosity * inner(grad(u), grad(v)) + drag * dot(u, v) - p * div(v) - q * div(u)
        return fem.Problem(
            form * s.dx == drop * v[0] * s.ds(at(0, 0)),
            dirichlet={at(1, 0, 1): ((0, 0), None)},
            outputs=u[0] * s.ds(at(0, 1)),
        )

    def exact(y):
        rate = np.sqrt(y[:, 1] / y[:, 0])
        return y[:, 2] / y[:, 1] * (1 - 2 * np.tanh(rate / 2) / rate)

    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
    inputs, element = [U(0.5, 2), U(10, 100), U(1, 2)], basix.ufl.mixed_element(list(parts))
    return Case(fem.PDEModel(square(3), problem, inputs, element=element), exact, 1e-3)


def kirchhoff():
    """A conductivity that grows with the temperature."""

    def problem(s):
        form = (1 + s.y[0] * s.u) * dot(grad(s.u), grad(s.v)) - s.y[2] * s.v
        ends = {at(0, 0, 1): s.y[1] * s.x[0]}
        return fem.Problem(form * s.dx, dirichlet=ends, outputs=s.u * s.dx)

    def exact(y):
        (c, top, source), (x, weights) = y.T[:, :, None], gauss(80)
        potential = (top + c * top**2 / 2) * x + source * x * (1 - x) / 2
        return (np.sqrt(1 + 2 * c * potential) - 1) / c @ weights

    return Case(fem.PDEModel(square(4), problem, [U(0.5, 3), U(0.5, 2), U(0, 8)]), exact, 5e-4)


def bratu():
    """Thermal runaway, up to near the fold at 3.51."""

    def problem(s):
        form = s.y[0] * s.u.dx(0) * s.v.dx(0) - s.y[1] * ufl.exp(s.u) * s.v
        peak = fem.Maximum(s.u)
        return fem.Problem(form * s.dx, dirichlet={"boundary": 0}, outputs=peak)

    def exact(y):
        theta = 0.0
        for _ in range(200):
            theta = np.sqrt(2 * y[:, 1] / y[:, 0]) * np.cosh(theta / 4)
        return 2 * np.log(np.cosh(theta / 4))

    return Case(fem.PDEModel(interval(4), problem, [U(1, 1.5), U(1, 3.2)]), exact, 1e-4)


def cooling():
    """Implicit Euler, so the error is of first order in time and of second in space."""

    def problem(s):
        steps = 4 * 2**s.level
        dt, old = Constant(s.mesh, 0.1 / steps), Function(s.space)
        form = ((s.u - old) / dt + s.y[1] * s.u) * s.v + s.y[0] * s.u.dx(0) * s.v.dx(0)
        step = s.solver(form * s.dx, dirichlet={"boundary": 0})

        def solve(y):
            for _ in range(steps):
                old.x.array[:] = s.u.x.array
                step()

        return fem.Problem(solve, initial_guess=1, outputs=s.u * s.dx)

    def exact(y):
        rates = y[:, :1] * (np.pi * ODD) ** 2 + y[:, 1:]
        return np.exp(-0.1 * rates) @ (8 / (np.pi * ODD) ** 2)

    model = fem.PDEModel(interval(4), problem, [U(0.3, 2), U(0, 5)], work=lambda level: 4**level)
    return Case(model, exact, 3e-3)


CASES = [
    layered_wall,
    plate_with_a_zero,
    cubic_quadrilaterals,
    point_between_nodes,
    hexahedra,
    quadratic_tetrahedra,
    lognormal_rod,
    normal_conductivity,
    steel_cantilever,
    brinkman_channel,
    kirchhoff,
    bratu,
    cooling,
]
