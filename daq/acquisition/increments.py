"""Turns readouts into increments, so that no count is lost or taken twice."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from numbers import Real

import numpy as np

from daq.driver import DeviceError, Readout
from daq.spectrum import MAX_CHANNELS, Calibration, Counts, Slice
from daq.value import value

BETWEEN_COUNTS = "nothing was counted between two saved counts"

_MAX_COUNT = 2**48  # leaves room for sums in 64 bits
_MAX_TIME_S = 2**33
_NUMBERS = "real_s", "live_s", "age_s", "dead_per_count_s", "live_share", "end"
_CLOCK_SLACK_S = 2.0  # some devices count whole seconds
_CLOCK_SLACK_SHARE = 0.01
_LEAST_LIVE_SHARE = 0.01
"""Of an estimated live time. No model of dead time holds beyond it."""


@dataclass(frozen=True, slots=True)
class Gap:
    """A span, in POSIX time, whose counts are missing."""

    start: float
    end: float
    reason: str


@value(eq=False)
class Cursor:
    """How far a device has been read. It is stored together with the sums."""

    time: float
    counts: Counts | None = None
    """The last running totals; None for a device that keeps no histogram, empty if lost."""
    real_s: float | None = None
    live_s: float | None = None
    device: str = ""
    memory: dict[str, str] | None = None
    """The driver's own. It can be large, so successive cursors share it, and only changes are
    stored."""


class Origin(Enum):
    """What the new counts of a readout are counted from."""

    CURSOR = auto()
    ZERO = auto()
    UNKNOWN = auto()
    """The totals neither continue the cursor nor can have started since, so none are taken."""


@value(eq=False)
class Increment:
    slice: Slice
    cursor: Cursor
    origin: Origin
    lost: str | None
    """Why counts between the old cursor and the slice are missing."""


def increment(
    readout: Readout,
    cursor: Cursor | None,
    *,
    device: str,
    now: float,
    elapsed_s: float,
    watched_s: float,
) -> Increment:
    """What is new in a readout whose data ends at `now`, `elapsed_s` after the cursor.

    `watched_s` is the longest that the device can have been counting from zero. It stands in
    for a clock that the device lacks.
    """
    totals = readout.counts.astype(np.int64)
    real_s, live_s, lost = readout.real_s, readout.live_s, readout.lost
    if not readout.cumulative:
        part = _slice(readout, totals, real_s, live_s, now, min(elapsed_s, watched_s))
        return Increment(part, Cursor(now, device=device), Origin.CURSOR, lost)

    moved = Cursor(now, totals, _plain(real_s), _plain(live_s), device)
    if cursor is None or cursor.counts is None:
        part = _slice(readout, totals.copy(), real_s, live_s, now, watched_s)
        return Increment(part, moved, Origin.ZERO, lost)

    could_be_new = real_s is None or real_s <= elapsed_s + clock_slack_s(elapsed_s)
    if not len(cursor.counts):
        lost, from_zero = "the stored read position was damaged", False
    elif cursor.device and device and cursor.device != device:
        lost = f"the device changed from {cursor.device} to {device}"
        from_zero = real_s is not None and could_be_new
    elif len(totals) != len(cursor.counts):
        lost = f"the number of channels changed from {len(cursor.counts)} to {len(totals)}"
        from_zero = could_be_new or _clock_step(real_s, cursor.real_s) < 0
    elif readout.restarted and could_be_new:
        lost, from_zero = "the device was restarted", True
    elif (counts := _difference(readout, totals, cursor.counts, cursor.real_s)) is not None:
        real_s, live_s = _new_time(real_s, cursor.real_s), _new_time(live_s, cursor.live_s)
        part = _slice(readout, counts, real_s, live_s, now, elapsed_s)
        return Increment(part, moved, Origin.CURSOR, lost)
    elif could_be_new or _clock_step(real_s, cursor.real_s) < 0:
        lost, from_zero = "the device was cleared or restarted", True
    else:
        lost, from_zero = "counts fell while the device's clock ran on", False

    if from_zero:
        part = _slice(readout, totals.copy(), real_s, live_s, now, min(elapsed_s, watched_s))
        return Increment(part, moved, Origin.ZERO, lost)
    nothing = _slice(readout, np.zeros_like(totals), 0.0, 0.0, now, 0.0)
    return Increment(nothing, moved, Origin.UNKNOWN, lost)


def recorded(
    readout: Readout, cursor: Cursor | None, device: str, memory: dict[str, str]
) -> tuple[Slice | None, Cursor | None, Gap | None]:
    """A finished count, how far the recording has then been read, and the pause before it."""
    if (end := readout.end) is None:
        return None, cursor, None
    part = _slice(readout, readout.counts.astype(np.int64), readout.real_s, readout.live_s, end, 0)
    if readout.late and cursor is not None:
        return part, cursor, None
    start = end - part.real_s
    paused = cursor is not None and start - cursor.time > _CLOCK_SLACK_S
    gap = Gap(cursor.time, start, readout.lost or BETWEEN_COUNTS) if cursor and paused else None
    return part, Cursor(end, device=device, memory=memory), gap


def clock_slack_s(elapsed_s: float) -> float:
    """How far a device's clock and the host's may disagree over this time."""
    return _CLOCK_SLACK_S + _CLOCK_SLACK_SHARE * elapsed_s


def check(readout: object) -> None:
    """Raise DeviceError unless a plugin's readout is safe to pass on."""
    if not isinstance(readout, Readout):
        raise DeviceError(f"the driver returned {type(readout).__name__}, not a Readout")
    counts = readout.counts
    if not isinstance(counts, np.ndarray) or counts.ndim != 1 or counts.dtype.kind not in "iu":
        raise DeviceError("the driver's counts are not a one-dimensional array of integers")
    if not 1 <= len(counts) <= MAX_CHANNELS:
        raise DeviceError(
            f"the driver returned {len(counts):,} channels; the limit is 1 to {MAX_CHANNELS:,}"
        )
    # argmin and argmax are quicker than min and max on an array this short.
    if counts.item(counts.argmin()) < 0 or counts.item(counts.argmax()) > _MAX_COUNT:
        raise DeviceError("the driver returned a negative or impossibly large count")
    for name in _NUMBERS:
        if (number := getattr(readout, name)) is None:
            continue
        is_real = type(number) is float or isinstance(number, Real)
        if not (is_real and 0 <= number <= _MAX_TIME_S):
            raise DeviceError(f"the driver returned {name} = {number!r:.40}")


