"""One supervised task a detector: open, read on a fixed grid, and reopen after any failure."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import field, replace
from functools import partial
from typing import Any, Protocol

from daq.acquisition.clearing import Clearing
from daq.acquisition.guard import Guard
from daq.acquisition.increments import (
    Cursor,
    Gap,
    Increment,
    Origin,
    check,
    clock_slack_s,
    increment,
    recorded,
)
from daq.acquisition.timetable import LATE_S, SLACK_S, Timetable
from daq.driver import DeviceError, DeviceInfo, Driver, Readout
from daq.errors import InputError, OperationError
from daq.spectrum import Slice
from daq.value import value

log = logging.getLogger(__name__)

_TRIES = 4
_FIRST_BACK_OFF_S = 0.25
_LONGEST_BACK_OFF_S = 5.0
_COARSEST_CLOCK_S = 2.5
_CATCH_UP_EVERY_S = 0.05


@value(eq=False)
class Poll:
    """What one successful read brought."""

    tick: int
    """The number of `poll_s` periods since the poller started. It skips when a read is late,
    and repeats for a read off the grid: after reopening, around a clear or pause, and the last."""
    slice: Slice | None
    """None if the device had nothing new."""
    cursor: Cursor | None
    since_s: float
    until_s: float
    """On the event loop's clock: every count in the slice was taken between these two."""
    backlog: bool = False
    """The counts date from before this run, or from a long outage. They belong in the sums,
    but not in live results."""
    gap: Gap | None = None
    recorded: bool = False
    """The slice is a finished count, and an interval by itself."""
    late: bool = False
    remember: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def middle_s(self) -> float:
        return (self.since_s + self.until_s) / 2


class Sink(Protocol):
    def connected(self, info: DeviceInfo) -> None:
        """The device is delivering, at first or again."""

    def failed(self, reason: str) -> None:
        """The device is offline or stalled. Repeated for each failed attempt."""

    def polled(self, poll: Poll) -> None: ...

    async def checkpoint(self) -> None:
        """Return once every poll so far is stored, or raise. Awaited around a clear."""

    async def analysed(self) -> None:
        """Return once every poll so far has its result, and the next can have one."""


