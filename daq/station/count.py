"""The command `count`: it counts beside the detector's usual work, and saves the spectrum."""

import asyncio
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from daq import messages
from daq.acquisition import Poll
from daq.acquisition.preset import Count
from daq.analysis import find_peaks
from daq.config.names import Name
from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.export.saved import SavedCounts
from daq.files import write_spectrum
from daq.result import Result
from daq.spectrum import Slice
from daq.station.detector import Detector
from daq.station.worker import Worker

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


async def count_to(
    preset: Preset, detector: Detector, worker: Worker, data_dir: Path
) -> dict[str, Any]:
    name, lines = detector.name, detector.snapshot.lines
    if preset.line is not None and preset.line not in lines:
        raise InputError(unknown("line", preset.line, lines))
    if detector.count is not None:
        raise OperationError(f"{name} is counting already; cancel that first")
    if detector.snapshot.state == "paused":
        raise OperationError(f"{name} is paused; resume it first")
    count = Count(asyncio.get_running_loop().time(), preset.live_s, preset.real_s)
    progress: dict[str, Any] = {"live_s": 0.0, "real_s": 0.0, "net_counts": None}

    def show(**changes: Any) -> None:
        progress.update(changes)
        asked = preset.model_dump(exclude_none=True, exclude={"detector"})
        detector.snapshot = replace(detector.snapshot, count={"preset": asked, **progress})

    def take(poll: Poll) -> None:
        if not detector.accumulator.pause and count.add(poll) and count.total:
            show(live_s=count.total.live_s, real_s=count.total.real_s)

    async def has_the_area(total: Slice) -> bool:
        if preset.line is None or preset.net_counts is None or not worker.prepared.is_set():
            return False
        if peak := await worker.call(detector.pipeline.locate, preset.line, total.counts):
            show(net_counts=peak.area)
        return peak is not None and peak.area >= preset.net_counts

    async def count_and_save() -> tuple[Slice, Path]:
        before = detector.snapshot.result
        try:
            with detector.tap(take):
                if await count.until(has_the_area):
                    count.end("net_counts")
            if count.total is None:
                raise OperationError("the count was cancelled before it had any data")
            total = detector.snapshot.calibrated(count.total)
            if _gain_has_jumped(before, detector.snapshot.result):
                total = replace(total, calibration=None)
            return total, await asyncio.to_thread(
                _write, total, preset, SavedCounts(data_dir, name)
            )
        except (OSError, InputError) as error:
            raise OperationError(f"the spectrum cannot be saved: {error}") from error
        finally:
            detector.count, detector.snapshot = None, replace(detector.snapshot, count=None)

    show()
    detector.count = count, (task := asyncio.create_task(count_and_save()))
    # The count goes on, and is saved, if whoever asked has gone.
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    total, path = await asyncio.shield(task)
    await worker.prepared.wait()
    peaks = await worker.call(find_peaks, total.counts)
    return {
        "detector": name,
        "file": str(path),
        "ended_by": count.ended_by,
        "live_s": total.live_s,
        "real_s": total.real_s,
        "total_counts": int(total.counts.sum()),
        "net_counts": progress["net_counts"],
        "peaks": [messages.peak_fields(peak, total.calibration) for peak in peaks],
    }


def _gain_has_jumped(before: Result | None, after: Result | None) -> bool:
    if not (before and before.epoch and after and after.epoch and after.epoch.fwhm):
        return False
    place = after.epoch.shift.undo(after.epoch.position)
    then = before.shift.apply(before.epoch.shift.apply(place))
    return abs(after.shift.apply(after.epoch.position) - then) > after.epoch.fwhm


def _write(total: Slice, preset: Preset, saved: SavedCounts) -> Path:
    path = saved.new_path(total.end, preset.format)
    write_spectrum(total.as_spectrum(preset.note), path)
    log.info("%s: saved %s", saved.folder.name, path)
    return path
