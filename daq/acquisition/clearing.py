"""Empties a full device, such that a kill at any step loses and doubles nothing.

While it is paused, its totals are either the stored cursor's or zero, and the next run can tell
which.
"""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Any

from daq.acquisition.guard import Guard
from daq.driver import Driver, Readout

log = logging.getLogger(__name__)

_AGAIN_S = 60.0


class Clearing:
    def __init__(
        self, driver: Driver[Any], guard: Guard, checkpoint: Callable[[], Awaitable[None]]
    ) -> None:
        self._driver, self._guard, self._checkpoint = driver, guard, checkpoint
        self._now_s = asyncio.get_running_loop().time
        self._may_clear_s = -math.inf
        self.lossless = False
        """A clear is under way before which the device stopped counting."""
        self.unstored = False
        """The device stands still after a clear that the store may not know of."""

    @property
    def allowed(self) -> bool:
        return self._now_s() >= self._may_clear_s

    async def clear(self, poll: Callable[[], Awaitable[Readout | None]]) -> bool:
        """`poll` passes on all that the device holds. Returns whether it counts again."""
        call, wait_s = self._guard.call, self._guard.timeout_s
        try:
            await call(self._driver.pause)
            final = await call(poll)
            if final is not None and await self._stored():
                self.lossless = bool(final.stopped)
                await call(self._driver.clear)
                final = await call(poll)
                if not self.unstored:  # it cannot pause, so there is no time to lose
                    await self._stored()
                wait_s = _AGAIN_S if final is None or final.full else 0.0
        finally:
            # After a failure it is left paused, and the next connection stores it and resumes it.
            self.lossless, self._may_clear_s = False, self._now_s() + wait_s
        return await self.resume()

    async def resume(self) -> bool:
        """Not before a clear is stored: totals that outgrow the old cursor would continue it."""
        if self.unstored and not await self._stored():
            return False
        self.unstored = False
        await self._guard.call(self._driver.resume)
        return True

    async def _stored(self) -> bool:
        try:
            async with asyncio.timeout(self._guard.timeout_s):
                await self._checkpoint()
        except Exception as error:
            log.warning("a readout could not be stored: %s", str(error) or "no answer in time")
            return False
        return True
