"""One run at a time, also where a file system's locks are local to each node.

A POSIX lock holds across the nodes of NFS, GPFS and most Lustre mounts, and the system frees it
however its process ends. For the other mounts there is a lease: a file that names its owner, who
touches it every second.
"""

import contextlib
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from mlls_fem.execution.team import wait_until

_LOG = logging.getLogger("mlls_fem")
# The ranks of a job that was just killed take a moment to die.
_PATIENCE_SECONDS = 2.0
_RENEWAL_SECONDS, _LEASE_SECONDS = 1.0, 30.0
# A POSIX lock does not keep out its own process.
_held: set[Path] = set()


class StoreRefused(RuntimeError):
    """This run may not use the store, and has changed nothing in it."""


class Lease:
    def __init__(self, what: Path, file: Path) -> None:
        self._what, self._file = what, file
        self._text = f"process {os.getpid()} on {socket.gethostname()}\n{uuid.uuid4().hex}\n"

    def check(self) -> None:
        """Call before writing. A run that stood still for long may have been taken for dead."""
        if self._read() != self._text:
            raise StoreRefused(
                f"another run has taken over {self._what}, or {self._file} was removed. This run "
                "ends, so that only one writes there."
            )

    def refusal(self) -> StoreRefused:
        owner = self._read().partition("\n")[0] or "unknown process"
        return StoreRefused(
            f"{self._what} is in use by another run ({owner}). Wait for it, or use another path."
        )

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """The caller has the lock, so no other process on this node holds the lease."""
        is_over = threading.Event()

        def renew() -> None:
            while not is_over.wait(_RENEWAL_SECONDS):
                with contextlib.suppress(OSError, StoreRefused):
                    self.check()
                    os.utime(self._file)

        self._take()
        thread = threading.Thread(target=renew, daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()
            with contextlib.suppress(OSError, StoreRefused):
                self.check()
                self._file.unlink()

    def _take(self) -> None:
        if (touched := self._touched()) is not None:
            owner = self._read().partition("\n")[0]
            if not owner.endswith(f" on {socket.gethostname()}"):
                self._await_expiry(touched, owner)
            self._file.unlink(missing_ok=True)
        try:
            with self._file.open("x") as stream:
                stream.write(self._text)
        except FileExistsError:
            raise self.refusal() from None

    def _await_expiry(self, touched: float, owner: str) -> None:
        # The file's age comes from another node's clock, so it only shortens the watch.
        left = min(_LEASE_SECONDS - (time.time() - touched), _LEASE_SECONDS) if owner else 0.0
        _LOG.info("checking that the last run on %s has ended (%s)", self._what, owner)
        watch = max(left, 3 * _RENEWAL_SECONDS)
        if wait_until(lambda: self._touched() != touched, watch) and self._touched() is not None:
            raise self.refusal()

    def _touched(self) -> float | None:
        # Opening the file makes a network file system drop what it had cached.
        with contextlib.suppress(FileNotFoundError), self._file.open("rb") as stream:
            return os.fstat(stream.fileno()).st_mtime
        return None

    def _read(self) -> str:
        with contextlib.suppress(FileNotFoundError):
            return self._file.read_text(errors="replace")
        return ""


@contextlib.contextmanager
def exclusive_use(what: Path, lock_file: Path) -> Iterator[Lease]:
    import fcntl  # not on Windows, where results can still be read

    def acquire() -> bool:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        except OSError as error:
            raise StoreRefused(
                f"cannot lock {what}: {error.strerror}. Put it on a file system with locks."
            ) from None
        return True

    lock_file = lock_file.resolve()
    lease = Lease(what, lock_file.with_name(f"{lock_file.name}.owner"))
    if lock_file in _held:
        raise lease.refusal()
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    _held.add(lock_file)
    try:
        with lock_file.open("ab") as file:
            if not wait_until(acquire, _PATIENCE_SECONDS):
                raise lease.refusal()
            with lease.held():
                yield lease
    finally:
        _held.discard(lock_file)
