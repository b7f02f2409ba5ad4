"""Files the journal under its series, and merges what is old into longer periods.

Every step is one short transaction that replaces rows with their sum, so the total spectrum is
the same before, between and after the steps. A spoilt row is dropped, and its counts become a gap.
"""

import logging
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from daq.config.store import StoreConfig
from daq.store import journal, outbox
from daq.store.database import LATEST_S, DamageError, decoded, insert, transaction
from daq.store.history import RATE, READING, Points, merged, points_in
from daq.store.outbox import Priority
from daq.store.packing import pack_points
from daq.store.spectra import COLUMNS, Key, Sum, by_epoch

log = logging.getLogger(__name__)

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86400
DETAIL, HOURLY, DAILY = range(3)
_ROW_S = {HOURLY: HOUR_S, DAILY: DAY_S}
_POINT_S = {HOURLY: MINUTE_S, DAILY: HOUR_S}

_JOURNAL_S = 15 * MINUTE_S
_JOURNAL_RESULTS = 5000
_RESULTS_A_STEP = 256
_SERIES_A_STEP = 64
_OUTBOX_ROWS_A_STEP = 64
_INSERT_SPECTRA = f"INSERT INTO spectra (series, tier, {COLUMNS}) VALUES {{}}"
_INSERT_HISTORY = "INSERT INTO history VALUES {}"
_INSERT_GAP = (
    "INSERT INTO gaps SELECT detector, ?, ?, 'its counts were damaged in the store'"
    " FROM series WHERE id = ?"
)
# As numbers, whatever a spoilt row holds.
_TIME = f"max(min(ifnull(CAST(time AS REAL), 0), {LATEST_S}), -{LATEST_S})"
_RUNNING = "ifnull(CAST(running_s AS REAL), 0)"


