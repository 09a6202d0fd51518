"""Solids, heat and waves, written without running the fitting method on them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy import special, stats
from ufl import dot, grad, inner, sym

import mlls_fem as ml
from mlls_fem import fem
from trust.case import HEXAHEDRON, QUADRILATERAL, Case, at, cad_file, rectangle

U, LOGNORMAL = ml.Uniform, ml.LogNormal.from_moments


def pin_fin():
    """An axisymmetric stud in a coolant, P1: the heat through its base, and a thermocouple."""
    radius, length, place = 0.01, 0.03, (0.0037, 0.0113)

    def problem(s):
        (k, film, base), ring = s.y, 2 * np.pi * s.x[0]
        form = ring * k * dot(grad(s.u), grad(s.v)) * s.dx
        form += ring * film * s.u * s.v * s.ds(at(0, radius))
        outputs = {"heat": fem.Reaction(at(1, 0)), "sensor": fem.PointValue(s.u, place)}
        return fem.Problem(form, dirichlet={at(1, 0): base}, outputs=outputs)

    def exact(y):
        (k, film, base), m = y.T[:, :, None], (np.arange(1000) + 0.5) * np.pi / length
        wall = k * m * special.i1e(m * radius) + film * special.i0e(m * radius)
        sizes = 2 * film / (length * m * wall)
        side = length - sizes @ (special.i0e(m * radius) / m)
        inside = special.i0e(m * place[0]) * np.exp(m * (place[0] - radius)) * np.sin(m * place[1])
        return base * np.column_stack([2 * np.pi * radius * y[:, 1] * side, 1 - sizes @ inside])

    inputs = [U(12, 25), LOGNORMAL(500, 150), ml.Normal(80, 5)]
    return Case(
        fem.PDEModel(rectangle([0, 0], [radius, length], [2, 6]), problem, inputs), exact, 1e-3
    )


def floor_slab():
    """A simply supported Reissner-Mindlin plate, Q3, in SI units, against Navier's series."""
    a, b, place = 6.0, 4.0, (2.6, 1.7)

    def stiffnesses(young, poisson, depth):
        return young * depth**3 / (12 * (1 - poisson**2)), 5 / 12 * young * depth / (1 + poisson)

    def problem(s):
        young, poisson, depth, live = s.y
        bending, shear = stiffnesses(young, poisson, depth)
        turn, test = (ufl.as_vector([w[1], w[2]]) for w in (s.u, s.v))
        curvature = sym(grad(turn))
        moment = bending * ((1 - poisson) * curvature + poisson * ufl.div(turn) * ufl.Identity(2))
        form = inner(moment, grad(test)) + shear * dot(grad(s.u[0]) - turn, grad(s.v[0]) - test)
        return fem.Problem(
            form * s.dx == (25e3 * depth + live) * s.v[0] * s.dx,
            dirichlet={at(0, 0, a): (0, None, 0), at(1, 0, b): (0, 0, None)},
            outputs={
                "sag": fem.PointValue(s.u[0], place),
                "moment": fem.PointValue(-moment[1, 1], place),
            },
        )

    def exact(y):
        young, poisson, depth, live = y.T
        bending, shear = stiffnesses(young, poisson, depth)
        odd = np.pi * np.arange(1, 1000, 2)
        p, q = odd[:, None] / a, odd / b
        terms = (
            16 * np.sin(p * place[0]) * np.sin(q * place[1]) / (a * b * p * q * (p**2 + q**2) ** 2)
        )
        along, across = np.sum(terms * p**2), np.sum(terms * q**2)
        sag, load = terms.sum() / bending + (along + across) / shear, 25e3 * depth + live
        return np.column_stack([load * sag, load * (across + poisson * along)])

    inputs = [LOGNORMAL(3e10, 3e9), U(0.15, 0.25), ml.Normal(0.2, 0.008), stats.gumbel_r(2500, 600)]
    slab = rectangle([0, 0], [a, b], [3, 2], QUADRILATERAL)
    return Case(fem.PDEModel(slab, problem, inputs, element=(3,), order=3), exact, 3e-4)


