"""Flow and transport, written without running the fitting method on them."""

import basix.ufl
import numpy as np
import ufl
from dolfinx.fem import Constant, Function
from scipy import special, stats
from ufl import conditional, div, dot, grad, inner, lt

import mlls_fem as ml
from mlls_fem import fem
from trust.case import Case, at, cad_file, interval, rectangle

U, LOGNORMAL = ml.Uniform, ml.LogNormal.from_moments


def hartmann_layers():
    """A liquid metal's velocity and induced field between insulating walls, P2."""

    def problem(s):
        (u, b), (v, c), (hartmann, drive) = s.u, s.v, s.y
        form = inner(grad(s.u), grad(s.v)) - hartmann * (b.dx(1) * v + u.dx(1) * c) - drive * v
        outputs = {"discharge": u * s.dx, "field": fem.PointValue(b, (0.4, 0.93))}
        return fem.Problem(form * s.dx, dirichlet={at(1, -1, 1): (0, 0)}, outputs=outputs)

    def exact(y):
        hartmann, drive = y.T
        discharge = 2 * (1 / np.tanh(hartmann) - 1 / hartmann)
        field = np.sinh(0.93 * hartmann) / np.sinh(hartmann) - 0.93
        return (drive / hartmann)[:, None] * np.column_stack([discharge, field])

    channel, inputs = rectangle([0, -1], [1, 1], [1, 8]), [U(20, 60), ml.Normal(1, 0.1)]
    return Case(fem.PDEModel(channel, problem, inputs, element=(2,), order=2), exact, 1e-3)


def layered_basin():
    """Toth's regional flow through four anisotropic strata that the mesh does not follow, P1."""
    length, tops, relief = 400.0, [23.0, 58.0, 81.0, 100.0], 5.0

    def problem(s):
        along, up = s.y[3], s.y[3] / s.y[7]
        for j in (2, 1, 0):
            below = lt(s.x[1], tops[j])
            along, up = (
                conditional(below, s.y[j], along),
                conditional(below, s.y[j] / s.y[4 + j], up),
            )
        return fem.Problem(
            (along * s.u.dx(0) * s.v.dx(0) + up * s.u.dx(1) * s.v.dx(1)) * s.dx,
            dirichlet={at(1, tops[-1]): relief * ufl.cos(np.pi * s.x[0] / length)},
            outputs={
                "recharge": fem.Reaction(
                    lambda x: np.isclose(x[1], tops[-1]) & (x[0] <= length / 2)
                ),
                "head": fem.PointValue(s.u, (70, 0)),
            },
        )

    def exact(y):
        head, flux = 1, 0
        for j, depth in enumerate(np.diff([0, *tops])):
            rate = np.pi / length * np.sqrt(y[:, 4 + j])
            cosh, sinh, ratio = (
                np.cosh(rate * depth),
                np.sinh(rate * depth),
                rate * y[:, j] / y[:, 4 + j],
            )
            head, flux = head * cosh + flux * sinh / ratio, head * sinh * ratio + flux * cosh
        return relief * np.column_stack(
            [flux / head * length / np.pi, np.cos(np.pi * 70 / length) / head]
        )

    inputs = [*(LOGNORMAL(k, 0.4 * k) for k in (1e-4, 1e-5, 5e-5, 2e-5)), *[U(2, 10)] * 4]
    return Case(
        fem.PDEModel(rectangle([0, 0], [length, tops[-1]], [8, 4]), problem, inputs), exact, 5e-3
    )


