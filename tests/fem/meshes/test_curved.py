import re
import signal
import sys
import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from geometries import OCC, area, geo_file, gmsh_session, volume, written
from pde_problems import CELLS, INPUTS, MESHES, poisson, unit_mesh

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy

PI = np.pi
DISC = MESHES / "disc.msh"
LESS = "BooleanDifference{{{0}{{1}}; Delete;}}{{{0}{{2}}; Delete;}}"
PLATE = OCC + "Rectangle(1) = {0, 0, 0, 2, 1};"
PARTS = {
    "small hole": (PLATE + "Disk(2) = {1, .5, 0, .1};" + LESS.format("Surface"), 2 - PI / 100),
    "thin wall": (PLATE + "Disk(2) = {1, .21, 0, .2};" + LESS.format("Surface"), 2 - PI / 25),
    "quarter hole": (PLATE + "Disk(2) = {0, 0, 0, .2};" + LESS.format("Surface"), 2 - PI / 100),
    "fillets": (OCC + "Rectangle(1) = {0, 0, 0, 2, 1, .2};", 2 - (4 - PI) / 25),
    "thin ellipse": (OCC + "Disk(1) = {0, 0, 0, 3, .5};", 1.5 * PI),
    "quadrilaterals": (OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.RecombineAll = 1;", PI),
    "ball": (OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin = .6;", 4 * PI / 3),
    "bore": (
        OCC + "Box(1) = {0, 0, 0, 2, 2, .3}; Cylinder(2) = {1, 1, -1, 0, 0, 3, .4};"
        "Mesh.MeshSizeMin = .35;" + LESS.format("Volume"),
        (4 - 0.16 * PI) * 0.3,
    ),
    "rounded edge": (
        OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Fillet{1}{1}{.3} Mesh.MeshSizeMin = .4;",
        PI * (0.7 + 0.3 * 0.49) + PI**2 * 0.045 * (0.7 + 0.4 / PI),
    ),
}


def shaped(source, curved=None, order=3):
    return next(MeshHierarchy(source).variants(order, curved))


def likely_error(doubt):
    return float(re.search(r"relative error of about (\S+)", doubt)[1])


def rings(outline, scales=(1, 0.5)):
    """A polygon, meshed in rings about the origin."""
    n = len(outline)
    i, j = np.arange(n), (np.arange(n) + 1) % n
    last = n * (len(scales) - 1)
    strips = [
        np.r_[np.c_[i, j, i + n], np.c_[j, j + n, i + n]] + start for start in range(0, last, n)
    ]
    cells = np.concatenate([*strips, np.c_[i, j, np.full(n, n)] + last])
    x = np.concatenate([*(scale * np.array(outline, float) for scale in scales), [[0, 0]]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, x)


def regular(n, radius=np.ones_like):
    angles = 2 * PI * np.arange(n) / n
    return radius(angles)[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def subdivided(outline):
    return np.hstack([outline, (outline + np.roll(outline, -1, axis=0)) / 2]).reshape(-1, 2)


def test_a_disc_meshed_with_gmshs_defaults():
    with pytest.warns(RuntimeWarning, match="curved=True") as caught:
        polygon = ml.fit(fem.PDEModel(DISC, poisson, INPUTS), rtol=1e-3)
    error = 1 - polygon.surrogate([1, 0]) / (PI / 8)
    assert likely_error(str(caught[0].message)) == pytest.approx(error, rel=0.2)
    with warnings.catch_warnings(action="error"):
        rounded = ml.fit(fem.PDEModel(DISC, poisson, INPUTS, curved=True), rtol=1e-3)
    assert rounded.converged
    assert rounded.surrogate([1, 0]) == pytest.approx(PI / 8, abs=1e-3)


@pytest.mark.parametrize(("order", "solid"), [(1, False), (2, False), (3, False), (2, True)])
def test_integrals_converge_at_twice_the_order(tmp_path, order, solid):
    source = geo_file(tmp_path, PARTS["ball"][0]) if solid else DISC
    model = fem.PDEModel(source, poisson, INPUTS, order=order, curved=None if solid else True)
    errors = [model.evaluate(k, [1, 0])[0] - (4 * PI / 45 if solid else PI / 8) for k in (1, 2)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.15)
    assert model.result_notes()[0] == "Solver: the fast linear path."


def test_locators_and_points_on_the_true_boundary():
    def problem(s):
        rim = {lambda x: np.isclose(x[0] ** 2 + x[1] ** 2, 1): s.x[0]}
        return poisson(s, dirichlet=rim, outputs=fem.PointValue(s.u, point))

    point = np.cos(1), np.sin(1)
    model = fem.PDEModel(DISC, problem, INPUTS, curved=True)
    assert model.evaluate(3, [1, 0])[0] == pytest.approx(np.cos(1), abs=2e-4)
    point = 1.01 * np.array(point)
    with pytest.raises(ValueError, match="outside the mesh"):
        model.evaluate(4, [1, 0])


@pytest.mark.parametrize("name", PARTS)
def test_parts_from_their_geometry_and_from_their_mesh(tmp_path, name):
    text, exact = PARTS[name]
    path = written(tmp_path, text)
    (doubt,) = shaped(path).doubts(1e-3)
    assert likely_error(doubt) > abs(volume(shaped(path).arrays(0)) / exact - 1)
    for meshes in (shaped(tmp_path / "part.geo"), shaped(path, curved=True)):
        assert volume(meshes.arrays(1)) == pytest.approx(exact, rel=1e-5)
        assert meshes.doubts(1e-4) == []


@pytest.mark.parametrize("curved", [None, True], ids=["geometry", "mesh"])
@pytest.mark.parametrize("cells", ["", "Recombine Surface{:};"], ids=["simplices", "hexahedra"])
def test_a_round_patch_on_a_flat_face(tmp_path, curved, cells):
    text = (
        PLATE + "Disk(2) = {1, .5, 0, .3}; BooleanFragments{Surface{1, 2}; Delete;}{}"
        f"Mesh.MeshSizeMin = .3; Mesh.RecombinationAlgorithm = 3; {cells}"
        f"Extrude{{0, 0, .2}}{{Surface{{:}}; Layers{{1}}; {'Recombine;' if cells else ''}}}"
        'Physical Volume("plate") = Volume{:}; Physical Surface("load") = {2};'
    )
    path = written(tmp_path, text) if curved else geo_file(tmp_path, text)
    assert len(shaped(path).doubts(1e-3)) == bool(curved)
    mesh = shaped(path, curved).arrays(1)
    assert [volume(mesh, "plate"), area(mesh, "load")] == pytest.approx([0.4, 0.09 * PI], rel=1e-5)


def test_a_step_file_has_its_solids_glued_and_tagged_by_number(tmp_path):
    text = "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Cylinder(2) = {0, 0, 1, 0, 0, 2, 1};"
    mesh = shaped(written(tmp_path, OCC + text, "part.step")).arrays(0)
    assert [volume(mesh, 1), volume(mesh, 2)] == pytest.approx([PI, 2 * PI], rel=1e-5)
    # The face between them belongs to two cells, and so counts twice.
    areas = sorted(area(mesh, tag) / PI for tag in mesh.facet_tags)
    assert areas == pytest.approx([1, 1, 2, 2, 4], rel=1e-5)


def test_gmsh_leaves_the_process_alone_and_repeats_itself(tmp_path):
    with gmsh_session(tmp_path, PARTS["small hole"][0]) as gmsh:
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.1)
        before = gmsh.model.list(), signal.getsignal(signal.SIGINT)
        first, second = (MeshHierarchy(tmp_path / "part.geo") for _ in range(2))
        assert (gmsh.model.list(), signal.getsignal(signal.SIGINT)) == before
        assert len(first.arrays(0).cells) == len(gmsh.model.mesh.getElementsByType(2)[0])
    assert first.identity() == second.identity()


def test_faults_of_gmsh_are_named(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"cannot read the mesh .*part\.geo: .*syntax error"):
        MeshHierarchy(geo_file(tmp_path, "Disk(1 = 2;"))
    (tmp_path / "gmsh.py").write_text("raise OSError('no libGLU')")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(ImportError, match=r"no libGLU.*mlls-fem\[gmsh\]"):
        MeshHierarchy(tmp_path / "part.geo")


def test_a_tagged_interface_is_rounded():
    mesh = rings(regular(12))
    core = dolfinx.mesh.locate_entities(mesh, 2, lambda x: np.hypot(x[0], x[1]) < 0.51)
    arrays = shaped((mesh, dolfinx.mesh.meshtags(mesh, 2, core, 1)), curved=True).arrays(1)
    assert volume(arrays, 1) == pytest.approx(PI / 4, rel=1e-7)


def test_a_kinked_interface_is_no_arc():
    mesh = unit_mesh(n=2)
    lower = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < np.maximum(x[0], 0.5) + 0.01)
    assert shaped((mesh, dolfinx.mesh.meshtags(mesh, 2, lower, 1))).doubts(0) == []


def test_thin_layers_bend_with_the_wall():
    hollow = regular(40, lambda t: 1 + 0.3 * np.cos(3 * t))
    meshes = shaped(rings(hollow, scales=(1, 0.998, 0.994, 0.98, 0.9, 0.5)), curved=True)
    assert volume(meshes.arrays(1)) == pytest.approx(PI * 1.045, rel=3e-4)


@pytest.mark.parametrize("n", [32, 64])
def test_a_free_form_says_how_uncertain_it_is(n):
    def radius(t):
        return 1 + 0.15 * np.cos(3 * t + 0.3)

    meshes = shaped(rings(regular(n, radius)), curved=True, order=1)
    x, y = meshes.arrays(2).vertices.T
    misses = np.hypot(x, y) - radius(np.arctan2(y, x))
    error = 4 * abs(np.sort(misses)[-4 * n :]).mean()
    (doubt,) = meshes.doubts(error)
    assert error < likely_error(doubt) < 5 * error < 2e4 / n**4


def test_a_lens_keeps_its_corners():
    angles = np.linspace(-0.5, 0.5, 7)[:-1]
    arc = np.c_[np.sin(angles), np.cos(angles) - np.cos(0.5)]
    mesh = shaped(rings(np.r_[arc, -arc]), curved=True).arrays(0)
    assert volume(mesh) == pytest.approx(1 - np.sin(1), rel=1e-7)


POLYGONS = {
    "hexagon": regular(6),
    "L": [(-1, -1), (2, -1), (2, 0.5), (0.5, 0.5), (0.5, 2), (-1, 2)],
    "chamfers": [(-1, -0.8), (-0.8, -1), (0.8, -1), (1, -0.8), (1, 0.8), (0.8, 1), (-1, 1)],
    "subdivided octagon": subdivided(regular(8)),
    "subdivided 24-gon": subdivided(regular(24)),
}


@pytest.mark.parametrize("name", [*POLYGONS, *CELLS])
def test_true_polygons_get_no_warning_and_are_not_rounded(name):
    mesh = rings(POLYGONS[name]) if name in POLYGONS else unit_mesh(name, 1)
    assert shaped(mesh).doubts(0) == []
    assert shaped(mesh, curved=True).identity() == shaped(mesh).identity()


@pytest.mark.parametrize("size", [0.25, 2])
def test_a_chamfered_block_is_no_ball(tmp_path, size):
    text = "Box(1) = {0, 0, 0, 1, 1, 1}; Chamfer{1}{1:12}{1, 1, 1, 1, 2, 2, 2, 2, 3, 4, 3, 4}{.15}"
    path = written(tmp_path, f"{OCC}{text} Mesh.MeshSizeMin = {size}; Mesh.MshFileVersion = 2.2;")
    assert shaped(path).doubts(0) == []
    assert shaped(path, curved=True).identity() == shaped(path).identity()


@pytest.mark.parametrize(("sides", "arcs"), [(8, False), (12, False), (4, True), (3, True)])
def test_a_gmsh_file_tells_a_drawn_polygon_from_a_coarse_circle(tmp_path, sides, arcs):
    text = "Point(99) = {0, 0, 0};"
    text += "".join(
        f"Point({k + 1}) = {{{x}, {y}, 0, 5}};" for k, (x, y) in enumerate(regular(sides))
    )
    for k in range(1, sides + 1):
        text += f"Circle({k}) = {{{k}, 99, " if arcs else f"Line({k}) = {{{k}, "
        text += f"{k % sides + 1}}};"
    path = written(tmp_path, f"{text} Curve Loop(1) = {{1:{sides}}}; Plane Surface(1) = {{1}};")
    assert len(shaped(path).doubts(1e-3)) == arcs
    exact = PI if arcs else sides * np.sin(2 * PI / sides) / 2
    assert volume(shaped(path, curved=True).arrays(1)) == pytest.approx(exact, rel=1e-5)


def test_what_else_gets_no_warning():
    assert shaped(rings(regular(8))).doubts(0) == []
    assert shaped(DISC, curved=False).doubts(0) == []
    assert shaped(lambda level: rings(regular(16 * 2**level))).doubts(0) == []
    fine = shaped(rings(regular(400)))
    assert (len(fine.doubts(1e-3)), len(fine.doubts(1e-4))) == (0, 1)


def test_a_function_that_keeps_its_polygon_gets_the_warning():
    meshes = shaped(lambda level: rings(regular(16), 0.5 ** np.arange(level + 1)))
    assert len(meshes.doubts(1e-3)) == 1


def test_quadratic_cells_matter_only_at_tight_tolerances():
    path = MESHES / "cylinder-in-channel.msh"
    exact = 2.2 * 0.41 - PI * 0.05**2
    assert shaped(path).doubts(1e-3) == []
    (doubt,) = shaped(path).doubts(1e-5)
    error = volume(shaped(path).arrays(0)) / exact - 1
    assert likely_error(doubt) == pytest.approx(2 * error, rel=0.3)
    rounded = shaped(path, curved=True)
    assert rounded.doubts(1e-8) == []
    assert volume(rounded.arrays(1)) == pytest.approx(exact, abs=error / 100)


def test_only_a_rounded_mesh_has_a_new_identity():
    plain, stated, rounded = (shaped(DISC, curved).identity() for curved in (None, False, True))
    assert plain == stated == {"mesh": "64 triangle cells, d6b70dcc1db642f8"} != rounded
