"""The span in which channels mean the same thing, and how its counts are published and stored."""

from collections import deque
from dataclasses import dataclass

from daq.monitor.scale import differ
from daq.monitor.values import EpochRecord
from daq.spectrum import NO_SHIFT, Calibration, GainShift

_WINDOW_PARTS = 24
_JUMP_FWHM = 0.75
"""Counts from both sides of a larger step make two peaks of one."""
_REFINED_FWHM = 0.25
"""A scale or a reference gain that changes by less has merely been measured better."""


@dataclass(slots=True)
class Epoch:
    channels: int = 0
    device: str = ""
    zero_channel: float = 0.0
    zero_channels: int = 0
    """The `zero_channel` of the configuration, and the number of channels when it was set."""
    base: GainShift = NO_SHIFT
    """From the first channels to the reference gain."""
    first_start: float | None = None
    """The start of the epoch that had the first channels."""
    peak: tuple[float, float] = (0.0, 0.0)
    """The position and FWHM, in the first channels, by which changes are called large or small."""
    record: EpochRecord | None = None

    def zero(self, configured: float) -> float:
        """A setting in channels keeps its meaning when their number changes."""
        if configured != self.zero_channel or not self.zero_channels:
            self.zero_channel, self.zero_channels = configured, self.channels
        return configured * self.channels / (self.zero_channels or 1)

    def is_jump(self, before: GainShift, after: GainShift, fwhms: float = _JUMP_FWHM) -> bool:
        position, fwhm = self.peak
        move = abs(after.apply(position) - before.apply(position))
        return move > fwhms * after.gain * fwhm > 0

    def file(self, time: float, base: GainShift | None, scale: Calibration | None) -> None:
        """Describe the present counts for the store. Without a `base`, their gain is unknown.

        A record that turns out to have said something else is closed, so that what was published
        for its counts stays with them.
        """
        old, (position, fwhm) = self.record, self.peak
        if base is not None:
            position, fwhm = base.apply(position), base.gain * fwhm
            scale = scale and base.carry(scale)
        if old is not None and old.linked:
            moved = (
                base is None or abs(old.shift.apply(self.peak[0]) - position) > _REFINED_FWHM * fwhm
            )
            mended = old.scale and not (
                scale and not differ(old.scale, scale, position, _REFINED_FWHM * fwhm)
            )
            old = None if moved or mended else old
        start = old.start if old else time
        if base is not None and self.first_start is None:
            self.first_start = start
        first_start = None if base is None else self.first_start
        self.record = EpochRecord(
            start, self.channels, first_start, base or NO_SHIFT, scale, position, fwhm
        )


class WindowShift:
    """The mean shift of the counts in the window, which has one only if it holds no jump."""

    def __init__(self) -> None:
        # Running sums over real time of 1, counts, counts * gain and counts * shift.
        self._sums = (0.0, 0.0, 0.0, 0.0)
        self._marks = deque([self._sums])
        self._jumped_s: float | None = None

    def jump(self, since_s: float) -> None:
        """The gain is another, and has been for that long before the next interval."""
        self._marks, self._jumped_s = deque([self._sums]), self._sums[0] - since_s

    def add(
        self, shift: GainShift, counts: float, real_s: float, window_s: float
    ) -> GainShift | None:
        time, total, gains, shifts = before = self._sums
        marks = self._marks
        if time - marks[-1][0] >= window_s / _WINDOW_PARTS:
            marks.append(before)
        time, total = time + real_s, total + counts
        gains, shifts = gains + counts * shift.gain, shifts + counts * shift.shift
        self._sums = time, total, gains, shifts
        start = time - window_s + real_s / 2
        while len(marks) > 1 and marks[1][0] <= start:
            marks.popleft()
        if self._jumped_s is not None and start < self._jumped_s:
            return None
        _, old_total, old_gains, old_shifts = marks[0]
        if (weight := total - old_total) < 1:
            return shift
        return GainShift((gains - old_gains) / weight, (shifts - old_shifts) / weight)
