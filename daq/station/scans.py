"""The station's scans: one run at a time on a detector, and the verbs that command them."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any, TypeVar

from pydantic import Field

from daq.config import Config
from daq.config.names import Name
from daq.config.scan import MAX_SAMPLE_ID, SampleId, checked_sample_id
from daq.driver import Bench, Options
from daq.errors import InputError, OperationError
from daq.messages import scan_message
from daq.scan import amend
from daq.scan.batch import Batch, Order, Said
from daq.scan.dwell import Feed
from daq.scan.progress import RUNNING, Console, Progress, idle
from daq.scan.record import Setup
from daq.scan.register import Register, matching
from daq.scan.run import ScanRun, Site
from daq.station.commands import Verb
from daq.station.detector import Detector
from daq.station.view import Exchange
from daq.station.worker import Worker
from daq.store.outbox import Priority

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_ROWS = 50
_PATIENCE_S = 20.0  # for a detector to come back, beyond its own time-out


class OfScan(Options):
    scan: Name
    """The name of a `[scans.NAME]` table."""


class Start(OfScan, Order):
    pass


class Answer(OfScan, Said):
    prompt: str | None = Field(default=None, max_length=64)
    """The prompt's `id`. Default: whichever is open."""
    text: str = Field(default="", max_length=MAX_SAMPLE_ID)
    """A sample's ID, if the prompt wants one."""


class Status(OfScan):
    after: int | None = Field(default=None, ge=0)
    """Leave out this many of the run's finished scans. Default: all but the latest."""


class Amend(OfScan):
    reason: str = Field(default="", max_length=1000)
    """For the record."""


class Rejudge(Amend):
    search: str = Field(default="", max_length=200)
    lot: str | None = Field(default=None, max_length=100)
    """Only the samples that match these. Default: all."""


class Void(Amend):
    sample: SampleId
    time: str | None = Field(default=None, max_length=40)
    """Which of its scans. Default: the latest to void, and all to rename."""


class Rename(Void):
    to: SampleId


@dataclass(frozen=True, slots=True)
class _Run:
    console: Console
    batch: Batch
    task: asyncio.Task[None]


async def _on_disk(work: Callable[[], T]) -> T:
    try:
        return await asyncio.to_thread(work)
    except OSError as error:
        raise OperationError(f"the register cannot be changed: {error}") from None


