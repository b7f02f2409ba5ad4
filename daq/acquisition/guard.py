"""Awaits a plugin's code, and turns each way that it can go wrong into an Exception."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from daq.driver import DeviceError

T = TypeVar("T")


class Guard:
    """Limits the time of each call that one task makes.

    `asyncio.timeout` would set and cancel a timer at every poll.
    Here one timer serves all the calls that finish before it is due.
    """

    def __init__(self, timeout_s: float) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._task, self._loop, self.timeout_s = task, task.get_loop(), timeout_s
        self._timer: asyncio.TimerHandle | None = None
        self._deadline_s: float | None = None
        self._expired = False

    async def call(self, method: Callable[..., Awaitable[T]], *arguments: object) -> T:
        self._deadline_s = self._loop.time() + self.timeout_s
        if self._timer is None:
            self._timer = self._loop.call_at(self._deadline_s, self._check, self._deadline_s)
        cancelling = self._task.cancelling()
        try:
            return await method(*arguments)
        except asyncio.CancelledError:
            if self._task.cancelling() > cancelling + self._expired:
                raise
            if not self._expired:
                raise DeviceError("the driver raised CancelledError") from None
            raise DeviceError(f"the device did not answer within {self.timeout_s:g} s") from None
        except SystemExit:
            raise DeviceError("the driver raised SystemExit") from None
        finally:
            if self._expired:
                self._task.uncancel()
            self._deadline_s, self._expired = None, False

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _check(self, due_s: float) -> None:
        self._timer = None
        if self._deadline_s is None:
            return
        if self._deadline_s > due_s:
            self._timer = self._loop.call_at(self._deadline_s, self._check, self._deadline_s)
        else:
            self._expired = True
            self._task.cancel()
