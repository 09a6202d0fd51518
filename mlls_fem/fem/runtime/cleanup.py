"""Frees what dropped models still hold, so that a long sweep runs out of nothing.

A level is a reference cycle that Python thinks small, though it holds much memory and about
eight of MPICH's 2048 communicators. PETSc objects on several ranks are never freed unasked.
"""

import gc
import itertools
import weakref
from typing import Any

from mpi4py import MPI

import numpy as np

_LEVELS_BETWEEN_COLLECTIONS = 32
_LARGE_MESH = 200_000
_levels_built = itertools.count(1)
_shared: dict[tuple[int, ...], list[tuple[weakref.ref[Any], list[Any]]]] = {}


def make_room(cells: int) -> None:
    """Call it before building a level."""
    if next(_levels_built) % _LEVELS_BETWEEN_COLLECTIONS == 0 or cells > _LARGE_MESH:
        gc.collect()


def members(comm: MPI.Comm) -> tuple[int, ...]:
    """Collective. It names a group of ranks, whichever communicator they come on."""
    return tuple(comm.allgather(MPI.COMM_WORLD.rank))


def destroy_after(owner: object, petsc_objects: list[Any], comm: MPI.Comm) -> None:
    """Collective. The group's first call after the owner's end destroys what is then listed."""
    if comm.size == 1:
        return
    entries = _shared.setdefault(members(comm), [])
    gc.collect()
    dropped = np.all(comm.allgather([reference() is None for reference, _ in entries]), axis=0)
    for _, objects in itertools.compress(entries, dropped):
        for petsc_object in objects:
            petsc_object.destroy()
    entries[:] = [*itertools.compress(entries, ~dropped), (weakref.ref(owner), petsc_objects)]
