"""Ending a run in good order: on SIGTERM, on Ctrl-C, and before its walltime is up."""

import contextlib
import math
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

from mlls_fem.results.findings import Status
from mlls_fem.support.arrays import positive_number

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 1.0
_RESERVED_SHARE = 0.05
_LONGEST_RESERVE = 300.0


class Abandoned(BaseException):
    """Breaks off a running solve. Like KeyboardInterrupt, it passes `except Exception`."""


def walltime_seconds(walltime: object) -> float:
    if not isinstance(walltime, str):
        return positive_number("walltime", walltime)
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", walltime.strip())
    if match is None:
        raise ValueError(
            f'walltime must be seconds, "HH:MM:SS" or "DAYS-HH:MM:SS", got {walltime!r}'
        )
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return positive_number("walltime", ((days * 24 + hours) * 60 + minutes) * 60 + seconds)


class Stop:
    """Why solving must end, if it must. As a context, it takes over SIGINT and SIGTERM.

    After a signal, running solves get a second to finish. They are then abandoned, as they are at
    the `deadline`, which leaves a share of the walltime for the last fit.
    """

    _took_fatal_signal = False

    def __init__(self, walltime: float | None = None) -> None:
        self.reason: Status | None = None
        self.is_time_limited = walltime is not None
        self.deadline = self._end = math.inf
        if walltime is not None:
            self._end = time.monotonic() + walltime
            self.reserve(min(_RESERVED_SHARE * walltime, _LONGEST_RESERVE))
        self._process = os.getpid()
        self._timers: list[threading.Timer] = []
        self._earlier_handlers: dict[int, Any] = {}
        self._is_overdue = self._may_abandon = self._sent_own_signal = self._is_recalled = False

    def __enter__(self) -> "Stop":
        # Only the main thread may handle signals. Elsewhere the deadline holds between solves.
        if threading.current_thread() is threading.main_thread():
            self._earlier_handlers = {number: signal.getsignal(number) for number in _SIGNALS}
            self._take_signals()
            if self.is_time_limited:
                self._abandon_in(self.deadline - time.monotonic())
        return self

    def __exit__(self, *_: object) -> None:
        for timer in self._timers:
            timer.cancel()
            timer.join()
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    @staticmethod
    def exit_if_terminated() -> None:
        """After SIGTERM a script may still save its result, but it may not start another fit."""
        if Stop._took_fatal_signal:
            raise SystemExit(128 + signal.SIGTERM)

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def request(self, reason: Status | None) -> None:
        self.reason = self.reason or reason

    def reserve(self, seconds: float) -> None:
        """Have the solves end at least so long before the walltime does."""
        self.deadline = min(self.deadline, self._end - seconds)
        if time.monotonic() > self.deadline:
            self.request("walltime")

    @contextlib.contextmanager
    def abandoning(self) -> Iterator[None]:
        """Code in this context may be left by `Abandoned` at any point."""
        try:
            self._may_abandon = True
            yield
        finally:
            self._may_abandon = False
            self._take_signals()  # PETSc takes SIGTERM as it starts, which may be in a solve

    def recall(self) -> None:
        """From another thread: abandon the running solve, though the run was not stopped."""
        if self._earlier_handlers:
            self._is_recalled = True
            _interrupt_main_thread()

    def _take_signals(self) -> None:
        for number in self._earlier_handlers:
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        is_own, self._sent_own_signal = self._sent_own_signal, False
        is_recall = self._is_recalled and number == signal.SIGINT
        self._is_recalled &= not is_recall
        if number == signal.SIGTERM and self._earlier_handlers[number] == signal.SIG_DFL:
            Stop._took_fatal_signal = True
        if os.getpid() != self._process:
            # A model's forked process inherited this handler, but must end as usual.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        elif not self._is_overdue and not is_recall:
            self.request("interrupted")
            self._abandon_in(_GRACE_SECONDS)
        elif self._may_abandon:
            self._may_abandon = False
            raise Abandoned
        elif number == signal.SIGINT and not is_own and not is_recall:
            raise KeyboardInterrupt

    def _abandon_in(self, seconds: float) -> None:
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self._wake_main_thread)
        timer.start()
        self._timers.append(timer)

    def _wake_main_thread(self) -> None:
        self.request("walltime")
        self._is_overdue = True
        if self._may_abandon:
            self._sent_own_signal = True
            _interrupt_main_thread()


def _interrupt_main_thread() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
