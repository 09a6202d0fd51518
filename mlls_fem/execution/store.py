"""The sample store: every finished solve of one model, in an SQLite file with one writer."""

import contextlib
import itertools
import json
import math
import sqlite3
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from mlls_fem.arrays import Floats
from mlls_fem.execution.lock import StoreRefused, exclusive_use
from mlls_fem.execution.samples import Samples, point_keys

_APPLICATION_ID = int.from_bytes(b"MLLS")
_VERSION = 1
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {_VERSION};
    CREATE TABLE about (key TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE samples (
        level INTEGER NOT NULL, point BLOB NOT NULL, value BLOB, failure TEXT,
        seconds REAL NOT NULL, rank INTEGER NOT NULL
    );
    COMMIT;
"""
_COMMIT_SECONDS = 1.0
_WAIT_FOR_READERS = 60.0
_LONGEST_SHOWN = 100
# Another processor may round a point's last bits differently; it is still the same point.
_IGNORED_BITS = np.uint64(14)
_SAME_POINT = 1e-11

type Record = tuple[int, bytes, bytes | None, str | None, float, int]


@contextlib.contextmanager
def open_store(
    path: Path, identity: Mapping[str, str], context: Mapping[str, str]
) -> Iterator["Store"]:
    """The store of the model with this identity. The `context` only helps to explain a refusal."""
    path = path.expanduser().resolve()
    if path.is_dir():
        path /= "samples.sqlite"
    with exclusive_use(path, path.with_name(f"{path.name}.lock")):
        with _explained(path):
            # The default journal, a file beside the store, needs no memory shared between hosts.
            connection = sqlite3.connect(path, _WAIT_FOR_READERS, check_same_thread=False)
        with contextlib.closing(connection):
            with _explained(path):
                store = Store(path, connection)
                store.claim(identity, context)
            try:
                yield store
            finally:
                store.commit()


class Store:
    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection
        self._check_format()
        rows = connection.execute("SELECT key, json FROM about")
        self._about = {key: json.loads(text) for key, text in rows}
        self._levels: dict[int, _StoredLevel] = {}
        self._pending: list[Record] = []
        self._last_commit = time.monotonic()

    def claim(self, identity: Mapping[str, str], context: Mapping[str, str]) -> None:
        """Refuse another model's samples. A store without any values is free for a new model."""
        if not self._connection.execute("SELECT 1 FROM samples WHERE value NOT NULL").fetchone():
            self._connection.execute("DELETE FROM samples")
            self._about = {"identity": dict(identity), "context": dict(context)}
            self._write()
        elif changes := _differences(self._about["identity"], identity):
            changes += _differences(self._about["context"], context, only_shared=True)
            raise StoreRefused(
                f"{self.path} holds the samples of a different model:\n"
                + "".join(f"  {change}\n" for change in dict.fromkeys(changes[:12]))
                + "Undo the change to go on, or start afresh with another store or output folder."
            )

    def find(self, level: int, points: Floats, with_failures: bool) -> Samples:
        """Those of the solves that earlier runs did."""
        if level not in self._levels:
            query = "SELECT point, value, failure, seconds FROM samples WHERE level = ? AND "
            with _explained(self.path):
                records = self._connection.execute(f"{query} value NOT NULL", (level,)).fetchall()
                # Failures on a level where nothing ever worked say little about their points.
                if records and with_failures:
                    records[:0] = self._connection.execute(f"{query} value IS NULL", (level,))
                shape = tuple(self._about.get("value_shape", ()))
                self._levels[level] = _StoredLevel(records, points.shape[1], shape)
        return self._levels[level].find(Samples(level, len(points)), points)

    def add(self, points: Floats, samples: Samples, rank: int) -> None:
        rows = np.flatnonzero(samples.done)
        values: list[bytes | None] = [None] * len(rows)
        if samples.values is not None:
            self._about["value_shape"] = samples.values.shape[1:]
            values = list(_blobs(samples.values.reshape(len(samples), -1)[rows]))
        failures = map(samples.failures.get, rows.tolist())
        columns = _blobs(points[rows]), values, failures, samples.seconds[rows].tolist()
        self._pending += [
            (samples.level, point, value if failure is None else None, failure, seconds, rank)
            for point, value, failure, seconds in zip(*columns, strict=True)
        ]

    def commit_if_due(self) -> None:
        if time.monotonic() - self._last_commit > _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        if self._pending:
            self._last_commit = time.monotonic()
            with _explained(self.path):
                self._write()
            self._pending = []

    def _write(self) -> None:
        about = [(key, json.dumps(value)) for key, value in self._about.items()]
        with self._connection as transaction:
            transaction.executemany("REPLACE INTO about VALUES (?, ?)", about)
            transaction.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?)", self._pending)

    def _check_format(self) -> None:
        tables, application, version = (
            self._connection.execute(query).fetchone()[0]
            for query in (
                "SELECT count(*) FROM sqlite_master",
                "PRAGMA application_id",
                "PRAGMA user_version",
            )
        )
        if not tables:
            self._connection.executescript(_SCHEMA)
        elif application != _APPLICATION_ID:
            raise StoreRefused(f"{self.path} is an SQLite file, but no mlls-fem sample store")
        elif version > _VERSION:
            raise StoreRefused(
                f"{self.path} has format version {version}, and this mlls-fem reads up to "
                f"{_VERSION}. Upgrade mlls-fem."
            )


