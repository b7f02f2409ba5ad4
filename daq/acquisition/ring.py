"""A ring buffer of time slices with a running sum."""

import math

import numpy as np
from numpy.typing import NDArray

from daq.spectrum import Slice
from daq.value import replace

MAX_SLOTS = 256
_SLOT_LIMIT = np.iinfo(np.int32).max


class Ring:
    """The counts of the last `ticks` polls. Each slice is added once and subtracted once.

    Beyond `MAX_SLOTS` polls, neighbours share a slot, which bounds the memory of a long window.
    """

    def __init__(self, channels: int, ticks: int) -> None:
        self.channels = channels
        self._ticks_per_slot = math.ceil(ticks / MAX_SLOTS)
        size = math.ceil(ticks / self._ticks_per_slot)
        self._slots: NDArray[np.int32 | np.int64] = np.zeros((size, channels), np.int32)
        self._sum = np.zeros(channels, np.int64)
        self._live_s = [0.0] * size
        self._real_s = [0.0] * size
        self._totals = [0] * size
        self._head = 0
        self._newest: Slice | None = None

    def add(self, part: Slice, tick: int) -> None:
        self.advance(tick)
        slot = self._head % len(self._slots)
        self._totals[slot] += int(part.counts.sum())
        if self._totals[slot] > _SLOT_LIMIT and self._slots.dtype != np.int64:
            self._slots = self._slots.astype(np.int64)
        self._slots[slot] += part.counts
        self._sum += part.counts
        self._live_s[slot] += part.live_s
        self._real_s[slot] += part.real_s
        self._newest = part

    def advance(self, tick: int) -> None:
        """Drop what has left the window by `tick`."""
        head, size = tick // self._ticks_per_slot, len(self._slots)
        for number in range(max(self._head, head - size) + 1, head + 1):
            self._empty(number % size)
        self._head = max(self._head, head)

    def clear(self) -> None:
        for slot in range(len(self._slots)):
            self._empty(slot)

    def window(self) -> Slice | None:
        """A copy of the sum, with the newest slice's time and readings."""
        if (newest := self._newest) is None:
            return None
        # The times are summed afresh, so that a year of rounding errors cannot build up.
        live_s, real_s = sum(self._live_s), sum(self._real_s)
        return replace(newest, counts=self._sum.copy(), live_s=live_s, real_s=real_s)

    def _empty(self, slot: int) -> None:
        if self._totals[slot]:
            self._sum -= self._slots[slot]
            self._slots[slot] = 0
        self._totals[slot], self._live_s[slot], self._real_s[slot] = 0, 0.0, 0.0
