"""The commands that concern detectors and alarms."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from pydantic import Field, field_validator

from daq.acquisition.accumulator import Command, MonitorVerb
from daq.alarms import STATION_KINDS
from daq.config.names import Name
from daq.errors import OperationError
from daq.spectrum import iso_time
from daq.station.choice import Choice, One, Some, answer
from daq.station.commands import Data, Verb
from daq.station.count import Preset, count_to
from daq.station.detector import Detector
from daq.station.supervisor import Supervisor
from daq.station.view import Snapshot
from daq.station.worker import Worker


class Acknowledge(Some):
    kind: Name | None = None
    """Default: every kind."""
    line: Name | None = None
    """Default: every line."""


class Hold(Some):
    duration_s: float | None = Field(None, gt=0, le=1e9)
    """Default: until `release`."""


class Note(Some):
    text: str = Field(max_length=1000)

    @field_validator("text")
    @classmethod
    def _says_something(cls, text: str) -> str:
        if not text.strip():
            raise ValueError("the note is empty")
        return text.strip()


class Verbs:
    def __init__(
        self,
        choice: Choice,
        worker: Worker,
        supervisor: Supervisor,
        snapshot: Callable[[], Snapshot],
    ) -> None:
        self._choice, self._one, self._worker = choice, choice.one, worker
        self._supervisor, self._snapshot = supervisor, snapshot

    def table(self) -> dict[str, Verb]:
        pause, resume = (partial(Detector.set_paused, paused=on) for on in (True, False))
        each, tell, clear = self._each, self._tell, Detector.clear
        return {
            "status": Verb(One, self._status, "The station, and every detector or one."),
            "spectrum": Verb(One, self._spectrum, "The spectrum in the ring buffer."),
            "pause": Verb(Some, partial(each, pause), "Leave counts out from now on, as a gap."),
            "resume": Verb(Some, partial(each, resume), "End a pause."),
            "clear": Verb(Some, partial(each, clear), "Empty the ring buffer, not the sums."),
            "count": Verb(Preset, self._count, "Count to a preset and save the spectrum."),
            "cancel": Verb(One, self._cancel, "End a count early, saving what it has."),
            "acknowledge": Verb(Acknowledge, self._acknowledge, "Mark alarms as seen."),
            "hold": Verb(Hold, partial(tell, "hold"), "Raise no alarms, for maintenance."),
            "release": Verb(Some, partial(tell, "release"), "End a hold."),
            "note": Verb(Note, partial(tell, "note"), "Leave a note for trends and reports."),
        }

    async def _status(self, request: One) -> Data:
        station = self._snapshot()
        return station.as_status(
            [self._one(request.detector).name] if request.detector else station.detectors
        )

    async def _spectrum(self, request: One) -> Data:
        detector = self._one(request.detector)
        if (window := detector.accumulator.window()) is None:
            raise OperationError(f"{detector.name} has delivered no data yet")
        calibration = detector.snapshot.calibrated(window).calibration
        return {
            "detector": detector.name,
            "time": iso_time(window.end),
            "live_s": window.live_s,
            "real_s": window.real_s,
            "calibration": calibration.coefficients if calibration else None,
            "counts": window.counts.tolist(),
        }

    async def _count(self, preset: Preset) -> Data:
        data_dir = self._snapshot().config.station.data_dir
        return await count_to(preset, self._one(preset.detector), self._worker, data_dir)

    async def _cancel(self, request: One) -> Data:
        if (detector := self._one(request.detector)).count is None:
            raise OperationError(f"{detector.name} is not counting to a preset")
        await detector.end_count()
        return {"detectors": [detector.name]}

    async def _acknowledge(self, request: Acknowledge) -> Data:
        kind, line = request.kind, request.line
        if kind in STATION_KINDS or (request.detector == "*" and not kind and not line):
            self._supervisor.acknowledge(kind)
        if kind in STATION_KINDS:
            return {"detectors": []}
        return await self._tell("acknowledge", request)

    async def _tell(self, verb: MonitorVerb, request: Some) -> Data:
        command = Command(verb, time.time(), **request.model_dump(exclude={"detector"}))
        return await self._each(lambda detector: detector.tell(command), request, command.line)

    async def _each(
        self, act: Callable[[Detector], Awaitable[object]], request: Some, line: str | None = None
    ) -> Data:
        return await answer(self._choice.some(request.detector, line), act)
