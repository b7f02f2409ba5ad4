"""Turns readouts into increments, so that no count is lost or taken twice."""

from dataclasses import dataclass

import numpy as np

from daq.driver import Readout
from daq.spectrum import Counts, Slice


@dataclass(frozen=True, slots=True)
class Gap:
    """A span, in POSIX time, whose counts are missing."""

    start: float
    end: float
    reason: str


@dataclass(frozen=True, slots=True, eq=False)
class Cursor:
    """How far a device has been read. It is stored together with the sums."""

    time: float
    counts: Counts | None = None
    """The last running totals; None for a device that keeps no histogram."""
    real_s: float | None = None
    live_s: float | None = None
    device: str = ""


def increment(
    readout: Readout, cursor: Cursor | None, now: float, elapsed_s: float
) -> tuple[Slice, Cursor]:
    counts = readout.counts.astype(np.int64)
    real_s, live_s = readout.real_s, readout.live_s
    moved = Cursor(now, counts, real_s, live_s) if readout.cumulative else Cursor(now)
    if readout.cumulative and cursor is not None and cursor.counts is not None:
        counts = counts - cursor.counts
        real_s = None if real_s is None else real_s - (cursor.real_s or 0.0)
        live_s = None if live_s is None else live_s - (cursor.live_s or 0.0)
    estimated = readout.live_estimated or real_s is None or live_s is None
    real_s = elapsed_s if real_s is None else real_s
    live_s = real_s if live_s is None else live_s
    readings = readout.temperature_c, readout.high_voltage_v, readout.calibration
    return Slice(counts, live_s, real_s, now, estimated, *readings), moved
