"""The station's care of itself: its own alarms, the kernels, retention and stale topics."""

import asyncio
import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

from daq import messages
from daq.acquisition.accumulator import Interval
from daq.alarms import ALARM, CLEAR, WARNING, AlarmTable
from daq.result import Result
from daq.station import compiler
from daq.station.detector import Detector
from daq.station.worker import Worker
from daq.store.database import StoreError
from daq.store.outbox import Priority
from daq.store.writer import StoreWriter

log = logging.getLogger(__name__)

_ALL_CLEAR = {
    "broker": "The broker takes the station's messages.",
    "disk": "The store is being written.",
    "overload": "Every interval gets its result.",
    "store-damaged": "The store is sound.",
}
_BEAT_S = 0.5
_REVIEW_S = 5.0
_THIN_EVERY_S, _THIN_PAUSE_S = 1.0, 0.02
_LARGE_THIN_PAUSE_S = 0.1
"""A large station has little time to spare. This spreads a minute's filing over half of one."""
# Of the intervals in one review, the share that may get no result of their own.
_OVERLOADED_SHARE, _RECOVERED_SHARE = 0.1, 0.01


class Supervisor:
    def __init__(
        self, store: StoreWriter, worker: Worker, detectors: Mapping[str, Detector]
    ) -> None:
        self.alarms = AlarmTable()
        self.results = self.results_skipped = 0
        self.lateness_s = 0.0
        self.asked_at_s: float | None = None
        """When the worker got the call that it has yet to answer."""
        self._store, self._worker, self._detectors = store, worker, detectors
        self._due = self._skipped = 0
        self._lateness_s = 0.0
        self._stated: set[str] = set()
        self._set_aside: Path | None = None
        self._lines: dict[str, Sequence[str]] = {}
        self._lines_left = False

    async def run(self) -> None:
        self.hear([])
        async with asyncio.TaskGroup() as group:
            for chore in (self._prepare, self._beat, self._review, self._thin):
                group.create_task(chore())

    def hear(self, results: Sequence[Result]) -> None:
        """After each commit."""
        for result in results:
            interval = result.interval
            self.results += result.seq is not None
            self._due += interval.due
            self._skipped += max(interval.due - 1, 0)
            self._lateness_s = max(self._lateness_s, interval.waited_s)
            if (before := self._lines.get(interval.detector, ())) != result.lines:
                self._lines_left |= not {*before} <= {*result.lines}
                self._lines[interval.detector] = result.lines
        if self._store.set_aside != self._set_aside:
            self._set_aside = self._store.set_aside
            text = f"The store was damaged. It is kept as {self._set_aside}, and a new one begun."
            self.alarms.restate("store-damaged", None, ALARM, time.time(), text)
            for detector in self._detectors.values():
                detector.save_soon()
        problem = self._store.problem
        text = f"Nothing is being stored: {problem}. Results are still published."
        self._set("disk", ALARM if problem else CLEAR, text)

    def acknowledge(self, kind: str | None) -> None:
        if kind in (None, "store-damaged"):  # an event, not a condition: nothing else would end it
            self._set("store-damaged", CLEAR)
        self.alarms.acknowledge(time.time(), kind, None)
        self._publish()

    def report_broker(self, severity: int, text: str) -> None:
        standing = self.alarms.raised.get(("broker", None))
        if standing and standing.severity == severity and standing.message != text:
            self.alarms.restate("broker", None, severity, time.time(), text)
        self._set("broker", severity, text)

    def disown(self, kind: str) -> None:
        """Clear an alarm that an earlier run has left on the broker."""
        if kind in _ALL_CLEAR and kind not in self._stated:
            self.alarms.restate(kind, None, CLEAR, time.time(), _ALL_CLEAR[kind])
            self._publish()

    async def clear_stale_topics(self, known: Iterable[str] = ()) -> None:
        """Clear what removed detectors and lines have left on the broker, after their backlog."""
        try:
            stored, topics = await self._worker.call(self._store.published)
        except StoreError as error:
            log.warning("old topics cannot be looked up: %s", error)
            return
        lines = {name: detector.snapshot.lines for name, detector in self._detectors.items()}
        if blanks := messages.blanks(topics, {*stored, *known}, lines):
            self._worker.post(Priority.ROUTINE, *blanks)

    async def _prepare(self) -> None:
        if not self._worker.prepared.is_set():
            await compiler.compile_kernels()
            log.info("the analysis is ready")
            self._worker.prepared.set()
            for detector in self._detectors.values():
                detector.prepared()

    async def _beat(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            due_s = loop.time() + _BEAT_S
            await asyncio.sleep(_BEAT_S)
            self._lateness_s = max(self._lateness_s, loop.time() - due_s)

    async def _review(self) -> None:
        while True:
            await asyncio.sleep(_REVIEW_S)
            share, self.lateness_s = self._skipped / max(self._due, 1), self._lateness_s
            self.results_skipped += self._skipped
            self._due, self._skipped, self._lateness_s = 0, 0, 0.0
            # A slow device skips intervals too, but then nothing in here is late.
            late = 4 * self.lateness_s > min(d.config.interval_s for d in self._detectors.values())
            limit = _RECOVERED_SHARE if self.alarms.severity("overload") else _OVERLOADED_SHARE
            text = (
                f"The station cannot keep up and analyses less often: {share:.0%} of the "
                "intervals got no result of their own. No counts are lost. Raise interval_s."
            )
            self._set("overload", WARNING if late and share > limit else CLEAR, text)
            if self._store.problem:
                self._worker.submit()
            if self._lines_left:
                self._lines_left = False
                await self.clear_stale_topics()

    async def _thin(self) -> None:
        while True:
            self.asked_at_s = asyncio.get_running_loop().time()
            await self._worker.responds()
            more = await self._worker.take_a_turn(partial(self._store.thin, time.time()))
            self.asked_at_s = None
            # Small steps, so that results pass in between.
            pause_s = _LARGE_THIN_PAUSE_S if self._worker.is_large else _THIN_PAUSE_S
            await asyncio.sleep(pause_s if more else _THIN_EVERY_S)

    def _set(self, kind: str, severity: int, text: str = "") -> None:
        self.alarms.set(kind, None, severity, time.time(), text if severity else _ALL_CLEAR[kind])
        self._publish()

    def _publish(self) -> None:
        if changes := self.alarms.take_changes():
            self._stated.update(alarm.kind for alarm in changes)
            self._worker.submit(Result(Interval("", time.time()), alarms=changes))
