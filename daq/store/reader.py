"""The reading side of the store, for any thread or process, with or without a running daemon."""

import itertools
import math
import os
import sqlite3
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from daq.acquisition import Gap
from daq.alarms import Alarm
from daq.config.settings import Setting
from daq.errors import InputError, OperationError
from daq.messages import Message
from daq.monitor.values import EpochRecord
from daq.result import Note
from daq.spectrum import Calibration, Counts, Spectrum, iso_time
from daq.store import checkpoints, database, epochs, journal, outbox
from daq.store.database import LATEST_S, decoded
from daq.store.history import READING, Points, at_most, points_in
from daq.store.spectra import COLUMNS, Key, Sum, by_epoch

_EVER = math.inf
_ROWS_AT_ONCE = 32


@dataclass(frozen=True, slots=True)
class StoredLine:
    """A line as it was at its last reading."""

    name: str
    energy_kev: float | None
    reference: float
    reference_fwhm: float
    warn_percent: float
    alarm_percent: float


@dataclass(frozen=True, slots=True, eq=False)
class Period:
    """The counts between two POSIX times."""

    start: float
    end: float
    spectrum: Spectrum
    remarks: Sequence[str] = ()
    """What the user should know of its scale."""


class StoreReader:
    """Times are POSIX. Data belongs to a span if `since < its end <= until`, so adjacent spans
    share nothing and miss nothing. Each call sees one moment of the store; without a store, it
    finds nothing. Calls block, and raise OperationError if the store cannot be read. A spoilt
    row is left out, and logged."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / database.FILE_NAME

    def detectors(self) -> list[str]:
        with self._reading() as db:
            return checkpoints.detectors(db)

    def spectrum(
        self,
        detector: str,
        since: float = -_EVER,
        until: float = _EVER,
        *,
        stabilized: bool = False,
        channels: int | None = None,
        latest_scale: bool = False,
        fallback: epochs.Fallback = epochs.device_scale,
    ) -> Period | None:
        """The sum. If the channel count changed, `channels` must say which to take."""
        with self._reading() as db:
            totals = by_epoch(_sums(db, detector, since, until))
            known = epochs.records(db, _series(db, detector))
        totals = [total for total in totals if channels in (None, total.channels)]
        if len(ends := {total.channels: total.end for total in totals}) > 1:
            spans = [f"{each} until {iso_time(end)}" for each, end in ends.items()]
            raise InputError(
                f"the number of channels of {detector} changed ({', '.join(spans)}): "
                "choose one, or a shorter period"
            )
        if not totals:
            return None
        return _period(
            totals, detector, *epochs.combine(totals, known, stabilized, latest_scale, fallback)
        )

    def spectra(
        self,
        detector: str,
        since: float,
        until: float,
        rows: int = 200,
        *,
        stabilized: bool = False,
    ) -> list[Period]:
        """The sums over `rows` equal steps, oldest first, without the empty ones. They all have
        the channel count of the newest."""
        if not 0 < until - since < math.inf:
            raise InputError("the period must be finite, and end after it starts")
        sums: dict[Key, Sum] = {}
        step_s = (until - since) / max(rows, 1)
        with self._reading() as db:
            for part in _sums(db, detector, since, until):
                part.epoch = None  # a row shows a jump of the gain as it was
                part.add_to(sums, min(math.ceil((part.end - since) / step_s), rows))
        totals = sorted(sums.values(), key=lambda total: total.end)
        alike = [total for total in totals if total.channels == totals[-1].channels]
        return [_period([each], detector, epochs.counts_of(each, stabilized)) for each in alike]

    def sums(
        self, detector: str, since: float, until: float, group: Callable[[Sum], int]
    ) -> list[tuple[int, Sum]]:
        """A total for each group, epoch and number of channels, oldest first."""
        totals: dict[Key, Sum] = {}
        with self._reading() as db:
            for part in _sums(db, detector, since, until):
                part.add_to(totals, group(part))
        grouped = [(int(key[0] or 0), total) for key, total in totals.items()]
        return sorted(grouped, key=lambda each: each[1].end)

    def epochs(self, detector: str) -> dict[float, EpochRecord]:
        with self._reading() as db:
            return epochs.records(db, _series(db, detector))

    def first_time(self, detector: str) -> float | None:
        """When its first stored counts end."""
        with self._reading() as db:
            series = _series(db, detector)
            query = "SELECT min(start) FROM history WHERE series = ? AND abs(start) < ?"
            (filed,) = db.execute(query, (series, LATEST_S)).fetchone()
            recent = () if filed else journal.unfolded_points(db, "rates", series)["time"]
        return float(filed or min(recent)) if filed or len(recent) else None

    def settings(self, detector: str) -> tuple[Setting, ...]:
        with self._reading() as db:
            return checkpoints.settings(db, _series(db, detector))

    def notes(self, detector: str, since: float = -_EVER, until: float = _EVER) -> list[Note]:
        query = "SELECT time, text FROM notes WHERE detector = ? AND time > ? AND time <= ?"
        with self._reading() as db:
            if not database.has_table(db, "notes"):
                return []
            rows = db.execute(f"{query} ORDER BY time", (detector, since, min(until, LATEST_S)))
            return [Note(time, str(text)) for time, text in rows]

    def lines(self, detector: str) -> list[StoredLine]:
        query = f"SELECT line, {checkpoints.LIMITS} FROM series WHERE detector = ? AND line != ''"
        with self._reading() as db:
            rows = db.execute(f"{query} ORDER BY id", (detector,))
            return [StoredLine(*row) for row in rows if checkpoints.CONTINUED not in str(row[0])]

    def history(
        self,
        detector: str,
        line: str,
        since: float = -_EVER,
        until: float = _EVER,
        points: int | None = None,
    ) -> Points:
        """A line's readings in order, merged into at most `points`. Fields: `history.READING`."""
        with self._reading() as db:
            query = "SELECT id FROM series WHERE detector = ? AND instr(line || ?, ?) = 1"
            mark = checkpoints.CONTINUED
            rows = db.execute(query, (detector, mark, line + mark)).fetchall() if line else []
            parts = [_points(db, "readings", series, since, until) for (series,) in rows]
        joined = parts[0] if len(parts) == 1 else points_in(map(np.ndarray.tobytes, parts), READING)
        return at_most(joined, points)

    def rates(
        self, detector: str, since: float = -_EVER, until: float = _EVER, points: int | None = None
    ) -> Points:
        """Like `history`, with the fields of `history.RATE`. The rate is `counts / live_s`."""
        with self._reading() as db:
            return at_most(_points(db, "rates", _series(db, detector), since, until), points)

    def alarms(
        self,
        detector: str | None = None,
        since: float = -_EVER,
        until: float = _EVER,
        limit: int | None = None,
    ) -> list[tuple[str, Alarm]]:
        """The latest changes of alarms, oldest first, each with its detector. That of the
        station's own is empty; None asks for all."""
        whose = "? IS NULL" if detector is None else "detector = ?"
        with self._reading() as db:
            rows = db.execute(
                f"SELECT * FROM alarms WHERE {whose}"
                " AND time > ? AND time <= ? ORDER BY rowid DESC LIMIT ?",
                (detector, since, until, -1 if limit is None else limit),
            ).fetchall()
        return [
            (owner, Alarm(kind, line, severity, bool(acknowledged), time, message))
            for owner, kind, line, severity, acknowledged, time, message in reversed(rows)
        ]

    def gaps(self, detector: str, since: float = -_EVER, until: float = _EVER) -> list[Gap]:
        """The gaps that overlap the span."""
        with self._reading() as db:
            rows = db.execute(
                "SELECT start, end, reason FROM gaps"
                " WHERE detector = ? AND end > ? AND start <= ? AND end < ? ORDER BY end",
                (detector, since, until, LATEST_S),
            )
            return list(itertools.starmap(Gap, rows))

    def results(self, detector: str) -> Iterator[Message]:
        """The `peaks` messages that are still kept, in order."""
        with self._reading() as db:
            for entry in outbox.read(db, outbox.Priority.ROUTINE, after=0):
                for message in entry.messages:
                    if message.payload and message.topic == f"detector/{detector}/peaks":
                        yield message

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        for path, mode in ((self.path.parent, os.X_OK), (self.path, os.R_OK)):
            if os.access(path, os.F_OK) and not os.access(path, mode):
                raise OperationError(
                    f"this user may not read {path}; use sudo, or join the group that owns it"
                )
        with database.diagnosing(self.path), closing(database.open_to_read(self.path)) as db:
            yield db


