"""Wakes pollers when they are due."""

import asyncio
from collections import deque

SLACK_S = 1e-4
"""Pollers that are due within this time of each other may be woken together."""
_LATE_S = 0.1
_LATE_AT_ONCE = 16


class Timetable:
    """Pollers that share one need a single timer for each time at which some of them are due.

    Once the loop is behind, it wakes a few at a time. Else all would run in each of the loop's
    rounds, and a socket would be served only once in between.
    """

    def __init__(self) -> None:
        self._due: dict[int, list[asyncio.Future[None]]] = {}
        self._late: deque[asyncio.Future[None]] = deque()

    def at(self, loop: asyncio.AbstractEventLoop, when_s: float) -> asyncio.Future[None]:
        """Done at that time of the loop, unless the caller ends it sooner."""
        future, slot = loop.create_future(), round(when_s / SLACK_S)
        if slot not in self._due:
            self._due[slot] = []
            loop.call_at(when_s, self._ring, loop, slot, when_s)
        self._due[slot].append(future)
        return future

    def _ring(self, loop: asyncio.AbstractEventLoop, slot: int, when_s: float) -> None:
        due = self._due.pop(slot)
        if loop.time() <= when_s + _LATE_S:
            _wake(due)
            return
        if not self._late:
            loop.call_soon(self._wake_a_few, loop)
        self._late += due

    def _wake_a_few(self, loop: asyncio.AbstractEventLoop) -> None:
        _wake([self._late.popleft() for _ in range(min(len(self._late), _LATE_AT_ONCE))])
        if self._late:
            loop.call_soon(self._wake_a_few, loop)


def _wake(futures: list[asyncio.Future[None]]) -> None:
    for future in futures:
        if not future.done():
            future.set_result(None)
