"""The sample store: every finished solve of one model, in an SQLite file with one writer."""

import contextlib
import itertools
import json
import logging
import re
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from mlls_fem.execution.lock import Lease, StoreRefused, exclusive_use
from mlls_fem.execution.solves import Solves, row_bytes
from mlls_fem.execution.stored_level import StoredLevel, as_rows
from mlls_fem.methods.protocol import Batch
from mlls_fem.support.arrays import Floats

_LOG = logging.getLogger("mlls_fem")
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
_WITH_REVISION = "SELECT *, ? AS revision FROM samples"
# A release in which a seed draws other points raises this number, and so inherits all solves.
_SAMPLING = 2
_COMMIT_SECONDS = 1.0
_WAIT_FOR_READERS, _BRIEF_WAIT_FOR_READERS = 60.0, 0.25
_LONGEST_SHOWN = 100
_HASH = re.compile("[0-9a-f]{16}")

type Record = tuple[int, bytes, bytes | None, str | None, float, int]


@contextlib.contextmanager
def open_store(
    path: Path, identity: Mapping[str, str], context: Mapping[str, str], revision: int = 0
) -> Iterator["Store"]:
    """The store of the model with this identity. The `context` only helps to explain a refusal."""
    path = path.expanduser().resolve()
    if path.is_dir():
        path /= "samples.sqlite"
    with exclusive_use(path, path.with_name(f"{path.name}.lock")) as lease:
        with _explained(path):
            # The default journal, a file beside the store, needs no memory shared between hosts.
            connection = sqlite3.connect(path, timeout=_WAIT_FOR_READERS, check_same_thread=False)
        with contextlib.closing(connection):
            with _explained(path):
                store = Store(path, connection, lease)
                store.claim(identity, context)
                store.turn_to(revision)
            try:
                yield store
            finally:
                store.commit(is_last=True)