def _series(db: sqlite3.Connection, detector: str) -> int:
    """0, which no series has, if there is none."""
    query = "SELECT coalesce(max(id), 0) FROM series WHERE detector = ? AND line = ''"
    return int(db.execute(query, (detector,)).fetchone()[0])


def _sums(db: sqlite3.Connection, detector: str, since: float, until: float) -> Iterator[Sum]:
    series = _series(db, detector)
    query = f"SELECT {COLUMNS} FROM spectra WHERE series = ? AND end > ? AND end <= ?"
    rows = db.execute(query, (series, since, until))
    # Inflating is most of the work, and needs no GIL.
    with ThreadPoolExecutor(2, "inflate") as threads:
        while some := rows.fetchmany(_ROWS_AT_ONCE):
            yield from filter(None, threads.map(partial(decoded, Sum.from_row), some))
    for spans, counts in journal.unfolded(db, "spans, counts", series):
        for owner, part in decoded(journal.sums, spans, counts) or ():
            if owner == series and since < part.end <= until:
                yield part


def _points(db: sqlite3.Connection, column: str, series: int, since: float, until: float) -> Points:
    query = "SELECT points FROM history WHERE series = ? AND end > ? AND start <= ? ORDER BY end"
    filed = [row[0] for row in db.execute(query, (series, since, until))]
    recent = journal.unfolded_points(db, column, series).tobytes()
    points = points_in([*filed, recent], journal.POINT_TYPES[column])
    return points[bisect_right(points["time"], since) : bisect_right(points["time"], until)]


def _period(
    totals: Sequence[Sum],
    title: str,
    counts: Counts,
    scale: Calibration | None = None,
    remarks: Sequence[str] = (),
) -> Period:
    start, end = min(each.start for each in totals), max(each.end for each in totals)
    live_s, real_s = sum(each.live_s for each in totals), sum(each.real_s for each in totals)
    spectrum = Spectrum(counts, live_s, real_s, datetime.fromtimestamp(start, UTC), scale, title)
    return Period(start, end, spectrum, remarks)
