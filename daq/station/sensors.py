"""The station's temperature sensors. Detectors that name the same one share it."""

import asyncio
import threading
import time
from collections.abc import Iterable

from daq.acquisition.sensor import Sensor
from daq.config import DetectorConfig
from daq.config.temperature import SensorConfig

_SOONEST_S, _LATEST_S = 0.1, 10.0
_FIRST_READ_S = 1.5


class Sensors:
    def __init__(self) -> None:
        self._sensors: dict[SensorConfig, Sensor] = {}
        self._readers: dict[SensorConfig, _Reader] = {}

    def of(self, detector: DetectorConfig) -> Sensor | None:
        config = detector.temperature
        return self._sensors.setdefault(config, Sensor(config)) if config else None

    async def serve(self, detectors: Iterable[DetectorConfig]) -> None:
        """Read the files that these name, and no others."""
        wanted = {each.temperature: each for each in detectors if each.temperature}
        self._sensors = {key: self._sensors.get(key) or Sensor(key) for key in wanted}
        for config in self._readers.keys() - wanted.keys():
            self._readers.pop(config).ended.set()
        for config, detector in wanted.items():
            if config.file and config not in self._readers:
                period_s = min(max(detector.interval_s, _SOONEST_S), _LATEST_S)
                self._readers[config] = _Reader(self._sensors[config], period_s)
        # So that the first result has a temperature.
        until_s = time.monotonic() + _FIRST_READ_S
        for reader in self._readers.values():
            await asyncio.to_thread(reader.has_read.wait, until_s - time.monotonic())

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        for config, sensor in self._sensors.items():
            if config.topic == topic:
                sensor.hear(payload, retained, time.time())


class _Reader:
    """On a thread of its own, since a bus or a network share that hangs must delay nothing."""

    def __init__(self, sensor: Sensor, period_s: float) -> None:
        self.ended, self.has_read = threading.Event(), threading.Event()
        threading.Thread(
            target=self._run, args=(sensor, period_s), name="sensor", daemon=True
        ).start()

    def _run(self, sensor: Sensor, period_s: float) -> None:
        while not self.ended.is_set():
            sensor.read_file(time.time())
            self.has_read.set()
            self.ended.wait(period_s)
