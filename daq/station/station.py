"""A station: its detectors, and what MQTT, the web and the command line reach them through."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any, Protocol

from daq.analysis import Peak, find_peaks
from daq.config import Config
from daq.driver import Driver
from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.monitor import Alarm
from daq.station import messages, stale
from daq.station.commands import Commands
from daq.station.detector import Detector
from daq.station.health import Health
from daq.station.ledger import Ledger
from daq.station.scans import Scans
from daq.station.upkeep import Upkeep
from daq.station.worker import Worker
from daq.store.records import Message, Parcel, Record

log = logging.getLogger(__name__)

Listener = Callable[[Message], None]


class Broker(Protocol):
    async def exchange(
        self, topic: str, payload: bytes, reply_topic: str, accept: Callable[[bytes], bool] | None
    ) -> bytes: ...


class Station:
    def __init__(self, config: Config) -> None:
        """Raises, with nothing started, if a driver or the data directory cannot be used."""
        self.config = config
        self.detectors: dict[str, Detector] = {}
        self.health = Health()
        self.broker: Broker | None = None
        """Set while connected."""
        self.started = time.time()
        self.dashboard_url: str | None = None
        self.ready = asyncio.Event()
        """Clear while detectors are being started or replaced. Commands wait for it."""

        self._drivers = config.make_drivers(config.detectors)
        self.ledger = Ledger(config.station.data_dir, config.store)
        self.worker = Worker(self.ledger, self.health, self._after_batch)
        self.outbox = self.worker.outbox
        self.upkeep = Upkeep(self)
        self.scans = Scans(self)
        self.commands = Commands(self)
        self._listeners: list[Listener] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._changing = asyncio.Lock()

    # Life cycle

    async def start(self) -> None:
        self.worker.follow_store()
        self._tasks = [
            asyncio.create_task(self.worker.run(), name="worker"),
            asyncio.create_task(self.upkeep.run(), name="upkeep"),
        ]
        await self._start(self._drivers)

    async def failure(self) -> None:
        """Raises what ended one of the station's own tasks, which none should ever do."""
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()

    def check_change(self, config: Config) -> None:
        if config.station != self.config.station:
            raise InputError("a change to [station] needs a restart")
        for name, table in self.config.detectors.items():
            if self.scans.busy(name) and table != config.detectors.get(name):
                raise InputError(f"detectors.{name} cannot change during its scan")

    async def reconfigure(self, config: Config) -> None:
        """Restart only the detectors whose table changed. If it raises, nothing has changed."""
        async with self._changing:
            self.check_change(config)
            old, new = self.config.detectors, config.detectors
            leaving = [name for name in old if old[name] != new.get(name)]
            drivers = config.make_drivers(name for name in new if new[name] != old.get(name))
            await self._stop(leaving, "reconfigured")
            self.config = config
            await self.worker.call(self.ledger.configure, config.store)
            await self._start(drivers)

    async def restart_from_store(self) -> None:
        """Carry on from a store that could not be opened at the start, if it now can be."""
        async with self._changing:
            if not await self.worker.call(self.ledger.can_open):
                return
            await self._stop(list(self.detectors), "restarting from the store")
            await self.worker.call(self.ledger.open)
            self.worker.follow_store()
            await self._start({name: each.driver for name, each in self.detectors.items()})

    async def stop(self) -> None:
        """End acquisition and store everything. The outbox can still be drained."""
        if self._tasks and not self._tasks[0].done():
            async with self._changing:
                self._tasks[1].cancel()
                await self.scans.close()
                await self._stop(list(self.detectors), "the daemon stopped")

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.worker.close()

    async def _start(self, drivers: dict[str, Driver[Any]]) -> None:
        def build() -> dict[str, Detector]:
            return {
                name: Detector(name, tables[name], driver, self.ledger.resume(name), self)
                for name, driver in drivers.items()
            }

        tables = self.config.detectors
        built = await self.worker.call(build)
        everyone = self.detectors | built
        self.detectors = {name: everyone[name] for name in tables}
        for index, (name, detector) in enumerate(self.detectors.items()):
            if name in built:
                detector.start(index, len(tables))
        self.ready.set()
        await self.clear_stale_topics(everyone)

    async def _stop(self, names: Sequence[str], reason: str) -> None:
        async def stop(detector: Detector) -> None:
            await detector.stop(reason)
            self.commands.counting.cancel(detector.name)

        self.ready.clear()
        await asyncio.gather(*(stop(self.detectors[name]) for name in names))
        await self.commands.counting.settled(names)

    # Messages

    def announce(self, message: Message) -> None:
        """Publish a state or a notice, ahead of any backlog. It is not stored."""
        self.outbox.announce(message)
        self._notify(message)

    def attend(self, detector: Detector) -> None:
        self.worker.attend(detector)

    @contextmanager
    def listen(self, listener: Listener) -> Iterator[None]:
        """Pass each new message to `listener`, whether or not a broker is there. Be quick."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def alarms(self) -> Iterator[tuple[str, Alarm]]:
        """Those that are not clear, each with its detector's name: empty for the station's own."""
        yield from (("", alarm) for alarm in self.upkeep.alarms.values() if alarm.severity)
        for name, detector in self.detectors.items():
            yield from ((name, alarm) for alarm in detector.watch.alarms)

    def repeat_states(self) -> None:
        """A broker that restarts may have forgotten its retained messages."""
        for name, detector in self.detectors.items():
            if not detector.connecting:
                self.outbox.announce(messages.detector_state(name, detector.status))
        self.outbox.repeat_alarms(messages.alarm_message(*each) for each in self.alarms())

    async def clear_stale_topics(self, known: Iterable[str] = ()) -> None:
        """Clear what removed detectors and lines have left on the broker, after their backlog."""
        stored, topics = await self.worker.call(self.ledger.published)
        lines = {name: detector.watch.lines for name, detector in self.detectors.items()}
        if blanks := stale.blanks(topics, {*stored, *known}, lines):
            self.worker.submit(Record("", time.time(), results=blanks))

    def _after_batch(self, parcels: Sequence[Parcel], lines_left: bool) -> None:
        if self._listeners:
            for parcel in parcels:
                for message in parcel.messages:
                    self._notify(message)
        self.upkeep.after_batch(lines_left)

    def _notify(self, message: Message) -> None:
        for listener in tuple(self._listeners):
            try:
                listener(message)
            except Exception:
                log.exception("an output failed on %s", message.topic)

    # For commands and scans

    def detector(self, name: str | None) -> Detector:
        """The name may be left out where there is only one."""
        if name is None:
            if len(self.detectors) > 1:
                raise InputError(f"name a detector, such as {next(iter(self.detectors))!r}")
            return next(iter(self.detectors.values()))
        if name not in self.detectors:
            raise InputError(unknown("detector", name, list(self.detectors)))
        return self.detectors[name]

    @asynccontextmanager
    async def scanning(self, name: str) -> AsyncIterator[None]:
        """Hold the detector's drift alarms."""
        detector = self.detector(name)
        try:
            await detector.begin_scan()
            yield
        finally:
            detector.end_scan()

    async def locate(self, name: str, line: str) -> Peak | None:
        """The line's peak in the ring buffer, if it is there."""
        detector = self.detector(name)
        if (window := detector.window()) is None:
            return None
        monitor = detector.analyst.pipeline.monitor
        return await self.worker.call(lambda: monitor.locate(line, find_peaks(window.counts)))

    async def exchange(
        self, topic: str, payload: bytes, reply_topic: str, accept: Callable[[bytes], bool] | None
    ) -> bytes:
        """Publish now or never, and wait for the first reply that `accept` takes."""
        if self.broker is None:
            raise OperationError("the broker is not connected")
        return await self.broker.exchange(topic, payload, reply_topic, accept)
