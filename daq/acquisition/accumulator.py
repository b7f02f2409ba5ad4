"""Gathers one detector's polls into intervals, and leaves out those of a pause."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

import numpy as np

from daq.acquisition.increments import Cursor, Gap
from daq.acquisition.poller import Poll
from daq.acquisition.ring import Ring
from daq.config import DetectorConfig
from daq.config.settings import Setting
from daq.spectrum import Slice
from daq.value import value

_FIRST_RESULT_S = 1.0
_ROUNDING = 1e-9

MonitorVerb = Literal[
    "acknowledge",
    "hold",
    "release",
    "rebase",
    "other-source",
    "calibrate",
    "configure",
    "note",
    "scan",
    "scan-end",
    "device",
]


class Pause(IntEnum):
    """The numbers are stored."""

    OFF = 0
    ON = 1
    ENDING = 2
    """Resumed while the device was away: its next readout still holds counts of the pause."""


@dataclass(frozen=True, slots=True, eq=False)
class Command:
    """Something for the monitor to do, after the counts that came before it."""

    verb: MonitorVerb
    time: float
    kind: str | None = None
    line: str | None = None
    duration_s: float | None = None
    problem: str | None = None
    """With `device`: why it is offline, or None if it answers."""
    text: str = ""
    config: DetectorConfig | None = None
    settings: tuple[Setting, ...] = ()
    """With `configure`: the whole of both."""


@value(eq=False)
class Interval:
    """All that has come to one detector since its last interval."""

    detector: str
    """Empty for the station itself, which has alarms but no counts."""
    time: float
    new: Slice | None = None
    """The counts that no other interval holds."""
    window: Slice | None = None
    """The latest counts, to be searched for peaks. Set whenever `new` is."""
    backlog: Sequence[Slice] = ()
    """Counts for the sums alone: those of a long outage, or of another number of channels."""
    cursor: Cursor | None = None
    """How far the device was read for all these counts. None: no further than before."""
    pause: Pause | None = None
    """Whether the counts after the cursor are left out. None: as before."""
    gaps: Sequence[Gap] = ()
    commands: Sequence[Command] = ()
    checkpoint: bool = False
    """Someone relies on its being on the disk, together with the monitor's state."""
    due: int = 0
    """How many of the configured intervals have ended in it: several under overload."""
    waited_s: float = 0.0
    """From the end of the first of them until it was collected."""
    late: bool = False
    """`new` is a recorded count from before those that have been analysed."""
    remember: Mapping[str, str | None] = field(default_factory=dict)
    """Changes to the driver's memory."""


class Accumulator:
    """Counts wait here until they are collected, so overload grows no queue."""

    def __init__(
        self, name: str, config: DetectorConfig, cursor: Cursor | None, pause: Pause
    ) -> None:
        self.cursor, self.pause = cursor, pause
        self.ring: Ring | None = None
        self.head_start = 0
        """In polls. It spreads the results of many detectors over the interval."""
        self.commands: list[Command] = []
        self.wants_checkpoint = False
        self._name, self._config = name, config
        self._collected_cursor = cursor
        self._new: Slice | None = None
        self._backlog: list[Slice] = []
        self._gaps: list[Gap] = []
        # Intervals are counted in polls, so that no late read or step of the clock shifts them.
        self._polls = config.interval_s / config.period_s
        self._first_at_s: float | None = None
        self._origin: int | None = None
        self._number = self._due = 0
        self._due_at_s = 0.0
        self._unbroken = self._late = False
        self._remember: dict[str, str | None] = {}

    def add(self, poll: Poll) -> bool:
        """Returns whether an interval is due."""
        if poll.recorded:
            return self._add_recorded(poll)
        ended, paused = self._intervals_ended(poll), self.pause
        if self.ring is not None:
            self.ring.advance(poll.tick)
        if poll.slice is not None and paused:
            self._leave_out(poll.slice)
        elif poll.slice is not None:
            self._keep(poll, poll.slice)
        if ended and not paused:
            self._due_at_s = self._due_at_s if self._due else poll.until_s
            self._due += ended if self._unbroken else 1
        self.cursor, self._unbroken = poll.cursor, True
        return self._due > 0

    def _add_recorded(self, poll: Poll) -> bool:
        """The poller hands over the next one only when this one has been collected."""
        self._remember.update(poll.remember)
        if (part := poll.slice) is not None and self.pause is Pause.ON:
            self._gaps.append(Gap(part.end - part.real_s, part.end, "paused"))
        elif part is not None:
            self._gaps += filter(None, [poll.gap])
            self._new, self._late, self.pause = part, poll.late, Pause.OFF
            self._due, self._due_at_s = 1, poll.until_s
            if not poll.late:
                self.ring = Ring(len(part.counts), 1)
                self.ring.add(part, 0)
        self.cursor, self.wants_checkpoint = poll.cursor, True
        return True

    def interrupt(self) -> None:
        """The device is gone, so what has gathered must not wait for the interval's end."""
        self._unbroken = False
        self.wants_checkpoint |= self._new is not None

    def window(self) -> Slice | None:
        return self.ring.window() if self.ring else None

    def collect(self, time: float, now_s: float) -> Interval:
        """Commands alone leave the counts where they are. `now_s` is on the loop's clock."""
        commands, self.commands = self.commands, []
        if not (self._due or self.wants_checkpoint):
            return Interval(self._name, time, commands=commands)
        new = self._new
        window = self.window() if new or (self._due and not self.pause) else None
        window = new if self._late else window
        if new is None and window is not None:
            new = window.with_counts(np.zeros_like(window.counts), 0.0, 0.0)
        interval = Interval(
            self._name,
            time,
            new,
            window,
            self._backlog,
            None if self.cursor is self._collected_cursor else self.cursor,
            self.pause,
            self._gaps,
            commands,
            self.wants_checkpoint,
            self._due,
            now_s - self._due_at_s if self._due else 0.0,
            self._late,
            self._remember,
        )
        self._new, self._backlog, self._gaps, self._collected_cursor = None, [], [], self.cursor
        self._due, self.wants_checkpoint, self._late, self._remember = 0, False, False, {}
        return interval

    def _keep(self, poll: Poll, part: Slice) -> None:
        if poll.gap is not None:
            self._gaps.append(poll.gap)
        if poll.backlog:
            self._backlog.append(part)
            return
        if self.ring is None or self.ring.channels != len(part.counts):
            self.ring = Ring(len(part.counts), self._config.window_polls)
            self._backlog += [self._new] if self._new else []
            self._new = None
        self.ring.add(part, poll.tick)
        self._new = self._new.followed_by(part) if self._new else part

    def _leave_out(self, part: Slice) -> None:
        start = self.cursor.time if self.cursor else part.end - part.real_s
        if self._gaps and (self._gaps[-1].end, self._gaps[-1].reason) == (start, "paused"):
            start = self._gaps.pop().start
        self._gaps.append(Gap(start, part.end, "paused"))
        if self.pause is Pause.ENDING:
            self.pause = Pause.OFF

    def _intervals_ended(self, poll: Poll) -> int:
        """How many have ended since the last poll. The first is cut short, to show life early."""
        if self._origin is None:
            if self._first_at_s is None:
                wait_s = 0.9 * min(self._config.interval_s, _FIRST_RESULT_S)
                self._first_at_s = poll.until_s + wait_s
            if poll.until_s < self._first_at_s:
                return 0
            self._origin = poll.tick - self.head_start % round(self._polls)
            return 1
        before = self._number
        self._number = int((poll.tick - self._origin) / self._polls + _ROUNDING)
        return self._number - before
