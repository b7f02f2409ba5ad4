"""One detector on the event loop: it takes the polls, and gives the worker its intervals."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from daq import messages
from daq.acquisition import Poll, Poller
from daq.acquisition.accumulator import Accumulator, Command, Interval, Pause
from daq.acquisition.preset import Count
from daq.acquisition.sensor import Sensor
from daq.acquisition.timetable import Timetable
from daq.config import DetectorConfig
from daq.config.settings import Setting, in_force
from daq.driver import DeviceInfo, Driver
from daq.errors import OperationError
from daq.monitor.values import Condition
from daq.result import Checkpoint, Result
from daq.station.pipeline import Pipeline
from daq.station.view import CONNECTING, PREPARING, DetectorSnapshot
from daq.value import replace

log = logging.getLogger(__name__)

_GROUP = 128
_LEARNING_S = 0.006
"""Several times what a monitor needs for its first counts. A large station's take turns."""
_STOP_S = 3.0


class Detector:
    def __init__(
        self,
        name: str,
        config: DetectorConfig,
        driver: Driver[Any],
        checkpoint: Checkpoint,
        sensor: Sensor | None,
        attend: Callable[["Detector"], None],
        announce: Callable[[messages.Message], None],
    ) -> None:
        """`attend` has the worker call `collect`, and then `finish`, as soon as it can."""
        self.name, self.file_config, self.driver, self._sensor = name, config, driver, sensor
        config, self.settings = in_force(name, config, checkpoint.settings)
        self.config = config
        self.accumulator = Accumulator(name, config, checkpoint.cursor, checkpoint.pause)
        self.pipeline = Pipeline(name, config, checkpoint.seq, checkpoint.monitor)
        self.pipeline.settings = self.settings if checkpoint.settings else None
        self._settings_lapsed = self.settings != checkpoint.settings
        monitor = self.pipeline.monitor
        status = messages.detector_status("offline", "learning", CONNECTING, None, time.time())
        self.snapshot = DetectorSnapshot(
            name,
            config,
            status,
            tuple(monitor.alarms),
            tuple(monitor.line_names),
            monitor.held,
            self.settings,
            sensor,
        )
        self.count: tuple[Count, asyncio.Task[Any]] | None = None
        """The one to a preset that is under way."""

        self._attend, self._announce, self._saved = attend, announce, checkpoint.monitor
        self._polling: tuple[Poller, asyncio.Task[None]] | None = None
        self._info: DeviceInfo | None = None
        self._problem: str | None = CONNECTING
        self._preparing = False
        self._prepared = asyncio.Event()
        self._condition: Condition = "learning"
        self._shown: tuple[messages.DetectorState, Condition, str | None, DeviceInfo | None] = (
            "offline",
            "learning",
            CONNECTING,
            None,
        )
        self._taps: list[Callable[[Poll], None]] = []
        self._pausing = asyncio.Lock()
        self._scan_ended_s: float | None = None
        self._asking: list[asyncio.Future[tuple[Result, str | None]]] = []
        self._answering: deque[list[asyncio.Future[tuple[Result, str | None]]]] = deque()
        """For each interval that the worker has."""

    def start(self, index: int, total: int, preparing: bool, timetable: Timetable) -> None:
        """Detectors are read in groups, spread over the period, and analysed in the same groups."""
        group, groups = index // _GROUP, (total - 1) // _GROUP + 1
        self.accumulator.head_start, self._preparing = group, preparing
        turn_s = groups * _LEARNING_S * (index % _GROUP) if groups > 1 else -math.inf
        self.pipeline.begin_at = time.monotonic() + turn_s
        if not preparing:
            self._prepared.set()
        if self._settings_lapsed:
            self.save_soon()
        poller = Poller(
            self.driver,
            self,
            poll_s=self.config.period_s,
            timeout_s=self.config.timeout_s,
            cursor=self.accumulator.cursor,
            phase_s=self.config.period_s * group / groups,
            wall_clock=time.time,
            timetable=timetable,
        )
        self._polling = poller, asyncio.create_task(poller.run(), name=f"poll {self.name}")

    async def stop(self, reason: str) -> Checkpoint:
        """Take a last readout, and store everything. Returns what a successor carries on from."""
        if self._polling is not None:
            (poller, task), self._polling = self._polling, None
            poller.stop()
            await asyncio.wait([task], timeout=_STOP_S)
            task.cancel()
            await asyncio.wait([task], timeout=_STOP_S)
        await self.end_count()
        async with self._pausing:
            await self.tell()
        self._problem = reason
        self._update_state()
        accumulator = self.accumulator
        return Checkpoint(
            self.pipeline.seq, accumulator.cursor, accumulator.pause, self._saved, self.settings
        )

    def prepared(self) -> None:
        """The kernels are ready: have the counts so far analysed."""
        self._preparing = False
        self._prepared.set()
        self._update_state()
        self.save_soon()

    @contextmanager
    def tap(self, callback: Callable[[Poll], None]) -> Iterator[None]:
        """Pass each poll to `callback` too, before the accumulator has it."""
        self._taps.append(callback)
        try:
            yield
        finally:
            self._taps.remove(callback)

    # Commands. Those that last across restarts return why they are not stored, if so.

    async def tell(self, *commands: Command) -> str | None:
        """Have the monitor obey, after the counts so far, and commit it all."""
        done: asyncio.Future[tuple[Result, str | None]] = asyncio.Future()
        self._asking.append(done)
        self.accumulator.commands += commands
        self.save_soon()
        result, problem = await done
        for command in result.errors.keys() & commands:
            raise result.errors[command]
        return problem

    async def configure(
        self, config: DetectorConfig, settings: tuple[Setting, ...], *before: Command
    ) -> str | None:
        """Only the monitor's keys may differ, so the device and the window are left alone."""
        self.config, self.settings = config, settings
        self.snapshot = replace(self.snapshot, config=config, settings=settings)
        return await self.tell(
            *before, Command("configure", time.time(), config=config, settings=settings)
        )

    def save_soon(self) -> None:
        self.accumulator.wants_checkpoint = True
        self._attend(self)

    async def set_paused(self, paused: bool) -> str | None:
        """The device is read first, so that no poll has counts from both sides of the change."""
        async with self._pausing:
            if paused != (self.accumulator.pause is Pause.ON):
                there = self._polling if self._problem in (None, CONNECTING) else None
                was_read = there is not None and await there[0].catch_up()
                ended = Pause.OFF if was_read else Pause.ENDING
                self.accumulator.pause = Pause.ON if paused else ended
            problem = await self.tell()
            self._update_state()
            return problem

    async def clear(self) -> None:
        if self.accumulator.ring is not None:
            self.accumulator.ring.clear()

    async def end_count(self) -> None:
        """What it has is saved."""
        if self.count is not None:
            self.count[0].end("cancelled")
            await asyncio.wait([self.count[1]])

    @asynccontextmanager
    async def scanning(self) -> AsyncIterator[None]:
        """Holds the alarms, until the device has handed over the last counts of the scan."""
        self._scan_ended_s = None
        try:
            await self.tell(Command("scan", time.time()))
            yield
        finally:
            self._scan_ended_s = asyncio.get_running_loop().time()

    # What the poller calls

    def connected(self, info: DeviceInfo) -> None:
        if self._info is not None and self._problem is not None:
            self.snapshot = replace(self.snapshot, reconnections=self.snapshot.reconnections + 1)
        self._info = info
        self._set_problem(None)

    def failed(self, reason: str) -> None:
        self.accumulator.interrupt()
        self._leave_scan_before(math.inf)
        self._set_problem(reason)

    def polled(self, poll: Poll) -> None:
        if (sensor := self._sensor) and (part := poll.slice):
            celsius = sensor.celsius(part.end)
            if poll.recorded or poll.backlog:
                celsius = sensor.mean_celsius(part.end - part.real_s, part.end)
            poll = replace(poll, slice=replace(part, temperature_c=celsius))
        for callback in tuple(self._taps):
            callback(poll)
        if self.accumulator.add(poll):
            self._attend(self)
        if poll.slice is not None:
            self._leave_scan_before(poll.since_s)

    async def checkpoint(self) -> None:
        if problem := await self.tell():
            raise OperationError(problem)

    async def analysed(self) -> None:
        await self._prepared.wait()
        await self.tell()

    # What the worker calls

    def collect(self) -> Interval:
        self._answering.append(self._asking)
        self._asking = []
        return self.accumulator.collect(time.time(), asyncio.get_running_loop().time())

    def finish(self, result: Result, problem: str | None) -> None:
        """`problem` says why the result is not stored."""
        # After a break, only new counts can show that all is well.
        newest = result.window is not None and not result.interval.late
        fresh = newest or self._condition == "watching"
        readings = dict(self.snapshot.readings)
        for reading in result.readings:
            readings[reading.name] = reading
        if (*readings,) != result.lines:
            readings = {name: readings[name] for name in result.lines if name in readings}
        self.snapshot = replace(
            self.snapshot,
            alarms=result.raised,
            lines=result.lines,
            held=result.held,
            result=result if newest else self.snapshot.result,
            pace_s=self._pace_s(result) if newest else self.snapshot.pace_s,
            readings=readings,
            current=[name for name in result.current if name in readings] if fresh else (),
        )
        self._condition = result.condition if fresh or result.condition == "blind" else "learning"
        self._update_state()
        self._saved = result.monitor or self._saved
        for done in self._answering.popleft():
            if not done.done():
                done.set_result((result, problem))

    def _pace_s(self, result: Result) -> float:
        now, before = result.window, self.snapshot.window
        if not (now and self._info and self._info.recorded):
            return 0.0
        return max(now.real_s, now.end - before.end if before else 0.0)

    def _set_problem(self, problem: str | None) -> None:
        self._problem = problem
        self._update_state()
        self.accumulator.commands.append(Command("device", time.time(), problem=problem))
        self._attend(self)

    def _leave_scan_before(self, time_s: float) -> None:
        if self._scan_ended_s is not None and self._scan_ended_s <= time_s:
            self._scan_ended_s = None
            self.accumulator.commands.append(Command("scan-end", time.time()))
            self.save_soon()

    def _update_state(self) -> None:
        paused = self.accumulator.pause is Pause.ON
        reason = self._problem or (PREPARING if self._preparing else None)
        if self._problem or paused:
            self._condition = "blind" if self._condition == "blind" else "learning"
            self.snapshot = replace(self.snapshot, current=())
        state: messages.DetectorState = (
            "offline" if self._problem else "paused" if paused else "acquiring"
        )
        shown, self._shown = self._shown, (state, self._condition, reason, self._info)
        if shown == self._shown:
            return
        status = messages.detector_status(*self._shown, time.time())
        self.snapshot = replace(self.snapshot, status=status)
        level = logging.WARNING if self._problem and self._polling else logging.INFO
        detail = self._problem or (self._info.model if self._info else "")
        log.log(level, "%s: %s, %s (%s)", self.name, state, self._condition, detail)
        self._announce(messages.detector_state(self.name, status))
