"""Takes counts from the detector's polls: at rest, or along a sweep."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from daq.acquisition import Poll
from daq.config.scan import ScanConfig
from daq.errors import OperationError
from daq.scan.gauge import Gauge, Reading
from daq.spectrum import Slice

_MOST_WAITING = 256


@dataclass(slots=True)
class Tally:
    """A sum of slices, with its mean time and coordinate."""

    slice: Slice | None = None
    time_s: float = 0.0
    coordinate: float = 0.0

    def add(self, part: Slice, time_s: float, coordinate: float) -> None:
        self.slice = part if self.slice is None else self.slice.followed_by(part)
        share = part.real_s / self.slice.real_s
        self.time_s += share * (time_s - self.time_s)
        self.coordinate += share * (coordinate - self.coordinate)


@dataclass(frozen=True, slots=True, eq=False)
class Timed:
    """A slice whose counts all came between two times of the event loop's clock."""

    slice: Slice
    since_s: float
    until_s: float

    @property
    def middle_s(self) -> float:
        return (self.since_s + self.until_s) / 2


class Feed:
    """The detector's live slices, as they come."""

    def __init__(
        self, detector: str, patience_s: float, trouble: Callable[[], str | None] = lambda: None
    ) -> None:
        self._detector, self._patience_s, self._trouble = detector, patience_s, trouble
        self._waiting: deque[Timed] = deque(maxlen=_MOST_WAITING)
        self._arrived = asyncio.Event()
        self._channels: int | None = None

    def put(self, poll: Poll) -> None:
        if poll.slice is not None and poll.slice.real_s > 0 and not poll.backlog:
            self._waiting.append(Timed(poll.slice, poll.since_s, poll.until_s))
            self._arrived.set()

    async def take(self, since_s: float) -> list[Timed]:
        """The waiting slices that hold no count from before `since_s`; at least one."""
        try:
            async with asyncio.timeout(self._patience_s):
                while not (taken := [each for each in self._waiting if each.since_s >= since_s]):
                    self._waiting.clear()
                    self._arrived.clear()
                    await self._arrived.wait()
        except TimeoutError:
            raise OperationError(
                f"the detector {self._detector} has sent nothing for {self._patience_s:g} s: "
                + (self._trouble() or "check that it is connected")
            ) from None
        self._waiting.clear()
        self._channels = self._channels or len(taken[0].slice.counts)
        if any(len(each.slice.counts) != self._channels for each in taken):
            raise OperationError(f"the detector {self._detector} changed its number of channels")
        return taken


async def dwell(
    feed: Feed, gauge: Gauge, config: ScanConfig, coordinate: float
) -> tuple[Tally, Reading]:
    """Count from now until the precision or the longest dwell is reached."""
    since_s, tally, due_s = asyncio.get_running_loop().time(), Tally(), 0.0
    longest_s = config.max_dwell_s * (1 - 1e-9)
    while True:
        for each in await feed.take(since_s):
            tally.add(each.slice, each.middle_s, coordinate)
        if (total := tally.slice) is None or total.real_s < min(due_s, longest_s):
            continue
        last = total.real_s >= longest_s
        reading = await asyncio.to_thread(gauge.read, total, learn=last)
        precise = reading.precision_percent <= config.precision_percent
        if precise and not (last or reading.problem) and gauge.signatures[0] is None:
            reading = await asyncio.to_thread(gauge.read, total, learn=True)
            precise = reading.precision_percent <= config.precision_percent
        if last or (precise and reading.problem is None):
            return tally, reading
        # Look again shortly before the precision is due; an early estimate of that is rough.
        shortfall = (reading.precision_percent / config.precision_percent) ** 2
        due_s = total.real_s * min(shortfall**0.8, 4.0 if reading.peak else 2.0)


class Sweep:
    """Shares slices among the stretches between `edges`, by where the stage was meanwhile."""

    def __init__(self, edges: Sequence[float]) -> None:
        self.tallies = [Tally() for _ in edges[1:]]
        self._sign = 1 if edges[-1] > edges[0] else -1
        self._edges = [self._sign * edge for edge in edges]
        self._times_s: list[float] = []
        self._track: list[float] = []
        self._waiting: deque[Timed] = deque()

    def passed(self, time_s: float, coordinate: float) -> None:
        self._times_s.append(time_s)
        self._track.append(coordinate)
        while self._waiting and self._waiting[0].until_s <= time_s:
            self._assign(self._waiting.popleft())

    def add(self, slices: Sequence[Timed]) -> None:
        self._waiting.extend(slices)

    def _assign(self, each: Timed) -> None:
        first = max(bisect_right(self._times_s, each.since_s) - 1, 0)
        times_s = each.since_s, each.middle_s, each.until_s
        start, middle, end = np.interp(times_s, self._times_s[first:], self._track[first:]).tolist()
        index = bisect_right(self._edges, self._sign * middle) - 1
        # After a stall one slice may span several stretches, and then belongs to none.
        if 0 <= index < len(self.tallies) and (
            abs(end - start) <= self._edges[index + 1] - self._edges[index]
        ):
            self.tallies[index].add(each.slice, each.middle_s, middle)
