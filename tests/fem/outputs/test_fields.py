"""Fields as outputs, against a sine series, polynomials, plain DOLFINx and VTK's reader."""

import json
import subprocess
import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx's wheels need it loaded first)

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from launch import ROOT, mpirun
from nodal_spaces import read_by_vtk
from pde_problems import INPUTS, MESHES, poisson, unit_mesh
from run_cases import stored
from scipy.stats import qmc

import mlls_fem as ml
from mlls_fem import fem

X = qmc.Sobol(2, seed=0).random(2048)
Y = qmc.Sobol(2, seed=1).random(64) + np.array([1, 0])


def dome(x, along_x=np.sin, power=0):
    """-div grad w = 1 on the unit square, with w = 0 on its boundary."""
    odd = np.pi * np.arange(1, 400, 2)
    weights = 16 / np.outer(odd, odd) / np.add.outer(odd**2, odd**2)
    first, second = odd**power * along_x(x[:, :1] * odd), np.sin(x[:, 1:] * odd)
    return np.sum(first @ weights * second, axis=1)


def exact(y, x=X):
    return y[:, 1:] + dome(x) / y[:, :1]


def plate(outputs=lambda s: {"u": fem.Field(s.u), "total": s.u * s.dx}, mesh=None, **options):
    def problem(s):
        return poisson(s, outputs=outputs(s))

    return fem.PDEModel(mesh or unit_mesh(), problem, INPUTS, **options)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("field")


@pytest.fixture(scope="module")
def result(folder):
    result = ml.fit(plate(), rtol=1e-4, store=folder)
    result.save(folder)
    return result


def test_the_field_is_within_its_estimate_and_its_tolerance(result):
    own, error = result.output("u"), rms(result.surrogate.output("u").at(X)(Y) - exact(Y))
    assert result.converged and own.tolerance == pytest.approx(1e-4 * rms(exact(Y)), rel=0.01)
    assert own.error_estimate / 4 < error < own.error_estimate
    assert ml.validate(result, plate(), level=5, samples=8).errors["u"].value < own.tolerance


def test_its_statistics_are_fields(result):
    u = result.surrogate.output("u")
    w, tolerance = dome(u.points), 3 * result.output("u").tolerance
    spread = w**2 * (1 / 2 - np.log(2) ** 2)
    assert u.mean == pytest.approx(0.5 + np.log(2) * w, abs=tolerance)
    assert u.std == pytest.approx(np.sqrt(1 / 12 + spread), abs=tolerance)
    assert u.sobol().first[:, 0] == pytest.approx(spread / (1 / 12 + spread), abs=2e-5)
    assert u.sobol().group(["k", "g"]).closed == pytest.approx(1)
    assert u(Y[:2]) == pytest.approx(exact(Y[:2], u.points), abs=tolerance)
    assert u.gradient([1.5, 0.5]) == pytest.approx(
        np.column_stack([-w / 2.25, 1 + 0 * w]), abs=2e-3
    )
    assert result.surrogate.overall().mean[0] == pytest.approx(rms(u.at(X).mean), rel=1e-4)


def test_each_level_keeps_a_few_modes_on_its_own_mesh(result):
    layers = result.surrogate.output("u").layers
    assert [layer.modes.shape[1] for layer in layers] == [row.unknowns for row in result.levels]
    assert max(len(layer.modes) for layer in layers) <= 3 < result.levels[0].terms


def test_it_resumes_from_the_store_to_the_same_numbers(result, folder):
    before = stored(folder / "samples.sqlite")
    again = ml.fit(plate(), rtol=1e-4, store=folder)
    assert stored(folder / "samples.sqlite") == before
    assert np.array_equal(again.surrogate.output("u").std, result.surrogate.output("u").std)