class Scans:
    def __init__(
        self, config: Config, detectors: Mapping[str, Detector], worker: Worker, exchange: Exchange
    ) -> None:
        self.config = config
        self._detectors, self._worker, self._exchange = detectors, worker, exchange
        self._runs: dict[str, _Run] = {}
        self._aborting: set[asyncio.Task[None]] = set()
        self._closed = False

    def table(self) -> dict[str, Verb]:
        return {
            "scan-start": Verb(Start, self._start, "Scan a sample, or one after another."),
            "scan-abort": Verb(OfScan, self._abort, "Stop the stage and end the scan."),
            "scan-answer": Verb(Answer, self._answer, "Answer a scan's prompt to the operator."),
            "scan-status": Verb(Status, self._status, "A scan's progress, and its results so far."),
            "scan-rejudge": Verb(Rejudge, self._rejudge, "Judge samples by the present limits."),
            "scan-rename": Verb(Rename, self._rename, "Mend a sample's mistyped ID."),
            "scan-void": Verb(Void, self._void, "Void a scan. It stays on record."),
        }

    def status(self) -> dict[str, Progress]:
        """The latest progress of every configured scan."""
        return {
            name: self._runs[name].console.progress if name in self._runs else idle(name, config)
            for name, config in self.config.scans.items()
        }

    def check_change(self, config: Config) -> None:
        """A run keeps the table that it began with, but needs its name and its detector."""
        for name, detector in self._under_way().items():
            if name not in config.scans:
                raise InputError(f"scans.{name} cannot be renamed or removed while it runs")
            if config.detectors.get(detector) != self.config.detectors[detector]:
                raise InputError(f"detectors.{detector} cannot change during its scan")

    async def close(self) -> None:
        self._closed = True
        await asyncio.gather(*(self._end(run) for run in self._runs.values()))

    async def _start(self, order: Start) -> dict[str, Any]:
        name, register = order.scan, self._register(order.scan)
        config, under_way = self.config.scans[name], self._under_way()
        if self._closed:
            raise OperationError("the station is stopping")
        if name in under_way or config.detector in under_way.values():
            busy = under_way.get(name, config.detector)
            raise OperationError(
                f"the detector {busy} is busy with a scan; wait, or send scan-abort"
            )
        if self._detectors[config.detector].snapshot.state == "paused":
            raise OperationError(f"the detector {config.detector} is paused; resume it first")
        announce = self._worker.outbox.announce
        console = Console(name, config, lambda now: announce(scan_message(name, "progress", now)))
        batch = Batch(register, order)
        task = asyncio.create_task(self._run(order, console, batch), name=f"scan {name}")
        task.add_done_callback(lambda task: self._ended(console, task))
        self._runs[name] = _Run(console, batch, task)
        return {"run": console.progress["run"], "repeated": order.repeated}

    async def _abort(self, request: OfScan) -> dict[str, Any]:
        run = self._running(request.scan)
        await self._end(run)
        return {"state": run.console.progress["state"], "error": run.console.progress["error"]}

    async def _answer(self, answer: Answer) -> dict[str, Any]:
        text = answer.text.strip()
        self._running(answer.scan).console.answer(
            answer.prompt, text and checked_sample_id(text), answer.given()
        )
        return {}

    async def _status(self, request: Status) -> dict[str, Any]:
        run = self._latest(request.scan)
        rows = run.batch.rows if run else []
        first = max(len(rows) - _MOST_ROWS, 0) if request.after is None else request.after
        return {
            "progress": self.status()[request.scan],
            "results": rows[first : first + _MOST_ROWS],
            "batch": run.batch.folder.name if run and run.batch.folder else None,
        }

    async def _rejudge(self, request: Rejudge) -> dict[str, Any]:
        register = self._register(request.scan)
        samples = matching(await asyncio.to_thread(register.samples), request.search, request.lot)
        return asdict(await _on_disk(lambda: amend.rejudge(register, samples, request.reason)))

    async def _rename(self, request: Rename) -> dict[str, Any]:
        register, names = self._register(request.scan), (request.sample, request.to.strip())
        return register.row(
            await _on_disk(lambda: amend.rename(register, *names, request.time, request.reason))
        )

    async def _void(self, request: Void) -> dict[str, Any]:
        register, name = self._register(request.scan), request.sample
        return register.row(
            await _on_disk(lambda: amend.void(register, name, request.time, request.reason))
        )

    def _register(self, name: str) -> Register:
        return Register(self.config.scan_folder(name), self.config.scans[name])

    async def _run(self, order: Start, console: Console, batch: Batch) -> None:
        name, config = order.scan, self.config.scans[order.scan]
        detector, post = self._detectors[config.detector], self._worker.post
        await self._worker.prepared.wait()
        line = config.measured_line(detector.config.lines)
        bench = Bench(
            scan=name,
            quantity=config.quantity,
            unit=config.unit,
            analyzer=detector.driver,
            ask=console.ask,
            exchange=self._exchange,
            is_map=config.is_map,
        )
        patience_s = _PATIENCE_S + detector.config.timeout_s + 2 * detector.config.period_s
        site = Site(
            config=config,
            detector=detector.config,
            stage=config.make_stage(bench),
            feed=Feed(config.detector, patience_s, lambda: detector.snapshot.status["reason"]),
            channels=await self._worker.call(detector.pipeline.monitor.reference_channels),
            folder=self.config.scan_folder(name),
            setup=lambda: self._setup(name, detector, line),
            console=console,
            filed=lambda result: post(Priority.URGENT, scan_message(name, "result", result)),
        )
        async with detector.scanning():
            with detector.tap(site.feed.put):
                await ScanRun(site, order, batch).run()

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

    def _setup(self, name: str, detector: Detector, line: str | None) -> Setup:
        status = detector.snapshot.status
        return {
            "station": self.config.station.name,
            "scan": name,
            "detector": detector.name,
            "analyzer": " ".join(filter(None, (status["model"], status["serial_number"]))) or None,
            "line": line,
            "software": f"mca-daq {version('mca-daq')}",
        }

    def _under_way(self) -> dict[str, str]:
        """The detector of each scan that has not ended."""
        runs = self._runs.items()
        return {name: run.console.progress["detector"] for name, run in runs if not run.task.done()}

    def _latest(self, name: str) -> _Run | None:
        self.config.scan_folder(name)  # which refuses an unknown name
        return self._runs.get(name)

    def _running(self, name: str) -> _Run:
        if (run := self._latest(name)) is None or run.console.progress["state"] not in RUNNING:
            raise InputError(f"the scan {name} is not running")
        return run
