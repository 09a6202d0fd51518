import numpy as np
import pytest
import ufl
from cut_problems import (
    STIFFNESS,
    blind,
    conduction,
    disc,
    disc_exact,
    ends,
    fixed_layers,
    layers,
    layers_exact,
    loaded,
    step,
)
from dolfinx import mesh as meshes
from dolfinx.fem import Constant
from pde_problems import left, right, unit_mesh

import mlls_fem as ml
from mlls_fem import fem


def ratios(model, levels, y, exact):
    errors = np.array([model.evaluate(level, y) - exact for level in levels])
    return errors[:-1] / errors[1:]


def test_a_fit_over_an_unfitted_interface_is_within_its_tolerance():
    result = ml.fit(fixed_layers(0.63), rtol=3e-4)
    k = np.linspace(3, 12, 10)
    assert result.converged and not any("general path" in note for note in result.notes)
    assert result.surrogate(k[:, None]) == pytest.approx(layers_exact(0.63, k), rel=6e-4)


@pytest.mark.parametrize("place", [0.02, 0.26, 0.375, 0.63, 0.99])
def test_the_rate_is_restored_wherever_the_interface_lies(place):
    model = fixed_layers(place)
    assert ratios(model, [2, 3, 4], [10], layers_exact(place)) == pytest.approx(4, rel=0.01)
    assert model.revision() == 1 and not blind(model, 2, [10])


@pytest.mark.parametrize(
    "stiffness",
    [
        lambda s: s.field(lambda x, y: np.where(x[0] < 0.63, 1, y[0])) * conduction(s) * s.dx,
        lambda s: (1 + (s.y[0] - 1) * (1 + ufl.sign(s.x[0] - 0.63)) / 2) * conduction(s) * s.dx,
        lambda s: (
            conduction(s) * s.dx(lambda x: x[0] < 0.63)
            + s.y[0] * conduction(s) * s.dx(lambda x: x[0] >= 0.63)
        ),
    ],
    ids=["field", "sign", "locators"],
)
def test_quadratic_elements_are_exact_however_the_jump_is_written(stiffness):
    model = layers(stiffness, unit_mesh("interval"), order=2)
    assert model.evaluate(1, [10]) == pytest.approx(layers_exact(0.63), rel=1e-10)


def test_a_circle_is_approached_at_the_full_rate():
    model = disc(lambda s: Constant(s.mesh, 0.3), STIFFNESS)
    assert ratios(model, [2, 3, 4], [5], disc_exact(0.3)) == pytest.approx(4, rel=0.05)


def test_a_jump_that_moves_with_the_geometry_stands_still_in_the_mesh():
    def problem(s):
        return fem.Problem(
            step(s, 0.63 * s.y[0], 10.0) * conduction(s) * s.dx == s.v * s.dx,
            dirichlet={ends: 0},
            outputs=s.u * s.dx,
            geometry=lambda x, y: y[0] * x,
        )

    model = fem.PDEModel(unit_mesh("interval"), problem, [ml.Uniform(1, 2)], order=2)
    assert model.evaluate(0, [1.5]) == pytest.approx(1.5**3 * layers_exact(0.63), rel=1e-10)


def test_a_problem_that_the_mesh_follows_keeps_its_mesh():
    model = fixed_layers(0.5)
    assert not model.has_blind_spots() and model.revision() == 0
    # The error of the trapezoidal rule for the two parabolas, since the nodal values are exact.
    line = fixed_layers(0.5, unit_mesh("interval"))
    assert line.evaluate(0, [10]) == pytest.approx(layers_exact(0.5) - 0.55 / 12 / 16, rel=1e-12)


def test_a_fit_with_a_load_on_a_patch_is_within_its_tolerance():
    result = ml.fit(loaded(lambda x: (x[1] >= 0.2) & (x[1] <= 0.55)), rtol=1e-3)
    assert result.converged
    assert np.ravel(result.surrogate([1.0])) == pytest.approx([0.175, 0.35], rel=2e-3)


@pytest.mark.parametrize(
    ("patch", "area", "level"),
    [
        (lambda x: x[1] > 0.5, 0.5, 0),
        (lambda x: (x[1] <= 0.3) | (x[1] >= 0.4), 0.9, 0),
        (lambda x: abs(x[1] - 0.315) < 0.005, 0.01, 3),
    ],
    ids=["open at a vertex", "with a gap", "smaller than a facet"],
)
def test_a_patch_has_its_true_area(patch, area, level):
    model = loaded(patch)
    assert model.evaluate(level, [1])[0, 1] == pytest.approx(area, rel=1e-10)
    assert model.revision() == 1


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_box_and_a_rectangle_keep_their_corners(cell):
    def rectangle(x):
        return (abs(x[1] - 0.375) < 0.175) & (abs(x[2] - 0.6) < 0.23)

    def problem(s):
        box = s.dx(lambda x: rectangle(x) & (x[0] < 0.41))
        both = 1 * box + 10 * s.ds(lambda x: right(x) & rectangle(x))
        return fem.Problem(lambda y: None, outputs=both)

    model = fem.PDEModel(unit_mesh(cell, 2), problem, STIFFNESS)
    assert model.evaluate(1, [5]) == pytest.approx(10.41 * 0.35 * 0.46, rel=1e-10)


def test_tags_and_followed_regions_stay_where_they_are():
    mesh = unit_mesh()
    cells = meshes.locate_entities(mesh, 2, lambda x: x[0] <= 0.5)
    facets = meshes.locate_entities_boundary(mesh, 1, lambda x: left(x) & (x[1] <= 0.75))
    tags = [
        meshes.meshtags(mesh, dim, np.sort(found), 1) for dim, found in ((2, cells), (1, facets))
    ]

    def problem(s):
        corner = s.dx(lambda x: (x[0] > 0.75) & (x[1] < 0.5))
        slanted = s.dx(lambda x: x[1] < 0.66 - 0.3 * x[0])
        regions = [s.dx, s.dx(1), s.ds(1), corner, slanted]
        return fem.Problem(lambda y: None, outputs={str(k): 1 * r for k, r in enumerate(regions)})

    model = fem.PDEModel((mesh, *tags), problem, STIFFNESS)
    for level in range(3):
        assert model.evaluate(level, [5])[0, :4] == pytest.approx([1, 0.5, 0.75, 0.125], rel=1e-12)
    assert model.evaluate(2, [5])[0, 4] == pytest.approx(0.51, rel=1e-10)


def test_a_dirichlet_region_inside_the_domain_ends_where_it_should():
    def problem(s):
        held = {lambda x: abs(x[0] - 0.45) < 0.18: 0}
        outside = s.u * s.dx(lambda x: abs(x[0] - 0.45) > 0.18)
        return fem.Problem(conduction(s) * s.dx == s.v * s.dx, dirichlet=held, outputs=outside)

    model = fem.PDEModel(unit_mesh("interval"), problem, STIFFNESS, order=2)
    assert model.evaluate(1, [5]) == pytest.approx((0.27**3 + 0.37**3) / 3, rel=1e-10)
