"""An MPI job for test_ranks.py, on three ranks."""

import functools

from mpi4py import MPI

import numpy as np

import mlls_fem as ml
from mlls_fem.execution.crew import Hand
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.methods.adaptive.design import compiled
from mlls_fem.methods.protocol import Resident

WORLD = MPI.COMM_WORLD
MODEL = ml.FunctionModel(
    lambda level, y: np.linalg.norm(y, axis=1) ** 3,
    [ml.Uniform()] * 5,
    work=lambda level: 1,
    max_level=0,
)
seen = []


def watched(hand, job, carry_out=Hand.carry_out):
    answer = carry_out(hand, job)
    seen.append((len(job.data), len(hand._residents), len(answer)))
    return answer


def total(resident):
    if WORLD.rank == 2:
        raise MemoryError
    return WORLD.rank, resident.array.sum()


def lead(ledger):
    assert ledger.crew.free_ranks() == 3
    for size in (10_000, 20_000):
        job = functools.partial(total, Resident(np.ones(size)))
        for _ in range(2):
            # Rank 0 does the job that failed, and the one too many.
            assert ledger.crew.share([job] * 4) == [(0, size), (1, size), (0, size), (0, size)]


Hand.carry_out = watched
Session(MODEL, Team.of(WORLD), Stop()).run(lead)
if WORLD.rank:
    assert [(size > 80_000, kept) for size, kept, _ in seen] == [(True, 1), (False, 1)] * 2

seen.clear()
compiled._ENTRIES_FOR_A_RANK = 1 << 18
shared = ml.fit(MODEL, budget=4000).surrogate
if WORLD.rank:
    assert seen and all(answered for *_, answered in seen)
else:
    alone = ml.fit(MODEL, budget=4000, comm=MPI.COMM_SELF).surrogate
    assert np.array_equal(shared.coefficients, alone.coefficients)
