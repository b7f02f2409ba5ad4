"""Histories, waterfalls and alarms as the API gives them. All but `latest` run off the loop."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq import messages
from daq.alarms import Alarm
from daq.driver.options import unknown
from daq.errors import InputError
from daq.spectrum import iso_time
from daq.station.view import DetectorSnapshot
from daq.store.history import Points, rate_and_dead_time
from daq.store.reader import Period, StoreReader

_WATERFALL_COLUMNS = 512
_MOST_GAPS = _MOST_NOTES = 500


def latest(detector: DetectorSnapshot, stream: str) -> dict[str, Any]:
    result = detector.result
    return {
        "driver": detector.config.driver,
        "interval_s": detector.interval_s,
        "zero_channel": detector.config.zero_channel,
        "result": messages.peaks(result, stream) if result else None,
        "followed": detector.lines,
        "limits": detector.config.alarms.model_dump(),
        "given_lines": {name: line.model_dump() for name, line in detector.config.lines.items()},
        "lines": {
            name: {
                "time": iso_time(reading.time),
                **messages.line_fields(reading),
                "current": name in detector.current,
                **_references(reading),
            }
            for name, reading in detector.readings.items()
        },
    }


def alarms(owned: Iterable[tuple[str, Alarm]]) -> list[dict[str, Any]]:
    return [{"detector": name or None, **messages.alarm_change(alarm)} for name, alarm in owned]


def history(
    store: StoreReader,
    owner: DetectorSnapshot,
    line: str | None,
    since: float,
    until: float,
    points: int,
) -> dict[str, Any]:
    """Columns, not rows, and POSIX times: it is made for plotting."""
    detector = owner.name
    stored = {each.name: each for each in store.lines(detector)}
    if line is not None and line not in (known := [*stored, *owner.lines]):
        raise InputError(unknown("line", line, known))
    rates = store.rates(detector, since, until, points)
    rate_cps, dead_percent = rate_and_dead_time(rates)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(rates["counts"]) / rates["live_s"]
    derived = {"rate_cps": rate_cps, "rate_cps_err": error, "dead_percent": dead_percent}
    gaps = sorted(store.gaps(detector, since, until), key=lambda gap: gap.start - gap.end)
    return {
        "since": since,
        "until": until,
        "rates": _columns(rates) | {name: rounded(values) for name, values in derived.items()},
        "lines": {
            name: _references(each) | _columns(store.history(detector, name, since, until, points))
            for name, each in stored.items()
            if line in (None, name)
        },
        "notes": [asdict(note) for note in store.notes(detector, since, until)[-_MOST_NOTES:]],
        "gaps": [
            {"start": gap.start, "end": gap.end, "reason": gap.reason}
            for gap in sorted(gaps[:_MOST_GAPS], key=lambda gap: gap.start)
        ],
    }


def waterfall(periods: Sequence[Period], first: int, last: int | None) -> dict[str, Any]:
    """Each row is in counts a live second and channel, so that rows of any length compare."""
    if last is not None and last < first:
        raise InputError("last must not lie below first")
    parts = [(p, p.spectrum.counts[first : None if last is None else last + 1]) for p in periods]
    channels = len(parts[0][1]) if parts else 0
    width = max(-(-channels // _WATERFALL_COLUMNS), 1)
    starts = np.arange(0, channels, width)
    widths = np.diff(starts, append=channels)
    rows = [
        {
            "start": period.start,
            "end": period.end,
            "rate_cps": rounded(np.add.reduceat(counts, starts) / widths / live_s, 3),
        }
        for period, counts in parts
        if channels and (live_s := period.spectrum.live_s)
    ]
    return {"first": first, "width": width, "rows": rows}


def _references(line: object) -> dict[str, float]:
    names = "reference", "reference_fwhm", "warn_percent", "alarm_percent"
    return {name: getattr(line, name) for name in names}


def _columns(points: Points) -> dict[str, Any]:
    return {
        name: rounded(points[name]) if points.dtype[name] == np.float32 else points[name].tolist()
        for name in points.dtype.names or ()
    }


def rounded(values: NDArray[Any], digits: int = 7) -> list[float]:
    """To significant digits, which halves the JSON."""
    exact = values.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(exact))), 0, 15)
        rounded: list[float] = (np.round(exact * scale) / scale).tolist()
    return rounded
