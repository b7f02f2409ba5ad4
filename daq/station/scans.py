"""The station's scans: one run at a time on a detector, and the verbs that command them."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

from pydantic import Field

from daq.analysis import Peak
from daq.config import Config
from daq.config.names import Name
from daq.config.scan import MAX_SAMPLE_ID, ScanConfig, checked_sample_id
from daq.driver import Bench, Options
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.scan import archive
from daq.scan.batch import Batch, Order
from daq.scan.counting import Feed
from daq.scan.production import Production, Site
from daq.scan.progress import RUNNING, Console, Progress, idle
from daq.scan.result import ScanResult, Setup
from daq.station.detector import Detector
from daq.station.messages import encode
from daq.station.verbs import Verb
from daq.store.records import Message

log = logging.getLogger(__name__)

_MOST_ROWS = 50
_PATIENCE_S = 20.0  # for a detector to come back, beyond its own time-out


class Host(Protocol):
    """What scans need of their station."""

    @property
    def config(self) -> Config: ...

    @property
    def detectors(self) -> dict[str, Detector]: ...

    def announce(self, message: Message) -> None: ...

    def scanning(self, name: str, /) -> AbstractAsyncContextManager[object]: ...

    async def locate(self, name: str, line: str, /) -> Peak | None: ...

    async def exchange(
        self, topic: str, payload: bytes, reply_topic: str, accept: Callable[[bytes], bool], /
    ) -> bytes: ...


class OfScan(Options):
    scan: Name
    """The name of a `[scans.NAME]` table."""


class Start(OfScan, Order):
    pass


class Answer(OfScan):
    prompt: str | None = Field(default=None, max_length=64)
    """The prompt's `id`. Default: whichever is open."""
    text: str = Field(default="", max_length=MAX_SAMPLE_ID)
    """A sample's ID, if the prompt wants one."""


class Status(OfScan):
    after: int | None = Field(default=None, ge=0)
    """Leave out this many of the run's finished scans. Default: all but the latest."""


@dataclass(frozen=True, slots=True)
class _Run:
    console: Console
    batch: Batch
    task: asyncio.Task[None]


