"""Takes a scan's counts from the detector's polls: at rest, or along a sweep."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from daq.acquisition import Poll
from daq.acquisition.preset import Condition, Count
from daq.config.scan import ScanConfig
from daq.errors import OperationError
from daq.scan.line_fitter import LineFitter, Reading
from daq.spectrum import Slice


class Feed:
    """Passes the detector's polls to one count after another."""

    def __init__(
        self, detector: str, patience_s: float, trouble: Callable[[], str | None] = lambda: None
    ) -> None:
        self._detector, self._patience_s, self._trouble = detector, patience_s, trouble
        self._count: Count | None = None
        self._channels: int | None = None

    def put(self, poll: Poll) -> None:
        if self._count and poll.slice and poll.slice.real_s > 0 and self._count.add(poll):
            self._channels = self._channels or len(poll.slice.counts)
            if len(poll.slice.counts) != self._channels:
                self._count.end("channels changed")

    async def fill(self, count: Count, is_enough: Condition) -> None:
        self._count = count
        try:
            await count.until(is_enough, self._patience_s)
        except TimeoutError:
            raise OperationError(
                f"the detector {self._detector} has sent nothing for {self._patience_s:g} s: "
                + (self._trouble() or "check that it is connected")
            ) from None
        finally:
            self._count = None
        if count.ended_by == "channels changed":
            raise OperationError(f"the detector {self._detector} changed its number of channels")


async def dwell(feed: Feed, fitter: LineFitter, config: ScanConfig) -> tuple[Slice, float, Reading]:
    """Count until the precision or the longest dwell. Gives the sum, its mean time and the fit."""
    longest_s, due_s = config.max_dwell_s * (1 - 1e-9), 0.0
    count = Count(asyncio.get_running_loop().time(), real_s=longest_s)
    measured: list[tuple[Slice, float, Reading]] = []

    async def is_precise(total: Slice) -> bool:
        nonlocal due_s
        if total.real_s < min(due_s, longest_s):
            return False
        last, time_s = total.real_s >= longest_s, count.mean_time_s
        reading = await asyncio.to_thread(fitter.read, total, learn=last)
        precise = reading.precision_percent <= config.precision_percent
        if precise and not (last or reading.problem) and fitter.signatures[0] is None:
            reading = await asyncio.to_thread(fitter.read, total, learn=True)
            precise = reading.precision_percent <= config.precision_percent
        measured[:] = [(total, time_s, reading)]
        # Look again shortly before the precision is due; an early estimate of that is rough.
        shortfall = (reading.precision_percent / config.precision_percent) ** 2
        due_s = total.real_s * min(shortfall**0.8, 4.0 if reading.peak else 2.0)
        return precise and reading.problem is None

    await feed.fill(count, is_precise)
    return measured[0]


class Sweep(Count):
    """Shares its polls among the cells between `edges`, by where the stage was meanwhile."""

    def __init__(self, since_s: float, edges: Sequence[float]) -> None:
        super().__init__(since_s)
        self.cells = [Count(since_s) for _ in edges[1:]]
        self.mean_coordinates = [0.0 for _ in edges[1:]]
        self._sign = 1 if edges[-1] > edges[0] else -1
        self._edges = [self._sign * edge for edge in edges]
        self._times_s, self._coordinates = [since_s], [edges[0]]
        self._waiting: deque[Poll] = deque()

    def add(self, poll: Poll) -> bool:
        if taken := super().add(poll):
            self._waiting.append(poll)
        return taken

    def passed(self, time_s: float, coordinate: float) -> None:
        self._times_s.append(time_s)
        self._coordinates.append(coordinate)
        while self._waiting and self._waiting[0].until_s <= time_s:
            self._assign(self._waiting.popleft())

    def _assign(self, poll: Poll) -> None:
        first = max(bisect_right(self._times_s, poll.since_s) - 1, 0)
        times_s = poll.since_s, poll.middle_s, poll.until_s
        start, middle, end = np.interp(
            times_s, self._times_s[first:], self._coordinates[first:]
        ).tolist()
        index = bisect_right(self._edges, self._sign * middle) - 1
        # After a stall one poll may span several cells, and then belongs to none.
        if 0 <= index < len(self.cells) and (
            abs(end - start) <= self._edges[index + 1] - self._edges[index]
        ):
            cell = self.cells[index]
            cell.add(poll)
            assert poll.slice and cell.total
            share = poll.slice.real_s / cell.total.real_s
            self.mean_coordinates[index] += share * (middle - self.mean_coordinates[index])
