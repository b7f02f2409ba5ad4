"""Files the journal under its series, and merges what is old into longer periods.

Every step is one short transaction that replaces rows with their sum, so the total spectrum is
the same before, between and after the steps.
"""

import logging
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from daq.config.store import StoreConfig
from daq.store import journal, outbox
from daq.store.database import insert, transaction
from daq.store.points import RATE, READING, in_order, merged
from daq.store.records import Lane
from daq.store.sums import COLUMNS, Sum, Sums, by_channel_count

log = logging.getLogger(__name__)

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86400
DETAIL, HOURLY, DAILY = range(3)
_ROW_S = {HOURLY: HOUR_S, DAILY: DAY_S}
_POINT_S = {HOURLY: MINUTE_S, DAILY: HOUR_S}

_JOURNAL_S = 15 * MINUTE_S
_JOURNAL_RECORDS = 5000
_RECORDS_A_STEP = 256
_SERIES_A_STEP = 64
_OUTBOX_ROWS_A_STEP = 64
_INSERT_SPECTRA = f"INSERT INTO spectra (series, tier, {COLUMNS}) VALUES {{}}"
_INSERT_HISTORY = "INSERT INTO history VALUES {}"


class Retention:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._folding: Iterator[bool] = iter(())
        self._warned_s = -math.inf

    def step(
        self, config: StoreConfig, now: float, running_s: float, delivered: Mapping[Lane, int]
    ) -> bool:
        """Do the most urgent thing. False if there was nothing to do."""
        if next(self._folding, False):
            return True
        if through := self._due_in_journal(now):
            self._folding = self._fold(through)
            return True
        # Dropping each message the moment it is due would double the number of writes.
        kept_s = config.results_days * DAY_S
        received_before = running_s - kept_s
        received_before -= received_before % min(10 * MINUTE_S, kept_s / 10 + 1)
        return (
            any(self._drop(lane, received_before, delivered[lane]) for lane in Lane)
            or self._expire(config, running_s, delivered)
            or self._merge(HOURLY, now - config.detail_days * DAY_S)
            or self._merge(DAILY, now - config.hourly_days * DAY_S)
            or self._make_room(config, now, running_s, delivered[Lane.RESULTS])
        )

    def _one(self, query: str, *parameters: float) -> Any:
        rows = self._db.execute(query, parameters).fetchall()
        return rows[0] if rows else None

    def _due_in_journal(self, now: float) -> int | None:
        """The last row of the journal's oldest minute, if that is due."""
        if not (oldest := self._one("SELECT id, time FROM journal ORDER BY id LIMIT 1")):
            return None
        first, time = oldest
        begun, last = self._one("SELECT id, (SELECT max(id) FROM journal) FROM folded")
        if begun >= first:
            return int(min(begun, last))
        # Rows from the future, after the clock was set back, must not hold up the rest.
        is_old = abs(now - time) > _JOURNAL_S
        if not is_old and last - first < _JOURNAL_RECORDS:
            return None
        end = math.ceil(time / MINUTE_S) * MINUTE_S
        if not is_old and abs(now - end + MINUTE_S / 2) < MINUTE_S / 2:
            return None
        later = self._one(
            "SELECT id FROM journal WHERE time NOT BETWEEN ? AND ? ORDER BY id LIMIT 1",
            *(end - 2 * MINUTE_S, end),
        )
        if later is None:
            return int(last)
        return int(self._one("SELECT max(id) FROM journal WHERE id < ?", later[0])[0])

    def _fold(self, through: int) -> Iterator[bool]:
        """Add up the journal's rows, file the sums, and drop the rows. Yields between steps."""
        db, sums = self._db, Sums()
        points: dict[int, bytearray] = defaultdict(bytearray)
        read = self._one("SELECT min(id) - 1 FROM journal")[0]
        while read < through:
            upto = min(read + _RECORDS_A_STEP, through)
            query = "SELECT rates, readings, spans, counts FROM journal WHERE id > ? AND id <= ?"
            for rates, readings, spans, counts in db.execute(query, (read, upto)).fetchall():
                for series, part in journal.sums(spans, counts):
                    sums.add(part, series, math.ceil(part.end / MINUTE_S))
                for column, packed in (("rates", rates), ("readings", readings)):
                    for series, point in journal.split_points(column, packed):
                        points[series] += point
            read = upto
            yield True

        spectra = defaultdict(list)
        for (series, *_), total in sums.items():
            spectra[series].append(total)
        begun, done = self._one("SELECT id, series FROM folded")
        waiting = sorted(each for each in {*spectra, *points} if begun != through or each > done)
        for first in range(0, len(waiting), _SERIES_A_STEP):
            some = waiting[first : first + _SERIES_A_STEP]
            rows = [
                (each, DETAIL, *total.row()) for each in some for total in spectra.get(each, ())
            ]
            with transaction(db):
                insert(db, _INSERT_SPECTRA, rows)
                rows = [
                    self._history_row(each, points[each], each in spectra)
                    for each in some
                    if points[each]
                ]
                insert(db, _INSERT_HISTORY, rows)
                db.execute("UPDATE folded SET id = ?, series = ?", (through, some[-1]))
            yield True

        drop = "DELETE FROM journal WHERE id <= min(?, (SELECT min(id) FROM journal) + ?)"
        while db.execute(drop, (through, 8 * _RECORDS_A_STEP)).rowcount:
            yield True

    @staticmethod
    def _history_row(series: int, points: bytearray, are_rates: bool) -> tuple[Any, ...]:
        times = np.frombuffer(points, RATE if are_rates else READING)["time"].tolist()
        return series, DETAIL, min(times), max(times), points

    def _drop(self, lane: Lane, before_s: float, upto: float) -> int:
        """Drop the oldest messages that were stored before then, up to that id."""
        table = outbox.TABLES[lane]
        oldest = self._one(f"SELECT id, running_s FROM {table} ORDER BY id LIMIT 1")
        if oldest is None or oldest[0] > upto or oldest[1] >= before_s:
            return 0
        return self._db.execute(
            f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} ORDER BY id LIMIT ?)"
            " AND running_s < ? AND id <= ?",
            (_OUTBOX_ROWS_A_STEP, before_s, upto),
        ).rowcount

    def _expire(self, config: StoreConfig, running_s: float, delivered: Mapping[Lane, int]) -> bool:
        """Give up on the results that have waited too long. Alarms are few, and wait for good."""
        before_s = running_s - config.outbox_days * DAY_S
        waiting = self._one(
            "SELECT id, running_s FROM outbox_results WHERE id > ? ORDER BY id LIMIT 1",
            delivered[Lane.RESULTS],
        )
        if waiting is None or waiting[1] >= before_s:
            return False
        if running_s - self._warned_s > DAY_S:
            self._warned_s = running_s
            log.warning(
                "dropping results that the broker has not taken in %g days (store.outbox_days); "
                "their counts and history are kept",
                config.outbox_days,
            )
        return bool(self._drop(Lane.RESULTS, before_s, math.inf))

    def _make_room(self, config: StoreConfig, now: float, running_s: float, delivered: int) -> bool:
        (used,) = self._one(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        if used <= config.thin_above_gb * 1e9:
            return False
        if self._drop(Lane.RESULTS, math.inf, delivered) or self._merge(HOURLY, now):
            return True
        # A backlog will drain, so it must not cost a year of hourly spectra.
        oldest = self._one("SELECT running_s FROM outbox_results ORDER BY id LIMIT 1")
        has_backlog = oldest is not None and oldest[0] < running_s - MINUTE_S
        return not has_backlog and self._merge(DAILY, now)

    def _merge(self, tier: int, before: float) -> bool:
        """Bring the oldest whole period of one series, if it ended before then, into this tier."""
        period_s = _ROW_S[tier]
        due, bounds = "tier = ? AND end <= ?", (tier - 1, before // period_s * period_s)
        for table in ("spectra", "history"):
            query = f"SELECT series, end FROM {table} WHERE {due} ORDER BY end LIMIT 1"
            if (oldest := self._one(query, *bounds)) is None:
                continue
            series, end = oldest[0], -(-oldest[1] // period_s) * period_s
            rows = (
                f"{table} INDEXED BY {table}_by_series WHERE series = {series} AND tier <= {tier}"
                f" AND end > {end - period_s} AND end <= {end}"
            )
            with transaction(self._db):
                merge = self._merge_spectra if table == "spectra" else self._merge_history
                merge(rows, series, tier)
                if self._one(query, *bounds) == oldest:
                    raise LookupError(f"the indices of {table} disagree")
            return True
        return False

    def _merge_spectra(self, rows: str, series: int, tier: int) -> None:
        parts = map(Sum.from_row, self._db.execute(f"SELECT {COLUMNS} FROM {rows}"))
        totals = [(series, tier, *total.row()) for total in by_channel_count(parts)]
        self._db.execute(f"DELETE FROM {rows}")
        insert(self._db, _INSERT_SPECTRA, totals)

    def _merge_history(self, rows: str, series: int, tier: int) -> None:
        (line,) = self._one("SELECT line FROM series WHERE id = ?", series)
        packed = b"".join(row[0] for row in self._db.execute(f"SELECT points FROM {rows}"))
        points = merged(in_order(np.frombuffer(packed, READING if line else RATE)), _POINT_S[tier])
        self._db.execute(f"DELETE FROM {rows}")
        start, end = points["time"][[0, -1]].tolist()
        insert(self._db, _INSERT_HISTORY, [(series, tier, start, end, points.tobytes())])
