"""A detector's counts between their readout and the store, and when a result is due."""

from dataclasses import replace

import numpy as np

from daq.acquisition import Cursor, Gap, Poll, Ring
from daq.config import DetectorConfig
from daq.spectrum import Slice
from daq.store.records import Record

_FIRST_RESULT_S = 1.0
_ROUNDING = 1e-9


class Intake:
    def __init__(self, name: str, window_polls: int) -> None:
        self._name, self._window_polls = name, window_polls
        self._ring: Ring | None = None
        self._stretch: Slice | None = None
        self._unanalysed: list[Slice] = []
        self._gaps: list[Gap] = []
        self._cursor: Cursor | None = None

    @property
    def has_counts(self) -> bool:
        return self._stretch is not None

    def add(self, poll: Poll) -> None:
        if poll.gap is not None:
            self.add_gap(poll.gap)
        part = poll.slice
        if part is None or poll.backlog:
            self.skip(poll)
            self._unanalysed += [part] if part else []
            return
        self._cursor = poll.cursor
        if self._ring is None or self._ring.channels != len(part.counts):
            self._ring = Ring(len(part.counts), self._window_polls)
            self._unanalysed += [self._stretch] if self._stretch else []
            self._stretch = None
        self._ring.add(part, poll.tick)
        self._stretch = self._stretch.followed_by(part) if self._stretch else part

    def skip(self, poll: Poll) -> None:
        """Move past a poll without its counts."""
        self._cursor = poll.cursor or self._cursor
        if self._ring is not None:
            self._ring.advance(poll.tick)

    def add_gap(self, gap: Gap) -> None:
        self._gaps.append(gap)

    def window(self) -> Slice | None:
        return self._ring.window() if self._ring else None

    def clear_window(self) -> None:
        if self._ring is not None:
            self._ring.clear()

    def take(self, time: float, for_result: bool) -> tuple[Record, Slice | None]:
        """Hand over all that has gathered, with the window if a result is to be made."""
        stretch, window = self._stretch, self.window() if for_result else None
        if stretch is None and window is not None:
            stretch = replace(window, counts=np.zeros_like(window.counts), live_s=0.0, real_s=0.0)
        record = Record(self._name, time, stretch, None, self._unanalysed, self._cursor, self._gaps)
        self._stretch, self._unanalysed, self._gaps, self._cursor = None, [], [], None
        return record, window


class Cadence:
    """Counts intervals in polls, so that neither a late read nor the wall clock shifts them."""

    def __init__(self, config: DetectorConfig, head_start: int = 0) -> None:
        """`head_start`, in polls, spreads the results of many detectors over the interval."""
        self._polls = config.interval_s / config.period_s
        self._head_start = head_start % round(self._polls)
        self._first_wait_s = 0.9 * min(config.interval_s, _FIRST_RESULT_S)
        self._first_at_s: float | None = None
        self._origin: int | None = None
        self._interval = 0

    def intervals_ended(self, poll: Poll) -> int:
        """How many have ended since the last poll. The first is cut short, to show life early."""
        if self._origin is None:
            if self._first_at_s is None:
                self._first_at_s = poll.until_s + self._first_wait_s
            if poll.until_s < self._first_at_s:
                return 0
            self._origin = poll.tick - self._head_start
            return 1
        before = self._interval
        self._interval = int((poll.tick - self._origin) / self._polls + _ROUNDING)
        return self._interval - before
