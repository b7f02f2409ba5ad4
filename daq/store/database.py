"""The SQLite file: its format, opening it, and telling a bad disk from a damaged store."""

import contextlib
import itertools
import os
import re
import sqlite3
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daq.errors import OperationError

FILE_NAME = "store.sqlite"
APPLICATION_ID = int.from_bytes(b"MCAd")

# Step n takes a store from format n to n + 1. A released step never changes: add another.
MIGRATIONS = [
    """
    CREATE TABLE station (
        stream TEXT NOT NULL,
        boot_id TEXT,                   -- null after a clean stop
        running_s REAL NOT NULL,
        last_alarm INTEGER NOT NULL,
        last_result INTEGER NOT NULL,
        delivered_alarm INTEGER NOT NULL,
        delivered_result INTEGER NOT NULL
    );
    CREATE TABLE detectors (name TEXT PRIMARY KEY, seq INTEGER, paused INTEGER) WITHOUT ROWID;
    CREATE TABLE series (
        id INTEGER PRIMARY KEY,
        detector TEXT NOT NULL,
        line TEXT NOT NULL,             -- empty for the detector's own spectra and rates
        energy_kev REAL, reference REAL, reference_fwhm REAL, warn_percent REAL, alarm_percent REAL,
        UNIQUE (detector, line)
    );
    CREATE TABLE cursors (series INTEGER PRIMARY KEY, fields BLOB NOT NULL, counts BLOB);
    CREATE TABLE monitors (series INTEGER PRIMARY KEY, state BLOB NOT NULL);
    CREATE TABLE topics (topic TEXT PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE outbox_alarms (id INTEGER PRIMARY KEY, running_s REAL NOT NULL, parcels BLOB);
    CREATE TABLE outbox_results (id INTEGER PRIMARY KEY, running_s REAL NOT NULL, parcels BLOB);

    CREATE TABLE journal (
        id INTEGER PRIMARY KEY,         -- rises by the number of records in the row
        time REAL NOT NULL,
        members TEXT NOT NULL,          -- the series in the row, each between commas
        rates BLOB NOT NULL, readings BLOB NOT NULL, spans BLOB NOT NULL, counts BLOB NOT NULL
    );
    -- Journal rows up to `id` are already in `spectra` and `history` for series up to `series`.
    CREATE TABLE folded (id INTEGER NOT NULL, series INTEGER NOT NULL);
    INSERT INTO folded VALUES (0, 0);

    CREATE TABLE spectra (
        series INTEGER NOT NULL, tier INTEGER NOT NULL, start REAL NOT NULL, end REAL NOT NULL,
        channels INTEGER NOT NULL, live_s REAL NOT NULL, real_s REAL NOT NULL,
        calibration BLOB NOT NULL, counts BLOB NOT NULL
    );
    CREATE INDEX spectra_by_series ON spectra (series, end);
    CREATE INDEX spectra_by_age ON spectra (tier, end);
    CREATE TABLE history (
        series INTEGER NOT NULL, tier INTEGER NOT NULL, start REAL NOT NULL, end REAL NOT NULL,
        points BLOB NOT NULL
    );
    CREATE INDEX history_by_series ON history (series, end);
    CREATE INDEX history_by_age ON history (tier, end);

    CREATE TABLE alarms (
        detector TEXT NOT NULL, kind TEXT NOT NULL, line TEXT, severity INTEGER NOT NULL,
        acknowledged INTEGER NOT NULL, time REAL NOT NULL, message TEXT NOT NULL
    );
    CREATE INDEX alarms_by_detector ON alarms (detector, time);
    CREATE TABLE gaps (
        detector TEXT NOT NULL, start REAL NOT NULL, end REAL NOT NULL, reason TEXT NOT NULL
    );
    CREATE INDEX gaps_by_detector ON gaps (detector, end);
    """
]

_CHECKED_UP_TO_BYTES = 64 << 20
_MAX_PARAMETERS = 30_000
_ALTERED = re.compile("no such (table|column|index)|has no column|values were supplied|ON CONFLICT")


class StoreError(OperationError):
    """The disk is full, read-only or failing. A later call may succeed."""


class DamageError(OperationError):
    """The file does not hold what was written to it."""


