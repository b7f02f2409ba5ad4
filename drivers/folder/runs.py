"""What is new in a saved spectrum: all of it, what it adds to a running total, or nothing.

Two separate counts cannot overlap in time, and one does not hold the other in every channel. A
spectrum that does both with a run is that run again, saved earlier or later.
"""

import base64
import zlib
from dataclasses import dataclass, replace

import numpy as np

from daq.driver import DeviceError
from daq.spectrum import Counts

from .memory import Memory
from .saved import Saved

UNTIMED_S = 60.0
_RUNS_KEPT = 8
"""With their totals, so that a last save may arrive after the next run's first."""
_START_ROUNDING_S = 2.0
"""Starts are written in whole seconds."""
_SEEN, _LENGTH, _TOTALS, _NEXT_SLOT = "seen ", "length ", "totals ", "next slot"


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    """Counts that have not been taken before."""

    counts: Counts
    end: float
    real_s: float
    live_s: float | None
    timed: bool


@dataclass(frozen=True, slots=True, eq=False)
class _Run:
    start: float
    end: float
    real_s: float
    live_s: float
    file: str
    fingerprint: str
    totals: Counts

    def text(self) -> str:
        packed = base64.b64encode(zlib.compress(self.totals.astype("<i8").tobytes(), 1)).decode()
        numbers = map(repr, (self.start, self.end, self.real_s, self.live_s))
        return " ".join([*numbers, self.file, self.fingerprint, packed])

    @classmethod
    def from_text(cls, text: str) -> "_Run | None":
        try:
            start, end, real_s, live_s, file, fingerprint, packed = text.split()
            totals = np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<i8")
            times = float(start), float(end), float(real_s), float(live_s)
            return cls(*times, file, fingerprint, totals)
        except (ValueError, zlib.error):
            return None


class UnknownOverlapError(Exception):
    """A spectrum continues a run whose totals are no longer at hand."""


class Runs:
    def __init__(self, memory: Memory, cumulative: bool | None) -> None:
        self._memory, self._cumulative = memory, cumulative
        stored = (_Run.from_text(memory.get(f"{_TOTALS}{slot}")) for slot in range(_RUNS_KEPT))
        self._runs = {slot: run for slot, run in enumerate(stored) if run}

    @property
    def channels(self) -> int | None:
        """Of the latest run."""
        latest = self._latest()
        return len(self._runs[latest].totals) if latest is not None else None

    def has_seen(self, saved: Saved) -> bool:
        return bool(self._memory.get(_SEEN + saved.fingerprint))

    def take(self, saved: Saved, file: str) -> Part | None:
        """`file` is the key of its name. Raises DeviceError if only the user can tell."""
        if self.has_seen(saved):
            return None
        counts, live_s = saved.spectrum.counts, saved.spectrum.live_s or 0.0
        start, slot = self._start(saved), None
        now = _Run(
            start, start + saved.real_s, saved.real_s, live_s, file, saved.fingerprint, counts
        )
        earlier_save = False
        for index in self._overlapping(saved, now):
            run = self._runs[index]
            if _holds(now, run) and self._continues(saved):
                slot = index
                break
            earlier_save |= bool(saved.starts or self._cumulative) and _holds(run, now)
        if slot is None and not earlier_save:
            earlier_save = self._is_of_a_forgotten_run(saved, now)
        self._memory.set(_SEEN + now.fingerprint, "1")
        if slot is None:
            return None if earlier_save else self._begin(saved, now)
        return self._carry_on(saved, now, slot)

    def _latest(self) -> int | None:
        return max(self._runs, key=lambda slot: self._runs[slot].end, default=None)

    def _start(self, saved: Saved) -> float:
        """In the hour that repeats, a count begins after the one before it."""
        if len(saved.starts) < 2 or (latest := self._latest()) is None:
            return saved.start
        run = self._runs[latest]
        fitting = (s for s in saved.starts if s == run.start or s > run.end - _START_ROUNDING_S)
        return next(fitting, saved.start)

    def _overlapping(self, saved: Saved, now: _Run) -> list[int]:
        if not saved.starts and (self._cumulative is not None or not saved.real_s):
            latest = self._latest()
            return [] if latest is None or self._cumulative is False else [latest]
        return [
            slot
            for slot, run in self._runs.items()
            if run.start == now.start
            or min(run.end, now.end) - max(run.start, now.start) > _START_ROUNDING_S
        ]

    def _continues(self, saved: Saved) -> bool:
        if self._cumulative is None and not (saved.starts or saved.real_s):
            raise DeviceError(
                "the files give no times, and the latest could be a running total; set "
                "cumulative = true or false in the detector's `device` table"
            )
        return True

    def _is_of_a_forgotten_run(self, saved: Saved, now: _Run) -> bool:
        """By its start. One that is as long is another count that was given the same start."""
        length = self._memory.get(f"{_LENGTH}{now.start:.0f}") if saved.starts else ""
        if not length or any(run.start == now.start for run in self._runs.values()):
            return False
        if f"{now.real_s:.0f}" != length and now.real_s > float(length):
            self._memory.set(_SEEN + now.fingerprint, "1")
            raise UnknownOverlapError
        return f"{now.real_s:.0f}" != length

    def _begin(self, saved: Saved, now: _Run) -> Part:
        real_s, end = saved.real_s, now.end
        if not real_s:
            latest = self._latest()
            since_s = now.end - self._runs[latest].end if latest is not None else 0.0
            real_s = since_s if since_s >= 1 else UNTIMED_S
        slot = int(self._memory.get(_NEXT_SLOT) or "0") % _RUNS_KEPT
        # Late counts must not push out the run that is going on.
        if slot == self._latest():
            slot = (slot + 1) % _RUNS_KEPT
        self._memory.set(_NEXT_SLOT, str((slot + 1) % _RUNS_KEPT))
        self._keep(saved, now, slot)
        return Part(now.totals, end, real_s, now.live_s or None, bool(saved.real_s))

    def _carry_on(self, saved: Saved, now: _Run, slot: int) -> Part | None:
        run = self._runs[slot]
        # A year of saves under one name must not fill the memory.
        if run.file == now.file and saved.starts:
            self._memory.set(_SEEN + run.fingerprint, None)
        # Some programs give the time of saving as the start.
        end = run.start + now.real_s if saved.starts and now.real_s else now.end
        self._keep(saved, replace(now, start=run.start, end=end), slot)
        counts = now.totals - _padded(run.totals, len(now.totals))
        real_s = now.real_s - run.real_s if saved.real_s else max(now.end - run.end, 1.0)
        if not (real_s > 0 or counts.any()):
            return None
        live_s = max(now.live_s - run.live_s, 0.0) if now.live_s else None
        return Part(counts, end, real_s, live_s, bool(saved.real_s))

    def _keep(self, saved: Saved, run: _Run, slot: int) -> None:
        self._runs[slot] = run
        self._memory.set(f"{_TOTALS}{slot}", run.text())
        if saved.starts:
            self._memory.set(f"{_LENGTH}{run.start:.0f}", f"{run.real_s:.0f}")


def _holds(later: _Run, earlier: _Run) -> bool:
    """A table that was taken before it was whole has too few channels."""
    if later.real_s < earlier.real_s or len(later.totals) < len(earlier.totals):
        return False
    return bool(np.all(later.totals >= _padded(earlier.totals, len(later.totals))))


def _padded(counts: Counts, channels: int) -> Counts:
    return np.pad(counts, (0, channels - len(counts)))
