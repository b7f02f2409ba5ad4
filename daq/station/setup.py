"""The commands that set a detector up: its lines, limits and calibration."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from daq.acquisition.accumulator import Command
from daq.analysis.calibration import as_points
from daq.config import DetectorConfig, settings
from daq.config.monitor import AlarmsConfig, Channel, DriftPercent, Points, Positive, Sources
from daq.config.names import Name
from daq.config.settings import Key
from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.monitor.proposal import propose
from daq.station.choice import Choice, One, Some, answer
from daq.station.commands import Data, Verb
from daq.station.detector import Detector
from daq.station.worker import Worker

Changes = dict[Key, Any]


class _Keys(Options):
    """A key that is left out stays as it is. One that is null, or empty, gets its default."""

    @model_validator(mode="before")
    @classmethod
    def _empty_is_null(cls, given: Any) -> Any:
        return {key: None if value in ("", "null") else value for key, value in given.items()}


class OfLine(One):
    line: Name


class Follow(OfLine, _Keys):
    channel: Channel | None = None
    """Roughly where the line is now."""
    energy_kev: Positive | None = None
    nuclide: str | None = Field(None, max_length=40)
    warn_percent: DriftPercent | None = None
    alarm_percent: DriftPercent | None = None


class _OfSome(Some, _Keys):
    pass


_LIMITS: dict[str, Any] = {
    key: (float | None, Field(None, description=field.description))
    for key, field in AlarmsConfig.model_fields.items()
}
Limits = create_model("Limits", __base__=_OfSome, **_LIMITS)


def _listed(given: Any) -> Any:
    """The command line gives `Cs-137,Co-60`, and `226:661.657,455:1332.5` or JSON."""
    if not isinstance(given, str):
        return given
    words = given.translate(dict.fromkeys(map(ord, "[]\"'"))).replace(":", ",").split(",")
    return [word.strip() for word in words]


def _paired(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    words = _listed(given)
    return [words[first : first + 2] for first in range(0, len(words), 2)]


class Calibrate(One):
    sources: Annotated[Sources, BeforeValidator(_listed)] = ()
    """The nuclides that are present."""
    points: Annotated[Points, BeforeValidator(_paired)] = ()
    """Pairs of a peak's channel, roughly, and its energy in keV."""
    preview: bool = False
    """Give the scale and its residuals, and change nothing."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if bool(self.sources) == bool(self.points):
            raise ValueError("give either sources or points")
        return self


class Rebase(Some):
    line: Name | None = None
    """Default: every line."""
    changed: Literal["gain", "source"] = "gain"
    """With `source`, the gain is as it was, and the lines that have gone are given up."""


class Setup:
    def __init__(
        self,
        choice: Choice,
        worker: Worker,
        lock: asyncio.Lock,
        set_tables: Callable[[Mapping[str, DetectorConfig]], None],
    ) -> None:
        """`set_tables` tells the station, which raises InputError if they do not suit a scan."""
        self._choice, self._worker, self._lock, self._set_tables = choice, worker, lock, set_tables

    def table(self) -> dict[str, Verb]:
        verbs: dict[str, tuple[type[Options], Callable[[Any], Awaitable[Data]], str]] = {
            "follow": (Follow, self._follow, "Follow a line, or change what is said of it."),
            "unfollow": (OfLine, self._unfollow, "Stop following a line. Its history is kept."),
            "limits": (Limits, self._limits, "Set the limits of a detector's alarms."),
            "calibrate": (Calibrate, self._calibrate, "Calibrate by sources, or by points."),
            "rebase": (Rebase, self._rebase, "Measure the references anew."),
        }
        return {
            name: Verb(model, self._whole(run), text) for name, (model, run, text) in verbs.items()
        }

    def _whole(self, run: Callable[[Any], Awaitable[Data]]) -> Callable[[Any], Awaitable[Data]]:
        """One at a time and never within a reload, and to its end even if the client hangs up."""

        async def locked(request: Any) -> Data:
            async with self._lock:
                return await run(request)

        return lambda request: asyncio.shield(locked(request))

    async def _follow(self, request: Follow) -> Data:
        detector, line = self._choice.one(request.detector), request.line
        keys = request.model_dump(exclude_unset=True, exclude={"detector", "line"})
        changes = await self._naming_the_adopted(detector, line)
        if line not in detector.snapshot.lines:
            keys.setdefault("channel", None)
            if not any(map(keys.get, ("channel", "energy_kev", "nuclide"))):
                raise InputError(f"give the channel, energy_kev or nuclide of the new line {line}")
        window = detector.snapshot.window
        if window and (request.channel or 0) >= len(window.counts):
            raise InputError(f"{detector.name} has only {len(window.counts)} channels")
        return await self._set(
            {detector: changes | {("lines", line, key): value for key, value in keys.items()}}
        )

    async def _unfollow(self, request: OfLine) -> Data:
        detector, line = self._choice.one(request.detector), request.line
        if line not in detector.snapshot.lines:
            raise InputError(unknown("line", line, detector.snapshot.lines))
        changes = await self._naming_the_adopted(detector, line)
        if len(changes) == 1:
            raise InputError(
                f"{line} would be adopted again at once; follow another line in its place"
            )
        return await self._set({detector: changes | {("lines", line): None}})

    async def _naming_the_adopted(self, detector: Detector, line: str) -> Changes:
        """Named lines replace the adopted ones, so to change one of those, all must be named."""
        if detector.config.lines or line not in detector.snapshot.lines:
            return {}
        places = await self._worker.call(detector.pipeline.monitor.places)
        return {("lines", name, "channel"): round(place, 2) for name, place in places.items()}

    async def _limits(self, request: Some) -> Data:
        keys = request.model_dump(exclude_unset=True, exclude={"detector"})
        if not keys:
            raise InputError(f"give a limit: {', '.join(_LIMITS)}")
        changes: Changes = {("alarms", key): value for key, value in keys.items()}
        return await self._set(dict.fromkeys(self._choice.some(request.detector), changes))

    async def _calibrate(self, request: Calibrate) -> Data:
        detector = self._choice.one(request.detector)
        if (result := detector.snapshot.result) is None or result.window is None:
            raise OperationError(f"{detector.name} has no peaks yet; try again when it has")
        monitor, window = detector.pipeline.monitor, result.window
        proposal = await self._worker.call(
            lambda: propose(
                *monitor.evidence(window, result.peaks), request.sources, request.points
            )
        )
        data = {"detectors": [detector.name], "applied": not request.preview, **proposal.as_data()}
        if request.preview:
            return data
        changes: Changes = {("sources",): request.sources, ("points",): proposal.points}
        return {**data, **await self._set({detector: changes}, Command("calibrate", time.time()))}

    async def _rebase(self, request: Rebase) -> Data:
        chosen = self._choice.some(request.detector, request.line)
        if request.changed == "gain":
            command = Command("rebase", time.time(), line=request.line)
            return await answer(chosen, lambda detector: detector.tell(command))
        if request.line:
            raise InputError("a change of source concerns every line, so leave out line")
        changes = {detector: await self._for_another_source(detector) for detector in chosen}
        return await self._set(changes, Command("other-source", time.time()))

    async def _for_another_source(self, detector: Detector) -> Changes:
        """What named the old source goes, so the scale that rested on it is kept as points."""
        left = await self._worker.call(detector.pipeline.monitor.after_another_source)
        changes: Changes = {("lines", line): None for line in left.gone}
        if not left.scale_stands:
            changes["points",] = as_points(left.scale, left.channels) if left.scale else ()
        return changes | {("sources",): ()}

    async def _set(self, changes: Mapping[Detector, Changes], *before: Command) -> Data:
        """For all of the detectors or for none."""
        now = time.time()
        new = {
            detector: settings.changed(detector.file_config, detector.settings, own, now)
            for detector, own in changes.items()
        }
        self._set_tables({each.name: config for each, (config, _) in new.items()})
        return await answer(list(new), lambda each: each.configure(*new[each], *before))
