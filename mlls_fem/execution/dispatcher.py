"""Rank 0's side of a run: send out the chunks, solve its own, and take in the replies."""

import contextlib
import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from mlls_fem.execution.crew import IdleRanks
from mlls_fem.execution.scheduler import Scheduler
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team, wait_until
from mlls_fem.execution.worker import Order, Reply, Worker
from mlls_fem.methods.protocol import Batch
from mlls_fem.support.arrays import Floats

_LOG = logging.getLogger("mlls_fem")
_TENDING_SECONDS = 0.01
# How long the end of a run waits for solves that it no longer needs: seconds, or a share of it.
_LEAST_PATIENCE, _PATIENT_SHARE = 0.5, 0.02


class Receiver(Protocol):
    def accept(self, order: Order, reply: Reply) -> None: ...

    def tend(self) -> None:
        """Called often."""


class Dispatcher:
    """With `threaded`, a thread answers the ranks and tends the receiver while rank 0 is busy.

    That thread holds `lock` as it does so.
    """

    def __init__(
        self, team: Team, worker: Worker, scheduler: Scheduler, stop: Stop, threaded: bool
    ) -> None:
        self._team, self._worker, self._scheduler, self._stop = team, worker, scheduler, stop
        self._is_threaded = threaded and team.allows_threads
        self.has_other_ranks = team.size > 1
        self.lock = threading.RLock()
        self.crew = IdleRanks(team, self._lending)
        self._own_orders: deque[Order] = deque()
        # By the rank that will reply, which it does in turn.
        self._unanswered: defaultdict[int, deque[Order]] = defaultdict(deque)
        self._error: BaseException | None = None
        self._started, self._has_dismissed = time.monotonic(), False

    @contextlib.contextmanager
    def serving(self, receiver: Receiver) -> Iterator[None]:
        """The context for all rounds, whose replies go to the receiver."""
        self._receiver, is_over = receiver, threading.Event()

        def tend() -> None:
            while not is_over.wait(_TENDING_SECONDS):
                with self.lock, self._keeping_errors():
                    self._exchange()

        thread = threading.Thread(target=tend, daemon=True)
        if self._is_threaded:
            thread.start()
        try:
            yield
        finally:
            is_over.set()
            if self._is_threaded:
                thread.join()
            self.wind_down()
            del self._receiver  # or the two would keep each other, and a run's solves, in memory

    def run(
        self, points: Mapping[int, Floats], awaited: Sequence[Order] = (), may_fail: bool = False
    ) -> None:
        """Solve at each level's points, and wait for some orders that were sent ahead.

        After an error or a stop, only running chunks go on.
        """

        def has_order_or_is_done() -> bool:
            with self.lock:
                self._exchange()
                is_busy = self._scheduler.is_running or self._scheduler.is_waiting
                return bool(self._own_orders) or not (is_busy or self._awaits(awaited))

        with self.lock:
            self._points, self._may_fail = points, may_fail
            self._scheduler.start({level: len(rows) for level, rows in points.items()})
        while wait_until(has_order_or_is_done) and self._own_orders:
            reply = self._worker.solve(self._own_orders.popleft())
            with self.lock:
                if reply is not None:
                    self._take(reply)
        if self._error is not None:
            raise self._error

    def expect(self, guess: Sequence[Batch]) -> None:
        """Have idle ranks solve these, in place of the last guess."""
        with self.lock:
            self._guess = guess
            self._scheduler.expect([(batch.level, len(batch.points)) for batch in guess])

    def running_ahead(self) -> list[Order]:
        with self.lock:
            orders = (order for queue in self._unanswered.values() for order in queue)
            return [order for order in orders if order.chunk.is_ahead]

    def wind_down(self) -> None:
        """Dismiss the ranks, and take in what they have solved ahead."""

        def all_have_replied() -> bool:
            with self.lock:
                self._exchange()
                return not self.running_ahead()

        with self.lock:
            self._scheduler.cancel()
        seconds = time.monotonic() - self._started
        wait_until(all_have_replied, max(_LEAST_PATIENCE, _PATIENT_SHARE * seconds))
        self.dismiss()
        wait_until(all_have_replied)

    def dismiss(self) -> None:
        """A rank that is solving ahead abandons that solve."""
        with self.lock:
            for rank in () if self._has_dismissed else range(1, self._team.size):
                self._team.send(None, rank)
            self._has_dismissed = True

    @contextlib.contextmanager
    def _lending(self) -> Iterator[list[int]]:
        with self.lock:
            self._exchange()
            yield [] if self._has_dismissed else self._scheduler.idle_ranks()

    def _awaits(self, orders: Sequence[Order]) -> bool:
        queues = self._unanswered
        return self._error is None and any(o in queues[o.chunk.ranks.start] for o in orders)

    def _exchange(self) -> None:
        for reply in self._team.receive():
            self._take(reply)
        if self._error is not None or self._stop.reason:
            self._scheduler.cancel()
        for chunk in self._scheduler.assign(time.monotonic(), self._stop.deadline):
            guess = chunk.guess
            points = self._points[chunk.level] if guess is None else self._guess[guess].points
            order = Order(
                chunk, points[chunk.rows.start : chunk.rows.stop], guess is None and self._may_fail
            )
            self._unanswered[chunk.ranks.start].append(order)
            for rank in chunk.ranks:
                if rank == 0:
                    self._own_orders.append(order)
                else:
                    self._team.send(order, rank)
        if self._scheduler.is_stuck:
            self._stop.request("walltime")
        with self._keeping_errors():
            self._receiver.tend()

    def _take(self, reply: Reply) -> None:
        order = self._unanswered[reply.chunk.ranks.start].popleft()
        seconds = reply.samples.seconds[reply.samples.done]
        self._scheduler.finish(
            reply.chunk, time.monotonic(), len(seconds), float(seconds.sum()), reply.setup_seconds
        )
        self._stop.request(reply.stop)
        with self._keeping_errors():
            self._receiver.accept(order, reply)
        if reply.error is not None:
            self._fail(reply.error.error)

    @contextlib.contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        if self._error is None:
            self._error = error
            if self._scheduler.is_running:
                _LOG.info("stopping once the running solves are done: %s", error)
