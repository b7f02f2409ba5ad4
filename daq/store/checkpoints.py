"""What each detector carries on from, and the names of its series."""

import itertools
import json
import operator
import sqlite3
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic_core import to_json

from daq.acquisition import Cursor
from daq.acquisition.accumulator import Pause
from daq.config.settings import STORED, Setting
from daq.result import Checkpoint, Result
from daq.store import monitors
from daq.store.database import LATEST_S, decoded, has_table, insert
from daq.store.journal import SeriesIds
from daq.store.packing import pack_counts, unpack_counts

LIMITS = "energy_kev, reference, reference_fwhm, warn_percent, alarm_percent"
CONTINUED = "~"
"""What follows this in the name of a series tells it from others of the same line."""
_limits_of = operator.attrgetter(*LIMITS.split(", "))


class Series:
    """The `series` table, cached so that a commit writes only what has changed."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.ids: dict[tuple[str, str], int] = {}
        self._limits: dict[tuple[str, str], tuple[Any, ...]] = {}
        for row in db.execute(f"SELECT id, detector, line, {LIMITS} FROM series"):
            self.ids[row[1:3]], self._limits[row[1:3]] = int(row[0]), row[3:]
        self._new_ids = itertools.count(max(self.ids.values(), default=0) + 1)

    def note(self, db: sqlite3.Connection, results: Sequence[Result]) -> None:
        latest: dict[tuple[str, str], tuple[Any, ...]] = {}
        for result in results:
            latest[result.interval.detector, ""] = (None,) * 5
            for old, new in result.renamed.items():
                self._rename(db, result.interval.detector, old, new)
            for reading in result.readings:
                latest[result.interval.detector, reading.name] = _limits_of(reading)
        changed = [key for key, limits in latest.items() if limits != self._limits.get(key)]
        self.ids |= {key: next(self._new_ids) for key in changed if key not in self.ids}
        rows = [(self.ids[key], *key, *latest[key]) for key in changed]
        insert(db, "REPLACE INTO series VALUES {}", rows)
        self._limits.update(latest)

    def _rename(self, db: sqlite3.Connection, detector: str, old: str, new: str) -> None:
        """The history goes with the line. If the name has one already, it gets both."""
        if (series := self.ids.pop((detector, old), None)) is not None:
            name = f"{new}{CONTINUED}{series}" if (detector, new) in self.ids else new
            db.execute("UPDATE series SET line = ? WHERE id = ?", (name, series))
            self.ids[detector, name], self._limits[detector, name] = (
                series,
                self._limits.pop((detector, old)),
            )


def save(db: sqlite3.Connection, results: Sequence[Result], ids: SeriesIds) -> None:
    own = [(ids[r.interval.detector, ""], r.interval, r) for r in results if r.interval.detector]
    insert(
        db,
        "INSERT INTO detectors VALUES {} ON CONFLICT (name) DO UPDATE"
        " SET seq = coalesce(excluded.seq, seq), paused = coalesce(excluded.paused, paused)",
        [(interval.detector, result.seq, interval.pause) for _, interval, result in own],
    )
    insert(
        db,
        "INSERT INTO cursors VALUES {} ON CONFLICT (series) DO UPDATE"
        " SET fields = excluded.fields, counts = excluded.counts",
        [(series, *_cursor_row(each.cursor)) for series, each, _ in own if each.cursor],
    )
    monitors.save(db, {series: result.monitor for series, _, result in own if result.monitor})
    insert(
        db,
        "REPLACE INTO settings VALUES {}",
        [(series, STORED.dump_json(r.settings)) for series, _, r in own if r.settings is not None],
    )
    changes = [(series, *item) for series, each, _ in own for item in each.remember.items()]
    if changes:
        db.executemany(
            "DELETE FROM memories WHERE series = ? AND key = ?", [row[:2] for row in changes]
        )
        # Results that waited for the disk may change one key several times.
        latest = {(series, key): value for series, key, value in changes}
        rows = [(*key, value) for key, value in latest.items() if value is not None]
        insert(db, "INSERT INTO memories VALUES {}", rows)


def detectors(db: sqlite3.Connection) -> list[str]:
    return [str(name) for (name,) in db.execute("SELECT name FROM detectors ORDER BY name")]


def load(db: sqlite3.Connection, detector: str) -> tuple[Checkpoint, bool]:
    """With whether its `seq` is sound. A spoilt value costs only itself."""
    rows = db.execute(
        "SELECT id, seq, paused, fields, counts FROM detectors"
        " JOIN series ON detector = name AND line = '' LEFT JOIN cursors ON series = id"
        " WHERE name = ?",
        (detector,),
    ).fetchall()
    if not rows:
        return Checkpoint(), True
    series, seq, paused, fields, counts = rows[0]
    cursor = None
    if fields is not None:
        # With no cursor at all, the totals in the device would be summed a second time.
        cursor = decoded(_cursor, fields, counts) or Cursor(_end(db, series), np.zeros(0, np.int64))
        cursor = replace(cursor, memory=_memory(db, series))
    pause = Pause(paused) if paused in tuple(Pause) else Pause(bool(paused))
    sound = seq is None or isinstance(seq, int)
    seq = seq if seq and sound else 0
    return Checkpoint(seq, cursor, pause, monitors.load(db, series), settings(db, series)), sound


def settings(db: sqlite3.Connection, series: int) -> tuple[Setting, ...]:
    query = "SELECT CAST(settings AS BLOB) FROM settings WHERE series = ?"
    rows = db.execute(query, (series,)).fetchall() if has_table(db, "settings") else []
    return (decoded(STORED.validate_json, rows[0][0]) or ()) if rows else ()


def _memory(db: sqlite3.Connection, series: int) -> dict[str, str] | None:
    if not has_table(db, "memories"):
        return None
    rows = db.execute(
        "SELECT CAST(key AS BLOB), CAST(value AS BLOB) FROM memories WHERE series = ?", (series,)
    )
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in rows}


def _cursor_row(cursor: Cursor) -> tuple[bytes, bytes | None]:
    fields = to_json((cursor.time, cursor.real_s, cursor.live_s, cursor.device))
    return fields, None if cursor.counts is None else pack_counts(cursor.counts)


def _cursor(fields: bytes, counts: bytes | None) -> Cursor:
    values = json.loads(fields)
    if isinstance(values, dict):  # up to format 3
        values = [values[key] for key in ("time", "real_s", "live_s", "device")]
    end, *clocks, device = values
    real_s, live_s = (None if each is None else float(each) for each in clocks)
    if not abs(end) < LATEST_S:
        raise ValueError("an impossible time")
    totals = None if counts is None else unpack_counts(counts).astype(np.int64)
    return Cursor(end, totals, real_s, live_s, str(device))


def _end(db: sqlite3.Connection, series: int) -> float:
    """When the stored counts of a detector end."""
    (end,) = db.execute(
        "SELECT max(end) FROM (SELECT end FROM spectra WHERE series = ?"
        " UNION ALL SELECT time FROM journal WHERE instr(members, ?)) WHERE end < ?",
        (series, f",{series},", LATEST_S),
    ).fetchone()
    return float(end or time.time())
