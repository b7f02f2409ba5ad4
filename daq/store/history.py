"""The history of a line or a rate as arrays of points, and fewer points from many."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq.monitor.values import LineReading
from daq.spectrum import Doubles, Slice, dead_share
from daq.store.database import LATEST_S, decoded
from daq.store.packing import unpack_points

Points = NDArray[np.void]
"""A structured array. What is not known is NaN."""

READING = np.dtype(
    [
        ("time", "<f8"),
        ("readings", "<u4"),
        ("position", "<f8"),
        ("position_err", "<f4"),
        ("fwhm", "<f4"),
        ("fwhm_err", "<f4"),
        ("area", "<f4"),
        ("area_err", "<f4"),
        ("drift_percent", "<f4"),
        ("drift_percent_err", "<f4"),
        ("drift_min_percent", "<f4"),
        ("drift_max_percent", "<f4"),
        ("severity", "u1"),
        ("temperature_c", "<f4"),
        ("high_voltage_v", "<f4"),
    ]
)
RATE = np.dtype(
    [
        ("time", "<f8"),
        ("readings", "<u4"),
        ("counts", "<i8"),
        ("live_s", "<f8"),
        ("real_s", "<f8"),
        ("temperature_c", "<f4"),
        ("high_voltage_v", "<f4"),
    ]
)

_NOT_AVERAGED: dict[str, np.ufunc] = {
    "time": np.maximum,
    "readings": np.add,
    "counts": np.add,
    "live_s": np.add,
    "real_s": np.add,
    "severity": np.maximum,
    "drift_min_percent": np.fmin,
    "drift_max_percent": np.fmax,
}


def reading_point(reading: LineReading, part: Slice | None) -> tuple[Any, ...]:
    peak, drift = reading.peak, reading.drift_percent
    return (
        *(reading.time, 1, peak.position, peak.position_err, peak.fwhm, peak.fwhm_err),
        *(peak.area, peak.area_err, drift, reading.drift_percent_err, drift, drift),
        reading.severity,
        *((part.temperature_c, part.high_voltage_v) if part else (None, None)),
    )


def rate_point(part: Slice, counts: int) -> tuple[Any, ...]:
    readings = part.temperature_c, part.high_voltage_v
    return part.end, 1, counts, part.live_s, part.real_s, *readings


def rate_and_dead_time(rates: Points) -> tuple[Doubles, Doubles]:
    """In counts a second and in per cent; not finite where no time has passed."""
    dead = np.vectorize(dead_share, otypes=[float])(rates["live_s"], rates["real_s"])
    with np.errstate(divide="ignore", invalid="ignore"):
        return rates["counts"] / rates["live_s"], np.where(rates["real_s"] > 0, 100 * dead, np.nan)


def points_in(rows: Iterable[bytes], dtype: np.dtype[np.void]) -> Points:
    """The sound points of these rows, in order of time."""
    sound = filter(None, (decoded(unpack_points, row, dtype.itemsize) for row in rows))
    points = np.frombuffer(bytearray().join(sound), dtype)
    if not (possible := abs(points["time"]) < LATEST_S).all():
        points = points[possible]
    if (np.diff(points["time"]) >= 0).all():
        return points
    return points[np.argsort(points["time"], kind="stable")]


@np.errstate(all="ignore")
def merged(points: Points, period_s: float, origin: float = 0.0) -> Points:
    """One point for each period that has any, at the time of its last. `points` are in order.

    A value becomes the mean of its readings, and an `_err` the error of that mean.
    """
    periods = np.ceil((points["time"] - origin) / period_s)
    firsts = np.flatnonzero(np.diff(periods, prepend=-np.inf))
    if len(firsts) == len(points):
        return points
    fewer = np.empty(len(firsts), points.dtype)
    readings = points["readings"].astype(np.float64)
    for name in points.dtype.names or ():
        values = points[name]
        if name in _NOT_AVERAGED:
            fewer[name] = _NOT_AVERAGED[name].reduceat(values, firsts)
            continue
        known = np.isfinite(values)
        weighted = np.where(known, values, 0) * readings
        if name.endswith("_err"):
            total = np.sqrt(np.add.reduceat(weighted**2, firsts))
        else:
            total = np.add.reduceat(weighted, firsts)
        fewer[name] = total / np.add.reduceat(readings * known, firsts)
    return fewer


def at_most(points: Points, limit: int | None) -> Points:
    if limit is None or len(points) <= limit:
        return points
    first, last = points["time"][[0, -1]]
    # The margin keeps both ends inside the outer periods.
    return merged(points, (last - first + 2e-3) / max(limit, 1), first - 1e-3)
