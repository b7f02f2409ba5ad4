"""The path from a detector's counts to the outputs. `Worker` is all of it.

Readout -> Poll -> Interval -> Result -> Message
"""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

from daq.acquisition.accumulator import Interval
from daq.analysis import Peak, find_peaks_of_many
from daq.messages import Message
from daq.result import Result
from daq.spectrum import Slice
from daq.station.detector import Detector
from daq.steps import abreast
from daq.store.outbox import Entry, Outbox, Priority
from daq.store.writer import Posted, StoreWriter

T = TypeVar("T")

_BATCH = 192
_BATCHES_AT_ONCE = 2
_LARGE = 64
_TURN_S = 0.2


@dataclass(frozen=True, slots=True)
class _Batch:
    detectors: Sequence[Detector]
    intervals: Sequence[Interval]
    prepared: bool
    peaks: asyncio.Future[list[list[Peak] | None]]


class Worker:
    """One thread searches spectra. The other alone touches the monitors and the store."""

    def __init__(self, store: StoreWriter, heard: Callable[[Sequence[Result]], None]) -> None:
        self.outbox = Outbox(store.delivered, store.last, partial(self.call, store.undelivered))
        self.prepared = asyncio.Event()
        """The kernels are loaded, so that counts can be analysed."""
        self._store, self._heard = store, heard
        self._thread = ThreadPoolExecutor(1, "worker")
        self._searcher = ThreadPoolExecutor(1, "search")
        self._waiting: dict[Detector, None] = {}
        self._own_results: list[Result] = []
        self._posted: list[tuple[Priority, Sequence[Message]]] = []
        self._committed: list[asyncio.Future[None]] = []
        self._wanted = asyncio.Event()
        self._room = asyncio.Semaphore(_BATCHES_AT_ONCE)
        self.is_large = False
        """Whether the last batch with any intervals had many."""

    async def run(self) -> None:
        """While one batch is judged and stored, the other core searches the next."""
        searched: asyncio.Queue[_Batch] = asyncio.Queue()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._search(searched))
            while True:
                await self._conclude(await searched.get())
                self._room.release()

    async def _search(self, searched: asyncio.Queue[_Batch]) -> None:
        loop = asyncio.get_running_loop()
        while True:
            # Pollers have turned readouts into polls, which gather in each detector's accumulator.
            await self._room.acquire()
            await self._wanted.wait()
            detectors = list(islice(self._waiting, _BATCH))
            for detector in detectors:
                del self._waiting[detector]
            if not self._waiting:
                self._wanted.clear()
            intervals = [detector.collect() for detector in detectors]
            prepared = self.prepared.is_set()
            windows = [each.window if prepared else None for each in intervals]
            peaks = loop.run_in_executor(self._searcher, _peaks_of, windows)
            searched.put_nowait(_Batch(detectors, intervals, prepared, peaks))

    async def _conclude(self, batch: _Batch) -> None:
        # On the thread, intervals become results, and those are stored with their messages.
        peaks = await batch.peaks
        own, posted, committed = self._own_results, self._posted, self._committed
        self._own_results, self._posted, self._committed = [], [], []
        self.is_large = len(peaks) > _LARGE or (self.is_large and not peaks)
        work = partial(self._work, batch, peaks, own, posted, self.outbox.delivered)
        results, entries, problem = await self.take_a_turn(work)

        # The messages go to the broker, and the results to all who wait or listen.
        unsent = self.outbox.unsent
        self.outbox.add(entries)
        for detector, result in zip(batch.detectors, results, strict=True):
            detector.finish(result, problem)
        for future in committed:
            if not future.done():
                future.set_result(None)
        self._heard([*own, *results])
        if self.is_large and self.outbox.draining:  # nothing is sent during the next turn
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TURN_S):
                    await self.outbox.drain()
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

    async def responds(self) -> None:
        """Returns unless one of its threads is stuck."""
        for thread in (self._searcher, self._thread):
            await asyncio.get_running_loop().run_in_executor(thread, int)

    def take_a_turn(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Like `call`. In a large station the event loop waits for it, unless the disk is slow:
        two busy threads would lose a quarter of their time in handing the GIL to and fro."""
        if not self.is_large:
            return self.call(work)
        wait([working := self._thread.submit(work)], _TURN_S)
        return asyncio.wrap_future(working)

    async def close(self) -> None:
        """Call it once `run` has been cancelled."""
        await self.call(self._store.commit, self._own_results, self.outbox.delivered, self._posted)
        await self.call(self._store.close)
        self._thread.shutdown()
        self._searcher.shutdown()

    def _work(
        self,
        batch: _Batch,
        peaks: Sequence[list[Peak] | None],
        own: Sequence[Result],
        posted: Posted,
        delivered: Mapping[Priority, int],
    ) -> tuple[list[Result], list[Entry], str | None]:
        works = [
            detector.pipeline.process(interval, batch.prepared, len(peaks) > _LARGE, found)
            for detector, interval, found in zip(
                batch.detectors, batch.intervals, peaks, strict=True
            )
        ]
        results = abreast(works)
        entries = self._store.commit([*own, *results], delivered, posted)
        return results, entries, self._store.problem


def _peaks_of(windows: Sequence[Slice | None]) -> list[list[Peak] | None]:
    try:
        found = iter(find_peaks_of_many([window.counts for window in windows if window]))
    except Exception:  # each pipeline tries by itself, and the one that fails says why
        return [None] * len(windows)
    return [next(found) if window else None for window in windows]
