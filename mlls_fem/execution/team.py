"""The ranks of a run. They sleep while they wait, where MPI's blocking calls would spin."""

import contextlib
import functools
import io
import math
import pickle
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from mlls_fem.execution.errors import Raised, full_text
from mlls_fem.execution.launcher import communicator

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Request

_LONGEST_NAP = 0.005
_SECONDS_BEFORE_ABORT = 10.0
_TAGS = 32_000


def wait_until(condition: Callable[[], object], patience: float = math.inf) -> bool:
    """Poll in naps that add at most a twentieth to the wait. False if the patience ran out."""
    start = time.monotonic()
    while not condition():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        time.sleep(min(waited / 20, _LONGEST_NAP))
    return True


class Team:
    """Ranks that share errors and values. A team of one has no `comm`, and never calls MPI."""

    def __init__(self, comm: "Intracomm | None" = None) -> None:
        self.comm = comm
        self.rank, self.size = (0, 1) if comm is None else (comm.rank, comm.size)
        self._groups: dict[range, Team] = {}
        self._sending: list[Request] = []
        self._tag = 0
        if comm is not None:
            # A copy keeps our messages apart from those of the user and of the model.
            self._private, duplication = comm.Idup()
            wait_until(duplication.Test)

    @classmethod
    def of(cls, comm: "Intracomm | None") -> "Team":
        """Collective. The team is made once for each communicator, and lives as long as it."""
        comm = communicator(comm)
        if comm is None:
            return cls()
        if comm.Get_attr(_team_key()) is None:
            comm.Set_attr(_team_key(), cls(comm))
        return cast(Team, comm.Get_attr(_team_key()))

    @property
    def allows_threads(self) -> bool:
        """Whether one thread may send and receive while another solves, perhaps with MPI."""
        if self.size == 1:
            return True
        from mpi4py import MPI

        return MPI.Query_thread() == MPI.THREAD_MULTIPLE

    def group(self, ranks: range) -> "Team":
        """The team of some ranks. The first call is collective on those."""
        if len(ranks) == 1:
            return Team()
        if ranks not in self._groups:
            everyone = self._private.Get_group()
            members = everyone.Incl(ranks)
            self._groups[ranks] = Team(self._private.Create_group(members))
            members.Free()
            everyone.Free()
        return self._groups[ranks]

    def gather[T](self, value: T) -> list[T]:
        """Collective. Each rank's value, on every rank."""
        if self.size == 1:
            return [value]
        wait_until(self._private.Ibarrier().Test)
        return self._private.allgather(value)

    def together[T](self, action: Callable[[], T]) -> T:
        """Collective. Act on every rank; if any raises, all raise the first rank's error."""
        if self.size == 1:
            return action()
        failure = None
        try:
            value = action()
        except BaseException as error:
            failure = Raised(error, self.rank)
        patience = math.inf if failure is None else _SECONDS_BEFORE_ABORT
        if not wait_until(self._private.Ibarrier().Test, patience) and failure is not None:
            # The others may be waiting for this rank inside a collective call of the model.
            print(f"Rank {self.rank} failed:\n{full_text(failure.error)}", file=sys.stderr)
            sys.stderr.flush()
            self._private.Abort(1)
        for rank, raised in enumerate(self._private.allgather(failure)):
            if raised is not None:
                raise (failure if rank == self.rank and failure else raised).error
        return value

    def from_root[T](self, action: Callable[[], T], shared: object = None) -> T:
        """Collective. Act on rank 0 alone, and give every rank its value or its error.

        Where the value refers to `shared`, which need not pickle, each rank puts in its own.
        """
        if self.size == 1:
            return action()
        wait_until(self._private.Ibarrier().Test)
        data = self.together(lambda: _pickled(action(), shared) if self.rank == 0 else b"")
        return cast(T, _unpickled(self._private.bcast(data), shared))

    def start_conversation(self) -> None:
        """Collective. Ignore from now on what an earlier, broken-off exchange left unread."""
        self._tag = (self._tag + 1) % _TAGS

    def send(self, message: object, rank: int) -> None:
        self._sending.append(self._private.isend(message, rank, self._tag))

    def finish_sending(self) -> None:
        wait_until(self._all_sent)

    def receive(self, rank: int | None = None) -> list[Any]:
        """The messages that have arrived, from one rank or all; it does not wait for any."""
        messages = []
        if self.size > 1:
            self._all_sent()
            # A probe may only start the transfer that the next one finds, so probe twice.
            while found := self._probe(rank) or self._probe(rank):
                messages.append(found.recv())
        return messages

    def _probe(self, rank: int | None) -> Any:
        if rank is None:
            return self._private.improbe(tag=self._tag)
        return self._private.improbe(rank, self._tag)

    def _all_sent(self) -> bool:
        self._sending = [request for request in self._sending if not request.Test()]
        return not self._sending

    def free(self) -> None:
        with contextlib.suppress(Exception):  # MPI may be shutting down
            self._private.Free()


@functools.cache
def _team_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, team: team.free())


def _pickled(value: object, shared: object) -> bytes:
    class Pickler(pickle.Pickler):
        def persistent_id(self, item: object) -> str | None:
            return "shared" if item is shared and shared is not None else None

    stream = io.BytesIO()
    Pickler(stream, protocol=5).dump(value)
    return stream.getvalue()


def _unpickled(data: bytes, shared: object) -> object:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, _: object) -> object:
            return shared

    return Unpickler(io.BytesIO(data)).load()