class Retention:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._folding: Iterator[bool] = iter(())
        self._warned_s = -math.inf

    def step(
        self, config: StoreConfig, now: float, running_s: float, delivered: Mapping[Priority, int]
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
            any(self._drop(priority, received_before, delivered[priority]) for priority in Priority)
            or self._expire(config, running_s, delivered)
            or self._merge(HOURLY, now - config.detail_days * DAY_S)
            or self._merge(DAILY, now - config.hourly_days * DAY_S)
            or self._make_room(config, now, running_s, delivered[Priority.ROUTINE])
        )

    def _one(self, query: str, *parameters: float) -> Any:
        rows = self._db.execute(query, parameters).fetchall()
        return rows[0] if rows else None

    def _due_in_journal(self, now: float) -> int | None:
        """The last row of the journal's oldest minute, if that is due."""
        if not (oldest := self._one(f"SELECT id, {_TIME} FROM journal ORDER BY id LIMIT 1")):
            return None
        first, time = oldest
        begun, last = self._one("SELECT id + 0, (SELECT max(id) FROM journal) FROM folded")
        if begun >= first:
            return int(min(begun, last))
        # Rows from the future, after the clock was set back, must not hold up the rest.
        is_old = abs(now - time) > _JOURNAL_S
        if not is_old and last - first < _JOURNAL_RESULTS:
            return None
        end = math.ceil(time / MINUTE_S) * MINUTE_S
        if not is_old and abs(now - end + MINUTE_S / 2) < MINUTE_S / 2:
            return None
        later = self._one(
            f"SELECT id FROM journal WHERE {_TIME} NOT BETWEEN ? AND ? ORDER BY id LIMIT 1",
            *(end - 2 * MINUTE_S, end),
        )
        if later is None:
            return int(last)
        return int(self._one("SELECT max(id) FROM journal WHERE id < ?", later[0])[0])

    def _fold(self, through: int) -> Iterator[bool]:
        """Add up the journal's rows, file the sums, and drop the rows. Yields between steps."""
        db = self._db
        sums: dict[Key, Sum] = {}
        points: dict[tuple[int, str], list[bytes]] = defaultdict(list)
        lost: dict[int, list[tuple[float, float, int]]] = defaultdict(list)
        read = self._one("SELECT min(id) - 1 FROM journal")[0]
        while read < through:
            upto = min(read + _RESULTS_A_STEP, through)
            query = "SELECT rates, readings, spans, counts FROM journal WHERE id > ? AND id <= ?"
            for rates, readings, spans, counts in db.execute(query, (read, upto)).fetchall():
                parts = decoded(journal.sums, spans, counts)
                for series, part in parts or ():
                    part.add_to(sums, series, math.ceil(part.end / MINUTE_S))
                for column, packed in (("rates", rates), ("readings", readings)):
                    for series, point in decoded(journal.points, column, packed) or ():
                        points[series, column].append(point)
                        if parts is None and column == "rates":
                            for end, real_s in points_in([point], RATE)[["time", "real_s"]]:
                                lost[series].append((float(end - real_s), float(end), series))
            read = upto
            yield True

        spectra: dict[Any, list[Sum]] = defaultdict(list)
        for key, total in sums.items():
            spectra[key[0]].append(total)
        begun, done = self._one("SELECT id + 0, series + 0 FROM folded")
        members = {*spectra, *(series for series, _ in points)}
        waiting = sorted(n for n in members if begun != through or n > done)
        for first in range(0, len(waiting), _SERIES_A_STEP):
            some = waiting[first : first + _SERIES_A_STEP]
            rows = [
                (each, DETAIL, *total.row()) for each in some for total in spectra.get(each, ())
            ]
            history = [
                row
                for each in some
                for column, dtype in journal.POINT_TYPES.items()
                if (each, column) in points
                for row in _history_rows(
                    each, DETAIL, points_in([b"".join(points[each, column])], dtype)
                )
            ]
            with transaction(db):
                insert(db, _INSERT_SPECTRA, rows)
                insert(db, _INSERT_HISTORY, history)
                db.executemany(_INSERT_GAP, [gap for each in some for gap in lost.get(each, ())])
                db.execute("UPDATE folded SET id = ?, series = ?", (through, some[-1]))
            yield True

        drop = "DELETE FROM journal WHERE id <= min(?, (SELECT min(id) FROM journal) + ?)"
        while db.execute(drop, (through, 8 * _RESULTS_A_STEP)).rowcount:
            yield True

    def _drop(self, priority: Priority, before_s: float, upto: float) -> int:
        """Drop the oldest messages that were stored before then, up to that id."""
        table = outbox.TABLES[priority]
        oldest = self._one(f"SELECT id, {_RUNNING} FROM {table} ORDER BY id LIMIT 1")
        if oldest is None or oldest[0] > upto or oldest[1] >= before_s:
            return 0
        return self._db.execute(
            f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} ORDER BY id LIMIT ?)"
            f" AND {_RUNNING} < ? AND id <= ?",
            (_OUTBOX_ROWS_A_STEP, before_s, upto),
        ).rowcount

    def _expire(
        self, config: StoreConfig, running_s: float, delivered: Mapping[Priority, int]
    ) -> bool:
        """Give up on the results that have waited too long. Alarms are few, and wait for good."""
        before_s = running_s - config.outbox_days * DAY_S
        waiting = self._one(
            f"SELECT id, {_RUNNING} FROM outbox_results WHERE id > ? ORDER BY id LIMIT 1",
            delivered[Priority.ROUTINE],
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
        return bool(self._drop(Priority.ROUTINE, before_s, math.inf))

    def _make_room(self, config: StoreConfig, now: float, running_s: float, delivered: int) -> bool:
        (used,) = self._one(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        if used <= config.thin_above_gb * 1e9:
            return False
        if self._drop(Priority.ROUTINE, math.inf, delivered) or self._merge(HOURLY, now):
            return True
        # A backlog will drain, so it must not cost a year of hourly spectra.
        oldest = self._one(f"SELECT {_RUNNING} FROM outbox_results ORDER BY id LIMIT 1")
        has_backlog = oldest is not None and oldest[0] < running_s - MINUTE_S
        return not has_backlog and self._merge(DAILY, now)

    def _merge(self, tier: int, before: float) -> bool:
        """Bring the oldest whole period of one series, if it ended before then, into this tier."""
        period_s = _ROW_S[tier]
        due = f"tier = ? AND end BETWEEN -{LATEST_S} AND ? AND typeof(series) = 'integer'"
        bounds = tier - 1, before // period_s * period_s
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
                    raise DamageError(f"the store is damaged: the indices of {table} disagree")
            return True
        return False

    def _merge_spectra(self, rows: str, series: int, tier: int) -> None:
        parts = []
        for row in self._db.execute(f"SELECT {COLUMNS} FROM {rows}").fetchall():
            parts.append(decoded(Sum.from_row, row))
            if parts[-1] is None:
                self._db.execute(_INSERT_GAP, (row[0], row[1], series))
        totals = [(series, tier, *total.row()) for total in by_epoch(parts)]
        self._db.execute(f"DELETE FROM {rows}")
        insert(self._db, _INSERT_SPECTRA, totals)

    def _merge_history(self, rows: str, series: int, tier: int) -> None:
        of_a_line = self._one("SELECT 1 FROM series WHERE id = ? AND line != ''", series)
        packed = (row[0] for row in self._db.execute(f"SELECT points FROM {rows}"))
        points = merged(points_in(packed, READING if of_a_line else RATE), _POINT_S[tier])
        self._db.execute(f"DELETE FROM {rows}")
        insert(self._db, _INSERT_HISTORY, _history_rows(series, tier, points))


def _history_rows(series: int, tier: int, points: Points) -> list[tuple[Any, ...]]:
    """One row, or none if no point is left."""
    times = points["time"].tolist()
    return (
        [(series, tier, times[0], times[-1], pack_points(points.tobytes(), points.itemsize))]
        if times
        else []
    )
