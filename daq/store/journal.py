"""The newest counts and readings: one row for a whole batch of records, only ever appended.

Filing each record under its detector would rewrite several pages for every record. That is left
to `retention`, which does it once a minute.
"""

import itertools
import random
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from daq.spectrum import Counts, Slice
from daq.store.packing import joined, pack, unpack, whole_counts
from daq.store.points import RATE, READING, rate_point, reading_point
from daq.store.records import Record
from daq.store.sums import Sum

SeriesIds = Mapping[tuple[str, str], int]
"""By detector and line. The line of a detector's own spectra and rates is empty."""

POINT_TYPES = {"rates": RATE, "readings": READING}
_TAGGED = {name: np.dtype([("series", "<u4"), ("point", of)]) for name, of in POINT_TYPES.items()}
_RECORDS_A_ROW = 64


def append(db: sqlite3.Connection, records: Sequence[Record], ids: SeriesIds) -> None:
    records = [each for each in records if each.stretch or each.unanalysed or each.lines]
    for first in range(0, len(records), _RECORDS_A_ROW):
        some = records[first : first + _RECORDS_A_ROW]
        db.execute(
            "INSERT INTO journal VALUES"
            " (coalesce((SELECT max(id) FROM journal), (SELECT id FROM folded)) + ?, ?,?,?,?,?,?)",
            (len(some), *_row(some, ids)),
        )


def sums(spans: bytes, counts: bytes) -> Iterator[tuple[int, Sum]]:
    """The spectra of one row, each with its series."""
    values, first = unpack(counts).reshape(2, -1), 0
    for series, end, channels, live_s, real_s, calibration in from_json(zlib.decompress(spans)):
        own = values[:, first : first + channels]
        yield series, Sum(end - real_s, end, channels, live_s, real_s, calibration, own)
        first += channels


def tagged_points(column: str, rows: Sequence[bytes]) -> np.ndarray[Any, np.dtype[np.void]]:
    """The `rates` or `readings` of some rows, with the fields `series` and `point`."""
    return np.frombuffer(b"".join(rows), _TAGGED[column])


def split_points(column: str, row: bytes) -> Iterator[tuple[int, bytes]]:
    """The series and the bytes of each point in a row's `rates` or `readings`."""
    return struct.iter_unpack(f"<I{POINT_TYPES[column].itemsize}s", row)


def unfolded(db: sqlite3.Connection, columns: str, series: int) -> sqlite3.Cursor:
    """The rows that hold something of this series which is not yet filed under it."""
    return db.execute(
        f"SELECT {columns} FROM journal WHERE instr(members, ?)"
        " AND id > (SELECT iif(series >= ?, id, 0) FROM folded) ORDER BY id",
        (f",{series},", series),
    )


def _row(records: Sequence[Record], ids: SeriesIds) -> tuple[Any, ...]:
    live = [(ids[each.detector, ""], each.stretch) for each in records if each.stretch]
    parts = live + [(ids[each.detector, ""], part) for each in records for part in each.unanalysed]
    raw = joined([part.counts for _, part in parts], np.int64)
    counts = np.zeros((2, len(raw)), np.int64)
    counts[0] = raw

    rates = []
    if live:
        edges = [0, *itertools.accumulate(len(stretch.counts) for _, stretch in live)]
        totals = np.add.reduceat(raw[: edges[-1]], edges[:-1]).tolist()
        rates = [
            (series, rate_point(part, n)) for (series, part), n in zip(live, totals, strict=True)
        ]
        if any(each.stabilized is not None for each in records):
            counts[1, : edges[-1]] = _stabilized(records) - raw[: edges[-1]]
    readings = [
        (ids[each.detector, reading.name], reading_point(reading, each.stretch))
        for each in records
        for reading in each.lines
    ]
    members = {series for series, _ in parts} | {series for series, _ in readings}
    with np.errstate(over="ignore"):
        return (
            max(each.time for each in records),
            f",{','.join(map(str, members))},",
            np.array(rates, _TAGGED["rates"]).tobytes(),
            np.array(readings, _TAGGED["readings"]).tobytes(),
            zlib.compress(to_json([_span(series, part) for series, part in parts]), 1),
            pack(counts.ravel()),
        )


def _span(series: int, part: Slice) -> tuple[Any, ...]:
    calibration = part.calibration and part.calibration.coefficients
    return series, part.end, len(part.counts), part.live_s, part.real_s, calibration


def _stabilized(records: Sequence[Record]) -> Counts:
    """Whole counts pack to an eighth of the fractions' size, and files hold nothing else."""
    arrays = [
        each.stretch.counts if each.stabilized is None else each.stabilized
        for each in records
        if each.stretch
    ]
    return whole_counts(joined(arrays, np.float64), random.Random(records[0].time).random())