class Store:
    def __init__(self, path: Path, connection: sqlite3.Connection, lease: Lease) -> None:
        self.path, self._connection, self._lease = path, connection, lease
        self._check_format()
        rows = connection.execute("SELECT key, json FROM about")
        self._about = {key: json.loads(text) for key, text in rows}
        self._levels: dict[int, StoredLevel] = {}
        self._pending: list[Record] = []
        self._last_inherited = 0
        self.notes: list[str] = []
        self._last_commit = time.monotonic()

    def claim(self, identity: Mapping[str, str], context: Mapping[str, str]) -> None:
        """Refuse another model's samples. A store without any values is free for a new model."""
        if not self._connection.execute("SELECT 1 FROM samples WHERE value NOT NULL").fetchone():
            self._connection.execute("DELETE FROM samples")
            self._about = {"identity": dict(identity), "context": dict(context)}
            self._write()
        elif changes := _differences(self._about["identity"], {**identity, **self._revision}):
            changes[:0] = _differences(self._about["context"], context)
            raise StoreRefused(
                f"{self.path} holds the samples of a different model:\n"
                + "".join(f"  {change}\n" for change in dict.fromkeys(changes[:12]))
                + "Undo the change to go on, or start afresh with another store or output folder."
            )

    def turn_to(self, revision: int) -> None:
        """Set aside the solves of another revision of the model's values."""
        stored = int(self._revision.get("revision", 0))
        if stored == revision:
            return
        # As part of the identity, it makes a release that knows no revisions refuse the store.
        self._about["identity"]["revision"] = str(revision)
        self._connection.execute(
            f"CREATE TABLE IF NOT EXISTS superseded AS {_WITH_REVISION} LIMIT 0", (0,)
        )
        moved = self._connection.execute(f"INSERT INTO superseded {_WITH_REVISION}", (stored,))
        self._connection.execute("DELETE FROM samples")
        for key in ("inherited", "withheld"):
            self._about.pop(key, None)
        self._write()
        if moved.rowcount:
            self.notes.append(
                f"The store held {moved.rowcount:,} solves by a release that gave this model other "
                "values. They were not used, and are kept in its table 'superseded'."
            )

    @property
    def _revision(self) -> dict[str, str]:
        return {key: text for key, text in self._about["identity"].items() if key == "revision"}

    def settle_heritage(self, seeds: Sequence[int]) -> None:
        """Fix for good which rows the first seed inherits: those that came before all the seeds.

        So a resumed run inherits what it did at its start, and a sweep's seeds stay independent.
        """
        self.withhold(False)
        marks = self._about.setdefault("inherited", {})
        names = [f"sampling {_SAMPLING}, seed {seed}" for seed in seeds]
        if names[0] not in marks:
            with _explained(self.path):
                (last,) = self._connection.execute("SELECT max(rowid) FROM samples").fetchone()
                marks[names[0]] = min(marks.get(name, last or 0) for name in names)
                self._write()
        self._last_inherited = marks[names[0]]

    def withhold(self, is_wanted: bool) -> None:
        """Keep the rows to come from being inherited, or cease to. A fit could not weigh them."""
        borders = self._about.get("withheld", [])
        if len(borders) % 2 != is_wanted:
            with _explained(self.path):
                (last,) = self._connection.execute("SELECT max(rowid) FROM samples").fetchone()
                self._about["withheld"] = [*borders, last or 0]
                self._write()

    def inherited(self) -> list[Batch]:
        """Each level's points, failed ones too, in an order that no number of ranks changes."""
        query = (
            "SELECT DISTINCT level, point FROM samples WHERE rowid <= ? AND "
            "(SELECT count(*) FROM json_each(?) WHERE json_each.value < samples.rowid) % 2 = 0 "
            "ORDER BY level, point"
        )
        borders = json.dumps(self._about.get("withheld", []))
        with _explained(self.path):
            rows = self._connection.execute(query, (self._last_inherited, borders))
            levels = itertools.groupby(rows, key=lambda row: row[0])
            return [Batch(level, as_rows([row[1] for row in same])) for level, same in levels]

    def find(self, level: int, points: Floats, with_failures: bool) -> Solves:
        """Those of the solves that earlier runs did."""
        with _explained(self.path):
            if level not in self._levels:
                self._levels[level] = StoredLevel(self._connection, level)
            is_scalar = level >= 0 and not self._about.get("value_shape")
            return self._levels[level].find(points, is_scalar, with_failures)

    def add(self, points: Floats, samples: Solves, rank: int) -> None:
        rows = np.flatnonzero(samples.done)
        values: list[bytes | None] = [None] * len(rows)
        if samples.values is not None:
            if samples.level >= 0:
                self._about.setdefault("value_shape", samples.values.shape[1:])
            values = list(row_bytes(samples.values.reshape(len(samples), -1)[rows]))
        failures = map(samples.failures.get, rows.tolist())
        columns = row_bytes(points[rows]), values, failures, samples.seconds[rows].tolist()
        self._pending += [
            (samples.level, point, value if failure is None else None, failure, seconds, rank)
            for point, value, failure, seconds in zip(*columns, strict=True)
        ]

    @property
    def is_commit_due(self) -> bool:
        return time.monotonic() - self._last_commit > _COMMIT_SECONDS

    def commit(self, is_last: bool = False) -> None:
        """A program that is reading the store puts off any commit but the last."""
        if not self._pending:
            return
        with _explained(self.path):
            patience = _WAIT_FOR_READERS if is_last else _BRIEF_WAIT_FOR_READERS
            self._connection.execute(f"PRAGMA busy_timeout = {round(1000 * patience)}")
            try:
                self._write()
                self._pending = []
            except sqlite3.OperationalError as error:
                if is_last or error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                _LOG.warning("new solves are not saved while another program reads %s", self.path)
            finally:
                self._last_commit = time.monotonic()

    def _write(self) -> None:
        self._lease.check()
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


def _differences(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    changes = []
    for key in {**stored, **now}:
        old, new = stored.get(key, "not given"), now.get(key, "not given")
        if old != new:
            is_readable = max(len(old), len(new)) <= _LONGEST_SHOWN and not _HASH.fullmatch(new)
            changes.append(f"{key}: was {old}, is now {new}" if is_readable else f"{key}: changed")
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
