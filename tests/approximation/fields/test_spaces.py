"""Norms, point searches and files of fields, against closed forms and VTK's own reader."""

import numpy as np
import pytest
from nodal_spaces import box_space, read_by_vtk

from mlls_fem.approximation.fields import vtk_file
from mlls_fem.approximation.fields.element import DIMENSIONS, Element
from mlls_fem.approximation.fields.geometry import Geometry
from mlls_fem.approximation.fields.norm import Norm
from mlls_fem.approximation.fields.space import NodalSpace
from mlls_fem.methods.adaptive.sketch import Sketch


def slanted(x, degree):
    return (1 + x @ [1, -2, 0.5][: x.shape[1]]) ** degree


def inside(cell, count=40):
    return np.random.default_rng(1).random((count, DIMENSIONS[cell]))


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_norms_are_those_of_the_integrals(cell):
    for name, square in {"L2": 1 / 5 + 4, "H1": 1 / 5 + 4 + 4 / 3}.items():
        space = box_space(cell, 2, skewed=Element(cell, 1).is_simplex, shape=(2,), norm_name=name)
        values = np.column_stack([space.points()[:, -1] ** 2, np.full(space.count, 2.0)])
        assert space.norm()(values.reshape(1, -1)) ** 2 == pytest.approx(square, rel=1e-12)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_another_mesh_takes_over_a_polynomial(cell):
    coarse, fine = box_space(cell, 3, cells=2), box_space(cell, 1, cells=5)
    carried = fine.interpolation(coarse) @ slanted(coarse.points(), 3)
    assert carried == pytest.approx(slanted(fine.points(), 3), abs=1e-4)
    places = coarse.geometry.locate(np.vstack([inside(cell), np.full(DIMENSIONS[cell], 1.01)]))
    assert np.flatnonzero(places.misses).size == 1 and places.misses.max() >= 0.01
    found = coarse.sampling(places, 41) @ slanted(coarse.points(), 3)
    assert found[:40] == pytest.approx(slanted(inside(cell), 3), abs=1e-10)


def test_a_curved_line_in_the_plane_has_its_length_and_holds_its_points():
    t, element = np.linspace(0, 1, 9), Element("interval", 2)
    cells = 2 * np.arange(4)[:, None] + np.arange(3)
    space = NodalSpace(Geometry(element, np.column_stack([t, t**2]), cells), element, cells)
    length = 5**0.5 / 2 + np.arcsinh(2) / 4
    assert space.norm()(np.ones((1, 9))) ** 2 == pytest.approx(length, rel=1e-6)
    places = space.geometry.locate(np.array([[0.3, 0.09], [0.3, 0.1]]))
    assert (space.sampling(places, 2) @ t)[0] == pytest.approx(0.3)
    assert places.misses[0] == 0 < places.misses[1]


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_vtk_reads_the_values_and_right_handed_cells(cell, degree, tmp_path):
    space = box_space(cell, degree, cells=2, skewed=Element(cell, 1).is_simplex)
    held = degree if degree < 3 else 1  # Cells that are cut up are linear.
    values, name = slanted(space.points(), held), 'a <b> & "ü"'
    pairs = {name: values, "vector": np.column_stack([values, -values])}
    vtk_file.write(tmp_path / "u.vtu", space, pairs)
    arrays, sizes = read_by_vtk(tmp_path / "u.vtu", inside(cell))
    assert arrays[name] == pytest.approx(slanted(inside(cell), held), abs=1e-4)
    assert arrays["vector"] == pytest.approx(arrays[name][:, None] * [1, -1, 0])
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(1)


def decaying(count=60, size=300):
    """Rows whose singular values, in the root mean square, are 2^-k."""
    rng = np.random.default_rng(2)
    left, right = (np.linalg.qr(rng.standard_normal((n, 40)))[0] for n in (count, size))
    return left * 2.0 ** -np.arange(40) @ right.T * size**0.5


@pytest.mark.parametrize("error", [2.0, 1e-2, 1e-7, 1e-11])
def test_a_low_rank_meets_its_error_with_nearly_the_fewest_modes(error):
    rows, norm = decaying(), Norm.root_mean_square(300)
    factors, modes = norm.low_rank(rows.copy(), error)
    assert np.linalg.norm(factors @ modes - rows) / 300**0.5 <= error
    assert len(modes) <= max(np.log2((4 / 3) ** 0.5 / error) + 2, 0) * (error < 2)


def test_a_sketch_is_one_linear_map_that_keeps_its_first_rows_exactly():
    space, rng = box_space("triangle", 1, cells=8, norm_name="H1"), np.random.default_rng(3)
    rows, norm = rng.standard_normal((400, space.size)), space.norm()
    sketch = Sketch(norm, 16, rng)
    first, later = sketch(rows[:10]), sketch(rows[10:])
    assert first @ first.T == pytest.approx(rows[:10] @ norm.duals(rows[:10]).T)
    assert sketch(rows[:10] - 2 * rows[10:20]) == pytest.approx(first - 2 * later[:10])
    assert np.linalg.norm(later) == pytest.approx(np.linalg.norm(norm(rows[10:])), rel=0.05)
