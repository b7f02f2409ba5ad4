"""The commands. MQTT, the web and the command line all come through here."""

import asyncio
import json
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any

from pydantic import Field, ValidationError

from daq.config.names import Name
from daq.config.problems import describe
from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.spectrum import iso_time
from daq.station import status
from daq.station.analyst import Errand
from daq.station.control import MAX_REQUEST_BYTES, TOO_LARGE
from daq.station.counting import Counting, Preset
from daq.station.detector import Detector
from daq.station.messages import Response
from daq.station.upkeep import STATION_KINDS
from daq.station.verbs import Verb

if TYPE_CHECKING:
    from daq.station.station import Station

log = logging.getLogger(__name__)

Data = Mapping[str, Any]


class One(Options):
    detector: Name | None = None
    """May be left out where there is only one."""


class Some(Options):
    detector: str | None = Field(None, max_length=64)
    """A name, or `*` for all. May be left out where there is only one."""


class Acknowledge(Some):
    kind: Name | None = None
    """Default: every kind."""
    line: Name | None = None
    """Default: every line."""


class Hold(Some):
    duration_s: float | None = Field(None, gt=0, le=1e9)
    """Default: until `release`."""


class Rebase(Some):
    line: Name | None = None
    """Default: every line."""


class Commands:
    def __init__(self, station: "Station") -> None:
        self._station = station
        self.counting = Counting(station)
        self.verbs = {
            "status": Verb(One, self._status, "The station, and every detector or one."),
            "spectrum": Verb(One, self._spectrum, "The spectrum in the ring buffer."),
            "pause": Verb(Some, self._pause, "Leave counts out from now on, as a gap."),
            "resume": Verb(Some, self._resume, "End a pause."),
            "clear": Verb(Some, self._clear, "Empty the ring buffer. Stored sums are kept."),
            "count": Verb(Preset, self.counting.count, "Count to a preset and save the spectrum."),
            "cancel": Verb(One, self._cancel, "End a count early, saving what it has."),
            "acknowledge": Verb(Acknowledge, self._acknowledge, "Mark alarms as seen."),
            "hold": Verb(Hold, self._hold, "Raise no alarms, for maintenance."),
            "release": Verb(Some, self._release, "End a hold."),
            "rebase": Verb(Rebase, self._rebase, "Measure the references anew."),
            **station.scans.verbs(),
        }

    async def execute(self, verb: str, arguments: Mapping[str, Any]) -> Data:
        """Raises InputError for a bad request, and OperationError if it cannot be done."""
        if verb not in self.verbs:
            raise InputError(unknown("verb", verb, list(self.verbs)))
        command = self.verbs[verb]
        try:
            validated = command.arguments.model_validate(arguments)
        except ValidationError as error:
            raise InputError("; ".join(describe(error))) from None
        await self._station.ready.wait()
        return await command.run(validated)

    async def respond(self, verb: str, request: bytes, refusal: str | None = None) -> Response:
        """Answer a request in JSON, whatever it holds; or only decline it, with `refusal`."""
        response: Response = {"schema": 1, "status": "error"}
        try:
            arguments = _parse(request)
            if "transaction" in arguments:
                response["transaction"] = arguments.pop("transaction")
            arguments.pop("schema", None)
            if refusal is not None:
                raise InputError(refusal)
            response["data"] = await self.execute(verb, arguments)
            response["status"] = "ok"
        except (InputError, OperationError) as error:
            response["error"], response["refused"] = str(error), isinstance(error, InputError)
        except Exception as error:
            log.exception("the request %r failed", verb)
            response["error"], response["refused"] = f"internal error: {error!r}", False
        return response

    async def _status(self, request: One) -> Data:
        station = self._station
        one = [station.detector(request.detector)] if request.detector else None
        return status.of_station(station, one or station.detectors.values())

    async def _spectrum(self, request: One) -> Data:
        detector = self._station.detector(request.detector)
        if (window := detector.window()) is None:
            raise OperationError(f"{detector.name} has delivered no data yet")
        calibration = detector.calibrated(window).calibration
        return {
            "detector": detector.name,
            "time": iso_time(window.end),
            "live_s": window.live_s,
            "real_s": window.real_s,
            "calibration": calibration.coefficients if calibration else None,
            "counts": window.counts.tolist(),
        }

    async def _pause(self, request: Some) -> Data:
        return await self._each(request, Detector.pause)

    async def _resume(self, request: Some) -> Data:
        return await self._each(request, Detector.resume)

    async def _clear(self, request: Some) -> Data:
        return await self._each(request, Detector.clear)

    async def _cancel(self, request: One) -> Data:
        name = self._station.detector(request.detector).name
        if not self.counting.cancel(name):
            raise OperationError(f"{name} is not counting to a preset")
        await self.counting.settled([name])
        return {"detectors": [name]}

    async def _acknowledge(self, request: Acknowledge) -> Data:
        kind, line = request.kind, request.line
        if kind in STATION_KINDS or (request.detector == "*" and not kind and not line):
            self._station.upkeep.acknowledge(kind)
        if kind in STATION_KINDS:
            return {"detectors": []}
        return await self._ask(
            request, lambda monitor: monitor.acknowledge(time.time(), kind, line), line
        )

    async def _hold(self, request: Hold) -> Data:
        return await self._ask(
            request, lambda monitor: monitor.hold(time.time(), request.duration_s)
        )

    async def _release(self, request: Some) -> Data:
        return await self._ask(request, lambda monitor: monitor.release(time.time()))

    async def _rebase(self, request: Rebase) -> Data:
        line = request.line
        return await self._ask(request, lambda monitor: monitor.rebase(time.time(), line), line)

    async def _ask(self, request: Some, errand: Errand, line: str | None = None) -> Data:
        return await self._each(request, lambda detector: detector.ask(errand), line)

    async def _each(
        self, request: Some, act: Callable[[Detector], Awaitable[None]], line: str | None = None
    ) -> Data:
        if request.detector == "*":
            everyone = self._station.detectors.values()
            chosen = [each for each in everyone if line is None or line in each.watch.lines]
            if not chosen:
                raise InputError(f"no detector follows a line {line!r}")
        else:
            chosen = [self._station.detector(request.detector)]
        # Shielded, so that a client that hangs up leaves no command half done.
        await asyncio.shield(asyncio.gather(*map(act, chosen)))
        return {"detectors": [detector.name for detector in chosen]}


def _parse(request: bytes) -> dict[str, Any]:
    if len(request) > MAX_REQUEST_BYTES:
        raise InputError(TOO_LARGE)
    try:
        arguments = json.loads(request.strip() or b"{}")
        # What is echoed or saved later must be text that can be encoded.
        json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
    except (ValueError, RecursionError) as error:
        raise InputError(f"the request is not valid JSON: {error}") from None
    if not isinstance(arguments, dict):
        raise InputError('the request must be a JSON object, such as {"detector": "nai1"}')
    if isinstance(arguments.get("transaction"), dict | list):
        raise InputError("transaction must be a string or a number")
    return arguments
