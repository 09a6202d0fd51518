"""Rank 0's side of a round: send out the chunks, solve its own, and take in the replies."""

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Protocol

from mlls_fem.execution.scheduler import Scheduler
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team, wait_until
from mlls_fem.execution.worker import Order, Reply, Worker
from mlls_fem.support.arrays import Floats

_LOG = logging.getLogger("mlls_fem")
_TENDING_SECONDS = 0.01


class Receiver(Protocol):
    def accept(self, reply: Reply) -> None: ...

    def tend(self) -> None:
        """Called often while a round runs."""


class Dispatcher:
    """With `threaded`, a thread answers the ranks and tends the receiver while rank 0 solves."""

    def __init__(
        self, team: Team, worker: Worker, scheduler: Scheduler, stop: Stop, threaded: bool
    ) -> None:
        self._team, self._worker, self._scheduler, self._stop = team, worker, scheduler, stop
        self._is_threaded = threaded and team.allows_threads
        self._lock = threading.Lock()
        self._own_orders: deque[Order] = deque()
        self._error: BaseException | None = None

    def run(self, points: Mapping[int, Floats], receiver: Receiver) -> None:
        """Solve at each level's points. After an error or a stop, only running chunks go on."""
        self._points, self._receiver = points, receiver
        self._scheduler.start({level: len(rows) for level, rows in points.items()})
        with self._tending():
            while wait_until(self._has_order_or_is_done) and self._own_orders:
                reply = self._worker.solve(self._own_orders.popleft())
                with self._lock:
                    if reply is not None:
                        self._take(reply)
        if self._error is not None:
            raise self._error

    def dismiss(self) -> None:
        for rank in range(1, self._team.size):
            self._team.send(None, rank)

    def _has_order_or_is_done(self) -> bool:
        with self._lock:
            self._exchange()
            return bool(self._own_orders) or not self._scheduler.is_running

    def _exchange(self) -> None:
        for reply in self._team.receive():
            self._take(reply)
        if self._error is not None or self._stop.reason:
            self._scheduler.cancel()
        for chunk in self._scheduler.assign(time.monotonic(), self._stop.deadline):
            order = Order(chunk, self._points[chunk.level][chunk.rows.start : chunk.rows.stop])
            for rank in chunk.ranks:
                if rank == 0:
                    self._own_orders.append(order)
                else:
                    self._team.send(order, rank)
        if self._scheduler.is_waiting and not self._scheduler.is_running:
            self._stop.request("walltime")
        with self._keeping_errors():
            self._receiver.tend()

    def _take(self, reply: Reply) -> None:
        seconds = reply.samples.seconds[reply.samples.done]
        self._scheduler.finish(
            reply.chunk, time.monotonic(), len(seconds), float(seconds.sum()), reply.setup_seconds
        )
        self._stop.request(reply.stop)
        with self._keeping_errors():
            self._receiver.accept(reply)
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

    @contextlib.contextmanager
    def _tending(self) -> Iterator[None]:
        is_over = threading.Event()

        def tend() -> None:
            while not is_over.wait(_TENDING_SECONDS):
                with self._lock, self._keeping_errors():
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
