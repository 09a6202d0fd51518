"""Time-outs that do not count the wait behind other jobs on a server.

A server cannot cancel a job that timed out, and does not tell when a request starts. But it serves
in order: once a later, quick request is answered, the earlier one has started.
"""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

_LOG = logging.getLogger("mlls_fem")
_PATIENCE_IN_TIMEOUTS, _LEAST_PATIENCE_SECONDS = 10, 300.0


class ServerQueue[Answer]:
    """`send(request, seconds)` returns the answer or raises `TimeoutError`.

    `probe` is a request that is likely to be quick. The quickest one so far takes its place.
    """

    def __init__(self, send: Callable[[Any, float], Answer], timeout: float, probe: Any) -> None:
        self._send, self._timeout = send, timeout
        self._probe, self._probe_seconds = probe, math.inf
        self._has_just_timed_out = False

    def ask(self, request: Any) -> Answer:
        """Raises `TimeoutError` only for a request that has had the time-out to itself."""
        start = time.monotonic()
        try:
            if self._has_just_timed_out or _has_other_ranks():
                answer = self._ask_behind_others(request)
            else:
                answer = self._send(request, self._timeout)
        except TimeoutError:
            self._has_just_timed_out = True
            raise
        self._has_just_timed_out = False
        if (seconds := time.monotonic() - start) < self._probe_seconds:
            self._probe, self._probe_seconds = request, seconds
        return answer

    def _ask_behind_others(self, request: Any) -> Answer:
        patience = max(_PATIENCE_IN_TIMEOUTS * self._timeout, _LEAST_PATIENCE_SECONDS)
        longest = patience + 3 * self._timeout
        job = self._start(request, longest)
        if wait([job], self._timeout).done:
            return job.result()
        _LOG.info("waiting up to %g s for the server to have a free worker", patience)
        if not wait([job, self._start(self._probe, longest)], patience, FIRST_COMPLETED).done:
            raise ConnectionError(
                f"the server has had no free worker for {patience:g} s, as it cannot cancel solves "
                "that time out. Restart it, with more workers or with a time limit of its own"
            )
        return job.result(self._timeout)

    def _start(self, request: Any, seconds: float) -> Future[Answer]:
        future: Future[Answer] = Future()

        def run() -> None:
            try:
                future.set_result(self._send(request, seconds))
            except Exception as error:
                future.set_exception(error)

        # Unlike an executor's thread, it does not hold up the program's exit.
        threading.Thread(target=run, daemon=True).start()
        return future


def _has_other_ranks() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1)
