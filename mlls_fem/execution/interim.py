"""Keeping a current result while a run goes on, for launchers that kill without waiting."""

import time
from collections.abc import Callable

from mlls_fem.execution.ledger import Ledger

_LEAST_PAUSE = 1.0
# The pause is also this many times what the last result took to make and to write.
_PAUSE_FACTOR = 30


class Interim[T]:
    """Passes on some of the outcomes that a method offers."""

    def __init__(self, ledger: Ledger, keep: Callable[[T], None]) -> None:
        self._ledger, self._keep = ledger, keep
        self._due = time.monotonic() + _LEAST_PAUSE

    def offer(self, outcome: Callable[[], T]) -> None:
        start = time.monotonic()
        # While a resumed run catches up, the earlier run's result is the better one.
        if start >= self._due and self._ledger.solves.total() > self._ledger.supplier.reused:
            self._keep(outcome())
            end = time.monotonic()
            self._due = end + max(_LEAST_PAUSE, _PAUSE_FACTOR * (end - start))