def tunnel():
    """Kirsch's opening in stressed rock, in plane strain, P2, in SI units."""
    radius, far = 3.0, 12.0

    def displacement(x, z, y):
        young, poisson, vertical, ratio, support = y
        square = x**2 + z**2
        size, near = radius**2 * (1 + poisson) / (2 * young * square), radius**2 / square
        mean, excess = vertical * (ratio + 1) - 2 * support, vertical * (ratio - 1)
        out = -size * (mean + excess * (4 - 4 * poisson - near) * (x**2 - z**2) / square)
        around = size * excess * (2 - 4 * poisson + near) * 2 * x * z / square
        return out * x - around * z, out * z + around * x

    def problem(s):
        young, poisson, vertical, ratio, support = s.y
        dilation = poisson / (1 - 2 * poisson) * ufl.div(s.u) * ufl.Identity(2)
        change = young / (1 + poisson) * (sym(grad(s.u)) + dilation)
        release = ufl.as_vector([ratio * vertical * s.n[0], vertical * s.n[1]]) - support * s.n
        outside = displacement(s.x[0], s.x[1], s.y)
        return fem.Problem(
            inner(change, grad(s.v)) * s.dx == dot(release, s.v) * s.ds("wall"),
            dirichlet={at(0, 0): (0, None), at(1, 0): (None, 0), (at(0, far), at(1, far)): outside},
            outputs={
                "crown": fem.PointValue(s.u[1], (0, radius)),
                "side": fem.PointValue(s.u[0], (radius, 0)),
                "stress": fem.PointValue(vertical - change[1, 1], (radius, 0)),
            },
        )

    def exact(y):
        crown, side = displacement(0, radius, y.T)[1], displacement(radius, 0, y.T)[0]
        return np.column_stack([crown, side, y[:, 2] * (3 - y[:, 3]) - y[:, 4]])

    rock = cad_file(
        f"Point(1) = {{0, 0, 0}}; Point(2) = {{{radius}, 0, 0, 1}}; Point(3) = {{{far}, 0, 0, 5}};"
        f"Point(4) = {{{far}, {far}, 0, 5}}; Point(5) = {{0, {far}, 0, 5}};"
        f"Point(6) = {{0, {radius}, 0, 1}}; Line(1) = {{2, 3}}; Line(2) = {{3, 4}};"
        "Line(3) = {4, 5}; Line(4) = {5, 6}; Circle(5) = {6, 1, 2}; Curve Loop(1) = {1:5};"
        'Plane Surface(1) = {1}; Physical Surface(1) = {1}; Physical Curve("wall") = {5};'
    )
    inputs = [
        LOGNORMAL(5e9, 1.2e9),
        U(0.2, 0.35),
        ml.Normal(8e6, 6e5),
        ml.Beta(2, 3, 0.5, 1.5),
        U(0, 1e6),
    ]
    return Case(fem.PDEModel(rock, problem, inputs, element=(2,), order=2), exact, 3e-3)


def notched_membrane():
    """The lowest eigenvalue of a sector whose re-entrant angle is uncertain, P2."""

    def opened(x, y):
        z = x[0] + 1j * x[1]
        z = np.abs(z) * np.exp(1j * np.angle(z) * y[0] / 270)
        return [z.real, z.imag]

    def problem(s):
        lowest = fem.Eigenvalue(
            s.y[1] * dot(grad(s.u), grad(s.v)) * s.dx, s.y[2] * s.u * s.v * s.dx
        )
        return fem.Problem(None, dirichlet={"boundary": 0}, geometry=opened, outputs=lowest)

    def exact(y):
        order, zero = 180 / y[:, 0], 3.4
        for _ in range(6):
            zero = zero - special.jv(order, zero) / special.jvp(order, zero)
        return zero**2 * y[:, 1] / y[:, 2]

    sector = cad_file(
        "c = Sqrt(0.5); Point(1) = {0, 0, 0}; Point(2) = {-c, -c, 0}; Point(3) = {1, 0, 0};"
        "Point(4) = {-c, c, 0}; Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Circle(3) = {3, 1, 4};"
        "Line(4) = {4, 1}; Curve Loop(1) = {1:4}; Plane Surface(1) = {1};"
        "Mesh.MeshSizeMin = 0.4; Mesh.MeshSizeMax = 0.5;"
    )
    inputs = [U(240, 300), LOGNORMAL(2000, 200), stats.triang(0.5, 0.24, 0.04)]
    return Case(fem.PDEModel(sector, problem, inputs, order=2), exact, 2e-3)


