"""Wakes pollers when they are due."""

import asyncio

SLACK_S = 1e-4
"""Pollers that are due within this time of each other may be woken together."""
LATE_S = 0.1
_LATE_AT_ONCE = 16


class Timetable:
    """Pollers that share one need a single timer for each time at which some of them are due.

    Once the loop is behind, they go on a few at a time. Else all would run in each of the loop's
    rounds, and a socket would be served only once in between.
    """

    def __init__(self) -> None:
        self._due: dict[int, list[asyncio.Future[None]]] = {}
        self._late = asyncio.Semaphore(_LATE_AT_ONCE)

    def at(self, loop: asyncio.AbstractEventLoop, when_s: float) -> asyncio.Future[None]:
        """Done at that time of the loop, unless the caller ends it sooner."""
        future, slot = loop.create_future(), round(when_s / SLACK_S)
        if slot not in self._due:
            self._due[slot] = []
            loop.call_at(when_s, self._ring, slot)
        self._due[slot].append(future)
        return future

    async def queue_up(self) -> None:
        """For a poller that finds itself late when it wakes."""
        async with self._late:
            await asyncio.sleep(0)

    def _ring(self, slot: int) -> None:
        for future in self._due.pop(slot):
            if not future.done():
                future.set_result(None)
