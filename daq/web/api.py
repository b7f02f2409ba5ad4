"""The JSON API. Commands are the station's own; the rest only reads."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from aiohttp import web
from pydantic import Field

from daq import messages
from daq.analysis.nuclides import BACKGROUND, SOURCES
from daq.config.names import Name
from daq.config.scan import checked_sample_id
from daq.config.web import WebConfig
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.export.saved import SavedCounts
from daq.export.selection import Selection
from daq.export.spectra import summed
from daq.export.tables import as_csv
from daq.files import read_spectrum, spectrum_bytes
from daq.report.detector import gather
from daq.report.document import report_bytes
from daq.scan import archive, documents
from daq.scan.register import Register
from daq.spectrum import Calibration, Slice, iso_time
from daq.station.view import DetectorSnapshot, StationView
from daq.store.reader import StoreReader
from daq.web import samples, spectra, views
from daq.web.requests import Refusal, Span, as_download, as_json, body_of, query_of
from daq.web.samples import SamplesQuery
from daq.web.spectra import Counted, Counts, SpectrumQuery

T = TypeVar("T")

_THREADS = 2
_MOST_WAITING = 64
_DETECTORS_A_TURN = 100
_HOUR_S = 3600.0
_SENT_BY_FORMS = "application/x-www-form-urlencoded", "multipart/form-data", "text/plain"


class CountsQuery(Span):
    limit: int = Field(default=100, ge=1, le=5000)


class HistoryQuery(Span):
    line: Name | None = None
    points: int = Field(default=600, ge=1, le=5000)


class WaterfallQuery(Span):
    rows: int = Field(default=120, ge=1, le=300)
    first: int = Field(default=0, ge=0)
    last: int | None = Field(default=None, ge=0)


class TableQuery(Span):
    line: Name | None = None


class AlarmsQuery(Span):
    detector: Name | None = None
    limit: int = Field(default=100, ge=1, le=5000)


class Api:
    def __init__(self, station: StationView, config: WebConfig) -> None:
        self._station, self._config = station, config
        self._store = StoreReader(station.snapshot().config.station.data_dir)
        self._threads = ThreadPoolExecutor(_THREADS, "web")
        self._waiting = 0

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/", self._index),
            web.get("/api/status", self._status),
            web.get("/api/alarms", self._alarms),
            web.get("/api/detectors", self._detectors),
            web.get("/api/detectors/{detector}", self._one_detector),
            web.get("/api/detectors/{detector}/spectrum", self._spectrum),
            web.get("/api/detectors/{detector}/history", self._history),
            web.get("/api/detectors/{detector}/waterfall", self._waterfall),
            web.get("/api/detectors/{detector}/{table:history|rates|events}.csv", self._table),
            web.get("/api/detectors/{detector}/counts", self._saved_counts),
            web.get("/api/detectors/{detector}/report.{format:pdf|png|json}", self._report),
            web.get("/api/scans/{scan}", self._scan),
            web.get("/api/scans/{scan}/samples", self._samples),
            web.get("/api/scans/{scan}/samples.{format:csv|pdf|png|json}", self._samples_file),
            web.get("/api/scans/{scan}/history", self._sample_history),
            web.get("/api/scans/{scan}/{document}", self._document),
            web.post("/api/commands/{verb}", self._command),
        ]

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def _index(self, request: web.Request) -> web.Response:
        routes = [each for each in request.app.router.routes() if each.method != "HEAD"]
        paths = [f"{each.method} {each.resource.canonical}" for each in routes if each.resource]
        commands = {
            name: {"summary": verb.summary, "arguments": verb.arguments.model_json_schema()}
            for name, verb in self._station.commands.verbs.items()
        }
        paths = [path for path in paths if " /api/" in path]
        return as_json(
            {"schema": 1, "paths": paths, "commands": commands, "sources": [*SOURCES, BACKGROUND]}
        )

    async def _command(self, request: web.Request) -> web.Response:
        verb, commands = request.match_info["verb"], self._station.commands
        body = await body_of(request)
        if not self._config.commands:
            raise Refusal(403, "commands over HTTP are turned off (web.commands)")
        if body and request.content_type in _SENT_BY_FORMS:
            raise Refusal(415, "send the arguments as JSON, with 'Content-Type: application/json'")
        response = await commands.respond(verb, body)
        if response["status"] == "ok":
            return as_json(response)
        refused = 400 if verb in commands.verbs else 404
        return as_json(response, refused if response["refused"] else 409)

    async def _status(self, _: web.Request) -> web.Response:
        """The answer to `status`, made a few detectors at a time."""
        station, members = self._station.snapshot(), []
        everyone = list(station.detectors.values())
        for first in range(0, len(everyone), _DETECTORS_A_TURN):
            some = everyone[first : first + _DETECTORS_A_TURN]
            members.append(messages.encode({each.name: each.as_status() for each in some})[1:-1])
            await asyncio.sleep(0)
        head = {"schema": 1, **station.as_status(())}
        del head["detectors"]
        return as_json(b'%s,"detectors":{%s}}' % (messages.encode(head)[:-1], b",".join(members)))

    async def _detectors(self, _: web.Request) -> web.Response:
        return as_json({"schema": 1, "detectors": list(self._station.snapshot().detectors)})

    async def _one_detector(self, request: web.Request) -> web.Response:
        detector = self._detector(request)
        latest = views.latest(detector, self._station.snapshot().stream)
        return as_json({"schema": 1, "detector": detector.name, **detector.as_status(), **latest})

    async def _alarms(self, request: web.Request) -> web.Response:
        query = query_of(request, AlarmsQuery)
        station = self._station.snapshot()
        raised = [each for each in station.alarms() if query.detector in (None, each[0])]

        def read() -> dict[str, Any]:
            changes = self._store.alarms(query.detector, *query.bounds(), query.limit)
            return {"raised": views.alarms(raised), "changes": views.alarms(changes)}

        return await self._json_off_the_loop(read)

    async def _spectrum(self, request: web.Request) -> web.Response:
        detector, query = self._detector(request), query_of(request, SpectrumQuery)
        shown = await self._counted(detector, query, query.channels)
        if query.format == "json":
            channels, can_fit = len(shown.spectrum.counts), not self._station.snapshot().preparing
            other = await self._counted(detector, query.other, channels) if query.other else None
            return await self._json_off_the_loop(
                partial(spectra.view, shown, other, query, can_fit)
            )
        content = await self._off_the_loop(partial(spectrum_bytes, shown.spectrum, query.format))
        stamp = query.count.partition(".")[0] if query.count else _stamp(query)
        kind = "-stabilized" * query.stabilized
        return as_download(content, f"{detector.name}{kind}-{stamp}.{query.format}")

    async def _counted(
        self, detector: DetectorSnapshot, which: Counts, channels: int | None
    ) -> Counted:
        def read() -> Counted:
            if which.count:
                saved = self._saved(detector.name)
                return Counted(read_spectrum(saved.path(which.count)), saved.ends()[which.count])
            selection = Selection(self._store, detector.name, *which.bounds())
            total, _ = summed(selection, detector.config, which.stabilized, channels)
            return Counted(total, selection.until)

        if which.count or which.is_stored:
            return await self._off_the_loop(read)
        window = detector.window or await self._ring(detector.name)
        return Counted(detector.calibrated(window).as_spectrum(detector.name), window.end, True)

    def _saved(self, detector: str) -> SavedCounts:
        return SavedCounts(self._store.path.parent, detector)

    async def _saved_counts(self, request: web.Request) -> web.Response:
        saved, query = self._saved(self._detector(request).name), query_of(request, CountsQuery)
        return await self._json_off_the_loop(
            partial(spectra.listing, saved, *query.bounds(), query.limit)
        )

    async def _report(self, request: web.Request) -> web.Response:
        detector, query = self._detector(request), query_of(request, Span)
        station, format = self._station.snapshot(), request.match_info["format"]
        if station.preparing:
            raise OperationError("the analysis is still being prepared; try again in a minute")

        def write() -> bytes:
            selection = Selection(self._store, detector.name, *query.bounds())
            report = gather(station.config.station.name, selection, detector.config)
            return report_bytes(report, format)

        content = await self._off_the_loop(write)
        name = f"{detector.name}-report-{_stamp(query)}.{format}"
        return as_json(content) if format == "json" else as_download(content, name)

    async def _ring(self, detector: str) -> Slice:
        """The window of a detector that has no result yet."""
        ring = await self._station.commands.execute("spectrum", {"detector": detector})
        clocks = ring["live_s"], ring["real_s"], datetime.fromisoformat(ring["time"]).timestamp()
        scale = ring["calibration"] and Calibration(ring["calibration"])
        return Slice(np.array(ring["counts"]), *clocks, calibration=scale)

    async def _history(self, request: web.Request) -> web.Response:
        owner, query = self._detector(request), query_of(request, HistoryQuery)
        wanted = query.line, *query.bounds(_HOUR_S), query.points
        return await self._json_off_the_loop(partial(views.history, self._store, owner, *wanted))

    async def _waterfall(self, request: web.Request) -> web.Response:
        name, query = self._detector(request).name, query_of(request, WaterfallQuery)

        def read() -> dict[str, Any]:
            periods = self._store.spectra(name, *query.bounds(_HOUR_S), query.rows)
            return views.waterfall(periods, query.first, query.last)

        return await self._json_off_the_loop(read)

    async def _table(self, request: web.Request) -> web.Response:
        name, query = self._detector(request).name, query_of(request, TableQuery)
        table = request.match_info["table"]

        def read() -> bytes:
            selection = Selection(self._store, name, *query.bounds())
            return as_csv(selection, table, query.line)[0]

        return as_download(await self._off_the_loop(read), f"{name}-{table}-{_stamp(query)}.csv")

    async def _scan(self, request: web.Request) -> web.Response:
        name, scans = request.match_info["scan"], self._station.snapshot().config.scans
        if name not in scans:
            raise Refusal(404, unknown("scan", name, scans))
        data = await self._station.commands.execute("scan-status", {"scan": name})
        plan = scans[name].model_dump(include={"positions", "limits", "line"}, exclude_none=True)
        return as_json({"schema": 1, **data, **plan})

    async def _samples(self, request: web.Request) -> web.Response:
        register, query = self._register(request), query_of(request, SamplesQuery)
        return await self._json_off_the_loop(partial(samples.listing, register, query))

    async def _samples_file(self, request: web.Request) -> web.Response:
        register, query = self._register(request), query_of(request, SamplesQuery)
        format, station = request.match_info["format"], self._station.snapshot().config.station

        def write() -> bytes:
            if format == "csv":
                return documents.register_csv(register, query.of(register))
            which = documents.selection(query.search, query.lot)
            return documents.register_summary(
                station.name, register, query.of(register), format, which
            )

        return as_download(
            await self._off_the_loop(write), f"{register.folder.name}-samples.{format}"
        )

    async def _sample_history(self, request: web.Request) -> web.Response:
        name = checked_sample_id(request.query.get("sample", ""))
        return await self._json_off_the_loop(
            partial(samples.history, self._register(request), name)
        )

    async def _document(self, request: web.Request) -> web.StreamResponse:
        register, name, query = (
            self._register(request),
            request.match_info["document"],
            request.query,
        )

        def find() -> Path:
            if "sample" not in query:
                return archive.latest_summary(register.folder, name)
            sample = checked_sample_id(query["sample"])
            return samples.document(register, sample, name, query.get("time"), query.get("before"))

        try:
            return web.FileResponse(await self._off_the_loop(find))
        except InputError as error:
            raise Refusal(404, str(error)) from None

    def _register(self, request: web.Request) -> Register:
        config, name = self._station.snapshot().config, request.match_info["scan"]
        try:
            return Register(config.scan_folder(name), config.scans[name])
        except InputError as error:
            raise Refusal(404, str(error)) from None

    def _detector(self, request: web.Request) -> DetectorSnapshot:
        name, detectors = request.match_info["detector"], self._station.snapshot().detectors
        if name not in detectors:
            raise Refusal(404, unknown("detector", name, detectors))
        return detectors[name]

    async def _json_off_the_loop(self, read: Callable[[], dict[str, Any]]) -> web.Response:
        return as_json(await self._off_the_loop(lambda: messages.encode({"schema": 1, **read()})))

    async def _off_the_loop(self, work: Callable[[], T]) -> T:
        """On threads of its own, so that no reader delays the analysis, the store or a scan."""
        if self._waiting >= _MOST_WAITING:
            raise Refusal(503, "too many requests at once; try again")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            self._waiting -= 1


def _stamp(span: Span) -> str:
    return iso_time(span.bounds()[1])[:19].replace("-", "").replace(":", "") + "Z"
