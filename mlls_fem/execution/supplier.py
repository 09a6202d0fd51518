"""A round's missing solves: from the store, from those made ahead, and then from the ranks."""

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from mlls_fem.execution.ahead import Ahead
from mlls_fem.execution.dispatcher import Dispatcher
from mlls_fem.execution.solves import Solves, check_shape, point_keys
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.store import Store
from mlls_fem.execution.worker import Order, Reply
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.methods.protocol import Batch
from mlls_fem.support.arrays import Floats, Integers

_LOG = logging.getLogger("mlls_fem")
_PROGRESS_SECONDS = 1.0
_HOPELESS_FAILURES = 20


class Supplier:
    """Keeps each reply as it arrives, so that an error loses no finished solve."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        store: Store | None,
        stop: Stop,
        skip_failures: bool,
        may_solve: bool,
        has_field: bool = False,
    ) -> None:
        self._dispatcher, self._store, self._stop = dispatcher, store, stop
        self.skips_failures, self._may_solve = skip_failures, may_solve
        self.crew = dispatcher.crew
        self.looks_ahead = dispatcher.has_other_ranks and may_solve
        self._has_field = has_field
        self._shapes: dict[int | None, tuple[int, ...]] = {}
        self.reused = 0
        self.ahead = Ahead()
        self.notes = [] if store is None else store.notes
        self.solves_by_rank: Counter[int] = Counter()
        self.setup_seconds: dict[int, float] = {}
        self._working_levels: set[int] = set()
        self._failures: Counter[int] = Counter()
        self._guess: Sequence[Batch] = ()
        self._is_replaying = True
        self._solved = self._wanted = 0
        self._last_shown = time.monotonic()

    def supply(self, points: Mapping[int, Floats], may_fail: bool = False) -> dict[int, Solves]:
        """The samples at each level's points. After a stop, some are not done."""
        with self._dispatcher.lock:
            self._points, self._may_fail = points, may_fail
            self._samples = {level: self._stored(level, rows) for level, rows in points.items()}
            self._is_replaying &= all(samples.done.all() for samples in self._samples.values())
            self._last_shown = time.monotonic()
        while self._may_solve and self._solve_missing():
            pass
        with self._dispatcher.lock:
            self._wanted = 0
            if self._store is not None:
                self._store.commit()
        if self.value_shape is None:
            for level, samples in self._samples.items():
                if samples.failures:
                    raise self._nothing_works(samples, points[level])
        return self._samples

    @property
    def value_shape(self) -> tuple[int, ...] | None:
        """That of a point's values, once one is known. With a field, that of the first."""
        shapes = (shape for key, shape in self._shapes.items() if key is None or key >= 0)
        return next(shapes, None)

    @property
    def has_run_dry(self) -> bool:
        return not (self._may_solve or self._is_replaying)

    def expect(self, guess: Sequence[Batch]) -> None:
        with self._dispatcher.lock:
            self._guess = [self._not_stored(batch) for batch in guess]
            self._renew_guess([])

    def inherited(self) -> list[Batch]:
        with self._dispatcher.lock:
            return [] if self._store is None else self._store.inherited()

    def finish(self) -> None:
        """No more will be asked."""
        self._dispatcher.wind_down()

    def unused(self) -> list[tuple[int, float]]:
        with self._dispatcher.lock:
            return self.ahead.unused()

    def accept(self, order: Order, reply: Reply) -> None:
        chunk, samples = reply.chunk, reply.samples
        try:
            self._note_shape(samples)
        except ValueError:
            if not chunk.is_ahead:
                raise
            samples = Solves(chunk.level, len(samples))
        if self._store is not None:
            self._store.add(order.points, samples, chunk.ranks.start)
        self.solves_by_rank.update(dict.fromkeys(chunk.ranks, int(samples.done.sum())))
        setup = max(self.setup_seconds.get(chunk.level, 0.0), reply.setup_seconds)
        self.setup_seconds[chunk.level] = setup
        if chunk.is_ahead:
            self.ahead.add(order.points, samples)
        else:
            self._enter(self._missing[chunk.level][chunk.rows.start : chunk.rows.stop], samples)

    def tend(self) -> None:
        # After a signal, the process may be killed at any moment.
        if self._store is not None and (self._stop.reason or self._store.is_commit_due):
            self._store.commit()
        if self._wanted and time.monotonic() - self._last_shown > _PROGRESS_SECONDS:
            self._last_shown = time.monotonic()
            _LOG.debug("solving: %s of %s in this round", f"{self._solved:,}", f"{self._wanted:,}")

    def _solve_missing(self) -> bool:
        """True if it also waited for solves made ahead, which are yet to be taken."""
        with self._dispatcher.lock:
            awaited = self._plan()
        if self._wanted:
            missing = {level: self._points[level][rows] for level, rows in self._missing.items()}
            self._dispatcher.run(missing, awaited, self._may_fail)
        return bool(awaited)

    def _plan(self) -> list[Order]:
        """Take what was solved ahead, find the rows to send out, and name the orders to await."""
        for level, samples in self._samples.items():
            rows = np.flatnonzero(~samples.done)
            self._enter(rows, self.ahead.take(level, self._points[level][rows]))
        self._missing = {level: np.flatnonzero(~s.done) for level, s in self._samples.items()}
        self._solved, self._wanted = 0, sum(map(len, self._missing.values()))
        self._renew_guess([Batch(level, points) for level, points in self._points.items()])
        awaited = []
        running = self._dispatcher.running_ahead()
        for level in self._missing.keys() & {order.chunk.level for order in running}:
            rows = self._missing[level]
            wanted = dict(zip(point_keys(self._points[level][rows]), rows.tolist(), strict=True))
            for order in (order for order in running if order.chunk.level == level):
                if shared := wanted.keys() & point_keys(order.points):
                    awaited.append(order)
                    for key in shared:
                        del wanted[key]
            self._missing[level] = np.fromiter(wanted.values(), np.intp)
        return awaited

    def _renew_guess(self, asked: list[Batch]) -> None:
        running = [Batch(o.chunk.level, o.points) for o in self._dispatcher.running_ahead()]
        self._guess = self.ahead.untried(self._guess, [*asked, *running])
        # While the store has every answer, it may have them to the end.
        self._dispatcher.expect(() if self._is_replaying else self._guess)

    def _enter(self, rows: Integers, samples: Solves) -> None:
        level = samples.level
        self._samples[level].insert(rows, samples)
        self._solved += int(samples.done.sum())
        if samples.failures and level not in self._working_levels:
            self._failures[level] += len(samples.failures)
            if self._failures[level] >= _HOPELESS_FAILURES:
                raise self._nothing_works(samples, self._points[level][rows])

    def _stored(self, level: int, points: Floats) -> Solves:
        if self._store is None:
            return Solves(level, len(points))
        samples = self._store.find(level, points, self.skips_failures or self._may_fail)
        self._note_shape(samples)
        self.reused += int(samples.done.sum())
        return samples

    def _not_stored(self, batch: Batch) -> Batch:
        if self._store is None:
            return batch
        found = self._store.find(batch.level, batch.points, self.skips_failures)
        return Batch(batch.level, batch.points[~found.done])

    def _note_shape(self, samples: Solves) -> None:
        if samples.values is not None:
            level, shape = samples.level, samples.values.shape[1:]
            # A field's values grow in number with the level, and a blind error has one an output.
            key = level if self._has_field or level < 0 else None
            check_shape(level, self._shapes.setdefault(key, shape), shape)
            self._working_levels.add(level)

    def _nothing_works(self, samples: Solves, points: Floats) -> SolveError:
        row, cause = next(iter(samples.failures.items()))
        cause = f"failures are skipped, but every solve on the level has failed: {cause}"
        return SolveError(cause, samples.level, points[row])