def _difference(
    readout: Readout, totals: Counts, before: Counts, before_s: float | None
) -> Counts | None:
    """The new counts, or None if the totals do not continue those before."""
    counts = totals - before
    step_s = _clock_step(readout.real_s, before_s)
    if counts.item(counts.argmin()) >= 0:
        # If the clock went back and most of the counts are the old ones, only the clock did.
        return None if step_s < 0 and counts.sum() >= before.sum() else counts
    if readout.wraps_at is None or step_s < 0:
        return None
    fell = counts < 0
    # A wrap is a fall from near the top, or one that the channel's own rate leads us to expect.
    expected = before[fell] * (step_s / before_s if before_s else 0.0)
    wrapped = counts[fell] + readout.wraps_at
    if not np.all((wrapped > 0) & (wrapped < np.maximum(readout.wraps_at / 4, 2 * expected))):
        return None
    counts[fell] = wrapped
    return counts


def _clock_step(now_s: float | None, before_s: float | None) -> float:
    return 0.0 if now_s is None or before_s is None else now_s - before_s


def _new_time(now_s: float | None, before_s: float | None) -> float | None:
    """None if there is no clock, or it has wrapped."""
    return None if now_s is None or before_s is None or now_s < before_s else now_s - before_s


def _slice(
    readout: Readout,
    counts: Counts,
    real_s: float | None,
    live_s: float | None,
    now: float,
    host_s: float,
) -> Slice:
    estimated = bool(readout.live_estimated) or real_s is None or live_s is None
    real_s = host_s if real_s is None else real_s
    live_s = (real_s if live_s is None else live_s) * readout.live_share
    if readout.dead_per_count_s:
        live_s -= readout.dead_per_count_s * int(counts.sum())
    least_s = _LEAST_LIVE_SHARE * real_s if estimated else 0.0
    return Slice(
        counts,
        float(min(max(live_s, least_s), real_s)),
        float(real_s),
        now,
        estimated,
        _plain(readout.temperature_c),
        _plain(readout.high_voltage_v),
        _usable(readout.calibration),
    )


def _plain(value: float | None) -> float | None:
    """A broken sensor is no reason to refuse counts."""
    if value is None or not (type(value) is float or isinstance(value, Real)):
        return None
    return float(value) if math.isfinite(value) else None


def _usable(calibration: Calibration | None) -> Calibration | None:
    if not isinstance(calibration, Calibration):
        return None
    terms = calibration.coefficients
    try:
        return calibration if None not in map(_plain, terms) and any(terms[1:]) else None
    except TypeError:
        return None
