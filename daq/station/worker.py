"""The flow: harvest, analyse, store, publish. One batch at a time, on one thread."""

import asyncio
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

from daq.station.analyst import Analyst, Harvest, Outcome
from daq.station.detector import Detector
from daq.station.health import Health
from daq.station.ledger import Ledger
from daq.station.outbox import Outbox
from daq.store.records import Lane, Parcel, Record

T = TypeVar("T")

_BATCH = 192
_BEHIND = 64
_TURN_S = 0.2


class Worker:
    def __init__(
        self, ledger: Ledger, health: Health, on_batch: Callable[[Sequence[Parcel], bool], None]
    ) -> None:
        """`on_batch` gets the new parcels, and whether a detector gave up a line."""
        self.outbox = Outbox(self._read_back)
        self._ledger, self._health, self._on_batch = ledger, health, on_batch
        self._thread = ThreadPoolExecutor(1, "worker")
        self._waiting: dict[Detector, None] = {}
        self._records: list[Record] = []
        self._wanted = asyncio.Event()
        self._analysed = threading.Event()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            detectors = list(islice(self._waiting, _BATCH))
            for detector in detectors:
                del self._waiting[detector]
            if not self._waiting:
                self._wanted.clear()
            jobs = [(detector.analyst, detector.harvest()) for detector in detectors]
            records, self._records = self._records, []

            self._analysed.clear()
            working = self._thread.submit(self._work, jobs, records, self.outbox.delivered)
            if len(jobs) > _BEHIND:
                # Two busy threads lose a quarter of their time in handing the GIL to and fro.
                self._analysed.wait(_TURN_S)
            outcomes, parcels = await asyncio.wrap_future(working)

            depth, lines_left = self.outbox.depth, False
            self.outbox.add(parcels)
            for detector, outcome in zip(detectors, outcomes, strict=True):
                if outcome.watch and not {*detector.watch.lines} <= {*outcome.watch.lines}:
                    lines_left = True
                detector.absorb(outcome)
                self._health.results += outcome.result is not None
            self._on_batch(parcels, lines_left)
            if self._health.broker_connected:
                await self.outbox.keep_pace(depth)

    def follow_store(self) -> None:
        """Point the outbox at a store that is newly opened."""
        if (store := self._ledger.store) is not None:
            for lane in Lane:
                self.outbox.follow(lane, store.delivered(lane), store.last_id(lane))

    def attend(self, detector: Detector) -> None:
        self._waiting[detector] = None
        self._wanted.set()

    def submit(self, *records: Record) -> None:
        """Store and publish the station's own records. With none, only commit."""
        self._records += records
        self._wanted.set()

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Run on the worker's thread, the only one that touches the monitors and the store."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def close(self) -> None:
        """Call it once `run` has been cancelled."""
        await self.call(self._ledger.commit, self._records, self.outbox.delivered)
        await self.call(self._ledger.close, self.outbox.delivered)
        self._thread.shutdown()

    def _work(
        self,
        jobs: Sequence[tuple[Analyst, Harvest]],
        records: Sequence[Record],
        delivered: Mapping[Lane, int],
    ) -> tuple[list[Outcome], list[Parcel]]:
        stream = self._ledger.stream
        outcomes = [analyst.work(harvest, stream, len(jobs) > _BEHIND) for analyst, harvest in jobs]
        self._analysed.set()
        records = [*records, *(outcome.record for outcome in outcomes if _has_news(outcome.record))]
        return outcomes, self._ledger.commit(records, delivered)

    async def _read_back(self, lane: Lane, after: int, limit: int) -> list[Parcel]:
        return await self.call(self._ledger.undelivered, lane, after, limit)


def _has_news(record: Record) -> bool:
    """An offline device that stays offline must not wear the disk."""
    counted = record.stretch or record.unanalysed or record.cursor or record.gaps
    return bool(counted or record.alarms or record.monitor or record.paused is not None)