def test_the_saved_field_writes_with_numpy_and_scipy_what_vtk_reads(result, folder):
    script = (
        "import sys; sys.modules.update(dolfinx=None, basix=None, mpi4py=None, matplotlib=None)\n"
        "import mlls_fem as ml; ml.load('.').surrogate.output('u').write('u.vtu')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True, timeout=60)
    arrays, _ = read_by_vtk(folder / "u.vtu", X[:50])
    q = result.surrogate.output("u").at(X[:50])
    assert arrays["mean"] == pytest.approx(q.mean, rel=1e-9)
    assert arrays["std"] == pytest.approx(q.std, rel=1e-5)
    assert arrays["total Sobol index of k"] == pytest.approx(q.sobol().total[:, 0], abs=1e-5)


def test_the_picture_shows_its_values(result):
    image = ml.plots.field(result, "u").collections[0].get_array()
    assert image.max() == pytest.approx(0.5 + np.log(2) * 0.0736714, abs=1e-3)


def test_unrelated_meshes_the_general_path_a_region_and_a_derived_field():
    def outputs(s):
        return {"u": fem.Field(s.u), "flux": fem.Field(s.y["k"] * s.u.dx(0), lambda x: x[0] < 0.5)}

    model = plate(outputs, lambda level: unit_mesh(n=6 * 2**level - 2), fast=False)
    result, half = ml.fit(model, rtol={"u": 1e-3, "flux": 0.15}), X * [0.5, 1]
    u, flux = map(result.surrogate.output, ("u", "flux"))
    assert result.converged and rms(u.at(X)(Y) - exact(Y)) < result.output("u").error_estimate
    error = rms(flux.at(half)(Y) - dome(half, np.cos, 1)) * 0.5**0.5
    assert 0.25 < error / result.output("flux").error_estimate < 1
    with pytest.raises(ValueError, match=r"'flux', the point \(0.7, 0.5\) is outside the mesh"):
        flux.at([0.7, 0.5])


def interpolated(mesh, function, outputs, **options):
    """A model with nothing to compile but its outputs."""

    def problem(s):
        return fem.Problem(lambda y: function(s.u, y), outputs=outputs(s))

    return fem.PDEModel(mesh, problem, INPUTS, **options)


@pytest.mark.parametrize(
    ("cell", "order"), [("interval", 4), ("tetrahedron", 3), ("hexahedron", 2)]
)
def test_every_level_holds_a_polynomial_and_gives_it_to_dolfinx(cell, order):
    def power(x):
        return (1 + x[0] - 2 * x[1] + x[2] / 2) ** order

    def solve(u, y):
        u.interpolate(lambda x: y[0] * power(x))

    mesh = unit_mesh(cell, 1)
    model = interpolated(mesh, solve, lambda s: fem.Field(s.u, norm="H1"), order=order, max_level=2)
    result = ml.fit(model, rtol=1e-6)
    u, x = result.surrogate, np.random.default_rng(0).random((20, 3))
    x[:, mesh.geometry.dim :] = 0
    assert result.converged and result.mesh_error < 1e-9 and len(result.levels) > 1
    assert len(u.points) == result.levels[-1].unknowns
    assert u.at(x).mean == pytest.approx(1.5 * power(x.T), rel=1e-6, abs=1e-9)
    function = fem.to_function(u, u.mean)
    nodes = function.function_space.tabulate_dof_coordinates()
    assert function.x.array == pytest.approx(1.5 * power(nodes.T), rel=1e-6, abs=1e-9)


def test_parts_of_a_mixed_solution_on_a_curved_mesh_converge_in_their_own_norms():
    def solve(u, y):
        u.sub(0).interpolate(lambda x: np.array([y[0] * np.sin(x[0]), x[1] ** 3]))
        u.sub(1).interpolate(lambda x: y[1] * x[0])

    def outputs(s):
        w, p = ufl.split(s.u)
        return {"w": fem.Field(w, norm="H1"), "p": fem.Field(p)}

    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    model = interpolated(
        MESHES / "disc.msh", solve, outputs, element=basix.ufl.mixed_element(parts), curved=True
    )
    result = ml.fit(model, rtol={"w": 3e-3, "p": 0.1})
    w, p = map(result.surrogate.output, ("w", "p"))
    mean = fem.to_function(w, w.mean)
    x = ufl.SpatialCoordinate(mean.function_space.mesh)
    miss = mean - ufl.as_vector([1.5 * ufl.sin(x[0]), x[1] ** 3])
    form = (ufl.inner(miss, miss) + ufl.inner(ufl.grad(miss), ufl.grad(miss))) * ufl.dx(degree=6)
    error = dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)) ** 0.5
    assert result.converged and 0.25 < error / result.output("w").error_estimate < 1
    assert p.mean == pytest.approx(p.points[:, 0] / 2, abs=5e-3)
    assert len(p.points) == len(mean.function_space.dofmap.list) and w.shape == (2,)


def test_many_points_and_a_functions_array_are_one_output_each(tmp_path):
    def outputs(s):
        return {"line": fem.PointValue(s.u, X[:40]), "ends": lambda: s.u.x.array[[0, 0]] * [1, 2]}

    first, again = (ml.fit(plate(outputs), rtol=1e-3, store=tmp_path) for _ in range(2))
    line = again.surrogate.output("line")
    assert np.array_equal(first.surrogate.mean, again.surrogate.mean)
    assert again.surrogate.output("ends").mean == pytest.approx([0.5, 1], rel=1e-3)
    assert np.array_equal(line.coordinates, X[:40])
    assert rms(line(Y) - exact(Y, X[:40])) < again.output("line").error_estimate


