"""History, rates, events and peaks as CSV."""

import dataclasses
import itertools
import json
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq.analysis.peak import Peak
from daq.driver.options import unknown
from daq.errors import InputError
from daq.export.csv_text import as_text, csv_text
from daq.export.selection import Selection
from daq.spectrum import iso_time
from daq.store.history import RATE, READING, Points, rate_and_dead_time

Rows = Iterator[Sequence[object]]
"""The header comes first."""

_ROWS_AT_ONCE = 4096


def as_csv(selection: Selection, table: str, line: str | None) -> tuple[bytes, str]:
    """The file's content, and what to tell the user of it."""
    others = {"rates": _rates, "events": _events, "peaks": _peaks}
    rows = _history(selection, line) if table == "history" else others[table](selection)
    count = itertools.count(-1)
    text = csv_text(row for row, _ in zip(rows, count, strict=False))
    return text.encode(), f"{(rows_written := next(count)):,} row{'s' * (rows_written != 1)}"


def _history(selection: Selection, only: str | None) -> Rows:
    store, detector = selection.store, selection.detector
    names = [line.name for line in store.lines(detector)]
    if only is not None and only not in names:
        raise InputError(f"the history of {detector}: {unknown('line', only, names)}")
    fields = [name for name in READING.names or () if name != "time"]
    yield "time", "line", *fields
    for name in [only] if only else names:
        points = store.history(detector, name, selection.since, selection.until)
        for time, *values in _point_rows(points, [points[field] for field in fields]):
            yield time, as_text(name), *values


def _rates(selection: Selection) -> Rows:
    points = selection.store.rates(selection.detector, selection.since, selection.until)
    fields = [name for name in RATE.names or () if name != "time"]
    rate_cps, dead_percent = rate_and_dead_time(points)
    yield "time", "rate_cps", "dead_percent", *fields
    yield from _point_rows(points, [rate_cps, dead_percent, *(points[field] for field in fields)])


def _events(selection: Selection) -> Rows:
    store, span = selection.store, (selection.detector, selection.since, selection.until)
    alarms = [
        (a.time, a.kind, a.line or "", a.severity, int(a.acknowledged), "", a.message)
        for _, a in store.alarms(*span)
    ]
    gaps = [(g.start, "gap", "", "", "", iso_time(g.end), g.reason) for g in store.gaps(*span)]
    notes = [(note.time, "note", "", "", "", "", note.text) for note in store.notes(*span)]
    events: list[tuple[Any, ...]] = [*alarms, *gaps, *notes]
    yield "time", "kind", "line", "severity", "acknowledged", "end", "message"
    for time, *cells in sorted(events, key=lambda event: event[0]):
        yield iso_time(time), *(as_text(str(cell)) for cell in cells)


def _peaks(selection: Selection) -> Rows:
    heads = "time", "stream", "seq"
    fields = *(field.name for field in dataclasses.fields(Peak)), "energy_kev", "fwhm_kev"
    yield *heads, *fields
    for message in selection.store.results(selection.detector):
        result = json.loads(message.payload)
        if selection.since < datetime.fromisoformat(result["time"]).timestamp() <= selection.until:
            for peak in result["peaks"]:
                yield *(result[head] for head in heads), *map(peak.get, fields)


def _point_rows(points: Points, columns: Sequence[NDArray[Any]]) -> Rows:
    for first in range(0, len(points), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        times = map(iso_time, points["time"][some].tolist())
        yield from zip(times, *(_cells(column[some]) for column in columns), strict=True)


def _cells(values: NDArray[Any]) -> list[str]:
    """With the digits that are stored, and empty where nothing is known."""
    spelling = {"f4": ".7g", "f8": ".12g"}.get(values.dtype.str[1:], "d")
    pairs = zip(values.tolist(), np.isfinite(values).tolist(), strict=True)
    return [format(value, spelling) if known else "" for value, known in pairs]
