"""Counting to a condition, for the command `count` and for each point of a scan."""

import asyncio
import math
from collections.abc import Awaitable, Callable

from daq.acquisition.poller import Poll
from daq.spectrum import Slice

Condition = Callable[[Slice], Awaitable[bool]]


class Count:
    """The sum of the polls that hold no count from before `since_s`, up to a live or real time."""

    def __init__(self, since_s: float, live_s: float | None = None, real_s: float | None = None):
        self.total: Slice | None = None
        self.mean_time_s = 0.0
        """On the event loop's clock."""
        self.ended_by: str | None = None
        self._since_s, self._live_s, self._real_s = since_s, live_s or math.inf, real_s or math.inf
        self._changed = asyncio.Event()

    def add(self, poll: Poll) -> bool:
        """Returns whether the poll was taken."""
        part = poll.slice
        if self.ended_by or part is None or poll.backlog or poll.since_s < self._since_s:
            return False
        if self.total and len(self.total.counts) != len(part.counts):
            self.end("channels changed")
            return False
        total = self.total = self.total.followed_by(part) if self.total else part
        if part.real_s:
            self.mean_time_s += part.real_s / total.real_s * (poll.middle_s - self.mean_time_s)
        self._changed.set()
        if total.live_s >= self._live_s:
            self.end("live_s")
        elif total.real_s >= self._real_s:
            self.end("real_s")
        return True

    def end(self, reason: str) -> None:
        self.ended_by = self.ended_by or reason
        self._changed.set()

    async def until(self, is_enough: Condition, patience_s: float | None = None) -> bool:
        """Ask `is_enough` of each new total, the last included, until it says so or the count ends.

        Returns its last answer. Raises TimeoutError if no poll comes for `patience_s`.
        """
        while True:
            async with asyncio.timeout(patience_s):
                await self._changed.wait()
            self._changed.clear()
            last = self.ended_by is not None
            enough = self.total is not None and await is_enough(self.total)
            if enough or last:
                return enough
