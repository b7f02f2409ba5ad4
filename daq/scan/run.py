"""Sample after sample: mount it, measure it, judge it, file it."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from daq.config import DetectorConfig
from daq.config.scan import ScanConfig
from daq.disk import save
from daq.driver import Stage, StageInfo
from daq.driver.places import along, spans
from daq.errors import InputError, OperationError
from daq.report.words import printable
from daq.scan import archive, documents
from daq.scan.batch import Batch, Order
from daq.scan.dwell import Feed
from daq.scan.light_yield import Standard
from daq.scan.line_fitter import LineFitter
from daq.scan.progress import Console, Pace
from daq.scan.record import Details, ScanResult, Setup
from daq.scan.register import Register
from daq.scan.result import evaluate, points_so_far
from daq.scan.resume import VisitLog
from daq.scan.sequence import Measurement, Rig, move, plan
from daq.scan.visit import Visit

log = logging.getLogger(__name__)

T = TypeVar("T")

_STOP_S = 30.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Site:
    """Where a scan runs."""

    config: ScanConfig
    detector: DetectorConfig
    stage: Stage[Any]
    feed: Feed
    channels: Mapping[str, float]
    """Where the monitor knows the lines to be."""
    folder: Path
    setup: Callable[[], Setup]
    console: Console
    filed: Callable[[ScanResult], Awaitable[object]]
    """Publishes a verdict at once. Await it to have that stored."""


class ScanRun:
    def __init__(self, site: Site, order: Order, batch: Batch) -> None:
        self._site, self._config, self._stage = site, site.config, site.stage
        self._order, self._batch, self._console = order, batch, site.console
        self._info = StageInfo()
        self._pace = Pace()
        self._mounted: str | None = None
        self._standard: Standard | None = None
        self._register = Register(site.folder, site.config)
        self._visits_a_scan = _visits_in(site.config, [])

    async def run(self) -> None:
        """Cancel it to abort. Whatever ends it early, the stage is stopped first."""
        await _uninterrupted(self._batch.open)
        self._count(scans_total=self._order.total, notices=self._batch.notices)
        try:
            await self._with_the_stage()
        except BaseException:
            complete = self._batch.done == self._order.total
            await _uninterrupted(lambda: self._summarise(complete))
            raise
        await _uninterrupted(lambda: self._summarise(complete=True))

    async def _with_the_stage(self) -> None:
        try:
            self._info = await self._stage.open()
            self._check_the_stage()
            await self._scan_the_order()
            # Should it be switched off now, a floating stage will wake at its old zero.
            travel = self._config.stage.travel or self._info.travel
            if self._info.floating and all(low <= 0 <= high for low, high in spans(travel)):
                await move(self._stage, (0.0,) * len(along(self._config.reference)))
        except BaseException as cause:
            await self._halt(cause)
            raise
        finally:
            await self._stage.close()

    def _check_the_stage(self) -> None:
        try:
            self._config.check_travel(self._info.travel, "the controller's travel")
        except ValueError as error:
            raise InputError(str(error)) from None
        if (self._config.speed or 0) > self._info.top_speed:
            raise InputError(
                f"speed is {self._config.speed:g} {self._config.unit}/s, but the stage "
                f"goes no faster than {self._info.top_speed:g}"
            )
        if (self._config.speed or math.inf) < self._info.slowest_speed:
            raise InputError(
                f"speed is {self._config.speed:g} {self._config.unit}/s, but the stage goes no "
                f'slower than {self._info.slowest_speed:.3g}; raise it, or use mode = "step"'
            )

    async def _halt(self, cause: BaseException) -> None:
        try:
            async with asyncio.timeout(_STOP_S):
                await self._stage.stop()
        except Exception as error:
            why = str(error) or "it did not answer"
            first = f"{cause}; then" if isinstance(cause, Exception) else "aborted, but"
            raise OperationError(f"{first} the stage could not be stopped: {why}") from error

    async def _scan_the_order(self) -> None:
        order, batch = self._order, self._batch
        begun = [row["sample"] for row in batch.rows if row["ordered"]]
        for sample in order.distinct or begun[-1:]:
            await self._scan_sample(sample, order.repeat - len(batch.scans_of(sample)), {})
        while not order.samples:
            await self._renew_the_standard()
            if not (sample := await self._ask_for_a_sample()):
                return
            self._mounted = sample
            await self._scan_sample(sample, order.repeat, self._console.details, renewed=True)

    async def _ask_for_a_sample(self) -> str:
        """An ID that the batch has had may be a slip, so it must be entered twice."""
        question, queried = "Mount a sample; its ID", None
        while (sample := await self._console.ask(question, "sample")) != queried:
            if not (earlier := self._batch.scans_of(sample)):
                break
            question, queried = (
                f"{printable(sample)} has been scanned already ({earlier[-1]['verdict']}). "
                "Enter it again to scan it anew, or enter another ID",
                sample,
            )
        return sample

    async def _scan_sample(
        self, sample: str, times: int, typed: Details, renewed: bool = False
    ) -> None:
        for number in range(times):
            if sample != self._config.standard and (number or not renewed):
                await self._renew_the_standard()
            await self._mount(sample)
            await self._scan(sample, self._order.details_of(sample) | typed, ordered=True)

    async def _mount(self, sample: str) -> None:
        """A sample that is ordered alone is taken to be in place."""
        by_itself = await self._stage.mount(sample)
        if not by_itself and sample != self._mounted and len(self._order.distinct) != 1:
            await self._console.ask(f"Mount the sample {printable(sample)}")
        self._mounted = sample

    async def _renew_the_standard(self) -> None:
        if (standard := self._config.standard) is None:
            return
        if found := await asyncio.to_thread(self._register.standard):
            age_s = time.time() - datetime.fromisoformat(found.time).timestamp()
            if age_s < self._config.standard_every_s:
                self._standard = found
                return
        self._standard = None
        if not await self._stage.mount(standard):
            if len(self._order.distinct) == 1:
                return
            await self._console.ask(f"Mount the standard, {printable(standard)}")
        self._mounted = standard
        await self._scan(standard, {"operator": self._order.operator}, ordered=False)
        self._standard = await asyncio.to_thread(self._register.standard)

    async def _scan(self, sample: str, details: Details, ordered: bool) -> None:
        site, config, zero_channel = self._site, self._config, self._site.detector.zero_channel
        folder = site.folder / archive.folder_name(sample)
        visit_log = VisitLog(folder, config, site.detector)
        fitter = LineFitter(config, site.detector, site.channels)
        visits, fitter.signatures = await _uninterrupted(lambda: visit_log.open(self._order.fresh))
        away = bool(visits) and any(config.stage.setting(visits[-1].coordinate))
        where = self._stage.position_xy if config.is_map else self._stage.position
        if away and self._info.floating and await where() in (0, (0, 0)):
            await self._console.ask(
                "The stage cannot home, and may have lost its place. Put it at its zero"
            )
        total = len(visits) + _visits_in(config, visits)
        later = max((self._order.total or 0) - self._batch.done - ordered, 0) * self._visits_a_scan

        async def show(**changes: Any) -> None:
            points = await asyncio.to_thread(points_so_far, config, zero_channel, visits)
            self._console.update(visits_done=len(visits), points=points, **changes)

        async def record(visit: Visit) -> None:
            await _uninterrupted(lambda: visit_log.add(visit, fitter.signatures))
            visits.append(visit)
            await show(remaining_s=self._pace.remaining_s(total - len(visits) + later))

        def file() -> ScanResult:
            setup, standard = site.setup(), self._standard
            result = evaluate(
                config,
                zero_channel,
                visits,
                sample=sample,
                setup=setup,
                details=details,
                standard=standard,
            )
            archive.publish(
                folder, result["time"], documents.sample_files(result, config, zero_channel, visits)
            )
            visit_log.path.unlink()
            self._batch.add(result, ordered)
            return result

        await show(state="scanning", sample=sample, resumed=bool(visits), visits_total=total)
        self._pace.begin()
        rig = Rig(
            config=config,
            stage=self._stage,
            top_speed=self._info.top_speed,
            slowest_speed=self._info.slowest_speed,
            feed=site.feed,
            poll_s=site.detector.period_s,
        )
        await Measurement(rig, fitter, record).run(tuple(visits))
        filed: list[ScanResult] = []
        try:
            await _uninterrupted(lambda: filed.append(file()))
        finally:
            # An abort waits for the filing, so the result stands.
            for result in filed:
                log.info("scan %s: %s: %s", result["scan"], printable(sample), result["verdict"])
                try:
                    await site.filed(result)
                finally:
                    self._count()

    def _count(self, **changes: Any) -> None:
        batch = self._batch
        self._console.update(scans_done=batch.done, verdicts=batch.verdicts, **changes)

    def _summarise(self, complete: bool) -> None:
        batch, setup = self._batch, self._site.setup()
        if batch.folder and batch.done:
            summary = batch.summary(setup["station"], setup["scan"], complete)
            for name, content in documents.batch_files(summary, batch.counted, batch.rows).items():
                save(batch.folder / name, content)
        if complete or not batch.rows:
            batch.close()


def _visits_in(config: ScanConfig, earlier: list[Visit]) -> int:
    return sum(len(step) or 1 for step in plan(config, earlier))


async def _uninterrupted(work: Callable[[], T]) -> T:
    """In a thread; an abort waits for it, lest the next run find files half written."""
    future = asyncio.get_running_loop().run_in_executor(None, work)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        await future
        raise
