import math

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import basix.ufl
import dolfinx
import numpy as np
import pytest
from scipy.optimize import brentq

from mlls_fem.fem import KarhunenLoeve
from mlls_fem.polynomials.product import as_inputs


def interval():
    return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)


def square():
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)


def gauss_rule(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def dense_eigenvalues(points, weights, kernel):
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    return np.linalg.eigvalsh(kernel(distances) * np.sqrt(np.outer(weights, weights)))[::-1]


def gaussian_eigenvalues(length):
    nodes, weights = gauss_rule(40)
    return dense_eigenvalues(nodes[:, None], weights, lambda r: np.exp(-((r / length) ** 2) / 2))


def test_exponential_covariance_has_the_analytic_eigenpairs():
    length, std = 0.3, 0.5
    field = KarhunenLoeve(interval(), 12, length=length, std=std, nu=0.5)
    x = np.linspace(0, 1, 50)
    for j, mode in enumerate(field.modes(x[None])):
        w = brentq(lambda w, j=j: w + 2 * math.atan(length * w) - (j + 1) * math.pi, 0, 50)
        eigenvalue = 2 * length * std**2 / (1 + (length * w) ** 2)
        shape = length * w * np.cos(w * x) + np.sin(w * x)
        exact = shape * math.sqrt(eigenvalue / ((1 + (length * w) ** 2) / 2 + length))
        assert field.eigenvalues[j] == pytest.approx(eigenvalue, rel=1e-4)
        np.testing.assert_allclose(mode * np.sign(mode[0]), exact, atol=1e-4)


def test_gaussian_covariance_on_a_box_has_the_products_of_its_axes_eigenvalues():
    lengths = [0.3, 0.5, 0.8]
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    field = KarhunenLoeve(cube, 8, length=lengths, covariance="gaussian")
    products = np.einsum("i,j,k", *map(gaussian_eigenvalues, lengths))
    np.testing.assert_allclose(field.eigenvalues, np.sort(products, None)[::-1][:8], rtol=5e-3)


def test_repeated_eigenvalues_are_all_found():
    field = KarhunenLoeve(square(), 15, length=0.3, covariance="gaussian")
    products = np.outer(gaussian_eigenvalues(0.3), gaussian_eigenvalues(0.3))
    np.testing.assert_allclose(field.eigenvalues, np.sort(products, None)[::-1][:15], rtol=3e-3)


def test_matern_eigenvalues_are_those_of_the_domain_and_not_of_its_box():
    vertices = np.array([[a, b] for b in (0, 0.5, 1) for a in (0, 0.5, 1)][:-1])
    cells = np.array([[0, 1, 3, 4], [1, 2, 4, 5], [3, 4, 6, 7]])
    geometry = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    l_shape = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, geometry, vertices)
    field = KarhunenLoeve(l_shape, 10, length=0.4, nu=2.5)

    nodes, weights = gauss_rule(12)
    quarter = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) / 2
    points = np.vstack([quarter + shift for shift in ([0, 0], [0.5, 0], [0, 0.5])])
    weights = np.tile(np.outer(weights, weights).ravel() / 4, 3)

    def matern_5_2(r):
        z = math.sqrt(5) * r / 0.4
        return (1 + z + z**2 / 3) * np.exp(-z)

    exact = dense_eigenvalues(points, weights, matern_5_2)[:10]
    np.testing.assert_allclose(field.eigenvalues, exact, rtol=3e-3)
    assert field.captured_variance == pytest.approx(exact.sum() / 0.75, abs=1e-3)
    modes = field.modes(points.T)
    np.testing.assert_allclose((modes * weights) @ modes.T, np.diag(exact), atol=1e-4)


@pytest.mark.parametrize("distribution", ["normal", "uniform"])
def test_samples_have_the_covariance(distribution):
    field = KarhunenLoeve(
        interval(), 20, length=0.5, std=2, covariance="gaussian", distribution=distribution
    )
    assert field.eigenvalues[-1] == 0, "modes below rounding are zero, not noise"
    x = np.linspace(0, 1, 5)
    exact = 4 * np.exp(-2 * np.subtract.outer(x, x) ** 2)
    np.testing.assert_allclose(field.modes(x[None]).T @ field.modes(x[None]), exact, atol=1e-8)
    y = as_inputs(field.inputs).sample(40_000, seed=1)
    np.testing.assert_allclose(np.cov(field.at(x[None])(y).T), exact, atol=0.1)


def test_rounding_does_not_choose_among_the_modes_of_a_symmetric_domain():
    quadrilateral = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4, quadrilateral)
    x = np.random.default_rng(0).random((2, 30))
    first, second = (KarhunenLoeve(mesh, 9, length=0.3 + e).modes(x) for e in (0, 1e-15))
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_level_too_large_for_a_table_sees_the_same_field():
    field = KarhunenLoeve(interval(), 5, length=0.3)
    rng = np.random.default_rng(0)
    x, y = rng.random((1, 30)), rng.normal(size=(3, 5))
    np.testing.assert_allclose(field._without_table(x)(y), y @ field.modes(x), atol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0}, "length must be positive"),
        ({"length": [0.1, 0.2, 0.3]}, "a number or 2 numbers"),
        ({"length": 1e-3}, "correlation length is too short"),
        ({"std": -1}, "std must be positive"),
        ({"dim": 5000}, "dim must be at most 1024"),
        ({"covariance": "Matern"}, "covariance must be 'matern' or 'gaussian'"),
        ({"covariance": "gaussian", "nu": 2}, "nu belongs to"),
        ({"distribution": "lognormal"}, "distribution must be 'normal' or 'uniform'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        KarhunenLoeve(square(), **{"dim": 4, "length": 0.3, **options})


def test_places_outside_the_domain_are_refused():
    field = KarhunenLoeve(interval(), 2, length=0.3)
    with pytest.raises(ValueError, match=r"x = \[1.5\] is outside the domain"):
        field.modes([[0.5, 1.5]])
    with pytest.raises(ValueError, match=r"must have shape \(1, m\)"):
        field.modes([[0.5], [0.5]])
