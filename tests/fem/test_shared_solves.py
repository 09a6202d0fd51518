"""Real MPI jobs: solves shared among ranks, and the form cache under races and kills."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from launch import ROOT, job_environment, mpirun
from pde_problems import two_materials_exact

TESTS = str(ROOT / "tests/helpers")

GROUPS = """
import json
from pde_problems import *
from mlls_fem.fem.solvers import methods

world = MPI.COMM_WORLD
group = world.Split(world.rank < 2)  # Two ranks and one.
points = np.array([[1.5, 0.7], [2.0, 0.1]])

def mixed_conditions(s):
    a = s.field(lambda x, y: y[0] - 1.4 * (x[0] + x[1] > 1.8))
    residual = (a * inner(grad(s.u), grad(s.v)) - s.v) * s.dx + s.u * s.v * s.ds(right)
    outputs = {
        "half": s.u * s.dx(lambda x: x[1] < 0.5),
        "slope at a vertex": fem.PointValue(s.u.dx(0), (0.5, 0.5)),
        "beside a gap": s.u * s.ds(lambda x: right(x) & ((x[1] <= 0.3) | (x[1] >= 0.33))),
        "largest": fem.Maximum(s.u - s.x[1] ** 2),
        "outflow": a * s.u.dx(0) * s.ds,
        "reaction": fem.Reaction(lambda x: left(x) & (x[1] < 0.51)),
        "largest on the right": fem.Maximum(s.u, s.ds(right)),
    }
    return fem.Problem(residual, dirichlet={left: lambda x, y: y[1] * x[1]}, outputs=outputs)

def failure(model, point):
    try:
        model.evaluate_on(1, np.array([point]), world)
    except ml.SolveError as error:
        return str(error)

models = {
    "square": fem.PDEModel(unit_mesh(comm=world), mixed_conditions, INPUTS, order=3),
    "plate": fem.PDEModel(MESHES / "plate-4.1-text.msh", two_materials, INPUTS),
    "nonlinear": fem.PDEModel(unit_mesh("interval", 8, world), bratu, INPUTS, order=2),
    "moved": fem.PDEModel(unit_mesh("interval"), lambda s: strip(s, "geometry"), INPUTS, order=3),
    "normals and a null space": mixed_darcy(unit_mesh()),
    "eigenvalues": membrane({"boundary": 0}, 3),
    "one cell": fem.PDEModel(unit_mesh("interval", 1), bratu, INPUTS, order=2),
}
found = {
    "notes": models["square"].result_notes() if world.rank else None,
    "values": {
        name: [model.evaluate_on(1, points, comm).tolist() for comm in (None, group, world)]
        for name, model in models.items()
    },
    "failures": [failure(models["square"], [1.2, 0]), failure(models["nonlinear"], [1e200, 0])],
    "same mesh": models["square"].identity()["mesh"]
    == fem.PDEModel(unit_mesh(), poisson, INPUTS).identity()["mesh"],
}
methods._PIVOTING_PACKAGES.clear()
found["values"]["without MUMPS"] = [
    mixed_darcy(unit_mesh()).evaluate_on(1, points, comm).tolist() for comm in (None, group, world)
]
try:
    fem.PDEModel(lambda level: unit_mesh(n=4 << level, comm=world), poisson, INPUTS)
except ValueError as error:
    found["refusal"] = str(error)
if everyone := world.gather(found):
    print(json.dumps(everyone))
"""


@pytest.fixture(scope="module")
def ranks():
    return json.loads(mpirun(3, "-m", "mpi4py", "-c", GROUPS, timeout=600, PYTHONPATH=TESTS).stdout)


def test_one_two_and_three_ranks_a_solve_agree(ranks):
    for name in ranks[0]["values"]:
        values = np.array([rank["values"][name] for rank in ranks])
        serial = np.broadcast_to(values[0, 0], values.shape)
        assert values == pytest.approx(serial, rel=1e-9, abs=0), name


def test_tags_survive_partitioning(ranks):
    assert ranks[2]["values"]["plate"][2][0] == pytest.approx(two_materials_exact(1.5, 0.7))


def test_every_rank_of_a_group_hears_of_a_failure(ranks):
    for rank in ranks:
        assert "not positive" in rank["failures"][0]
        assert "Newton's method failed" in rank["failures"][1]


def test_a_mesh_on_all_ranks_is_the_same_model(ranks):
    assert all(rank["same mesh"] for rank in ranks)
    assert all("MPI.COMM_SELF" in rank["refusal"] for rank in ranks)
    assert ranks[1]["notes"] == ["Solver: the fast linear path."]


SOLVE = """
from pde_problems import *
model = fem.PDEModel(unit_mesh("interval"), poisson, INPUTS, fast=False)
assert abs(model.evaluate(0, [1, 0])[0] - 15 / 192) < 1e-12
"""


def test_ranks_share_a_cold_cache_that_a_kill_has_left_unfinished(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": TESTS}
    with subprocess.Popen([sys.executable, "-c", SOLVE], env=job_environment(**cache)) as job:
        while job.poll() is None and not any(tmp_path.rglob("*.c")):
            time.sleep(0.005)
        job.kill()
    assert len(list(tmp_path.rglob("*.c"))) > len(list(tmp_path.rglob("*.cached")))
    mpirun(3, "-c", SOLVE, timeout=300, **cache)