class _StoredLevel:
    def __init__(
        self,
        records: list[tuple[bytes, bytes | None, str | None, float]],
        dim: int,
        shape: tuple[int, ...],
    ) -> None:
        points, values, self._failures, seconds = list(zip(*records, strict=True)) or [()] * 4
        missing = np.full(math.prod(shape), np.nan, "<f8").tobytes()
        self._points = np.frombuffer(b"".join(points), "<f8").reshape(len(records), dim)
        self._values = np.frombuffer(b"".join(value or missing for value in values), "<f8")
        self._values = self._values.reshape(len(records), *shape)
        self._seconds = np.array(seconds, float)
        self._rows = dict(zip(_rounded_keys(self._points), itertools.count()))
        self._tolerance = _SAME_POINT * np.ptp(self._points, axis=0) if records else 0.0

    def find(self, samples: Samples, points: Floats) -> Samples:
        if not self._rows:
            return samples
        stored = np.array([self._rows.get(key, -1) for key in _rounded_keys(points)], int)
        is_close = (np.abs(self._points[stored] - points) <= self._tolerance).all(axis=1)
        rows = np.flatnonzero((stored >= 0) & is_close)
        samples.set_values(rows, self._values[stored[rows]])
        samples.seconds[rows] = self._seconds[stored[rows]]
        for row, source in zip(rows.tolist(), stored[rows].tolist(), strict=True):
            if self._failures[source] is not None:
                samples.failures[row] = self._failures[source]
        return samples


def _rounded_keys(points: Floats) -> list[bytes]:
    bits = np.ascontiguousarray(points, float).view(np.uint64)
    return point_keys((bits >> _IGNORED_BITS).view(float))


def _blobs(rows: Floats) -> list[bytes]:
    blobs: list[bytes] = (
        np.ascontiguousarray(rows, "<f8").view(f"V{8 * rows.shape[1]}").ravel().tolist()
    )
    return blobs


def _differences(
    stored: Mapping[str, str], now: Mapping[str, str], only_shared: bool = False
) -> list[str]:
    changes = []
    for key in {**stored, **now}:
        old, new = stored.get(key, "absent"), now.get(key, "absent")
        if old != new and not (only_shared and "absent" in (old, new)):
            is_short = max(len(old), len(new)) <= _LONGEST_SHOWN
            changes.append(f"{key}: was {old}, is now {new}" if is_short else f"{key}: changed")
    return changes


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        is_full = error.sqlite_errorname in ("SQLITE_FULL", "SQLITE_IOERR_WRITE")
        cause = "the disk is full, or a quota or size limit is reached" if is_full else error
        raise OSError(
            f"cannot use the sample store {path}: {cause}. The samples committed so far are "
            "intact; remove the cause and run again to go on."
        ) from None
    except (sqlite3.DatabaseError, ValueError, KeyError) as error:
        raise StoreRefused(f"{path} is damaged, or no mlls-fem sample store ({error})") from None
