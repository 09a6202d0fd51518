"""One run at a time: a file lock that the system frees when its process ends, however it ends."""

import contextlib
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from mlls_fem.execution.team import wait_until

# The ranks of a job that was just killed take a moment to die.
_PATIENCE_SECONDS = 2.0


class StoreRefused(RuntimeError):
    """This run may not use the store, and has changed nothing in it."""


@contextlib.contextmanager
def exclusive_use(what: Path, lock_file: Path) -> Iterator[None]:
    import fcntl  # not on Windows, where results can still be read

    def acquire() -> bool:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            raise StoreRefused(
                f"cannot lock {what}: {error.strerror}. Put it on a file system with locks."
            ) from None
        return True

    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with lock_file.open("a+b", buffering=0) as file:
        if not wait_until(acquire, _PATIENCE_SECONDS):
            owner = lock_file.read_text(errors="replace").strip() or "unknown process"
            raise StoreRefused(
                f"{what} is in use by another run ({owner}). Wait for it, or use another path."
            )
        with contextlib.suppress(OSError):  # a full disk is the store's to report
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}\n".encode())
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)
