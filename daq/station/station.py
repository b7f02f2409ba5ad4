"""A station: its detectors, the worker that stores their counts, and their life cycle."""

import asyncio
import logging
import time
from collections.abc import (
    AsyncIterator,
    Callable,
    Container,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from daq import messages
from daq.acquisition.timetable import Timetable
from daq.alarms import ALARM, SEVERITY_WORDS, Alarm
from daq.config import Config, DetectorConfig
from daq.config.settings import in_force
from daq.driver import Driver
from daq.errors import InputError, OperationError
from daq.result import Checkpoint, Result
from daq.station import compiler
from daq.station.choice import Choice
from daq.station.commands import Commands
from daq.station.detector import Detector
from daq.station.scans import Scans
from daq.station.sensors import Sensors
from daq.station.setup import Setup
from daq.station.supervisor import Supervisor
from daq.station.verbs import Verbs
from daq.station.view import CONNECTING, Exchange, Snapshot
from daq.station.worker import Worker
from daq.store.writer import StoreWriter

log = logging.getLogger(__name__)

_LEVELS = logging.INFO, logging.WARNING, logging.ERROR


class Station:
    def __init__(self, config: Config) -> None:
        """Raises, with nothing started, if a driver or the data directory cannot be used."""
        self.dashboard_url: str | None = None
        self._checkpoints: dict[str, Checkpoint] = {}
        """Of detectors that do not run. On a full disk they are newer than the store's."""
        drivers = config.make_drivers(config.detectors)
        self._store = StoreWriter(config.station.data_dir, config.store)
        self._worker = Worker(self._store, self._hear)
        self.outbox = self._worker.outbox
        self._look_up(drivers)
        self._sensors, self._changing = Sensors(), asyncio.Lock()
        self.hear_sensor = self._sensors.hear
        self.detectors = self._build(config, drivers)
        self.config = config
        """With what commands have set."""
        self._supervisor = Supervisor(self._store, self._worker, self.detectors)
        self.disown, self.report_broker = self._supervisor.disown, self._supervisor.report_broker
        self._scans = Scans(config, self.detectors, self._worker, self.exchange)
        self._note_settings(config)
        choice = Choice(self.detectors)
        verbs = Verbs(choice, self._worker, self._supervisor, self.snapshot)
        setup = Setup(choice, self._worker, self._changing, self._set_tables)
        self.commands = Commands(verbs.table() | setup.table() | self._scans.table())
        self._started = time.time()
        self._broker: Exchange | None = None
        self._connections = 0
        self._timetable = Timetable()
        self._listeners: list[Callable[[Result], None]] = []
        self._tasks: list[asyncio.Task[None]] = []

    # Life cycle

    async def start(self) -> None:
        """If the kernels have to be compiled, it acquires and stores meanwhile."""
        if await compiler.load_kernels():
            self._worker.prepared.set()
        self._tasks = [
            asyncio.create_task(self._worker.run(), name="worker"),
            asyncio.create_task(self._supervisor.run(), name="supervisor"),
        ]
        await self._sensors.serve(self.config.detectors.values())
        self._start_polling(self.detectors)
        self.commands.ready.set()
        await self._supervisor.clear_stale_topics()

    async def failure(self) -> None:
        """Raises what ended one of the station's own tasks, which none should ever do."""
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()

    async def responds(self) -> None:
        """Returns unless a reload or the worker is stuck."""
        await self.commands.ready.wait()
        await self._worker.responds()

    @asynccontextmanager
    async def reloading(self, config: Config) -> AsyncIterator[None]:
        """Restart the detectors whose tables changed, once the body has succeeded.

        All that can fail comes before the body, so that an error leaves everything as it was.
        """
        if config.station != self.config.station:
            raise InputError("a change to [station] needs a restart")
        async with self._changing:
            old = self.config.detectors
            laid_over = {
                name: in_force(name, table, self.detectors[name].settings if name in old else ())
                for name, table in config.detectors.items()
            }
            new = {name: table for name, (table, _) in laid_over.items()}
            self._scans.check_change(config.with_detectors(new))
            drivers = config.make_drivers(name for name in new if new[name] != old.get(name))
            self.commands.ready.clear()
            try:
                await self._worker.call(self._look_up, new.keys() - old.keys())
                yield
                leaving = [name for name in old if old[name] != new.get(name)]
                await self._replace(leaving, config, drivers)
                for name, detector in self.detectors.items():
                    detector.file_config = config.detectors[name]
                    if detector.settings != laid_over[name][1] and name not in drivers:
                        await detector.configure(*laid_over[name])
            finally:
                self.commands.ready.set()
        await self._supervisor.clear_stale_topics(leaving)

    async def _replace(
        self, leaving: Sequence[str], config: Config, drivers: dict[str, Driver[Any]]
    ) -> None:
        stops = [self.detectors[name].stop("reconfigured") for name in leaving]
        self._checkpoints.update(zip(leaving, await asyncio.gather(*stops), strict=True))
        await self._sensors.serve(config.detectors.values())
        everyone = self.detectors | await self._worker.call(self._build, config, drivers)
        self.detectors.clear()
        self.detectors |= {name: everyone[name] for name in config.detectors}
        self._note_settings(config)
        self._store.config = config.store
        self._start_polling(drivers)

    def _note_settings(self, file: Config) -> None:
        tables = {name: detector.config for name, detector in self.detectors.items()}
        self.config = self._scans.config = file.model_copy(update={"detectors": tables})

    def _set_tables(self, tables: Mapping[str, DetectorConfig]) -> None:
        config = self.config.with_detectors(tables)
        self._scans.check_change(config)
        self.config = self._scans.config = config

    async def stop(self) -> None:
        """End acquisition and store everything. The outbox can still be drained."""
        if self._tasks and not self._tasks[0].done():
            self._tasks[1].cancel()
            await self._scans.close()
            self.commands.ready.clear()
            await asyncio.gather(*(d.stop("the daemon stopped") for d in self.detectors.values()))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._sensors.serve(())
        await self._worker.close()

    def _look_up(self, names: Iterable[str]) -> None:
        for name in names:
            self._checkpoints[name] = self._checkpoints.get(name) or self._store.checkpoint(name)

    def _build(self, config: Config, drivers: dict[str, Driver[Any]]) -> dict[str, Detector]:
        hooks = self._worker.attend, self.outbox.announce
        detectors = {}
        for name, driver in drivers.items():
            table, checkpoint = config.detectors[name], self._checkpoints.pop(name)
            sensor = self._sensors.of(table)
            detectors[name] = Detector(name, table, driver, checkpoint, sensor, *hooks)
        return detectors

    def _start_polling(self, names: Container[str]) -> None:
        preparing = not self._worker.prepared.is_set()
        for index, (name, detector) in enumerate(self.detectors.items()):
            if name in names:
                detector.start(index, len(self.detectors), preparing, self._timetable)

    # What outputs see

    def snapshot(self) -> Snapshot:
        supervisor, now_s = self._supervisor, asyncio.get_running_loop().time()
        return Snapshot(
            config=self.config,
            detectors={name: detector.snapshot for name, detector in self.detectors.items()},
            scans=self._scans.status(),
            own_alarms=tuple(supervisor.alarms.raised.values()),
            started=self._started,
            stream=self._store.stream,
            preparing=not self._worker.prepared.is_set(),
            dashboard_url=self.dashboard_url,
            store_problem=self._store.problem,
            outbox_depth=self.outbox.depth,
            broker_connected=self._broker is not None,
            broker_reconnections=max(self._connections - 1, 0),
            results=supervisor.results,
            results_skipped=supervisor.results_skipped,
            lateness_s=supervisor.lateness_s,
            unanswered_s=now_s - (supervisor.asked_at_s or now_s),
        )

    @contextmanager
    def listen(self, listener: Callable[[Result], None]) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextmanager
    def connected(self, exchange: Exchange) -> Iterator[None]:
        # A broker that restarts may have forgotten its retained messages.
        snapshot = self.snapshot()
        for name, detector in snapshot.detectors.items():
            if detector.status["reason"] != CONNECTING:
                self.outbox.announce(messages.detector_state(name, detector.status))
        self.outbox.repeat_alarms(messages.alarm_message(*each) for each in snapshot.alarms())
        self._broker, self.outbox.draining = exchange, True
        self._connections += 1
        try:
            yield
        finally:
            self._broker, self.outbox.draining = None, False

    async def exchange(
        self, topic: str, payload: bytes, reply_topic: str, accept: Callable[[bytes], bool] | None
    ) -> bytes:
        if self._broker is None:
            raise OperationError("the broker is not connected")
        return await self._broker(topic, payload, reply_topic, accept)

    def _hear(self, results: Sequence[Result]) -> None:
        for result in results:
            for alarm in result.alarms:
                _log_alarm(result.interval.detector or "station", alarm)
            for listener in tuple(self._listeners):
                try:
                    listener(result)
                except Exception:
                    log.exception("an output failed")
        self._supervisor.hear(results)


def _log_alarm(source: str, alarm: Alarm) -> None:
    # The state's own line says that a device went or came back.
    if alarm.kind != "offline" or alarm.severity == ALARM:
        level = logging.INFO if alarm.acknowledged else _LEVELS[alarm.severity]
        word = "acknowledged" if alarm.acknowledged else SEVERITY_WORDS[alarm.severity]
        text = alarm.message.removeprefix(f"{source}: ")
        log.log(level, "%s: %s %s: %s", source, alarm.kind, word, text)
