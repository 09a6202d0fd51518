"""Corners, layers, features that the meshes do not follow, and curved parts."""

import itertools

import numpy as np
import ufl
from dolfinx import mesh
from scipy import special
from ufl import conditional, dot, grad, lt

import mlls_fem as ml
from mlls_fem import fem
from trust.case import Case, at, cad_file, gauss, interval, rectangle, square

U = ml.Uniform


def re_entrant_corner():
    """The energy of a r^(2/3) sin(2 phi / 3) + b (x^2 - y^2) on an L, P1."""
    whole = rectangle([-1, -1], [1, 1], [4, 4])
    cells = mesh.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    middles = mesh.compute_midpoints(whole, 2, cells)
    domain = mesh.create_submesh(whole, 2, cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)])[0]

    def modes(x):
        z = (x[0] + 1j * x[1]) * np.exp(-0.75j * np.pi)  # puts the branch cut outside the L
        singular, smooth = 1j * z ** (2 / 3), (x[0] + 1j * x[1]) ** 2
        return np.array([singular.imag, smooth.real])

    def problem(s):
        energy = s.y[2] * dot(grad(s.u), grad(s.u)) * s.dx
        data = {"boundary": lambda x, y: y[:2] @ modes(x)}
        return fem.Problem(dot(grad(s.u), grad(s.v)) * s.dx, dirichlet=data, outputs=energy)

    def exact(y):
        # The energy is the boundary integral of u du/dn. The corner's edges add nothing to it.
        (t, weights), products = gauss(40), np.zeros((2, 2))
        corners = np.array([[1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
        for start, end in itertools.pairwise(corners):
            x = start[:, None] + np.outer(end - start, t)
            step = 1e-5 * np.array([[end[1] - start[1]], [start[0] - end[0]]])
            products += (modes(x) * weights) @ (modes(x + step) - modes(x - step)).T / 2e-5
        products[1, 0] = products[0, 1]  # which is why this one of the two is taken
        return y[:, 2] * np.einsum("ni,ij,nj->n", y[:, :2], products, y[:, :2])

    return Case(fem.PDEModel(domain, problem, [U(1, 2), U(-0.3, 0.3), U(1, 2)]), exact, 5e-4)


def crack():
    """The condition changes its kind on a straight edge, so P2 converges at first order."""

    def field(x, y):
        root = np.sqrt(x[0] + 1j * np.abs(x[1]))
        return (y[0] * root + y[1] * root**3 + np.sinh(y[2] * root**2) * root).imag

    def problem(s):
        held = {lambda x: (x[1] > 1e-9) | (x[0] > -1e-9) | (x[0] < -1 + 1e-9): field}
        return fem.Problem(dot(grad(s.u), grad(s.v)) * s.dx, dirichlet=held, outputs=s.u * s.dx)

    def exact(y):
        (t, weights), total = gauss(20), 0
        for side in (-1, 1):
            x = np.array(np.meshgrid(side * t**2, t**2)).reshape(2, -1)
            total += field(x, y.T[:, :, None]) @ np.outer(*[2 * t * weights] * 2).ravel()
        return total

    domain, inputs = rectangle([-1, 0], [1, 1], [4, 2]), [U(0.5, 2), U(-1, 1), U(0, 2)]
    return Case(fem.PDEModel(domain, problem, inputs, order=2), exact, 5e-4)


def reaction_layer():
    def problem(s):
        form = s.y[0] ** 2 * dot(grad(s.u), grad(s.v)) + s.y[1] * s.u * s.v - s.v
        return fem.Problem(form * s.dx, dirichlet={at(0, 0, 1): 0}, outputs=s.u * s.dx)

    def exact(y):
        rate = np.sqrt(y[:, 1]) / y[:, 0]
        return (1 - 2 * np.tanh(rate / 2) / rate) / y[:, 1]

    return Case(fem.PDEModel(square(4), problem, [U(0.01, 0.05), U(0.5, 2)]), exact, 1e-3)


def outflow_layer():
    """The wall flux under a layer that the first five meshes do not resolve."""

    def problem(s):
        form = s.y[0] * s.u.dx(0) * s.v.dx(0) + (s.y[1] * s.u.dx(0) - s.y[2]) * s.v
        flux = -s.y[0] * s.u.dx(0) * s.ds(at(0, 1))
        outputs = {"flux": flux, "mean": s.u * s.dx}
        return fem.Problem(form * s.dx, dirichlet={"boundary": 0}, outputs=outputs)

    def exact(y):
        ratio = y[:, 0] / y[:, 1]
        return y[:, 2:] * np.column_stack([1 - ratio, (0.5 - ratio) / y[:, 1]])

    inputs = [U(0.005, 0.02), U(1, 2), U(1, 2)]
    return Case(fem.PDEModel(interval(4), problem, inputs, order=2), exact, 1e-3)


def _two_materials(place):
    def problem(s):
        k = conditional(lt(s.x[0], place(s.y)), s.y[0], s.y[1])
        form = k * dot(grad(s.u), grad(s.v)) * s.dx == s.v * s.dx
        return fem.Problem(form, dirichlet={at(0, 0, 1): 0}, outputs=s.u * s.dx)

    def exact(y):
        m0, m1, m2 = (
            (place(y.T) ** p / y[:, 0] + (1 - place(y.T) ** p) / y[:, 1]) / p for p in (1, 2, 3)
        )
        return m2 - m1**2 / m0

    return problem, exact


def unfitted_interface():
    problem, exact = _two_materials(lambda y: 0.63)
    return Case(fem.PDEModel(square(4), problem, [U(0.8, 1.2), U(3, 12)]), exact, 2e-3)


def moving_interface():
    problem, exact = _two_materials(lambda y: y[2])
    inputs = [U(0.8, 1.2), U(3, 12), U(0.3, 0.6)]
    return Case(fem.PDEModel(interval(8), problem, inputs), exact, 5e-3)


def unfitted_inclusion():
    """A round inclusion in a uniform field: the mean gradient in a square around it."""
    radius = 0.43

    def field(x, y):
        return x[0] * (1 + (1 - y[0]) / (1 + y[0]) * radius**2 / (x[0] ** 2 + x[1] ** 2)) * y[1]

    def problem(s):
        k = conditional(lt(dot(s.x, s.x), radius**2), s.y[0], 1)
        form, flow = k * dot(grad(s.u), grad(s.v)) * s.dx, k * s.u.dx(0) * s.dx
        return fem.Problem(form, dirichlet={"boundary": field(s.x, s.y)}, outputs=flow)

    def exact(y):
        contrast = (1 - y[:, 0]) / (1 + y[:, 0])
        return y[:, 1] * (4 - np.pi * radius**2 * contrast)

    domain = rectangle([-1, -1], [1, 1], [6, 6])
    return Case(fem.PDEModel(domain, problem, [U(2, 10), U(1, 2)]), exact, 3e-3)


def heated_patch():
    def problem(s):
        patch = s.ds(lambda x: np.isclose(x[0], 1) & (x[1] >= 0.2) & (x[1] <= 0.55))
        form = (s.y[0] * dot(grad(s.u), grad(s.v)) + s.y[1] * s.u * s.v) * s.dx == s.v * patch
        return fem.Problem(form, dirichlet={at(0, 0): 0}, outputs=s.u * s.dx)

    def exact(y):
        return 0.35 * (1 - 1 / np.cosh(np.sqrt(y[:, 1] / y[:, 0]))) / y[:, 1]

    return Case(fem.PDEModel(square(4), problem, [U(0.5, 1.5), U(1, 10)]), exact, 1e-3)


def _catalyst(s):
    form = (s.y[0] * dot(grad(s.u), grad(s.v)) + s.y[1] * s.u * s.v) * s.dx
    return fem.Problem(form, dirichlet={"boundary": s.y[2]}, outputs=s.y[1] * s.u * s.dx)


def round_catalyst():
    def exact(y):
        rate = np.sqrt(y[:, 1] / y[:, 0])
        return 2 * np.pi * y[:, 2] * y[:, 0] * rate * special.i1(rate) / special.i0(rate)

    disc = cad_file("Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5;")
    model = fem.PDEModel(disc, _catalyst, [U(0.5, 2), U(1, 20), U(1, 2)], order=2)
    return Case(model, exact, 1e-4)


def pressurised_pipe():
    """A quarter of Lame's cylinder in plane stress, in metres and pascals."""
    inner, outer = 0.05, 0.1

    def problem(s):
        young, poisson, pressure = s.y
        strain = ufl.sym(grad(s.u))
        dilation = poisson / (1 - poisson) * ufl.tr(strain) * ufl.Identity(2)
        stress = young / (1 + poisson) * (strain + dilation)
        return fem.Problem(
            ufl.inner(stress, grad(s.v)) * s.dx == -pressure * dot(s.n, s.v) * s.ds("bore"),
            dirichlet={at(0, 0): (0, None), at(1, 0): (None, 0)},
            outputs={
                "widening": fem.PointValue(s.u[0], (inner, 0)),
                "hoop": stress[1, 1] / inner * s.ds(at(1, 0)),
            },
        )

    def exact(y):
        young, poisson, pressure = y.T
        factor = (outer**2 + inner**2) / (outer**2 - inner**2) + poisson
        return np.column_stack([pressure * inner / young * factor, pressure])

    pipe = cad_file(
        f"Point(1) = {{0, 0, 0}}; Point(2) = {{{inner}, 0, 0}}; Point(3) = {{{outer}, 0, 0}};"
        f"Point(4) = {{0, {outer}, 0}}; Point(5) = {{0, {inner}, 0}}; Line(1) = {{2, 3}};"
        "Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2}; Curve Loop(1) = {1:4};"
        'Plane Surface(1) = {1}; Physical Surface(1) = {1}; Physical Curve("bore") = {4};'
        "Mesh.MeshSizeMin = 0.02; Mesh.MeshSizeMax = 0.025;"
    )
    inputs = [ml.LogNormal(np.log(7e10), 0.08), U(0.3, 0.36), ml.Normal(2e7, 2e6)]
    return Case(fem.PDEModel(pipe, problem, inputs, element=(2,), order=2), exact, 1e-3)


CASES = [
    re_entrant_corner,
    crack,
    reaction_layer,
    outflow_layer,
    unfitted_interface,
    moving_interface,
    unfitted_inclusion,
    heated_patch,
    round_catalyst,
    pressurised_pipe,
]