class Scans:
    def __init__(self, station: Host) -> None:
        self._station = station
        self._runs: dict[str, _Run] = {}
        self._aborting: set[asyncio.Task[None]] = set()
        self._closed = False

    def verbs(self) -> dict[str, Verb]:
        return {
            "scan-start": Verb(Start, self._start, "Scan a sample, or one after another."),
            "scan-abort": Verb(OfScan, self._abort, "Stop the stage and end the scan."),
            "scan-answer": Verb(Answer, self._answer, "Answer a scan's prompt to the operator."),
            "scan-status": Verb(Status, self._status, "A scan's progress, and its results so far."),
        }

    def status(self) -> dict[str, Progress]:
        """The latest progress of every configured scan."""
        return {
            name: self._runs[name].console.progress if name in self._runs else idle(name, config)
            for name, config in self._station.config.scans.items()
        }

    def busy(self, detector: str) -> bool:
        return any(
            run.console.progress["detector"] == detector and not run.task.done()
            for run in self._runs.values()
        )

    def document(self, scan: str, sample: str | None, name: str) -> Path:
        """A file of a sample's latest scan, or with no sample of the latest batch's summary."""
        folder = self._folder(scan)
        names = archive.SUMMARY_FILES if sample is None else archive.SAMPLE_FILES
        if name not in names:
            raise InputError(unknown("document", name, list(names)))
        if sample is None:
            path = max(folder.glob(f"batch@*/{name}"), default=None)
        else:
            path = folder / archive.folder_name(_checked(sample)) / name
        if path is None or not path.is_file():
            raise InputError(f"the scan {scan} has no such {name} yet")
        return path

    async def close(self) -> None:
        self._closed = True
        await asyncio.gather(*(self._end(run) for run in self._runs.values()))

    async def _start(self, order: Start) -> dict[str, Any]:
        name, config = order.scan, self._config(order.scan)
        detector = self._station.detectors[config.detector]
        if self._closed:
            raise OperationError("the station is stopping")
        if self.busy(config.detector):
            raise OperationError(
                f"the detector {config.detector} is busy with a scan; wait, or send scan-abort"
            )
        if detector.state == "paused":
            raise OperationError(f"the detector {config.detector} is paused; resume it first")
        console = Console(name, config, lambda progress: self._say(name, "progress", progress))
        batch = Batch(self._folder(name), config, order)
        task = asyncio.create_task(self._run(order, console, batch), name=f"scan {name}")
        task.add_done_callback(lambda task: self._ended(console, task))
        self._runs[name] = _Run(console, batch, task)
        return {"run": console.progress["run"]}

    async def _abort(self, request: OfScan) -> dict[str, Any]:
        run = self._running(request.scan)
        await self._end(run)
        return {"state": run.console.progress["state"], "error": run.console.progress["error"]}

    async def _answer(self, answer: Answer) -> dict[str, Any]:
        text = answer.text.strip()
        self._running(answer.scan).console.answer(answer.prompt, text and _checked(text))
        return {}

    async def _status(self, request: Status) -> dict[str, Any]:
        config, run = self._config(request.scan), self._runs.get(request.scan)
        rows = run.batch.rows if run else []
        first = max(len(rows) - _MOST_ROWS, 0) if request.after is None else request.after
        return {
            "progress": run.console.progress if run else idle(request.scan, config),
            "results": rows[first : first + _MOST_ROWS],
            "batch": run.batch.folder.name if run and run.batch.folder else None,
        }

    async def _run(self, order: Start, console: Console, batch: Batch) -> None:
        name, config, station = order.scan, self._config(order.scan), self._station
        detector = station.detectors[config.detector]
        line = config.measured_line(detector.config.lines)
        bench = Bench(
            scan=name,
            quantity=config.quantity,
            unit=config.unit,
            analyzer=detector.driver,
            ask=console.ask,
            exchange=station.exchange,
        )
        patience_s = _PATIENCE_S + detector.config.timeout_s + 2 * detector.config.period_s
        site = Site(
            config=config,
            detector=detector.config,
            stage=config.make_stage(bench),
            feed=Feed(config.detector, patience_s, lambda: detector.status["reason"]),
            hint=await self._hint(detector, line),
            folder=self._folder(name),
            setup=lambda: self._setup(name, detector, line),
            console=console,
            filed=lambda result: self._say(name, "result", result),
        )
        async with station.scanning(config.detector):
            with detector.tap(site.feed.put):
                await Production(site, order, batch).run()

    def _ended(self, console: Console, task: asyncio.Task[None]) -> None:
        self._aborting.discard(task)
        if task.cancelled():
            console.update(state="aborted", remaining_s=None)
        elif (error := task.exception()) is None:
            console.update(state="done", remaining_s=0.0)
        else:
            foreseen = isinstance(error, InputError | OperationError | OSError)
            text = str(error) if foreseen else repr(error)
            log.error("%s failed: %s", task.get_name(), text, exc_info=None if foreseen else error)
            refused = isinstance(error, InputError)
            console.update(state="failed", error=text, refused=refused, remaining_s=None)

    async def _end(self, run: _Run) -> None:
        # Only once: a second cancellation would interrupt the stopping of the stage.
        if run.task not in self._aborting and run.task.cancel():
            self._aborting.add(run.task)
        await asyncio.wait([run.task])

    async def _hint(self, detector: Detector, line: str | None) -> float | None:
        if line is None:
            return None
        config = detector.config.lines[line]
        if channel := config.channel or config.reference_channel:
            return channel
        if peak := await self._station.locate(detector.name, line):
            return peak.position
        raise OperationError(
            f"the line {line} has not been found yet; give it a channel in "
            f"[detectors.{detector.name}.lines.{line}]"
        )

    def _setup(self, name: str, detector: Detector, line: str | None) -> Setup:
        info = detector.info
        return {
            "station": self._station.config.station.name,
            "scan": name,
            "detector": detector.name,
            "analyzer": f"{info.model} {info.serial_number or ''}".strip() if info else None,
            "line": line,
            "software": f"mca-daq {version('mca-daq')}",
        }

    def _say(self, name: str, kind: str, payload: Progress | ScanResult) -> None:
        self._station.announce(Message(f"scan/{name}/{kind}", encode(payload), retain=False))

    def _config(self, name: str) -> ScanConfig:
        return scan_config(self._station.config, name)

    def _folder(self, name: str) -> Path:
        return scan_folder(self._station.config, name)

    def _running(self, name: str) -> _Run:
        self._config(name)
        run = self._runs.get(name)
        if run is None or run.console.progress["state"] not in RUNNING:
            raise InputError(f"the scan {name} is not running")
        return run


def scan_config(config: Config, name: str) -> ScanConfig:
    if not config.scans:
        raise InputError("the configuration has no [scans.NAME] table")
    if name not in config.scans:
        raise InputError(unknown("scan", name, list(config.scans)))
    return config.scans[name]


def scan_folder(config: Config, name: str) -> Path:
    """Where the station files this scan's samples and batches."""
    scan_config(config, name)
    return config.station.data_dir / "scans" / name


def _checked(sample: str) -> str:
    try:
        return checked_sample_id(sample)
    except ValueError as error:
        raise InputError(str(error)) from None
