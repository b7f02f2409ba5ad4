"""One supervised task a detector: open, read on a fixed grid, and reopen after any failure."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from daq.acquisition.increments import Cursor, Gap, increment
from daq.driver import DeviceInfo, Driver
from daq.spectrum import Slice


@dataclass(frozen=True, slots=True, eq=False)
class Poll:
    """What one successful read brought."""

    tick: int
    """The number of `poll_s` periods since the poller started. It skips when a read is late."""
    slice: Slice | None
    """None if the device had nothing new."""
    cursor: Cursor | None
    since_s: float
    until_s: float
    """On the event loop's clock: every count in the slice was taken between these two."""
    backlog: bool = False
    """The counts date from before this run. They belong in the sums, but not in live results."""
    gap: Gap | None = None


class Sink(Protocol):
    def connected(self, info: DeviceInfo) -> None:
        """The device is delivering, at first or again."""

    def failed(self, reason: str) -> None:
        """The device is offline or stalled. Repeated for each failed attempt."""

    def polled(self, poll: Poll) -> None: ...

    async def checkpoint(self) -> None:
        """Return once every poll so far is stored. Awaited before a device is cleared."""


class Poller:
    def __init__(
        self,
        driver: Driver[Any],
        sink: Sink,
        *,
        poll_s: float,
        timeout_s: float,
        cursor: Cursor | None = None,
        phase_s: float = 0.0,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self._driver, self._sink = driver, sink
        self._poll_s, self._timeout_s, self._phase_s = poll_s, timeout_s, phase_s
        self._cursor, self._wall_clock = cursor, wall_clock
        self._stopping = False

    def stop(self) -> None:
        """Ask `run` to take a last readout, close the device and return."""
        self._stopping = True

    async def run(self) -> None:
        """Poll until stopped or cancelled. No failure of the device ends it."""
        loop = asyncio.get_running_loop()
        # The grid is the loop's own, so that detectors with one phase are read together.
        origin = loop.time() - (loop.time() - self._phase_s) % self._poll_s
        while not self._stopping:
            try:
                async with asyncio.timeout(self._timeout_s):
                    info = await self._driver.open()
                self._sink.connected(info)
                since_s = loop.time()
                while not self._stopping:
                    tick = int((loop.time() - origin) / self._poll_s) + 1
                    await asyncio.sleep(origin + tick * self._poll_s - loop.time())
                    asked_s = loop.time()
                    async with asyncio.timeout(self._timeout_s):
                        readout = await self._driver.read()
                    part = None
                    if readout is not None:
                        now, elapsed_s = self._wall_clock(), loop.time() - since_s
                        part, self._cursor = increment(readout, self._cursor, now, elapsed_s)
                    self._sink.polled(Poll(tick, part, self._cursor, since_s, loop.time()))
                    since_s = since_s if readout is None else asked_s
            except Exception as error:
                self._sink.failed(str(error) or type(error).__name__)
                await asyncio.sleep(1)
            finally:
                with contextlib.suppress(Exception):
                    await self._driver.close()
