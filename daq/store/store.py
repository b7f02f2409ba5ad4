"""The writing side of the store: one process, one thread at a time, one transaction a batch."""

import contextlib
import fcntl
import itertools
import logging
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from daq.config.store import StoreConfig
from daq.errors import OperationError
from daq.store import database, journal, outbox, states
from daq.store.database import DamageError, StoreError, diagnosing, insert, transaction
from daq.store.records import Lane, Parcel, Record, Resume
from daq.store.retention import HOUR_S, Retention

log = logging.getLogger(__name__)
T = TypeVar("T")

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
THIN_FOR_S = 0.015


class _Tables:
    """What is cached of an open store. It is read again after any failure."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        self.series = states.Series(db)
        self.topics = {topic for (topic,) in db.execute("SELECT topic FROM topics")}
        self.retention = Retention(db)


class Store:
    """Any call that needs the disk may raise StoreError, and has then stored nothing.

    If the cause was damage, `set_aside` and `stream` have changed, and the store is empty.
    """

    def __init__(self, data_dir: Path, config: StoreConfig) -> None:
        self.config = config
        """May be replaced at any time."""
        self.stream = ""
        """The id within which `seq` is unique."""
        self.set_aside: Path | None = None
        """Where a damaged store was last moved to."""
        self._path = data_dir / database.FILE_NAME
        self._db: sqlite3.Connection | None = None
        self._tables: _Tables | None = None
        self._last = dict.fromkeys(Lane, 0)
        self._delivered = dict.fromkeys(Lane, 0)
        self._running_s = 0.0
        self._thinned_at: float | None = None
        self._boot_id = _boot_id()
        with diagnosing(self._path):
            self._lock: int | None = _lock(data_dir)
        try:
            self._start()
        except BaseException:
            self._release()
            raise

    def new_stream(self) -> None:
        """Change `stream`. The next commit stores it."""
        self.stream = secrets.token_hex(8)

    def resume(self, detector: str) -> Resume:
        return self._read(lambda tables: states.load(tables.db, detector))

    def detectors(self) -> list[str]:
        """Every detector that ever had a record."""
        query = "SELECT name FROM detectors ORDER BY name"
        return self._attempt(lambda tables: [name for (name,) in tables.db.execute(query)])

    def retained_topics(self) -> set[str]:
        """The topics whose last stored message is retained and not empty."""
        return self._attempt(lambda tables: set(tables.topics))

    def delivered(self, lane: Lane) -> int:
        return self._delivered[lane]

    def last_id(self, lane: Lane) -> int:
        return self._last[lane]

    def undelivered(self, lane: Lane, after: int, limit: int) -> list[Parcel]:
        """The next parcels in order. Ids are missing where retention or damage took some."""
        return self._read(
            lambda tables: list(itertools.islice(outbox.read(tables.db, lane, after), limit))
        )

    def commit(self, records: Sequence[Record], delivered: Mapping[Lane, int]) -> list[Parcel]:
        """Store the records, and the id up to which the broker has each lane, or nothing."""
        return self._attempt(lambda tables: self._commit(tables, records, delivered))

    def thin(self, now: float) -> bool:
        """Do a few milliseconds of retention. Call it again soon if it returns True."""
        # Messages age by running time, so that a leap of the clock cannot expire them.
        if self._thinned_at is not None:
            self._running_s += min(max(now - self._thinned_at, 0), HOUR_S)
        self._thinned_at = now
        return self._read(lambda tables: self._thin(tables, now))

    def close(self) -> None:
        if self._db is not None:
            with contextlib.suppress(sqlite3.Error, UnicodeDecodeError):
                self._mark(self._db, boot_id=None)
        self._release()

    def _start(self) -> None:
        try:
            self._attempt(lambda tables: self._mark(tables.db, self._boot_id))
        except StoreError:
            if self.set_aside is None:
                raise
            self._attempt(lambda tables: None)

    def _commit(
        self, tables: _Tables, records: Sequence[Record], delivered: Mapping[Lane, int]
    ) -> list[Parcel]:
        db, last, parcels = tables.db, dict(self._last), []
        reached = {lane: max(self._delivered[lane], delivered.get(lane, 0)) for lane in Lane}
        contents = {
            Lane.ALARMS: [each.alarm_messages for each in records if each.alarm_messages],
            Lane.RESULTS: [each.results for each in records if each.results],
        }
        alarms = [
            (each.detector, a.kind, a.line, a.severity, a.acknowledged, a.time, _text(a.message))
            for each in records
            for a in each.alarms
        ]
        gaps = [(r.detector, g.start, g.end, _text(g.reason)) for r in records for g in r.gaps]
        with transaction(db):
            tables.series.note(db, records)
            states.save(db, records, tables.series)
            journal.append(db, records, tables.series.ids)
            insert(db, "INSERT INTO alarms VALUES {}", alarms)
            insert(db, "INSERT INTO gaps VALUES {}", gaps)
            for lane, messages in contents.items():
                new = [Parcel(lane, n, each) for n, each in enumerate(messages, last[lane] + 1)]
                outbox.append(db, lane, new, self._running_s)
                last[lane] += len(new)
                parcels += new
            outbox.note_retained(db, parcels, tables.topics)
            self._write_station(db, self._boot_id, last, reached)
        self._last, self._delivered = last, reached
        return parcels

    def _thin(self, tables: _Tables, now: float) -> bool:
        if not self._path.exists():
            # SQLite would go on writing to a file that no one can open again.
            lock = None if self._path.parent.exists() else _lock(self._path.parent)
            if lock is not None and self._lock is not None:
                os.close(self._lock)
                self._lock = lock
            raise DamageError(f"the store {self._path} was removed")
        until_s = time.monotonic() + THIN_FOR_S
        while tables.retention.step(self.config, now, self._running_s, self._delivered):
            if time.monotonic() >= until_s:
                return True
        return False

    def _write_station(
        self,
        db: sqlite3.Connection,
        boot_id: str | None,
        last: Mapping[Lane, int],
        delivered: Mapping[Lane, int],
    ) -> None:
        db.execute(
            "REPLACE INTO station (rowid, stream, boot_id, running_s, last_alarm, last_result,"
            " delivered_alarm, delivered_result) VALUES (1, ?, ?, ?, ?, ?, ?, ?)",
            (self.stream, boot_id, self._running_s, *last.values(), *delivered.values()),
        )

    def _mark(self, db: sqlite3.Connection, boot_id: str | None) -> None:
        """Record a start or a clean stop. Only these wait for the disk; commits do not."""
        db.execute("PRAGMA synchronous = FULL")
        self._write_station(db, boot_id, self._last, self._delivered)
        db.execute("PRAGMA synchronous = NORMAL")

    def _read(self, action: Callable[[_Tables], T]) -> T:
        """For an action whose input is all from the store, so that a bad value means damage."""

        def decode(tables: _Tables) -> T:
            with database.decoding(self._path):
                return action(tables)

        return self._attempt(decode)

    def _attempt(self, action: Callable[[_Tables], T]) -> T:
        if self._lock is None:
            raise StoreError(f"the store {self._path} is closed")
        try:
            return self._run(action)
        except DamageError as damage:
            with diagnosing(self._path):
                # Moved before it is closed, since closing would write the log into it.
                self.set_aside = database.set_aside(self._path)
            self._disconnect()
            self.new_stream()
            self._delivered = dict(self._last)
            log.error("%s. It is now %s, and a new one is begun", damage, self.set_aside)
            raise StoreError(str(damage)) from damage

    def _run(self, action: Callable[[_Tables], T]) -> T:
        try:
            with diagnosing(self._path):
                if self._db is None:
                    self._db = database.open_to_write(self._path)
                if self._tables is None:
                    with database.decoding(self._path):
                        self._read_station(self._db)
                        self._tables = _Tables(self._db)
                return action(self._tables)
        except BaseException as error:
            self._tables = None
            # A file that was opened while it was read-only stays so until it is opened again.
            if isinstance(error, StoreError) and "readonly" in str(error.__cause__):
                self._disconnect()
            raise

    def _read_station(self, db: sqlite3.Connection) -> None:
        rows = db.execute("SELECT * FROM station").fetchall()
        if not rows:
            if not self.stream:
                self.new_stream()
            self._mark(db, self._boot_id)
        elif not self.stream:
            self.stream, boot_id, self._running_s, *ids = rows[0]
            self._last = dict(zip(Lane, ids[:2], strict=True))
            self._delivered = dict(zip(Lane, ids[2:], strict=True))
            if boot_id is not None and (boot_id != self._boot_id or not boot_id):
                # The machine went down under the daemon, perhaps with published results unwritten.
                self.new_stream()

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
        self._db = self._tables = None

    def _release(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _lock(data_dir: Path) -> int:
    """The directory itself is locked: that needs no write, and ends with the process."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        lock = os.open(data_dir, os.O_RDONLY | os.O_DIRECTORY)
    except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise _unusable(data_dir, f"{error.strerror}") from None
    if not os.fstatvfs(lock).f_flag & os.ST_RDONLY:
        for path in (data_dir, *data_dir.glob(f"{database.FILE_NAME}*")):
            if not os.access(path, os.R_OK | os.W_OK) and path.exists():
                os.close(lock)
                raise _unusable(data_dir, f"this user may not write {path}")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        raise OperationError(
            f"another mca-daq is already running on {data_dir}. Stop it, or give this one a "
            "station.data_dir of its own"
        ) from None
    return lock


def _unusable(data_dir: Path, reason: str) -> OperationError:
    return OperationError(
        f"cannot keep data in {data_dir}: {reason}. Set station.data_dir to a directory that "
        "this user owns"
    )


def _boot_id() -> str:
    try:
        return BOOT_ID.read_text().strip()
    except OSError:
        return ""


def _text(text: str) -> str:
    """SQLite refuses the lone surrogates that a path or a device's reply can bring."""
    return text.encode(errors="replace").decode()
