"""One detector on the event loop: its state, and what it hands to the worker."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

from daq.acquisition import Gap, Poll, Poller
from daq.config import DetectorConfig
from daq.driver import DeviceInfo, Driver
from daq.monitor.values import ALARM, Alarm, LineReading
from daq.spectrum import Slice
from daq.station import messages
from daq.station.analyst import Analyst, Errand, Harvest, Outcome
from daq.station.health import Health
from daq.station.intake import Cadence, Intake
from daq.station.pipeline import Result
from daq.store.records import Message, Record, Resume

log = logging.getLogger(__name__)

_LEVELS = (logging.INFO, logging.WARNING, logging.ERROR)
_GROUP = 32
_STOP_S = 3.0
_CONNECTING = "connecting"


def log_alarm(source: str, alarm: Alarm) -> None:
    level = logging.INFO if alarm.acknowledged else _LEVELS[alarm.severity]
    word = "acknowledged" if alarm.acknowledged else ("clear", "warning", "alarm")[alarm.severity]
    text = alarm.message.removeprefix(f"{source}: ")
    log.log(level, "%s: %s %s: %s", source, alarm.kind, word, text)


class Host(Protocol):
    """What a detector needs of its station."""

    health: Health

    def announce(self, message: Message) -> None: ...

    def attend(self, detector: "Detector") -> None:
        """Have the worker call `harvest`, and then `absorb`, as soon as it can."""


class Detector:
    def __init__(
        self, name: str, config: DetectorConfig, driver: Driver[Any], resume: Resume, host: Host
    ) -> None:
        self.name, self.config, self.driver = name, config, driver
        self.analyst = Analyst(name, config, resume)
        self.watch = self.analyst.watch()
        self.info: DeviceInfo | None = None
        self.status = messages.detector_status("offline", _CONNECTING, None, time.time())
        self.result: Result | None = None
        self.lines: dict[str, LineReading] = {}
        """The latest reading of each line."""
        self.reconnections = 0

        self._host, self._first_cursor = host, resume.cursor
        self._intake = Intake(name, config.window_polls)
        self._cadence = Cadence(config)
        self._polling: tuple[Poller, asyncio.Task[None]] | None = None
        self._problem: str | None = _CONNECTING
        self._steady = False
        self._taps: list[Callable[[Poll], None]] = []
        # The cursor is not stored during a pause, so its time is when the pause began.
        paused_at = resume.cursor.time if resume.cursor else time.time()
        self._paused_at = paused_at if resume.paused else None

        self._scan_ended_s: float | None = None
        self._due_at_s: float | None = None
        self._flushing = False
        self._errands: list[tuple[Errand, asyncio.Future[None] | None]] = []
        self._running: list[tuple[Errand, asyncio.Future[None] | None]] = []

    @property
    def state(self) -> messages.DetectorState:
        return self.status["state"]

    @property
    def connecting(self) -> bool:
        """The first attempt has neither succeeded nor failed yet."""
        return self._problem == _CONNECTING

    def calibrated(self, part: Slice) -> Slice:
        """With the energy scale of the latest result, which follows the gain."""
        scale = self.result.assessment.calibration if self.result else None
        return replace(part, calibration=scale or part.calibration)

    def window(self) -> Slice | None:
        """The sum of the ring buffer, just now."""
        return self._intake.window()

    @contextmanager
    def tap(self, callback: Callable[[Poll], None]) -> Iterator[None]:
        """Pass each poll to `callback` too."""
        self._taps.append(callback)
        try:
            yield
        finally:
            self._taps.remove(callback)

    # Commands

    def start(self, index: int, total: int) -> None:
        """Detectors are read in groups, spread over the period, and analysed in the same groups."""
        group, groups = index // _GROUP, (total - 1) // _GROUP + 1
        self._cadence = Cadence(self.config, head_start=group)
        poller = Poller(
            self.driver,
            self,
            poll_s=self.config.period_s,
            timeout_s=self.config.timeout_s,
            cursor=self._first_cursor,
            phase_s=self.config.period_s * group / groups,
            wall_clock=time.time,
        )
        self._first_cursor = None
        self._polling = poller, asyncio.create_task(poller.run(), name=f"poll {self.name}")

    async def stop(self, reason: str) -> None:
        """Take a last readout, and store everything."""
        if self._polling is not None:
            (poller, task), self._polling = self._polling, None
            poller.stop()
            await asyncio.wait([task], timeout=_STOP_S)
            task.cancel()
            await asyncio.wait([task], timeout=_STOP_S)
        await self.checkpoint()
        self._problem = reason
        self._announce()

    async def pause(self) -> None:
        """The device is still read, but its counts are left out and recorded as a gap."""
        if self._paused_at is None:
            self._paused_at = time.time()
            await self.checkpoint()
            self._announce()

    async def resume(self) -> None:
        if self._paused_at is not None:
            self._record_pause()
            self._paused_at = None
            await self.checkpoint()
            self._announce()

    async def clear(self) -> None:
        self._intake.clear_window()

    def save_soon(self) -> None:
        self._flushing = True
        self._host.attend(self)

    async def ask(self, errand: Errand) -> None:
        """Run `errand` on the monitor after the counts so far, and return once all is stored."""
        self._flushing = True
        done = asyncio.get_running_loop().create_future()
        self._tell(errand, done)
        await done

    async def begin_scan(self) -> None:
        self._scan_ended_s = None
        await self.ask(lambda monitor: monitor.set_scanning(time.time(), True))

    def end_scan(self) -> None:
        """Alarms stay held until the device has handed over the last counts of the scan."""
        self._scan_ended_s = asyncio.get_running_loop().time()

    # The poller's sink

    def connected(self, info: DeviceInfo) -> None:
        self.reconnections += self.info is not None and self._problem is not None
        self.info, self._problem = info, None
        self._announce()
        now = time.time()
        self._tell(lambda monitor: monitor.device_state(now, None))

    def failed(self, reason: str) -> None:
        self._problem, self._steady = reason, False
        self._flushing |= self._intake.has_counts
        self._leave_scan_before(math.inf)
        self._announce()
        now = time.time()
        self._tell(lambda monitor: monitor.device_state(now, reason))

    def polled(self, poll: Poll) -> None:
        ended = self._cadence.intervals_ended(poll)
        if self._paused_at is not None:
            self._intake.skip(poll)
        else:
            self._intake.add(poll)
            if ended:
                self._fall_due(ended if self._steady else 1, poll.until_s)
        self._steady = True
        if poll.slice is not None:
            self._leave_scan_before(poll.since_s)
        for callback in tuple(self._taps):
            callback(poll)

    async def checkpoint(self) -> None:
        await self.ask(lambda monitor: [])

    # The worker's side

    def harvest(self) -> Harvest:
        """Counts gather until the worker is ready for them, so overload grows no queue."""
        due, flushing, paused = self._due_at_s, self._flushing, self._paused_at is not None
        self._due_at_s, self._flushing = None, False
        self._running, self._errands = self._errands, []
        if due is not None:
            self._host.health.note_lateness(asyncio.get_running_loop().time() - due)
        record, window = Record(self.name, time.time()), None
        if flushing:
            self._record_pause()
        if flushing or due is not None:
            for_result = self._intake.has_counts or (due is not None and not paused)
            record, window = self._intake.take(record.time, for_result)
        if flushing:
            record = replace(record, paused=paused)
        return Harvest(record, window, [errand for errand, _ in self._running], save=flushing)

    def absorb(self, outcome: Outcome) -> None:
        for alarm in outcome.record.alarms:
            # The state's own line says that a device went or came back.
            if alarm.kind != "offline" or alarm.severity == ALARM:
                log_alarm(self.name, alarm)
        self.result = outcome.result or self.result
        self.lines.update((reading.name, reading) for reading in outcome.record.lines)
        if outcome.watch is not None:
            self.watch = outcome.watch
            self.lines = {name: self.lines[name] for name in self.watch.lines if name in self.lines}
        for (_, done), error in zip(self._running, outcome.errors, strict=True):
            if done is None or done.done():
                continue
            if error is None:
                done.set_result(None)
            else:
                done.set_exception(error)
        self._running = []

    def _tell(self, errand: Errand, done: asyncio.Future[None] | None = None) -> None:
        self._errands.append((errand, done))
        self._host.attend(self)

    def _leave_scan_before(self, time_s: float) -> None:
        if self._scan_ended_s is not None and self._scan_ended_s <= time_s:
            self._scan_ended_s, self._flushing = None, True
            self._tell(lambda monitor: monitor.set_scanning(time.time(), False))

    def _fall_due(self, intervals: int, now_s: float) -> None:
        waiting = self._due_at_s is not None
        self._host.health.note_due(intervals, skipped=intervals if waiting else intervals - 1)
        if not waiting:
            self._due_at_s = now_s
            self._host.attend(self)

    def _record_pause(self) -> None:
        if self._paused_at is not None and (now := time.time()) > self._paused_at + 0.1:
            self._intake.add_gap(Gap(self._paused_at, now, "paused"))
            self._paused_at = now

    def _announce(self) -> None:
        state: messages.DetectorState = "acquiring" if self._paused_at is None else "paused"
        status = messages.detector_status(
            "offline" if self._problem else state, self._problem, self.info, time.time()
        )
        if {**status, "time": ""} == {**self.status, "time": ""}:
            return
        self.status = status
        level = logging.WARNING if self._problem and self._polling else logging.INFO
        detail = self._problem or (self.info.model if self.info else "")
        log.log(level, "%s: %s (%s)", self.name, status["state"], detail)
        self._host.announce(messages.detector_state(self.name, status))
