"""One round's missing solves: first from the store, then from the ranks."""

import logging
import time
from collections import Counter
from collections.abc import Mapping

import numpy as np

from mlls_fem.execution.dispatcher import Dispatcher
from mlls_fem.execution.solves import Solves, check_shape
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.store import Store
from mlls_fem.execution.worker import Reply
from mlls_fem.hierarchy.model import SolveError
from mlls_fem.support.arrays import Floats

_LOG = logging.getLogger("mlls_fem")
_PROGRESS_SECONDS = 1.0
_HOPELESS_FAILURES = 20


class Supplier:
    """Keeps each reply as it arrives, so that an error loses no finished solve."""

    def __init__(
        self, dispatcher: Dispatcher, store: Store | None, stop: Stop, skip_failures: bool
    ) -> None:
        self._dispatcher, self._store, self._stop = dispatcher, store, stop
        self._skip_failures = skip_failures
        self.value_shape: tuple[int, ...] | None = None
        self.reused = 0
        self.solves_by_rank: Counter[int] = Counter()
        self.setup_seconds: dict[int, float] = {}
        self._working_levels: set[int] = set()
        self._failures: Counter[int] = Counter()

    def supply(self, points: Mapping[int, Floats]) -> dict[int, Solves]:
        """The samples at each level's points. After a stop, some are not done."""
        self._samples = {level: self._stored(level, rows) for level, rows in points.items()}
        self._missing = {level: np.flatnonzero(~s.done) for level, s in self._samples.items()}
        self._points = {level: points[level][rows] for level, rows in self._missing.items()}
        self._solved, self._last_shown = 0, time.monotonic()
        if any(map(len, self._missing.values())):
            self._dispatcher.run(self._points, self)
        if self._store is not None:
            self._store.commit()
        if self.value_shape is None:
            for level, samples in self._samples.items():
                if samples.failures:
                    raise self._nothing_works(samples, points[level])
        return self._samples

    def accept(self, reply: Reply) -> None:
        chunk, samples = reply.chunk, reply.samples
        rows = slice(chunk.rows.start, chunk.rows.stop)
        points = self._points[chunk.level][rows]
        self._note_shape(samples)
        if self._store is not None:
            self._store.add(points, samples, chunk.ranks.start)
        self._samples[chunk.level].insert(self._missing[chunk.level][rows], samples)
        count = int(samples.done.sum())
        self._solved += count
        self.solves_by_rank.update(dict.fromkeys(chunk.ranks, count))
        setup = max(self.setup_seconds.get(chunk.level, 0.0), reply.setup_seconds)
        self.setup_seconds[chunk.level] = setup
        if samples.failures and chunk.level not in self._working_levels:
            self._failures[chunk.level] += len(samples.failures)
            if self._failures[chunk.level] >= _HOPELESS_FAILURES:
                raise self._nothing_works(samples, points)

    def tend(self) -> None:
        # After a signal, the process may be killed at any moment.
        if self._store is not None and (self._stop.reason or self._store.is_commit_due):
            self._store.commit()
        if time.monotonic() - self._last_shown > _PROGRESS_SECONDS:
            self._last_shown = time.monotonic()
            total = sum(map(len, self._missing.values()))
            _LOG.debug("solving: %s of %s in this round", f"{self._solved:,}", f"{total:,}")

    def _stored(self, level: int, points: Floats) -> Solves:
        if self._store is None:
            return Solves(level, len(points))
        samples = self._store.find(level, points, self._skip_failures)
        self._note_shape(samples)
        self.reused += int(samples.done.sum())
        return samples

    def _note_shape(self, samples: Solves) -> None:
        if samples.values is not None:
            if self.value_shape is None:
                self.value_shape = samples.values.shape[1:]
            check_shape(samples.level, self.value_shape, samples.values.shape[1:])
            self._working_levels.add(samples.level)

    def _nothing_works(self, samples: Solves, points: Floats) -> SolveError:
        row, cause = next(iter(samples.failures.items()))
        cause = f"failures are skipped, but every solve on the level has failed: {cause}"
        return SolveError(cause, samples.level, points[row])