def heated_tissue():
    """Pennes' bioheat equation in a ball with a cooled surface, P2 on curved tetrahedra."""
    radius, place = 0.02, np.array([0.007, 0.005, 0.009])

    def problem(s):
        k, perfusion, film, power = s.y
        form = (k * dot(grad(s.u), grad(s.v)) + (perfusion * s.u - power) * s.v) * s.dx
        outputs = {"rise": fem.PointValue(s.u, tuple(place)), "loss": film * s.u * s.ds}
        return fem.Problem(form + film * s.u * s.v * s.ds, outputs=outputs)

    def exact(y):
        k, perfusion, film, power = y.T
        rate = np.sqrt(perfusion / k)
        inside, skin = (special.spherical_in(0, rate * r) for r in (np.linalg.norm(place), radius))
        size = film / (k * rate * special.spherical_in(1, rate * radius) + film * skin)
        loss = 4 * np.pi * radius**2 * film * (1 - size * skin)
        return (power / perfusion)[:, None] * np.column_stack([1 - size * inside, loss])

    ball = cad_file(
        f"Sphere(1) = {{0, 0, 0, {radius}}}; Mesh.MeshSizeMin = 0.014; Mesh.MeshSizeMax = 0.014;"
    )
    inputs = [ml.Normal(0.5, 0.03), stats.gamma(8, scale=400), U(20, 100), U(2e4, 4e4)]
    return Case(fem.PDEModel(ball, problem, inputs, order=2), exact, 2e-3)


def sound_in_a_duct():
    """Helmholtz's equation below the first resonance, Q1 in 3D: the pressure at a microphone."""
    width, height, place = 0.5, 0.4, (0.13, 0.11, 0.07)

    def problem(s):
        frequency, speed, piston, rocking = s.y
        mode = ufl.cos(np.pi * s.x[1] / width) * ufl.cos(np.pi * s.x[2] / height)
        form = dot(grad(s.u), grad(s.v)) - (2 * np.pi * frequency / speed) ** 2 * s.u * s.v
        return fem.Problem(
            form * s.dx == 1.2 * (piston + rocking * mode) * s.v * s.ds(at(0, 0)),
            dirichlet={at(0, 1): 0},
            outputs=fem.PointValue(s.u, place),
        )

    def exact(y):
        k, rest = 2 * np.pi * y[:, 0] / y[:, 1], 1 - place[0]
        rate = np.sqrt((np.pi / width) ** 2 + (np.pi / height) ** 2 - k**2)
        mode = np.cos(np.pi * place[1] / width) * np.cos(np.pi * place[2] / height)
        plane, fading = (
            np.sin(k * rest) / (k * np.cos(k)),
            np.sinh(rate * rest) / (rate * np.cosh(rate)),
        )
        return 1.2 * (y[:, 2] * plane + y[:, 3] * mode * fading)

    duct = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, width, height]], [4, 2, 2], HEXAHEDRON)
    inputs = [U(40, 70), ml.Normal(343, 4), U(0.8, 1.2), ml.Normal(0, 3)]
    return Case(fem.PDEModel(duct, problem, inputs), exact, 5e-3)


CASES = [pin_fin, floor_slab, tunnel, notched_membrane, heated_tissue, sound_in_a_duct]
