import os
import subprocess
import sys

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import ufl
from launch import ROOT
from pde_problems import INPUTS, MESHES, bratu, left, poisson, two_materials, unit_mesh
from ufl import grad, inner

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.fem.runtime import compilation

BOTH_PATHS = pytest.mark.parametrize("fast", [True, False], ids=["fast", "general"])


@BOTH_PATHS
def test_values_depend_on_neither_the_batch_nor_earlier_solves(fast):
    first, second = (fem.PDEModel(unit_mesh(), poisson, INPUTS, fast=fast) for _ in range(2))
    points = first.inputs.sample(7)
    singly = [second.evaluate(2, point)[0] for point in points[::-1]]
    assert first.evaluate(2, points) == pytest.approx(singly[::-1], rel=1e-14, abs=0)


@BOTH_PATHS
def test_forms_compile_once_for_all_levels(fast):
    model = fem.PDEModel(MESHES / "plate-4.1-text.msh", two_materials, INPUTS, fast=fast)
    model.evaluate(0, [1, 1])
    compiled = len(compilation._loaded)
    for level in range(1, 4):
        model.evaluate(level, model.inputs.sample(2))
    assert len(compilation._loaded) == compiled


def test_a_level_too_large_is_refused_with_its_size_and_nothing_built():
    model = fem.PDEModel(unit_mesh("hexahedron"), poisson, INPUTS, order=2)
    assert model.unknowns(10) == 8193**3
    assert model.work(1) - model.work(0) == 17**3 - 9**3
    with pytest.raises(ValueError, match=r"level 10 has 549,957,165,057 unknowns .* GB of memory"):
        model.evaluate(10, [1, 0])
    assert model.refusal(2) is None
    assert model.refusal(5000)


def test_identity_tells_what_differs():
    def differences(mesh=None, problem=poisson, **options):
        other = fem.PDEModel(mesh or unit_mesh(), problem, INPUTS, **options).identity()
        return [key for key in identity if identity[key] != other[key]]

    identity, moved = fem.PDEModel(unit_mesh(), poisson, INPUTS).identity(), unit_mesh()
    moved.geometry.x[0] += 1e-9
    assert differences(fast=False, max_level=3) == []
    assert differences(moved) == ["mesh"]
    assert differences(problem=bratu) == ["source of the problem"]
    assert differences(order=2) == ["element"]
    assert differences(quadrature_degree=5) == ["quadrature_degree"]


