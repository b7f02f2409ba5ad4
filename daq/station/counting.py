"""Counts to a preset, beside the detector's usual work, and saves the spectrum."""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count as numbers
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, model_validator

from daq.acquisition import Poll
from daq.analysis import Peak, find_peaks
from daq.config.names import Name
from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.files import write_spectrum
from daq.spectrum import Slice
from daq.station import messages
from daq.station.detector import Detector

if TYPE_CHECKING:
    from daq.station.station import Station

log = logging.getLogger(__name__)


class Preset(Options):
    detector: Name | None = None
    """May be left out where there is only one."""
    live_s: float | None = Field(None, gt=0)
    """Stop at this live time."""
    real_s: float | None = Field(None, gt=0)
    """Stop at this real time."""
    net_counts: float | None = Field(None, gt=0)
    """Stop at this area of `line`."""
    line: Name | None = None
    """A line that the detector follows."""
    format: Literal["spe", "n42", "csv"] = "spe"
    """Of the saved file."""
    note: str = Field("", max_length=1000)
    """Saved as the spectrum's title."""

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if self.live_s is None and self.real_s is None and self.net_counts is None:
            raise ValueError("give live_s, real_s or net_counts")
        if (self.net_counts is None) != (self.line is None):
            raise ValueError("net_counts and line go together")
        return self


@dataclass(eq=False)
class _Count:
    preset: Preset
    since_s: float
    total: Slice | None = None
    net_counts: float | None = None
    ended_by: str | None = None
    changed: asyncio.Event = field(default_factory=asyncio.Event)

    def add(self, poll: Poll) -> None:
        part = poll.slice
        if self.ended_by or part is None or poll.backlog or poll.since_s < self.since_s:
            return
        if self.total and len(self.total.counts) != len(part.counts):
            self.end("channels changed")
            return
        total = self.total = self.total.followed_by(part) if self.total else part
        self.changed.set()
        if self.preset.live_s and total.live_s >= self.preset.live_s:
            self.end("live_s")
        elif self.preset.real_s and total.real_s >= self.preset.real_s:
            self.end("real_s")

    def end(self, reason: str) -> None:
        self.ended_by = self.ended_by or reason
        self.changed.set()


class Counting:
    def __init__(self, station: "Station") -> None:
        self._station = station
        self._running: dict[str, tuple[_Count, asyncio.Task[dict[str, Any]]]] = {}

    async def count(self, preset: Preset) -> dict[str, Any]:
        detector = self._station.detector(preset.detector)
        if preset.line is not None and preset.line not in detector.watch.lines:
            raise InputError(unknown("line", preset.line, list(detector.watch.lines)))
        if detector.name in self._running:
            raise OperationError(f"{detector.name} is counting already; cancel that first")
        if detector.state == "paused":
            raise OperationError(f"{detector.name} is paused; resume it first")
        count = _Count(preset, asyncio.get_running_loop().time())
        task = asyncio.create_task(self._run(detector, count))
        self._running[detector.name] = count, task
        # The count goes on, and is saved, if whoever asked has gone.
        task.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(task)

    def cancel(self, detector: str) -> bool:
        """End a count early. What it has is saved."""
        if running := self._running.get(detector):
            running[0].end("cancelled")
        return running is not None

    async def settled(self, detectors: Iterable[str]) -> None:
        if tasks := [self._running[name][1] for name in detectors if name in self._running]:
            await asyncio.wait(tasks)

    def progress(self, detector: str) -> dict[str, Any] | None:
        if detector not in self._running:
            return None
        count = self._running[detector][0]
        return {
            "preset": count.preset.model_dump(exclude_none=True, exclude={"detector"}),
            "live_s": count.total.live_s if count.total else 0.0,
            "real_s": count.total.real_s if count.total else 0.0,
            "net_counts": count.net_counts,
        }

    async def _run(self, detector: Detector, count: _Count) -> dict[str, Any]:
        def take(poll: Poll) -> None:
            if detector.state != "paused":
                count.add(poll)

        try:
            with detector.tap(take):
                while not count.ended_by:
                    await count.changed.wait()
                    count.changed.clear()
                    await self._check_area(detector, count)
            return await self._save(detector, count)
        finally:
            del self._running[detector.name]

    async def _check_area(self, detector: Detector, count: _Count) -> None:
        line, wanted, total = count.preset.line, count.preset.net_counts, count.total
        if line is None or wanted is None or total is None:
            return

        def measure() -> Peak | None:
            return detector.analyst.pipeline.monitor.locate(line, find_peaks(total.counts))

        if peak := await self._station.worker.call(measure):
            count.net_counts = peak.area
            if peak.area >= wanted:
                count.end("net_counts")

    async def _save(self, detector: Detector, count: _Count) -> dict[str, Any]:
        if count.total is None:
            raise OperationError("the count was cancelled before it had any data")
        total = detector.calibrated(count.total)
        folder = self._station.config.station.data_dir / "spectra" / detector.name
        try:
            path = await asyncio.to_thread(_write, total, count.preset, folder)
        except (OSError, InputError) as error:
            raise OperationError(f"the spectrum cannot be saved: {error}") from error
        log.info("%s: saved %s", detector.name, path)
        peaks = await self._station.worker.call(find_peaks, total.counts)
        return {
            "detector": detector.name,
            "file": str(path),
            "ended_by": count.ended_by,
            "live_s": total.live_s,
            "real_s": total.real_s,
            "total_counts": int(total.counts.sum()),
            "net_counts": count.net_counts,
            "peaks": [messages.peak_fields(peak, total.calibration) for peak in peaks],
        }


def _write(total: Slice, preset: Preset, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    stamp = f"{datetime.fromtimestamp(total.end, UTC):%Y%m%dT%H%M%SZ}"
    paths = (folder / f"{stamp}{f'-{n}' if n > 1 else ''}.{preset.format}" for n in numbers(1))
    path = next(path for path in paths if not path.exists())
    write_spectrum(total.as_spectrum(preset.note), path)
    return path
