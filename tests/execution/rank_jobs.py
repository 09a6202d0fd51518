"""MPI jobs for test_ranks.py: `python rank_jobs.py JOB FOLDER`. Every rank asserts."""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from run_cases import RATES, assert_same_surrogate, build, response, write_log

import mlls_fem as ml
from mlls_fem.execution import team

WORLD = MPI.COMM_WORLD
SQUARE = [ml.Uniform(-1, 1)] * 2


def failure_of(model, **options):
    try:
        ml.fit(model, **options)
    except Exception as error:
        return error
    raise AssertionError("the fit did not fail")


def agreement(folder):
    result = ml.fit(build(pause=1e-3, log=folder), tol=1e-4, store=folder / "samples.sqlite")
    result.save(folder / f"{WORLD.rank}.npz")
    assert result.ranks == WORLD.size and not result.surrogate.coefficients.flags.writeable

    fewer_samples_than_ranks = ml.SingleLevel(level=1, degree=0, samples=1)
    assert ml.fit(build(), method=fewer_samples_than_ranks).levels[0].solves == 1

    half = WORLD.Split(WORLD.rank % 2)
    own = ml.fit(build(scale=1 + WORLD.rank % 2), method=ml.APriori(levels=2), comm=half)
    alone = ml.fit(build(scale=1 + WORLD.rank % 2), method=ml.APriori(levels=2), comm=MPI.COMM_SELF)
    assert_same_surrogate(own, alone)
    assert (own.ranks, alone.ranks) == (half.size, 1)
    half.Free()

    # The density is a lambda, so the result cannot simply be pickled.
    disc = ml.Density(lambda y: 1.0 * ((y**2).sum(axis=1) < 1), [(-1, 1)] * 2)
    model = ml.FunctionModel(lambda level, y: y[:, 0] ** 2, disc, max_level=0)
    mean = ml.fit(model, method=ml.SingleLevel(level=0, degree=2)).surrogate.mean
    assert abs(mean - 0.25) < 1e-2


def errors(folder):
    class Unpicklable(Exception):
        pass

    def failing_on(rank, raised):
        def f(level, y):
            time.sleep(1e-3)
            if WORLD.rank == rank:
                raise raised
            return response(level, y)

        return ml.FunctionModel(f, SQUARE, rates=RATES)

    for rank, raised in enumerate([KeyError("a"), Unpicklable("b"), SystemExit("c")]):
        error = failure_of(failing_on(rank, raised), method=ml.APriori(levels=3))
        assert isinstance(error, ml.SolveError)
        assert f"rank {rank}: " in str(error) and type(raised).__name__ in str(error)
        assert rank == WORLD.rank == 0 or "raise raised" in str(error.__cause__)

    assert "tol must be positive" in str(failure_of(build(), tol=1 - WORLD.rank))
    assert "too small" in str(failure_of(build(), tol=1, budget=1))  # from the method, on rank 0
    assert isinstance(failure_of(build(), tol=1, store=Path(__file__) / "store"), OSError)
    assert ml.fit(build(), tol=1e-2).converged


class Grouped(ml.Model):
    """Level l is solved by l + 1 ranks, each of which adds its share."""

    def __init__(self, failing_rank=None):
        super().__init__(SQUARE, rates=RATES)
        self.comms, self._failing_rank = {}, failing_rank

    def work(self, level):
        return 4**level

    def group_size(self, level):
        return level + 1

    def solve_batch(self, level, points, comm):
        assert self.comms.setdefault(level, comm) is comm
        assert (1 if comm is None else comm.size) == min(level + 1, WORLD.size)
        if comm is None:
            return response(level, points)
        if WORLD.rank == self._failing_rank:
            raise KeyError("this rank alone")
        return comm.allreduce(response(level, points) / comm.size)

    def identity(self):
        return {}

    def result_notes(self):
        return [f"a note of rank {WORLD.rank}"]


def groups(folder):
    model, method = Grouped(), ml.APriori(levels=5)
    expected = ml.fit(build(), method=method, comm=MPI.COMM_SELF)
    for _ in range(2):
        result = ml.fit(model, method=method)
        assert_same_surrogate(result, expected)
    assert {f"a note of rank {rank}" for rank in range(WORLD.size)} <= set(result.notes)


def errors_and_groups(folder):
    errors(folder)
    groups(folder)


def lone_error_in_a_group(folder):
    team._SECONDS_BEFORE_ABORT = 0.5
    ml.fit(Grouped(failing_rank=1), method=ml.APriori(levels=2))


def long_solve_on_rank_0(folder):
    """Rank 0 stays in one solve until it is signalled."""

    def f(level, y):
        time.sleep(600 if WORLD.rank == 0 else 1e-3)
        write_log(folder, level, y[None])
        return response(level, y[None])[0]

    model = ml.FunctionModel(f, SQUARE, rates=RATES, vectorized=False)
    result = ml.fit(model, method=ml.APriori(levels=3), store=folder / "samples.sqlite")
    assert result.status == "interrupted" and np.isfinite(result.surrogate.mean)


def late_import(folder):
    def cells(comm):
        from dolfinx.mesh import create_unit_interval
        from petsc4py import PETSc

        count = create_unit_interval(comm, 4).topology.index_map(1).size_global
        return PETSc.Vec().createMPI(count, comm=comm).getSize()

    def f(level, y):
        return y[:, 0] + (4 if WORLD.rank == 0 else cells(MPI.COMM_SELF))

    model = ml.FunctionModel(f, SQUARE, max_level=0)
    result = ml.fit(model, method=ml.SingleLevel(level=0, degree=1))
    assert abs(result.surrogate.mean - 4) < 1e-12
    assert ("dolfinx" in sys.modules) == (WORLD.rank == 1)
    assert cells(WORLD) == 4


globals()[sys.argv[1]](Path(sys.argv[2]))
