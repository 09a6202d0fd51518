"""What every rank does with a chunk of samples."""

import contextlib
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from mlls_fem.execution.crew import Hand, Job
from mlls_fem.execution.errors import Raised, is_refusal
from mlls_fem.execution.scheduler import Chunk
from mlls_fem.execution.solves import Solves
from mlls_fem.execution.stop import Abandoned, Stop
from mlls_fem.execution.team import Team, wait_until
from mlls_fem.hierarchy.model import Model, SolveError, mesh_level
from mlls_fem.results.findings import Status
from mlls_fem.support.arrays import Floats, Integers

_WATCHING_SECONDS = 0.05


@dataclass(frozen=True, eq=False)
class Order:
    """If it `may_fail`, failed solves are skipped even in a run that stops at them."""

    chunk: Chunk
    points: Floats
    may_fail: bool = False


@dataclass
class Reply:
    """What was solved, even if an `error` or a `stop` came before the chunk's end."""

    chunk: Chunk
    samples: Solves
    setup_seconds: float = 0.0
    error: Raised | None = None
    stop: Status | None = None


class Worker:
    """One rank's solves. As a context, it holds BLAS and OpenMP to a single thread.

    That keeps ranks from fighting for cores, and rounding from depending on their number.
    """

    def __init__(self, model: Model, team: Team, stop: Stop, skip_failures: bool) -> None:
        self._model, self._team, self._stop = model, team, stop
        self._skips_all = self._skip_failures = skip_failures
        self._has_prepared = self._has_failed = self._is_preparing = False
        self._orders: deque[Order | Job | None] = deque()
        self._thread_limits = contextlib.ExitStack()

    def __enter__(self) -> "Worker":
        self._limit_threads()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread_limits.close()

    def serve(self) -> None:
        """Carry out rank 0's orders until it sends `None`."""
        hand = Hand()
        while wait_until(self._has_order) and (order := self._orders.popleft()):
            if isinstance(order, Job):
                self._team.send(hand.carry_out(order), 0)
                self._team.finish_sending()
                continue
            with self._heeding_dismissal() if order.chunk.is_ahead else contextlib.nullcontext():
                reply = self.solve(order)
            if reply:
                self._team.send(reply, 0)
                self._team.finish_sending()

    def solve(self, order: Order) -> Reply | None:
        """Collective on the chunk's ranks. The first of them has the reply."""
        chunk, self._skip_failures = order.chunk, self._skips_all or order.may_fail
        group = self._team.group(chunk.ranks)
        reply = Reply(chunk, Solves(chunk.level, len(order.points)))
        # A rank that left a shared solve would leave the rest of its group hanging.
        context = self._stop.abandoning() if group.size == 1 else contextlib.nullcontext()
        self._is_preparing = True
        try:
            with context:
                if not any(group.gather(self._has_failed or self._stop.reason)):
                    reply.setup_seconds = self._prepare(chunk.level, group)
                    self._is_preparing = False
                    self._fill(reply.samples, order.points, np.arange(len(order.points)), group)
        except Abandoned:
            pass
        except BaseException as error:
            # What fails ahead is tried again if it is asked for, and only then counts.
            if self._stop.reason is None and not chunk.is_ahead:
                reply.error, self._has_failed = Raised(error, self._team.rank), True
        reply.stop = self._stop.reason
        return reply if group.rank == 0 else None

    def _has_order(self) -> bool:
        self._orders.extend(self._team.receive())
        return bool(self._orders)

    @contextlib.contextmanager
    def _heeding_dismissal(self) -> Iterator[None]:
        """Abandon the solve when the run ends. A set-up is finished, since the model keeps it."""
        is_over = threading.Event()

        def watch() -> None:
            while not is_over.wait(_WATCHING_SECONDS):
                if self._has_order() and None in self._orders and not self._is_preparing:
                    self._stop.recall()
                    return

        thread = threading.Thread(target=watch, daemon=True)
        if self._team.allows_threads:
            thread.start()
        try:
            yield
        finally:
            is_over.set()
            if thread.ident is not None:
                thread.join()

    def _limit_threads(self) -> None:
        self._thread_limits.enter_context(threadpool_limits(1))

    def _prepare(self, level: int, group: Team) -> float:
        start = time.perf_counter()
        group.together(lambda: self._model.prepare_level(mesh_level(level), group.comm))
        if not self._has_prepared:
            self._limit_threads()  # the first set-up may have loaded more libraries
            self._has_prepared = True
        return time.perf_counter() - start

    def _fill(self, samples: Solves, points: Floats, rows: Integers, group: Team) -> None:
        """Solve the rows. If that raises, halve them to find the point and to keep the others."""
        if len(rows) > 1 and not self._model.is_vectorized():
            for row in rows[:, None]:
                self._fill(samples, points, row, group)
            return
        self._leave_if_stopped(group)
        start = time.perf_counter()
        try:
            values = group.together(lambda: self._values(samples.level, points[rows], group))
        except (Exception, SystemExit) as error:
            # The signal may be the cause, as when Ctrl-C ends a solver's process.
            self._leave_if_stopped(group)
            if is_refusal(error) and not isinstance(error, SolveError):
                raise
            failure = error
        else:
            self._keep(samples, points, rows, values, time.perf_counter() - start)
            return
        if len(rows) > 1:
            for half in np.array_split(rows, 2):
                self._fill(samples, points, half, group)
        if not self._skip_failures:
            raise self._solve_error(failure, samples.level, points[rows])
        if len(rows) == 1:
            samples.set_failure(rows[0], _cause(failure), time.perf_counter() - start)

    def _values(self, level: int, points: Floats, group: Team) -> Floats:
        solve = self._model.blind_error if level < 0 else self._model.solve_batch
        returned = solve(mesh_level(level), points, group.comm)
        return self._model.checked_values(mesh_level(level), len(points), returned, level < 0)

    def _keep(
        self, samples: Solves, points: Floats, rows: Integers, values: Floats, seconds: float
    ) -> None:
        failed = ~np.isfinite(values.reshape(len(rows), -1)).all(axis=1)
        if not failed.all():
            samples.set_values(rows[~failed], values[~failed])
            samples.seconds[rows[~failed]] = seconds / len(rows)
        for row, value in zip(rows[failed], values[failed], strict=True):
            cause = f"the model returned {'NaN' if np.isnan(value).any() else 'an infinite value'}"
            if not self._skip_failures:
                raise SolveError(self._on_this_rank(cause), samples.level, points[row])
            samples.set_failure(row, cause, seconds / len(rows))

    def _leave_if_stopped(self, group: Team) -> None:
        if group.size == 1 and self._stop.reason:
            raise Abandoned

    def _solve_error(self, failure: BaseException, level: int, points: Floats) -> SolveError:
        cause, point = self._on_this_rank(_cause(failure)), points[0]
        if isinstance(failure, SolveError):
            point = failure.point if failure.point.shape == point.shape else point
        elif len(points) > 1:
            cause += f", in a batch of {len(points)} from this point on; a second try worked"
        error = SolveError(cause, level, point)
        error.__cause__ = failure
        return error

    def _on_this_rank(self, cause: str) -> str:
        return f"a solve failed on rank {self._team.rank}: {cause}"


def _cause(failure: BaseException) -> str:
    if isinstance(failure, SolveError):
        return failure.cause
    return " ".join(line.strip() for line in traceback.format_exception_only(failure))
