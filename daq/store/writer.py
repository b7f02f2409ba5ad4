"""Writes the store: one process, one thread at a time, one transaction for a batch of results.

While the disk is full or read-only, each detector's results are merged into one, which is stored
when the disk allows. Their messages go out from memory.
"""

import contextlib
import itertools
import logging
import os
import secrets
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path

from daq import messages
from daq.acquisition.accumulator import Interval
from daq.acquisition.increments import BETWEEN_COUNTS, clock_slack_s
from daq.config.store import StoreConfig
from daq.errors import OperationError
from daq.messages import Message, encodable
from daq.result import Checkpoint, Result
from daq.spectrum import Slice
from daq.steps import abreast
from daq.store import checkpoints, database, journal, outbox
from daq.store.database import DamageError, StoreError, diagnosing, insert, transaction
from daq.store.epochs import Epochs
from daq.store.outbox import Entry, Priority
from daq.store.retention import HOUR_S, Retention

log = logging.getLogger(__name__)

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
THIN_FOR_S = 0.015
RETRY_S = 5.0
_MOST_EVENTS, _MOST_EPOCHS, _MOST_NOTES = 100, 8, 1000

Posted = Sequence[tuple[Priority, Sequence[Message]]]


class StoreWriter:
    def __init__(self, data_dir: Path, config: StoreConfig) -> None:
        """Raises OperationError if the directory cannot be had, or its store cannot be read."""
        self.config = config
        self.problem: str | None = None
        """Why the last commit is not stored."""
        self.stream = secrets.token_hex(8)
        """The id within which `seq` is unique."""
        self.set_aside: Path | None = None
        """Where a damaged store was last moved to."""
        self.last, self.delivered = dict.fromkeys(Priority, 0), dict.fromkeys(Priority, 0)
        """The ids of outbox entries: the newest, and that up to which the broker has them."""
        self._path = data_dir / database.FILE_NAME
        self._lock: int | None = None
        self._db: sqlite3.Connection | None = None
        self._writable = False
        self._stored_stream: str | None = None
        self._unstored: dict[str, list[Result]] = {}
        """Of each detector, one for each epoch."""
        self._retry_at = self._running_s = 0.0
        self._thinned_at: float | None = None
        self._boot_id = ""
        with contextlib.suppress(OSError):
            self._boot_id = BOOT_ID.read_text().strip()
        try:
            self._start()
        except BaseException:
            self._release()
            raise

    def commit(
        self, results: Sequence[Result], delivered: Mapping[Priority, int], more: Posted = ()
    ) -> list[Entry]:
        """Store the results with their messages and `more`, or set `problem`. It never raises.

        Returns what is to be published, whether or not it could be stored.
        """
        self.delivered = {n: max(self.delivered[n], delivered.get(n, 0)) for n in Priority}
        results = [result for result in results if _has_news(result)]
        urgent = any(result.interval.checkpoint for result in results)
        if self.problem is None or urgent or time.monotonic() >= self._retry_at:
            try:
                return self._write(results, more, wait_for_disk=urgent)
            except Exception as error:
                self._fail(error)
        if self.stream == self._stored_stream and any(result.seq for result in results):
            # After a crash these `seq` would be used again, so they need a stream of their own.
            self.stream = secrets.token_hex(8)
        for result in results:
            _merge_into(self._unstored.setdefault(result.interval.detector, []), result)
        return [Entry(priority, None, some) for priority, some in self._posted(results, more)]

    def checkpoint(self, detector: str) -> Checkpoint:
        """Raises StoreError, as `undelivered` and `published` do, if the disk cannot be read."""
        with self._connected() as db:
            stored, knows_seq = checkpoints.load(db, detector)
        if not knows_seq:
            self.stream = secrets.token_hex(8)
        return stored

    def undelivered(self, priority: Priority, after: int, limit: int) -> list[Entry]:
        """The next entries in order. Ids are missing where retention or damage took some."""
        with self._connected() as db:
            return list(itertools.islice(outbox.read(db, priority, after), limit))

    def published(self) -> tuple[list[str], set[str]]:
        """Every detector that was ever stored, and the topics that the broker retains."""
        with self._connected() as db:
            return checkpoints.detectors(db), outbox.retained(db)

    def thin(self, now: float) -> bool:
        """Do a few milliseconds of retention. Call it again soon if it returns True."""
        # Messages age by running time, so that a leap of the clock cannot expire them.
        if self._thinned_at is not None:
            self._running_s += min(max(now - self._thinned_at, 0), HOUR_S)
        self._thinned_at, until_s = now, time.monotonic() + THIN_FOR_S
        if self.problem:
            return False
        try:
            with self._connected(to_write=True):
                if not self._path.exists():  # SQLite would go on writing to a file with no name
                    raise DamageError(f"the store {self._path} was removed")
                while self._retention.step(self.config, now, self._running_s, self.delivered):
                    if time.monotonic() >= until_s:
                        return True
        except Exception as error:
            foreseen = isinstance(error, StoreError)
            log.warning("old data cannot be thinned: %s", error, exc_info=not foreseen)
        return False

    def close(self) -> None:
        if self._lock is not None:
            try:
                self._write([], (), wait_for_disk=True, stopping=True)
            except Exception as error:
                if self._unstored:
                    log.error("stopping with counts that could not be stored: %s", error)
        self._release()

    def _start(self) -> None:
        """Reading comes first and needs no room, so that detectors carry on with a full disk."""
        with contextlib.suppress(StoreError), diagnosing(self._path):
            self._hold_the_directory()
        restored = database.is_backup(self._path)
        try:
            with self._connected() as db:
                database.check(db, self._path)
                self._read_station(db, restored)
        except StoreError:
            if self.set_aside is None:
                raise
        try:
            self._write([], (), wait_for_disk=True)
        except StoreError as error:
            self._fail(error)

    def _read_station(self, db: sqlite3.Connection, restored: bool) -> None:
        for stream, boot_id, running_s, *ids in db.execute("SELECT * FROM station").fetchall():
            self._stored_stream = str(stream)
            if [*map(type, (stream, running_s, *ids))] != [str, float, int, int, int, int]:
                log.error("the store's own row is damaged, so messages may be sent again")
                for priority, table in outbox.TABLES.items():
                    (last,) = db.execute(f"SELECT max(id) FROM {table}").fetchone()
                    self.last[priority] = last or 0
                return
            self._running_s = running_s
            self.last = dict(zip(Priority, ids[:2], strict=True))
            self.delivered = dict(zip(Priority, ids[2:], strict=True))
            # Else results may have been published that this file lacks, as after a power cut.
            if not restored and (boot_id is None or boot_id == self._boot_id != ""):
                self.stream = stream

    def _write(
        self, results: Sequence[Result], more: Posted, wait_for_disk: bool, stopping: bool = False
    ) -> list[Entry]:
        last, entries = dict(self.last), []
        for priority, some in self._posted(results, more):
            last[priority] += 1
            entries.append(Entry(priority, last[priority], some))
        results = [*itertools.chain(*self._unstored.values()), *results]
        alarms = [
            (
                r.interval.detector,
                *astuple(alarm)[:4],
                alarm.acknowledged_at or alarm.time,
                encodable(alarm.message),
            )
            for r in results
            for alarm in r.alarms
        ]
        gaps = [
            (r.interval.detector, gap.start, gap.end, encodable(gap.reason))
            for r in results
            for gap in r.interval.gaps
        ]
        notes = [(r.interval.detector, note.time, note.text) for r in results for note in r.notes]
        station = self.stream, None if stopping else self._boot_id, self._running_s
        with self._connected(to_write=True) as db, transaction(db, wait_for_disk):
            self._series.note(db, results)
            self._epochs.note(db, results, self._series.ids)
            checkpoints.save(db, results, self._series.ids)
            journal.append(db, results, self._series.ids)
            insert(db, "INSERT INTO alarms VALUES {}", alarms)
            insert(db, "INSERT INTO gaps VALUES {}", gaps)
            insert(db, "INSERT INTO notes VALUES {}", notes)
            for each in (result.interval for result in results):
                if each.late and each.new:
                    _fill_gap(db, each.detector, each.new.end - each.new.real_s, each.new.end)
            outbox.append(db, entries, self._running_s, self._topics)
            db.execute(
                "REPLACE INTO station (rowid, stream, boot_id, running_s, last_alarm, last_result,"
                " delivered_alarm, delivered_result) VALUES (1, ?, ?, ?, ?, ?, ?, ?)",
                (*station, *last.values(), *self.delivered.values()),
            )
        self.last, self._stored_stream = last, self.stream
        if results:  # a commit that changes nothing proves nothing about the disk
            self.problem, self._unstored = None, {}
        return entries

    def _posted(self, results: Sequence[Result], more: Posted) -> Posted:
        posted = list(more)
        measured = abreast([messages.measurements(result, self.stream) for result in results])
        for result, routine in zip(results, measured, strict=True):
            if alarms := result.alarms:
                name = result.interval.detector
                posted.append((Priority.URGENT, [messages.alarm_message(name, a) for a in alarms]))
            posted.append((Priority.ROUTINE, routine))
        return [(priority, some) for priority, some in posted if some]

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, OperationError):
            log.exception("the store failed")
        self.problem, self._retry_at = str(error) or repr(error), time.monotonic() + RETRY_S

    @contextlib.contextmanager
    def _connected(self, to_write: bool = False) -> Iterator[sqlite3.Connection]:
        """Any failure ends the connection with all that is cached. Damage ends the file too."""
        try:
            with diagnosing(self._path):
                if to_write and not self._writable:
                    self._open_to_write()
                self._db = self._db or database.open_unlocked(self._path)
                yield self._db
        except BaseException as error:
            try:
                if isinstance(error, DamageError):
                    self._begin_anew(error)
                    raise StoreError(str(error)) from error
            finally:
                self._disconnect()
            raise

    def _open_to_write(self) -> None:
        self._disconnect()
        self._hold_the_directory()
        db = self._db = database.open_to_write(self._path)
        used = db.execute("SELECT * FROM station").fetchall()
        if used and self._stored_stream is None:
            raise StoreError(f"the store {self._path} has appeared since the start: restart")
        if not used and self._stored_stream is not None:
            raise DamageError(f"the store {self._path} was removed")
        self._series, self._topics = checkpoints.Series(db), outbox.retained(db)
        self._epochs = Epochs()
        self._retention, self._writable = Retention(db), True

    def _hold_the_directory(self) -> None:
        if self._lock is None or not self._path.parent.exists():
            self._lock, old = database.lock(self._path.parent), self._lock
            if old is not None:
                os.close(old)

    def _begin_anew(self, damage: DamageError) -> None:
        with diagnosing(self._path):
            self._hold_the_directory()
            # Moved before it is closed, since closing would write the log into it.
            self.set_aside = database.set_aside(self._path)
        self.stream, self._stored_stream = secrets.token_hex(8), None
        self.delivered = dict(self.last)
        log.error("%s. It is now %s, and a new one is begun", damage, self.set_aside)

    def _disconnect(self) -> None:
        if self._db is not None:
            self._db.close()
        self._db, self._writable = None, False

    def _release(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _fill_gap(db: sqlite3.Connection, detector: str, start: float, end: float) -> None:
    """A count that arrives late was taken in what passed for a pause."""
    where = "FROM gaps WHERE detector = ? AND reason = ? AND start < ? AND end > ?"
    keys = detector, BETWEEN_COUNTS, end, start
    spans = db.execute(f"SELECT start, end {where}", keys).fetchall()
    db.execute(f"DELETE {where}", keys)
    left = [span for first, last in spans for span in ((first, start), (end, last))]
    rows = [(detector, a, b, BETWEEN_COUNTS) for a, b in left if b - a > clock_slack_s(0)]
    insert(db, "INSERT INTO gaps VALUES {}", rows)


def _has_news(result: Result) -> bool:
    """An offline device that stays offline must not wear the disk."""
    each = result.interval
    counted = each.new or each.backlog or each.cursor or each.gaps or each.pause is not None
    noted = result.alarms or result.monitor or result.renamed or each.remember
    return bool(counted or result.seq or noted or result.notes or result.settings is not None)


def _merge_into(waiting: list[Result], result: Result) -> None:
    last = waiting[-1].epoch if waiting else None
    another = last and result.epoch and last.start != result.epoch.start
    if not waiting or (another and len(waiting) < _MOST_EPOCHS):
        waiting.append(
            _merged(Result(Interval(result.interval.detector, result.interval.time)), result)
        )
    else:
        waiting[-1] = _merged(waiting[-1], result)
        if another and result.epoch:  # too many: these counts are of no one scale
            mixed = replace(
                result.epoch, start=result.interval.time + 1e-3, first_start=None, scale=None
            )
            waiting[-1] = replace(waiting[-1], epoch=mixed)


def _merged(earlier: Result, later: Result) -> Result:
    """Both in one, of bounded size, with what the store keeps of them apart from messages."""
    before, after = earlier.interval, later.interval
    first, second = before.new, after.new
    new, stabilized = (second, later.stabilized) if second else (first, earlier.stabilized)
    backlog = [*before.backlog, *after.backlog]
    if first and second and len(first.counts) != len(second.counts):
        backlog.append(first)
    elif first and second:
        new = first.followed_by(second)
        stabilized = (journal.stabilized(earlier) + journal.stabilized(later)).astype(float)
    sums: dict[int, Slice] = {}
    for part in backlog:
        channels = len(part.counts)
        sums[channels] = sums[channels].followed_by(part) if channels in sums else part
    interval = Interval(
        after.detector,
        after.time,
        new,
        backlog=list(sums.values()),
        cursor=after.cursor or before.cursor,
        pause=before.pause if after.pause is None else after.pause,
        gaps=[*before.gaps, *after.gaps][-_MOST_EVENTS:],
        remember={**before.remember, **after.remember},
    )
    return Result(
        interval,
        later.seq or earlier.seq,
        readings=later.readings or earlier.readings,
        stabilized=stabilized,
        alarms=[*earlier.alarms, *later.alarms][-_MOST_EVENTS:],
        renamed={**earlier.renamed, **later.renamed},
        epoch=later.epoch or earlier.epoch,
        shift=later.shift if later.epoch else earlier.shift,
        monitor=later.monitor or earlier.monitor,
        settings=earlier.settings if later.settings is None else later.settings,
        notes=[*earlier.notes, *later.notes][-_MOST_NOTES:],
    )