@pytest.mark.parametrize(
    ("output", "kind", "cause"),
    [
        (lambda s: s.u, TypeError, r"write fem\.Field"),
        (lambda s: fem.Field(s.u * s.dx), TypeError, "leave out the measure"),
        (lambda s: fem.Field(s.u.dx(0), norm="H1"), ValueError, "needs a field that is continuous"),
        (lambda s: fem.Field(s.u, "boundary"), ValueError, "one of cells"),
        (lambda s: fem.Field(s.v), ValueError, "test or trial function"),
        (lambda s: fem.PointValue(s.u, 2 * X), ValueError, "outside the mesh"),
        (lambda s: fem.PointValue(s.u, X.T), ValueError, r"shape \(m, 2\)"),
        (lambda s: fem.Array([s.u * s.dx], [1, 2]), ValueError, "1 values and 2 coordinates"),
        (lambda s: lambda: s.u.x.array, ValueError, r"'a' has \d+ values on level \d, but"),
        (lambda s: lambda: np.eye(2), ValueError, r"'a' returned the shape \(2, 2\)"),
        (lambda s: fem.Array(lambda: [1, 2], [0, 1 + s.level]), ValueError, "other coordinates"),
    ],
)
def test_a_mistake_is_named(output, kind, cause):
    with pytest.raises(kind, match=cause):
        ml.fit(plate(lambda s: {"a": output(s)}), rtol=0.1, on_failure="skip")


def test_what_a_field_cannot_do_is_refused(result, tmp_path):
    u = result.surrogate.output("u")
    for action, cause in [
        (lambda: result.surrogate.mean, r"surrogate.output\('u'\)"),
        (lambda: u.quantile(0.5), r"u.at\(x\).quantile"),
        (lambda: u.at(np.zeros((2, 5))), r"shape \(m, 2\)"),
        (lambda: u.write(tmp_path / "u.vtu", {"a": u.mean[1:]}), "a row for each"),
        (lambda: u.write(tmp_path / "u.xdmf"), "suffix .vtu"),
        (lambda: fem.to_function(u, u.mean, unit_mesh()), "another function of this field"),
        (lambda: ml.fit(plate(), budget=1e4, method=ml.Greedy()), "Greedy cannot fit a fem.Field"),
    ]:
        with pytest.raises(ValueError, match=cause):
            action()


def test_a_single_level_gives_the_same_field():
    u = ml.fit(plate(), method=ml.SingleLevel(level=3, degree=4)).surrogate.output("u")
    assert rms(u.at(X)(Y) - exact(Y)) < 1e-4


def test_the_error_of_a_jump_that_moves_is_probed_in_the_fields_norm():
    def problem(s):
        a = ufl.conditional(s.x[0] < 0.3 + 0.1 * s.y["g"], 1, 10)
        ends = {"boundary": s.x[0]}
        fields = {"u": fem.Field(s.u), "twice": fem.Field(2 * s.u)}
        return fem.Problem(a * s.u.dx(0) * s.v.dx(0) * s.dx, dirichlet=ends, outputs=fields)

    model, y = fem.PDEModel(unit_mesh("interval"), problem, INPUTS), Y[:16]
    x, jump = np.linspace(0, 1, 65), 0.3 + 0.1 * y[:, 1:]
    truth = (np.minimum(x, jump) + np.maximum(x - jump, 0) / 10) / (jump + (1 - jump) / 10)
    probed, space = model.blind_error(4, y, None), model.kinds()[0].space(4)
    values = model.evaluate(4, y)[:, :65][:, np.argsort(space.points()[:, 0])]
    assert probed[:, 1] == pytest.approx(2 * probed[:, 0])
    assert 1 < rms(probed[:, 0]) / rms(values - truth) < 10


SHARED = """
import json
from pde_problems import *

def problem(s):
    region, line = lambda x: x[0] < 0.5, np.linspace((0, 0), (1, 1), 9)
    fields = {"u": fem.Field(s.u), "flux": fem.Field(s.y["k"] * s.u.dx(0), region)}
    return poisson(s, outputs={**fields, "line": fem.PointValue(s.u, line)})

found = []
for ranks, comm in ((lambda level: 1 + (level > 1), None), (1, MPI.COMM_SELF)):
    model = fem.PDEModel(unit_mesh(), problem, INPUTS, ranks_per_solve=ranks, max_level=3)
    surrogate = ml.fit(model, rtol=0.3, comm=comm).surrogate
    found.append(np.hstack([surrogate.output(name).mean for name in surrogate.outputs]).tolist())
if MPI.COMM_WORLD.rank == 1:
    print(json.dumps(found))
"""


def test_ranks_that_share_the_solves_give_the_same_fields():
    job = mpirun(2, "-m", "mpi4py", "-c", SHARED, PYTHONPATH=str(ROOT / "tests/helpers"))
    shared, alone = json.loads(job.stdout)
    assert shared == pytest.approx(alone, abs=1e-8)
