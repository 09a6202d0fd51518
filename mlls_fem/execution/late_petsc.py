"""A model that first imports DOLFINx or PETSc inside a solve.

That import starts PETSc, which waits for all ranks of the world, and they may never come.
"""

import contextlib
import sys
from collections.abc import Iterator

from mlls_fem.execution.team import Team

_MODULE = "petsc4py.PETSc"


class _StartAlone:
    """An import hook that starts PETSc on this rank alone, just before its import would."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == _MODULE:
            sys.modules["petsc4py"].init(comm=sys.modules["mpi4py.MPI"].COMM_SELF)


@contextlib.contextmanager
def petsc_starting_alone(team: Team) -> Iterator[None]:
    """Collective. Once one rank has started PETSc alone, the others must do so too, later on."""
    mpi = sys.modules.get("mpi4py.MPI")
    has_world = mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
    hook, was_started, must_stay = _StartAlone(), _MODULE in sys.modules, False
    if has_world:
        sys.meta_path.insert(0, hook)
    try:
        yield
        must_stay = any(team.gather(_MODULE in sys.modules and not was_started))
    finally:
        if has_world and not must_stay:
            sys.meta_path.remove(hook)
