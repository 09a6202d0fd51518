"""Progress on standard error: one changing line on a terminal, plain log lines elsewhere."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Iterator

_SECONDS_BETWEEN_DETAILS = 30.0
_CLEAR_LINE = "\r\x1b[K"


class _Progress(logging.Handler):
    """Debug records tell how far a round is. A terminal shows them; a log gets only a few."""

    def __init__(self) -> None:
        super().__init__()
        self._is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        is_detail = record.levelno < logging.INFO
        line = f"[{time.strftime('%H:%M:%S')}] {record.getMessage()}"
        if self._is_terminal:
            self._write(_CLEAR_LINE + line + ("\r" if is_detail else "\n"))
        elif not is_detail or time.monotonic() - self._last_line > _SECONDS_BETWEEN_DETAILS:
            self._last_line = time.monotonic()
            self._write(line + "\n")

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # a closed or full log must not end the run
            print(text, end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    logger, handler = logging.getLogger("mlls_fem"), _Progress()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