class Poller:
    """Schedules by the loop's clock alone. The wall clock only stamps the results."""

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
        timetable: Timetable | None = None,
    ) -> None:
        self._timetable = timetable or Timetable()
        self._driver, self._sink = driver, sink
        self._poll_s, self._timeout_s, self._phase_s = poll_s, timeout_s, phase_s
        self._cursor, self._wall_clock = cursor, wall_clock
        self._memory = cursor.memory if cursor and cursor.memory else {}
        self._stopping = False
        self._alarm_clock: asyncio.Future[None] | None = None
        self._info = DeviceInfo(model="")
        self._device = ""
        self._tick = 0
        self._origin_s = self._opened_s = self._moved_s = 0.0
        self._cursor_s: float | None = None  # the cursor on the loop's clock, once it has moved
        self._since_s = -math.inf
        self._online = self._stalled = False
        self._outage: str | None = "acquisition was not running"
        self._back_off_s = self._first_back_off_s = min(_FIRST_BACK_OFF_S, poll_s)
        self._catching_up: tuple[float, asyncio.Future[bool]] | None = None

    async def catch_up(self) -> bool:
        """Read at once, and return whether every count up to now has reached the sink."""
        loop = asyncio.get_running_loop()
        caught_up: asyncio.Future[bool] = loop.create_future()
        self._catching_up = loop.time(), caught_up
        self._wake()
        try:
            return await asyncio.wait_for(caught_up, self._timeout_s + 2 * self._info.latency_s)
        except TimeoutError:
            return False
        finally:
            self._catching_up = None

    def stop(self) -> None:
        """Ask `run` to take a last readout, close the device and return."""
        self._stopping = True
        self._wake()

    async def run(self) -> None:
        """Poll until stopped or cancelled. No failure of the device ends it."""
        self._loop = loop = asyncio.get_running_loop()
        # The grid is the loop's own, so that detectors with one phase are read together.
        now_s = loop.time()
        self._origin_s = now_s - (now_s - self._phase_s) % self._poll_s
        with closing(Guard(self._timeout_s)) as guard:
            self._call = guard.call
            self._clearing = Clearing(self._driver, guard, self._sink.checkpoint)
            while not self._stopping:
                try:
                    await self._acquire()
                except Exception as error:
                    reason = _explain(error)
                    self._online, self._outage = False, self._outage or reason
                    self._sink.failed(reason)
                finally:
                    self._caught_up(False)
                    await self._close()
                await self._sleep_until(loop.time() + self._back_off_s)
                self._back_off_s = min(2 * self._back_off_s, _LONGEST_BACK_OFF_S)

    async def _acquire(self) -> None:
        await self._open()
        if self._info.recorded:
            return await self._collect()
        latency_s = self._info.latency_s
        patience_s = max(self._timeout_s, 2 * self._poll_s) + 2 * latency_s
        resumed = False
        while True:
            last = self._stopping
            readout = await self._call(self._poll, last or self._catching_up is not None)
            if readout is not None and readout.full and self._clearing.allowed:
                counts_on = await self._clearing.clear(partial(self._poll, True))
                resumed = counts_on and bool(readout.stopped)
            elif readout is not None and not (readout.stopped and resumed):
                resumed = bool(readout.stopped) and await self._clearing.resume()
            if last:
                return None
            now_s = self._loop.time()
            if now_s - self._moved_s > patience_s:
                self._stalled = True
                raise DeviceError(f"the device has stalled: {self._why_stalled(readout)}")
            self._tick = self._tick_at(now_s) + 1
            due_s = self._origin_s + self._tick * self._poll_s
            await self._sleep_until(
                min(due_s, now_s + _CATCH_UP_EVERY_S) if self._catching_up else due_s
            )
            if (late_s := self._loop.time() - due_s) > LATE_S:
                await self._timetable.queue_up()
            if self._stopping or late_s < -SLACK_S:
                self._tick -= 1

    async def _collect(self) -> None:
        """Take recorded counts one by one, as fast as they are analysed. They keep, so a stop
        needs no last read."""
        await self._sink.analysed()
        while not self._stopping:
            asked_s = self._loop.time()
            if (readout := await self._call(self._driver.read)) is None:
                self._announce()
                self._caught_up(True)
                self._back_off_s = self._first_back_off_s
                await self._sleep_until(asked_s + self._poll_s)
                continue
            check(readout)
            part, self._cursor, gap = recorded(readout, self._cursor, self._device, self._memory)
            remember = dict(readout.remember)
            for key, text in remember.items():
                if text is None:
                    self._memory.pop(key, None)
                else:
                    self._memory[key] = text
            self._announce()
            since_s = asked_s - (part.real_s if part else 0.0)
            poll = Poll(self._tick, part, self._cursor, since_s, self._loop.time(), gap=gap)
            self._sink.polled(replace(poll, recorded=True, late=readout.late, remember=remember))
            await self._sink.analysed()

    async def _open(self) -> None:
        self._driver.memory = self._memory
        info = await self._call(self._driver.open)
        if not isinstance(info, DeviceInfo):
            raise DeviceError(f"the driver returned {type(info).__name__}, not a DeviceInfo")
        if not 0 <= info.latency_s + (info.uptime_s or 0.0) < math.inf:
            raise DeviceError("the driver returned an impossible latency_s or uptime_s")
        serial = None if info.serial_number is None else str(info.serial_number)
        self._info = replace(info, model=str(info.model), serial_number=serial)
        self._device = serial or ""
        self._opened_s = self._moved_s = self._loop.time()

    async def _close(self) -> None:
        try:
            await self._call(self._driver.close)
        except Exception as error:
            log.debug("closing a device failed: %s", error)

    async def _poll(self, take_all: bool) -> Readout | None:
        """Read and pass on. A spoilt reply is asked for again at once."""
        tries_left = _TRIES
        while True:
            tries_left -= 1
            asked_s = self._loop.time()
            try:
                readout = await self._driver.read()
                new = None if readout is None else self._increment(readout)
            except Exception as error:
                if not tries_left:
                    raise
                log.debug("reading again: %s", error)
                continue
            if new is None or new.origin is not Origin.UNKNOWN or not tries_left:
                break
        self._tick = self._tick_at(asked_s)
        if readout is not None and not self._stalled:
            self._announce()
        if readout is not None and new is not None and self._is_news(new, readout, take_all):
            self._deliver(new, readout, asked_s)
        elif self._online:
            self._sink.polled(Poll(self._tick, None, self._cursor, asked_s, self._loop.time()))
        if take_all and self._catching_up:
            latency_s = self._info.latency_s
            lag_s = 2 * latency_s if readout is None else max(latency_s, readout.age_s)
            if asked_s - lag_s >= self._catching_up[0]:
                self._caught_up(True)
        return readout

    def _caught_up(self, success: bool) -> None:
        if self._catching_up and not self._catching_up[1].done():
            self._catching_up[1].set_result(success)
        self._catching_up = None

    def _increment(self, readout: Readout) -> Increment:
        check(readout)
        now, now_s = self._wall_clock() - readout.age_s, self._loop.time() - readout.age_s
        watched_s = max(now_s - self._opened_s + (self._info.uptime_s or 0.0), 0.0)
        if readout.cumulative and self._info.uptime_s is None and self._cursor is not None:
            watched_s = math.inf
        return increment(
            readout,
            self._cursor,
            device=self._device,
            now=now,
            elapsed_s=self._elapsed_s(now, now_s),
            watched_s=watched_s,
        )

    def _elapsed_s(self, now: float, now_s: float) -> float:
        """Since the cursor. Only the wall clock reaches back into an earlier run."""
        if self._cursor_s is not None:
            return max(now_s - self._cursor_s, 0.0)
        return math.inf if self._cursor is None else max(now - self._cursor.time, 0.0)

    def _is_news(self, new: Increment, readout: Readout, take_all: bool) -> bool:
        if new.slice.real_s > 0 or new.origin is not Origin.CURSOR:
            return True
        if not readout.cumulative:
            return bool(new.lost or new.slice.counts.any())
        # Counts wait in the device for a clock of whole seconds to move, so that rates hold.
        overdue = self._loop.time() - self._moved_s > _COARSEST_CLOCK_S
        return (take_all or overdue) and bool(new.slice.counts.any())

    def _deliver(self, new: Increment, readout: Readout, asked_s: float) -> None:
        part, until_s = new.slice, self._loop.time()
        end_s = until_s - readout.age_s
        gap, long_outage = None, False
        if new.lost is not None or self._outage is not None:
            elapsed_s = self._elapsed_s(part.end, end_s)
            gap = None if self._cursor is None else self._gap(new, elapsed_s)
            long_outage = bool(self._outage) and elapsed_s > self._timeout_s + 2 * self._poll_s
        backlog = readout.cumulative and (self._cursor_s is None or long_outage)
        since_s = self._since_s
        if self._cursor_s is None:
            since_s = min(self._opened_s, end_s - part.real_s) - self._info.latency_s

        if self._memory:  # of the detector's earlier driver, which may come back
            new = replace(new, cursor=replace(new.cursor, memory=self._memory))
        cleared = new.origin is Origin.ZERO and self._cursor is not None and not readout.restarted
        self._clearing.unstored = bool(readout.stopped) and (self._clearing.unstored or cleared)
        self._cursor, self._cursor_s, self._moved_s = new.cursor, end_s, until_s
        self._since_s = asked_s - max(self._info.latency_s, readout.age_s)
        self._outage, self._stalled = None, False
        self._back_off_s = self._first_back_off_s
        self._announce()
        self._sink.polled(Poll(self._tick, part, new.cursor, since_s, until_s, backlog, gap))

    def _gap(self, new: Increment, elapsed_s: float) -> Gap | None:
        part = new.slice
        start, missing_s = part.end - elapsed_s, elapsed_s - part.real_s
        if new.lost and not (self._clearing.lossless and new.origin is Origin.ZERO):
            # Unless the clocks tell when the counts were lost, the whole span is suspect.
            timed = missing_s > 0 and (self._outage is not None or new.origin is not Origin.CURSOR)
            return Gap(start, start + missing_s if timed else part.end, str(new.lost))
        # A device with no histogram loses even the shortest outage.
        slack_s = 0.0 if new.cursor.counts is None else clock_slack_s(elapsed_s)
        if self._outage is not None and missing_s > slack_s:
            return Gap(start, start + missing_s, self._outage)
        return None

    def _announce(self) -> None:
        if not self._online:
            self._online = True
            self._sink.connected(self._info)

    def _why_stalled(self, readout: Readout | None) -> str:
        if self._clearing.unstored:
            return "it was cleared, and stays paused until the store can record that"
        return readout.stopped or "its clock stands still" if readout else "it sends no data"

    def _tick_at(self, time_s: float) -> int:
        """It never goes back."""
        return max(self._tick, int((time_s - self._origin_s) / self._poll_s))

    async def _sleep_until(self, when_s: float) -> None:
        if not self._stopping:
            self._alarm_clock = self._timetable.at(self._loop, when_s)
            await self._alarm_clock

    def _wake(self) -> None:
        if self._alarm_clock is not None and not self._alarm_clock.done():
            self._alarm_clock.set_result(None)


def _explain(error: Exception) -> str:
    if isinstance(error, OperationError | InputError | OSError) and str(error):
        return str(error)[:500]
    log.debug("a driver failed", exc_info=error)
    return f"the driver failed: {type(error).__name__}: {error}"[:500].removesuffix(": ")
