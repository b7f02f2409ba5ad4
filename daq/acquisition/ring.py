"""A ring buffer of time slices with a running sum."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq.spectrum import Slice

MAX_SLOTS = 256


class Ring:
    """The counts of the last `ticks` polls. Each slice is added once and subtracted once.

    Beyond `MAX_SLOTS` polls, neighbours share a slot, which bounds the memory of a long window.
    """

    def __init__(self, channels: int, ticks: int) -> None:
        self.channels = channels
        self._ticks_per_slot = math.ceil(ticks / MAX_SLOTS)
        size = math.ceil(ticks / self._ticks_per_slot)
        self._slots: list[NDArray[np.signedinteger[Any]] | None] = [None] * size
        self._sum = np.zeros(channels, np.int64)
        """Replaced and never changed, since windows share it."""
        self._live_s = [0.0] * size
        self._real_s = [0.0] * size
        self._head = 0
        self._newest: Slice | None = None

    def add(self, part: Slice, tick: int) -> None:
        self.advance(tick)
        slot = self._head % len(self._slots)
        held = self._slots[slot]
        counts = part.counts if held is None else held + part.counts
        highest = counts.item(counts.argmax())
        self._slots[slot] = counts.astype(np.min_scalar_type(-highest - 1))  # narrow, and signed
        self._sum = self._sum + part.counts
        self._live_s[slot] += part.live_s
        self._real_s[slot] += part.real_s
        self._newest = part

    def advance(self, tick: int) -> None:
        """Drop what has left the window by `tick`."""
        head, size = tick // self._ticks_per_slot, len(self._slots)
        if head > self._head:
            for number in range(max(self._head, head - size) + 1, head + 1):
                self._empty(number % size)
            self._head = head

    def clear(self) -> None:
        for slot in range(len(self._slots)):
            self._empty(slot)

    def window(self) -> Slice | None:
        """The sum, with the newest slice's time and readings."""
        if (newest := self._newest) is None:
            return None
        # The times are summed afresh, so that a year of rounding errors cannot build up.
        live_s, real_s = sum(self._live_s), sum(self._real_s)
        return newest.with_counts(self._sum, live_s, real_s)

    def _empty(self, slot: int) -> None:
        if (held := self._slots[slot]) is not None:
            self._sum = self._sum - held
        self._slots[slot], self._live_s[slot], self._real_s[slot] = None, 0.0, 0.0
