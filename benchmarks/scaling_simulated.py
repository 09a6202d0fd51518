"""A study's rounds and guesses, replayed through the real supplier and scheduler in simulated time.

Rank 0 spends a fixed time on each chunk, and solve times scatter by 10%. Start-up, the network and
memory bandwidth are not simulated, and the method's own arithmetic stays on rank 0.
"""

import contextlib
import heapq
import itertools
import time

import numpy as np

from mlls_fem.execution.scheduler import Scheduler
from mlls_fem.execution.session import Session
from mlls_fem.execution.solves import Solves
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.supplier import Supplier
from mlls_fem.execution.team import Team
from mlls_fem.execution.worker import Order, Reply
from mlls_fem.fitting import execute

SECONDS_A_CHUNK = 3e-4  # to schedule it, send it, receive it and store it
SCATTER = 0.1


def record(model, settings):
    """The result, and each call to the supplier: the method's seconds before it, name, argument."""
    calls, last = [], [time.process_time()]

    def recorded(supplier, name):
        call = getattr(supplier, name)

        def record_and_call(argument, *more):
            calls.append((time.process_time() - last[0], name, argument))
            answer = call(argument, *more)
            last[0] = time.process_time()
            return answer

        return record_and_call

    class Recording(Session):
        def run(self, lead):
            def recording_lead(ledger):
                supplier = ledger.supplier
                supplier.supply, supplier.expect = (
                    recorded(supplier, name) for name in ("supply", "expect")
                )
                supplier.looks_ahead = True
                return lead(ledger)

            return super().run(recording_lead)

    result = execute(settings, Recording(model, Team(), Stop())).result
    return result, [*calls, (time.process_time() - last[0], "expect", [])]


class SimulatedRanks:
    """Stands in for the dispatcher. `seconds(level)` is the mean time of a solve."""

    lock, has_other_ranks, crew = contextlib.nullcontext(), True, None

    def __init__(self, ranks, seconds):
        self.now, self._seconds = 0.0, seconds
        self._scheduler, self._free_at = Scheduler(ranks, lambda level: 1), np.zeros(ranks)
        self._running, self._turn, self._rng = [], itertools.count(), np.random.default_rng(0)

    def replay(self, calls):
        """The seconds that the study takes."""
        self._supplier = Supplier(self, None, Stop(), skip_failures=False, may_solve=True)
        for seconds, name, argument in calls:
            end = self.now + seconds
            while self._send() and self._running[0][0] < end:
                self._receive()
            self.now = max(self.now, end)
            getattr(self._supplier, name)(argument)
        # Solves that are no longer needed get 2% of the time.
        last_end = max((end for end, *_ in self._running), default=0.0)
        return min(max(self.now, last_end), 1.02 * self.now)

    def run(self, points, awaited, may_fail):
        self._points, awaited = points, set(awaited)
        self._scheduler.start({level: len(rows) for level, rows in points.items()})
        while self._send() and (self._scheduler.is_running or awaited):
            awaited.discard(self._receive())

    def expect(self, guess):
        self._guess = guess
        self._scheduler.expect([(batch.level, len(batch.points)) for batch in guess])

    def running_ahead(self):
        return [order for _, _, order, _ in self._running if order.chunk.is_ahead]

    def _send(self):
        """Whether anything is running afterwards."""
        for chunk in self._scheduler.assign(self.now):
            self.now += SECONDS_A_CHUNK
            points = (
                self._guess[chunk.guess].points if chunk.is_ahead else self._points[chunk.level]
            )
            samples, rank = Solves(chunk.level, len(chunk.rows)), chunk.ranks.start
            scatter = self._rng.lognormal(-(SCATTER**2) / 2, SCATTER, len(samples))
            samples.seconds = self._seconds(chunk.level) * scatter
            self._free_at[rank] = max(self.now, self._free_at[rank]) + samples.seconds.sum()
            entry = self._free_at[rank], next(self._turn), Order(chunk, points[chunk.rows]), samples
            heapq.heappush(self._running, entry)
        return bool(self._running)

    def _receive(self):
        end, _, order, samples = heapq.heappop(self._running)
        self.now = max(self.now, end)
        self._scheduler.finish(order.chunk, self.now, len(samples), samples.seconds.sum(), 0.0)
        self._supplier.accept(order, Reply(order.chunk, samples))
        return order