@BOTH_PATHS
@pytest.mark.parametrize("written_in", ["ufl", "numpy"])
def test_a_coefficient_that_is_not_positive_in_a_corner(fast, written_in):
    def coefficient(x, y):
        return y[0] - x[0] * x[1]

    def problem(s):
        a = coefficient(s.x, s.y) if written_in == "ufl" else s.field(coefficient)
        residual = (a * inner(grad(s.u), grad(s.v)) - s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": 0}, outputs=s.u * s.dx)

    model = fem.PDEModel(unit_mesh(), problem, INPUTS, fast=fast)
    expected = model.evaluate(2, [1.5, 0])
    with pytest.raises(ml.SolveError, match=r"not positive.*\(level 2, y = \[0.9, 0.25\]\)"):
        model.evaluate(2, [[1.5, 0], [0.9, 0.25]])
    assert model.evaluate(2, [1.5, 0]) == expected


@BOTH_PATHS
def test_it_is_the_sum_of_the_terms_that_must_be_positive(fast):
    def inclusion(s):
        flux = inner(grad(s.u), grad(s.v))
        a = flux * s.dx + s.y["k"] * flux * s.dx(lambda x: x[0] > 0.5)
        return fem.Problem(a == s.v * s.ds, dirichlet={left: 0}, outputs=fem.Maximum(s.u))

    model = fem.PDEModel(unit_mesh("interval"), inclusion, INPUTS, fast=fast)
    assert model.evaluate(0, [-0.5, 0]) == pytest.approx(1.5)
    with pytest.raises(ml.SolveError, match="not positive"):
        model.evaluate(0, [-1, 0])


@BOTH_PATHS
@pytest.mark.parametrize("level", [0, 3, 5])
def test_a_singular_problem(fast, level):
    model = fem.PDEModel(unit_mesh(), lambda s: poisson(s, dirichlet={}), INPUTS, fast=fast)
    with pytest.raises(
        ml.SolveError, match=f"singular; check for a missing Dirichlet.*level {level}"
    ):
        model.evaluate(level, [1.3, 0])


def test_a_newton_failure_leaves_the_model_usable():
    model = fem.PDEModel(unit_mesh("interval"), bratu, INPUTS, order=2)
    expected = model.evaluate(2, [1, 0])
    with pytest.raises(ml.SolveError, match=r"Newton's method failed.*level 2, y = \[4.0, 0.0\]"):
        model.evaluate(2, [4, 0])
    assert model.evaluate(2, [1, 0]) == expected


@BOTH_PATHS
def test_nan_in_the_data(fast):
    def problem(s):
        return poisson(s, dirichlet={"boundary": lambda x, y: np.nan if y[1] else 0.0})

    with pytest.raises(ml.SolveError, match=r"Dirichlet data have NaN.*y = \[1.0, 1.0\]"):
        fem.PDEModel(unit_mesh(), problem, INPUTS, fast=fast).evaluate(0, [[1, 0], [1, 1]])


MISTAKES = {
    r"no facet tag 7; its facet tags are 10, 11 \('inlet'\)": lambda s: poisson(
        s, dirichlet={7: 0}
    ),
    "no facet tag 'inlte'": lambda s: s.ds("inlte"),
    "no cell tag 11; its cell tags are 1": lambda s: poisson(s, outputs=s.u * ufl.dx(11)),
    "all lie inside: use s.dS": lambda s: s.ds("joint"),
    r"the locator <lambda> .* matches no": lambda s: poisson(s, dirichlet={lambda x: x[0] > 9: 0}),
    r"point \(4.0, 0.5\) is outside the mesh.* \[0, 3\] x \[0, 1\]": lambda s: poisson(
        s, outputs=fem.PointValue(s.u, (4, 0.5))
    ),
    "must have 2 coordinates": lambda s: poisson(s, outputs=fem.PointValue(s.u, 0.5)),
    "takes a scalar": lambda s: poisson(s, outputs=fem.Maximum(grad(s.u))),
    "an output must be an integral": lambda s: poisson(s, outputs=s.u),
    "must not hold a test or trial": lambda s: poisson(s, outputs=s.v * s.dx),
    "outputs must be a list of one or more": lambda s: poisson(s, outputs={}),
    "2 components is prescribed": lambda s: poisson(s, dirichlet={11: (0, 0)}),
    "no input 'kappa'": lambda s: s.y["kappa"],
    "the model has 2 inputs": lambda s: s.y[2],
    r"a field returned shape \(2, ": lambda s: s.field(lambda x: x),
    "must be a UFL form": lambda s: fem.Problem(s.u * s.v, outputs=s.u * s.dx),
    "got Form == Argument": lambda s: fem.Problem(s.u * s.v * s.dx == s.v, outputs=s.u * s.dx),
    "does not depend on the solution": lambda s: fem.Problem(s.v * s.dx, outputs=s.u * s.dx),
    "needs the test function": lambda s: fem.Problem((s.u * s.v - 1) * s.dx, outputs=s.u * s.dx),
    "another mesh than s.mesh": lambda s: poisson(s, outputs=1 * ufl.dx(unit_mesh())),
    "make constants, functions and measures inside": lambda s: poisson(
        s, outputs=dolfinx.fem.Constant(unit_mesh(), 1.0) * s.u * s.dx
    ),
    "must be a NumPy function": lambda s: s.field(s.x[0]),
    "must return a fem.Problem": lambda s: None,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named_before_any_solve(message):
    with pytest.raises((ValueError, TypeError, LookupError), match=message):
        fem.PDEModel(MESHES / "plate-4.1-text.msh", MISTAKES[message], INPUTS)


ENDURANCE = """
import gc, mmap
from pde_problems import *

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6

for fast in (True, False):
    model = fem.PDEModel(unit_mesh(n=2), poisson, INPUTS, fast=fast)
    for thousand in range(21):
        for batch in np.split(model.inputs.sample(1000, thousand), 200):
            model.evaluate(0, batch)
        if thousand == 0:
            start = resident()
    print(resident() - start)

# MPICH has 2048 communicators. Leave enough for 40 models, and none of Python's own collections.
taken = [MPI.COMM_SELF.Dup() for _ in range(1700)]
gc.disable()
for _ in range(60):
    fem.PDEModel(unit_mesh(n=2), poisson, INPUTS, fast=False).evaluate(0, [1, 0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory in use from /proc")
def test_many_solves_and_models_exhaust_neither_memory_nor_communicators():
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/helpers")}
    output = subprocess.check_output(
        [sys.executable, "-c", ENDURANCE], env=environment, timeout=600
    )
    growth_in_megabytes = [float(line) for line in output.split()]
    assert len(growth_in_megabytes) == 2
    assert max(growth_in_megabytes) < 2
