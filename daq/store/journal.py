"""The newest counts and readings: one row for a whole batch of results, only ever appended.

Filing each result under its detector would rewrite several pages for every result. That is left
to `retention`, which does it once a minute.
"""

import itertools
import random
import sqlite3
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json, to_json

from daq.result import Result
from daq.spectrum import Slice, joined
from daq.store.database import decoded
from daq.store.history import RATE, READING, Points, rate_point, reading_point
from daq.store.packing import (
    compress,
    expand,
    pack_counts,
    pack_points,
    unpack_counts,
    unpack_points,
)
from daq.store.spectra import Sum, scale_json, whole_counts

SeriesIds = Mapping[tuple[str, str], int]
"""By detector and line. The line of a detector's own spectra and rates is empty."""

POINT_TYPES = {"rates": RATE, "readings": READING}
_TAGGED = {name: np.dtype([("series", "<u4"), ("point", of)]) for name, of in POINT_TYPES.items()}
_RESULTS_A_ROW = 128


def append(db: sqlite3.Connection, results: Sequence[Result], ids: SeriesIds) -> None:
    results = [r for r in results if r.interval.new or r.interval.backlog or r.readings]
    for first in range(0, len(results), _RESULTS_A_ROW):
        some = results[first : first + _RESULTS_A_ROW]
        db.execute(
            "INSERT INTO journal VALUES"
            " (coalesce((SELECT max(id) FROM journal), (SELECT id FROM folded)) + ?, ?,?,?,?,?,?)",
            (len(some), *_row(some, ids)),
        )


def sums(spans: bytes, counts: bytes) -> list[tuple[int, Sum]]:
    """The spectra of one row, each with its series. Their counts may be narrow."""
    values, listed, found = unpack_counts(counts).reshape(2, -1), from_json(expand(spans)), []
    edges = [0, *itertools.accumulate(span[2] for span in listed)]
    for span, first, total in zip(listed, edges, _totals(values[0], edges), strict=False):
        series, end, channels, live_s, real_s, scale = span
        part = Sum.of(end - real_s, end, live_s, real_s, scale, values[:, first : first + channels])
        part.total = total
        found.append((series, part))
    return found


def _totals(counts: NDArray[Any], edges: Sequence[int]) -> list[int]:
    """Of the spectra that lie between these edges."""
    totals = np.add.reduceat(counts[: edges[-1]], np.array(edges[:-1], int), dtype=np.int64)
    return list(totals.tolist())


def points(column: str, row: bytes) -> list[tuple[int, bytes]]:
    """The series and the bytes of each point in a row's `rates` or `readings`."""
    tagged = unpack_points(row, _TAGGED[column].itemsize)
    return list(struct.iter_unpack(f"<I{POINT_TYPES[column].itemsize}s", tagged))


def unfolded_points(db: sqlite3.Connection, column: str, series: int) -> Points:
    size = _TAGGED[column].itemsize
    sound = [decoded(unpack_points, row, size) or b"" for (row,) in unfolded(db, column, series)]
    tagged = np.frombuffer(b"".join(sound), _TAGGED[column])
    return np.asarray(tagged["point"][tagged["series"] == series])


def unfolded(db: sqlite3.Connection, columns: str, series: int) -> sqlite3.Cursor:
    """The rows that hold something of this series which is not yet filed under it."""
    return db.execute(
        f"SELECT {columns} FROM journal WHERE instr(members, ?)"
        " AND id > (SELECT iif(series >= ?, id, 0) FROM folded) ORDER BY id",
        (f",{series},", series),
    )


def _row(results: Sequence[Result], ids: SeriesIds) -> tuple[Any, ...]:
    intervals = [result.interval for result in results]
    live = [(ids[r.interval.detector, ""], r.interval.new, r) for r in results if r.interval.new]
    parts = live + [
        (ids[r.interval.detector, ""], part, r) for r in results for part in r.interval.backlog
    ]
    raw = joined([part.counts for _, part, _ in parts], np.int64)
    edges = [0, *itertools.accumulate(len(part.counts) for _, part, _ in live)]
    rates = [
        (series, rate_point(part, total))
        for (series, part, _), total in zip(live, _totals(raw, edges), strict=True)
    ]
    added = raw[:0]
    if any(result.stabilized is not None for _, _, result in live):
        # Whole counts pack to an eighth of the fractions' size, and files hold nothing else.
        exact = joined([stabilized(result) for _, _, result in live], np.float64)
        added = whole_counts(exact, random.Random(results[0].interval.time).random())
        added -= raw[: len(added)]
    readings = [
        (
            ids[each.interval.detector, reading.name],
            reading_point(reading, each.interval.new or each.window),
        )
        for each in results
        for reading in each.readings
    ]
    members = {series for series, _, _ in parts} | {series for series, _ in readings}
    with np.errstate(over="ignore"):
        return (
            max(each.time for each in intervals),
            f",{','.join(map(str, members))},",
            _packed("rates", rates),
            _packed("readings", readings),
            compress(to_json([_span(*each) for each in parts])),
            pack_counts(raw, added, np.zeros(len(raw) - len(added), np.int64)),
        )


def _packed(column: str, tagged: Sequence[tuple[int, tuple[Any, ...]]]) -> bytes:
    return pack_points(np.array(tagged, _TAGGED[column]).tobytes(), _TAGGED[column].itemsize)


def _span(series: int, part: Slice, result: Result) -> tuple[Any, ...]:
    """Counts of the backlog are of the result's epoch unless they have other channels."""
    device, channels = part.calibration.coefficients if part.calibration else None, len(part.counts)
    epoch = result.epoch.start if result.epoch and result.epoch.channels in (0, channels) else None
    return (
        series,
        part.end,
        channels,
        part.live_s,
        part.real_s,
        scale_json(device, epoch, result.shift),
    )


def stabilized(result: Result) -> NDArray[Any]:
    assert result.interval.new is not None
    return result.interval.new.counts if result.stabilized is None else result.stabilized