@contextlib.contextmanager
def diagnosing(path: Path) -> Iterator[None]:
    """Turn what the disk and the file's content can raise into StoreError and DamageError."""
    try:
        yield
    except (sqlite3.DatabaseError, zlib.error) as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if isinstance(error, sqlite3.ProgrammingError | sqlite3.IntegrityError):
            raise
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or _ALTERED.search(str(error)):
            raise DamageError(f"the store {path} is damaged: {error}") from error
        raise StoreError(f"cannot use the store {path}: {_disk_trouble(path) or error}") from error
    except UnicodeDecodeError as error:  # SQLite quoted a spoilt schema
        raise DamageError(f"the store {path} is damaged: its schema cannot be read") from error
    except OSError as error:
        raise StoreError(f"cannot use the store {path}: {error.strerror}") from error


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """SQLite checks its own structure only. Damage within a value shows when the value is used."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            yield
    except (
        ValueError,
        TypeError,
        LookupError,
        OverflowError,
        struct.error,
        sqlite3.IntegrityError,
    ) as error:
        raise DamageError(f"the store {path} is damaged: a value is spoilt ({error})") from error


def open_to_read(path: Path) -> sqlite3.Connection:
    uri = path.absolute().as_uri()
    db = sqlite3.connect(f"{uri}?mode=ro", uri=True, isolation_level=None)
    try:
        db.execute("PRAGMA schema_version").fetchall()
    except sqlite3.DatabaseError as error:
        db.close()
        if not isinstance(error, sqlite3.OperationalError) or _has_log(path):
            raise
        # A reader must create the log's index, unless the file is declared to be at rest.
        return _open_at_rest(path)
    return db


def version(db: sqlite3.Connection, path: Path) -> int:
    """The format of the store, 0 if it is empty. Refuses a newer one."""
    found: int = db.execute("PRAGMA user_version").fetchone()[0]
    if found > len(MIGRATIONS):
        raise OperationError(
            f"the store {path} has format {found}, from a newer mca-daq; this one reads up to "
            f"format {len(MIGRATIONS)}. Upgrade mca-daq, or choose another station.data_dir"
        )
    ours = found > 0 and db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if not ours and db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        raise DamageError(f"{path} is not a store of mca-daq")
    return found if ours else 0


def open_to_write(path: Path) -> sqlite3.Connection:
    """Open, create or upgrade the store. One that is refused is left as it was."""
    found = _inspect(path) if path.exists() else 0
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=2)
    try:
        db.executescript(
            """
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            PRAGMA secure_delete = OFF;
            PRAGMA temp_store = MEMORY;
            PRAGMA cache_size = -16000;
            PRAGMA wal_autocheckpoint = 2000;
            PRAGMA journal_size_limit = 16777216;
            """
        )
        for done, step in enumerate(MIGRATIONS[found:], start=found + 1):
            db.executescript(
                f"BEGIN IMMEDIATE; {step}; PRAGMA user_version = {done};"
                f"PRAGMA application_id = {APPLICATION_ID}; COMMIT"
            )
    except BaseException:
        db.close()
        raise
    return db


def set_aside(path: Path) -> Path:
    """Move the store and its log into a new folder beside it. Returns its new path."""
    name = time.strftime("damaged-%Y%m%dT%H%M%SZ", time.gmtime())
    names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
    folder = next(path.with_name(name) for name in names if not path.with_name(name).exists())
    folder.mkdir()
    # The log goes first: a new store must never meet the old one's.
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(FileNotFoundError):
            path.with_name(path.name + suffix).rename(folder / (path.name + suffix))
    return folder / path.name


@contextlib.contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


def insert(db: sqlite3.Connection, statement: str, rows: Sequence[Sequence[Any]]) -> None:
    """Run `statement` with the rows in place of its `{}`.

    One statement takes them all, because `executemany` gives up the GIL for every row.
    """
    if not rows:
        return
    marks = f"({','.join('?' * len(rows[0]))})"
    at_once = _MAX_PARAMETERS // len(rows[0])
    for first in range(0, len(rows), at_once):
        some = rows[first : first + at_once]
        db.execute(statement.format(",".join([marks] * len(some))), [*itertools.chain(*some)])


def _disk_trouble(path: Path) -> str | None:
    """SQLite's own words for these are often just "disk I/O error"."""
    with contextlib.suppress(OSError):
        disk = os.statvfs(path.parent)
        if disk.f_flag & os.ST_RDONLY:
            return "its disk is mounted read-only"
        if not disk.f_bavail:
            return "its disk is full"
    return None


def _has_log(path: Path) -> bool:
    log = path.with_name(f"{path.name}-wal")
    return log.exists() and log.stat().st_size > 0


def _open_at_rest(path: Path) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    return sqlite3.connect(uri, uri=True, isolation_level=None)


def _inspect(path: Path) -> int:
    size, has_log = path.stat().st_size, _has_log(path)
    if has_log and not size:
        raise DamageError(f"the store {path} is damaged: it is empty, but its log is not")
    with contextlib.closing(open_to_read(path) if has_log else _open_at_rest(path)) as db:
        found = version(db, path)
        # Reading a large store through would delay the start: its damage is found in use.
        if size <= _CHECKED_UP_TO_BYTES:
            (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise DamageError(f"the store {path} is damaged: {verdict.splitlines()[-1]}")
    return found