def core_annular_flow():
    """Oil in a sleeve of thinner liquid, in a round pipe, P1. The core's radius is uncertain."""
    radius = 0.05

    def problem(s):
        oil, sleeve, share, drop = s.y
        viscosity = conditional(lt(dot(s.x, s.x), (share * radius) ** 2), oil, sleeve)
        form = viscosity * dot(grad(s.u), grad(s.v)) * s.dx == drop * s.v * s.dx
        return fem.Problem(form, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    def exact(y):
        oil, sleeve, share, drop = y.T
        return np.pi * drop * radius**4 / 8 * (share**4 / oil + (1 - share**4) / sleeve)

    pipe = cad_file(f"Disk(1) = {{0, 0, 0, {radius}}}; Mesh.MeshSizeMax = 0.02;")
    inputs = [LOGNORMAL(0.2, 0.03), U(0.04, 0.06), ml.Beta(3, 3, 0.5, 0.8), ml.Normal(200, 15)]
    return Case(fem.PDEModel(pipe, problem, inputs), exact, 1e-2)


def double_layer():
    """Poisson-Boltzmann at an electrode, P3, against Gouy and Chapman."""

    def problem(s):
        wall, debye = s.y
        form = debye**2 * s.u.dx(0) * s.v.dx(0) + ufl.sinh(s.u) * s.v
        outputs = {"charge": fem.Reaction(at(0, 0)), "potential": fem.PointValue(s.u, (0.043,))}
        return fem.Problem(form * s.dx, dirichlet={at(0, 0): wall, at(0, 1): 0}, outputs=outputs)

    def exact(y):
        # The bulk lies at least 12 Debye lengths away, which changes these by less than 1e-9.
        wall, debye = y.T
        potential = 4 * np.arctanh(np.tanh(wall / 4) * np.exp(-0.043 / debye))
        return np.column_stack([2 * debye * np.sinh(wall / 2), potential])

    inputs = [U(1, 5), stats.loguniform(0.03, 0.08)]
    return Case(fem.PDEModel(interval(8), problem, inputs, order=3), exact, 1e-4)


def wake_of_a_grid():
    """Kovasznay's Navier-Stokes flow, Taylor-Hood: a velocity and a difference of pressures."""
    place = (0.31, 0.12)

    def decay(viscosity, speed):
        return speed / (2 * viscosity) - ((speed / (2 * viscosity)) ** 2 + 4 * np.pi**2) ** 0.5

    def problem(s):
        (u, p), (v, q), (viscosity, speed) = ufl.split(s.u), ufl.split(s.v), s.y
        rate, phase = decay(viscosity, speed), 2 * np.pi * s.x[1]
        wake = speed * ufl.exp(rate * s.x[0])
        edge = speed - wake * ufl.cos(phase), rate / (2 * np.pi) * wake * ufl.sin(phase)
        form = viscosity * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
        return fem.Problem(
            form * s.dx,
            dirichlet={"boundary": (edge, None)},
            null_space=[(None, 1)],
            outputs={"velocity": fem.PointValue(u[0], place), "recovery": p * s.n[0] * s.ds},
        )

    def exact(y):
        rate, speed = decay(*y.T), y[:, 1]
        velocity = speed * (1 - np.exp(rate * place[0]) * np.cos(2 * np.pi * place[1]))
        return np.column_stack([velocity, speed**2 * (1 - np.exp(2 * rate)) / 2])

    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    domain, inputs = (
        rectangle([0, -0.5], [1, 0.5], [4, 4]),
        [U(0.02, 0.05), ml.Beta(2, 2, 0.8, 1.2)],
    )
    return Case(
        fem.PDEModel(domain, problem, inputs, element=basix.ufl.mixed_element(parts)), exact, 1e-3
    )


def breakthrough():
    """A sorbing, decaying solute in a long column, P2 and BDF2: its concentration at a port."""
    port, duration = 0.23, 1.0

    def problem(s):
        speed, dispersivity, retardation, decay = s.y
        steps = 8 * 2**s.level
        dt, old, history = Constant(s.mesh, duration / steps), Function(s.space), Function(s.space)
        form = retardation * ((s.u - history) / dt + decay * s.u) * s.v
        form += speed * s.u.dx(0) * (s.v + dispersivity * s.v.dx(0))
        step = s.solver(form * s.dx, dirichlet={at(0, 0): 1})

        def solve(y):
            for count in range(steps):
                now = s.u.x.array
                dt.value = duration / steps * (2 / 3 if count else 1)
                history.x.array[:] = (4 * now - old.x.array) / 3 if count else now
                old.x.array[:] = now
                step()

        return fem.Problem(solve, outputs=fem.PointValue(s.u, (port,)))

    def exact(y):
        # Ogata and Banks' solution with decay. The outlet is too far downstream to matter.
        speed = y[:, 0] / y[:, 2]
        spread = speed * y[:, 1]
        front, width = np.sqrt(speed**2 + 4 * y[:, 3] * spread), 2 * np.sqrt(spread * duration)
        return sum(
            np.exp((speed + w) * port / (2 * spread))
            * special.erfc((port + w * duration) / width)
            / 2
            for w in (front, -front)
        )

    inputs = [
        LOGNORMAL(0.4, 0.06),
        U(0.01, 0.04),
        stats.triang(0.4, 1.2, 1),
        stats.expon(scale=0.2),
    ]
    model = fem.PDEModel(interval(8), problem, inputs, order=2, work=lambda level: 4**level)
    return Case(model, exact, 3e-3)


CASES = [
    hartmann_layers,
    layered_basin,
    core_annular_flow,
    double_layer,
    wake_of_a_grid,
    breakthrough,
]
