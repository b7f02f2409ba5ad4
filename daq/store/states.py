"""What each detector carries on from, and the names of its series."""

import dataclasses
import json
import sqlite3
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic_core import to_json

from daq.acquisition import Cursor
from daq.store.database import insert
from daq.store.packing import pack, unpack
from daq.store.records import Record, Resume

LIMITS = "energy_kev, reference, reference_fwhm, warn_percent, alarm_percent"
_CURSOR_FIELDS = [field.name for field in dataclasses.fields(Cursor) if field.name != "counts"]


class Series:
    """The `series` table, cached so that a commit writes only what has changed."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.ids: dict[tuple[str, str], int] = {}
        self._limits: dict[tuple[str, str], tuple[Any, ...]] = {}
        for row in db.execute(f"SELECT id, detector, line, {LIMITS} FROM series"):
            self.ids[row[1:3]], self._limits[row[1:3]] = int(row[0]), row[3:]

    def note(self, db: sqlite3.Connection, records: Sequence[Record]) -> None:
        latest: dict[tuple[str, str], tuple[Any, ...]] = {}
        for record in records:
            latest[record.detector, ""] = (None,) * 5
            for line in record.lines:
                reference = line.energy_kev, line.reference, line.reference_fwhm
                latest[record.detector, line.name] = (
                    *reference,
                    line.warn_percent,
                    line.alarm_percent,
                )
        rows = [
            (self.ids.setdefault(key, len(self.ids) + 1), *key, *limits)
            for key, limits in latest.items()
            if limits != self._limits.get(key)
        ]
        insert(db, "REPLACE INTO series VALUES {}", rows)
        self._limits.update(latest)


def save(db: sqlite3.Connection, records: Sequence[Record], series: Series) -> None:
    insert(
        db,
        "INSERT INTO detectors VALUES {} ON CONFLICT (name) DO UPDATE"
        " SET seq = coalesce(excluded.seq, seq), paused = coalesce(excluded.paused, paused)",
        [(each.detector, each.seq, each.paused) for each in records if each.detector],
    )
    cursors = {series.ids[each.detector, ""]: each.cursor for each in records if each.cursor}
    insert(
        db,
        "INSERT INTO cursors VALUES {} ON CONFLICT (series) DO UPDATE"
        " SET fields = excluded.fields, counts = excluded.counts",
        [(key, *_cursor_row(cursor)) for key, cursor in cursors.items()],
    )
    monitors = {
        series.ids[each.detector, ""]: each.monitor for each in records if each.monitor is not None
    }
    insert(
        db,
        "INSERT INTO monitors VALUES {} ON CONFLICT (series) DO UPDATE SET state = excluded.state",
        list(monitors.items()),
    )


def load(db: sqlite3.Connection, detector: str) -> Resume:
    rows = db.execute(
        "SELECT seq, paused, state, fields, counts FROM detectors"
        " JOIN series ON detector = name AND line = ''"
        " LEFT JOIN cursors ON cursors.series = id LEFT JOIN monitors ON monitors.series = id"
        " WHERE name = ?",
        (detector,),
    ).fetchall()
    if not rows:
        return Resume()
    seq, paused, monitor, fields, counts = rows[0]
    cursor = fields and Cursor(counts=counts and unpack(counts), **json.loads(fields))
    return Resume(seq or 0, cursor, monitor, bool(paused))


def _cursor_row(cursor: Cursor) -> tuple[bytes, bytes | None]:
    fields = to_json({name: getattr(cursor, name) for name in _CURSOR_FIELDS})
    return fields, None if cursor.counts is None else pack(
        cursor.counts.astype(np.int64, copy=False)
    )
