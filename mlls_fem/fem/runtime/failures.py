"""Why a solve fails, and how the ranks that share it agree on that."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

NOT_POSITIVE = (
    "the diffusion coefficient is not positive everywhere; check its formula, the inputs' "
    "range and the sign of the weak form"
)
SINGULAR = (
    "the problem is singular; check for a missing Dirichlet condition, a part of the mesh with "
    "no equation, or a pressure that is fixed only up to a constant"
)


class Failure(RuntimeError):
    """A solve failed. It becomes a `SolveError` where the level and the point are known."""


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Collective. If the block raises on any rank, it raises on all, so that none waits."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(str(error) if isinstance(error, Failure) else repr(error))
        raise
    if causes := [cause for cause in comm.allgather(None) if cause is not None]:
        raise Failure(causes[0])
