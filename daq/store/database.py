"""The SQLite file: its format, opening it, and telling a bad disk from a damaged store."""

import contextlib
import fcntl
import itertools
import logging
import os
import re
import sqlite3
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from daq.errors import OperationError

log = logging.getLogger(__name__)
T = TypeVar("T")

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
    """,
    # From here on, a sum's `calibration` may be an object that also names its epoch.
    """
    CREATE TABLE epochs (
        series INTEGER NOT NULL, start REAL NOT NULL, record BLOB NOT NULL,
        PRIMARY KEY (series, start)
    ) WITHOUT ROWID
    """,
    # What a driver of recorded counts knows of those that it has handed over.
    """
    CREATE TABLE memories (
        series INTEGER NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (series, key)
    ) WITHOUT ROWID
    """,
    # What commands have set, and what people have noted. From here on, rows are compressed with
    # Zstandard, points and monitors too.
    """
    -- A monitor's latest state, compressed against the one in `monitors`.
    CREATE TABLE monitor_changes (series INTEGER PRIMARY KEY, state BLOB NOT NULL);
    CREATE TABLE settings (series INTEGER PRIMARY KEY, settings BLOB NOT NULL);
    CREATE TABLE notes (detector TEXT NOT NULL, time REAL NOT NULL, text TEXT NOT NULL);
    CREATE INDEX notes_by_detector ON notes (detector, time)
    """,
]

LATEST_S = 1e11
"""No sound time lies further from 1970."""

_CHECKED_UP_TO_BYTES = 64 << 20
_MAX_PARAMETERS = 30_000
_COLUMNS = "SELECT t.name, c.name, c.type, c.pk FROM sqlite_master t, pragma_table_info(t.name) c"
_ALTERED = re.compile("no such (table|column|index)|has no column|values were supplied|ON CONFLICT")


class StoreError(OperationError):
    """The disk is full, read-only or failing. A later call may succeed."""


class DamageError(OperationError):
    """The file as a whole is unsound. One spoilt row is not that: see `decoded`."""


@contextlib.contextmanager
def diagnosing(path: Path) -> Iterator[None]:
    """Turn what the disk and the file's content can raise into StoreError and DamageError."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if isinstance(error, sqlite3.ProgrammingError | sqlite3.IntegrityError):
            raise
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or _ALTERED.search(str(error)):
            raise DamageError(f"the store {path} is damaged: {error}") from error
        raise StoreError(f"cannot use the store {path}: {_disk_trouble(path) or error}") from error
    except UnicodeDecodeError as error:  # SQLite quoted a spoilt schema
        raise DamageError(f"the store {path} is damaged: its schema cannot be read") from error
    except OSError as error:
        raise StoreError(f"cannot use the store {path}: {error.strerror}") from error


def decoded(decode: Callable[..., T], *values: object) -> T | None:
    """None if the values are spoilt, which SQLite cannot tell: it checks only its own structure."""
    try:
        return decode(*values)
    except (ValueError, TypeError, LookupError, OverflowError, struct.error) as error:
        log.error("a damaged row of the store is left out (%s)", error)
        return None


def has_table(db: sqlite3.Connection, name: str) -> bool:
    """A store of an earlier format is read before it can be migrated."""
    return bool(db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (name,)).fetchall())


def lock(data_dir: Path) -> int:
    """The directory itself is locked: that needs no write, and ends with the process."""
    cure = "Set station.data_dir to a directory that this user owns"
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        for path in (data_dir, *data_dir.glob(f"{FILE_NAME}*")):
            denied = not os.access(path, os.R_OK | os.W_OK) and path.exists()
            if denied and not os.statvfs(data_dir).f_flag & os.ST_RDONLY:
                raise PermissionError(0, f"this user may not write {path}")
        held = os.open(data_dir, os.O_RDONLY | os.O_DIRECTORY)
    except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
        raise OperationError(f"cannot keep data in {data_dir}: {error.strerror}. {cure}") from None
    try:
        fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(held)
        raise OperationError(
            f"another mca-daq is already running on {data_dir}. Stop it, or give this one a "
            "station.data_dir of its own"
        ) from None
    return held


def open_to_read(path: Path) -> sqlite3.Connection:
    """Beside a daemon or with none. A store that is missing or new reads as an empty one."""
    try:
        return _open(path, "mode=ro", "BEGIN")
    except sqlite3.OperationalError:
        if _has_log(path):
            raise
        return open_unlocked(path)  # there is no log, and we may not create its index


def open_unlocked(path: Path) -> sqlite3.Connection:
    """To read a store that nobody writes. It writes nothing, not even the index of the log."""
    if not _has_log(path):
        return _open(path, "mode=ro&immutable=1", "")
    if not (path.exists() and path.stat().st_size):
        raise DamageError(f"the store {path} is damaged: it is empty, but its log is not")
    return _open(path, "mode=ro&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")


def check(db: sqlite3.Connection, path: Path) -> None:
    """Reading a large store through would delay the start: its damage is found in use."""
    with contextlib.closing(_empty(db.execute("PRAGMA user_version").fetchone()[0])) as sound:
        if not {*sound.execute(_COLUMNS)} <= {*db.execute(_COLUMNS)}:
            raise DamageError(f"the store {path} is damaged: its tables have been altered")
    if path.exists() and path.stat().st_size <= _CHECKED_UP_TO_BYTES:
        (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise DamageError(f"the store {path} is damaged: {verdict.splitlines()[-1]}")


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


def is_backup(path: Path) -> bool:
    """`VACUUM INTO` marks its copy as having no log. Ask before SQLite holds locks on the file."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(20)[18:] == b"\1\1"
    return False


def open_to_write(path: Path) -> sqlite3.Connection:
    """Open, create or upgrade the store."""
    db = _connect(path.absolute().as_uri())
    try:
        found = version(db, path)
        db.executescript(
            """
            PRAGMA page_size = 1024;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            PRAGMA secure_delete = OFF;
            PRAGMA temp_store = MEMORY;
            PRAGMA cache_size = -16000;
            PRAGMA wal_autocheckpoint = 15000;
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
def transaction(db: sqlite3.Connection, wait_for_disk: bool = False) -> Iterator[None]:
    """Any commit outlasts a crash, but only one that waits for the disk outlasts a power cut."""
    if wait_for_disk:
        db.execute("PRAGMA synchronous = FULL")
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield
    if wait_for_disk:
        db.execute("PRAGMA synchronous = NORMAL")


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


def _connect(uri: str) -> sqlite3.Connection:
    db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False, timeout=2)
    db.text_factory = lambda text: text.decode(errors="replace")
    return db


def _open(path: Path, options: str, first: str) -> sqlite3.Connection:
    if path.exists():
        with contextlib.ExitStack() as failure:
            db = _connect(f"{path.absolute().as_uri()}?{options}")
            failure.callback(db.close)
            db.execute(first)
            if version(db, path):
                failure.pop_all()
                return db
    return _empty(len(MIGRATIONS))


def _empty(format: int) -> sqlite3.Connection:
    db = _connect("file::memory:")
    db.executescript(f"{';'.join(MIGRATIONS[:format])}; PRAGMA user_version = {format}")
    return db
