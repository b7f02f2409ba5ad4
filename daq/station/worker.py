"""The path from a detector's counts to the outputs. `Worker.run` is all of it.

Readout -> Poll -> Interval -> Result -> Message
"""

import asyncio
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import TypeVar

from daq.acquisition.accumulator import Interval
from daq.messages import Message
from daq.result import Result
from daq.station.detector import Detector
from daq.station.pipeline import Pipeline
from daq.store.outbox import Entry, Outbox, Priority
from daq.store.writer import Posted, StoreWriter

T = TypeVar("T")

_BATCH = 192
_BEHIND = 64
_TURN_S = 0.2


class Worker:
    """Its one thread is the only one that touches the monitors and the store."""

    def __init__(self, store: StoreWriter, heard: Callable[[Sequence[Result]], None]) -> None:
        self.outbox = Outbox(store.delivered, store.last, partial(self.call, store.undelivered))
        self.prepared = asyncio.Event()
        """The kernels are loaded, so that counts can be analysed."""
        self._store, self._heard = store, heard
        self._thread = ThreadPoolExecutor(1, "worker")
        self._waiting: dict[Detector, None] = {}
        self._own_results: list[Result] = []
        self._posted: list[tuple[Priority, Sequence[Message]]] = []
        self._committed: list[asyncio.Future[None]] = []
        self._wanted = asyncio.Event()
        self._analysed = threading.Event()

    async def run(self) -> None:
        while True:
            # Pollers have turned readouts into polls, which gather in each detector's accumulator.
            await self._wanted.wait()
            detectors = list(islice(self._waiting, _BATCH))
            for detector in detectors:
                del self._waiting[detector]
            if not self._waiting:
                self._wanted.clear()
            intervals = [(detector.pipeline, detector.collect()) for detector in detectors]
            own, posted, committed = self._own_results, self._posted, self._committed
            self._own_results, self._posted, self._committed = [], [], []

            # On the thread, intervals become results, and those are stored with their messages.
            self._analysed.clear()
            behind, delivered = len(intervals) > _BEHIND, self.outbox.delivered
            working = self.call(self._work, intervals, behind, own, posted, delivered)
            if behind:
                # Two busy threads lose a quarter of their time in handing the GIL to and fro.
                self._analysed.wait(_TURN_S)
            results, entries, problem = await working

            # The messages go to the broker, and the results to all who wait or listen.
            unsent = self.outbox.unsent
            self.outbox.add(entries)
            for detector, result in zip(detectors, results, strict=True):
                detector.finish(result, problem)
            for future in committed:
                if not future.done():
                    future.set_result(None)
            self._heard([*own, *results])
            await self.outbox.keep_pace(unsent)

    def attend(self, detector: Detector) -> None:
        """Collect its interval as soon as there is time."""
        self._waiting[detector] = None
        self._wanted.set()

    def submit(self, *results: Result) -> None:
        """Store and publish the station's own results. With none, only commit."""
        self._own_results += results
        self._wanted.set()

    def post(self, priority: Priority, *messages: Message) -> asyncio.Future[None]:
        """Store and publish these. The future is done once they are in the outbox."""
        self._posted.append((priority, messages))
        self._committed.append(asyncio.get_running_loop().create_future())
        self._wanted.set()
        return self._committed[-1]

    def call(self, function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def close(self) -> None:
        """Call it once `run` has been cancelled."""
        await self.call(self._store.commit, self._own_results, self.outbox.delivered, self._posted)
        await self.call(self._store.close)
        self._thread.shutdown()

    def _work(
        self,
        intervals: Sequence[tuple[Pipeline, Interval]],
        behind: bool,
        own: Sequence[Result],
        posted: Posted,
        delivered: Mapping[Priority, int],
    ) -> tuple[list[Result], list[Entry], str | None]:
        prepared = self.prepared.is_set()
        results = [pipeline.process(each, prepared, behind) for pipeline, each in intervals]
        self._analysed.set()
        entries = self._store.commit([*own, *results], delivered, posted)
        return results, entries, self._store.problem
