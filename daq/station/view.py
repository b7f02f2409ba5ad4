"""All that an output sees of a station: its snapshot, its results as they come, its commands."""

import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from daq import messages
from daq.acquisition.sensor import Sensor
from daq.alarms import Alarm
from daq.config import Config, DetectorConfig
from daq.config.settings import Setting, as_toml
from daq.monitor.values import Condition, LineReading
from daq.result import Result
from daq.scan.progress import Progress
from daq.spectrum import Slice, iso_time
from daq.station.commands import Commands
from daq.value import value

CONNECTING, PREPARING = "connecting", "preparing the analysis"

Exchange = Callable[[str, bytes, str, Callable[[bytes], bool] | None], Awaitable[bytes]]
"""Publishes now or never, and waits for the first reply that the function accepts."""


@value(eq=False)
class DetectorSnapshot:
    """Each change makes a new one."""

    name: str
    config: DetectorConfig
    status: messages.DetectorStatus
    alarms: Sequence[Alarm]
    """Those that are raised."""
    lines: Sequence[str]
    held: bool
    settings: Sequence[Setting] = ()
    """What commands have laid over the file. `config` includes it."""
    sensor: Sensor | None = None
    result: Result | None = None
    """The latest that analysed counts."""
    readings: Mapping[str, LineReading] = field(default_factory=dict)
    """The latest of each line."""
    current: Collection[str] = ()
    """The lines whose latest reading still holds."""
    count: Mapping[str, Any] | None = None
    """The progress of a count to a preset."""
    reconnections: int = 0
    pace_s: float = 0.0
    """The time between recorded counts, which no configuration sets."""

    @property
    def interval_s(self) -> float:
        return max(self.config.interval_s, self.pace_s)

    @property
    def state(self) -> messages.DetectorState:
        return self.status["state"]

    @property
    def condition(self) -> Condition:
        return self.status["condition"]

    @property
    def window(self) -> Slice | None:
        return self.result.window if self.result else None

    def calibrated(self, part: Slice) -> Slice:
        """With the energy scale of the latest result, which follows the gain or is withheld."""
        return replace(part, calibration=self.result.calibration) if self.result else part

    def as_status(self) -> dict[str, Any]:
        window = self.window
        live = window if self.state == "acquiring" else None
        return {
            "state": self.state,
            "condition": self.condition,
            "reason": self.status["reason"],
            "since": self.status["time"],
            "model": self.status["model"],
            "serial_number": self.status["serial_number"],
            "held": self.held,
            "seq": self.result and self.result.seq,
            "time": window and iso_time(window.end),
            "rate_cps": live and live.rate_cps,
            "dead_percent": live and live.dead_percent,
            "lines": {
                name: {
                    "time": iso_time(reading.time),
                    "position": reading.peak.position,
                    "position_err": reading.peak.position_err,
                    "fwhm": reading.peak.fwhm,
                    "drift_percent": reading.drift_percent,
                    "drift_percent_err": reading.drift_percent_err,
                    "severity": reading.severity,
                }
                for name, reading in self.readings.items()
                if name in self.current
            },
            "lines_awaited": [name for name in self.lines if name not in self.current],
            "alarms": [messages.alarm_change(alarm) for alarm in self.alarms],
            "count": self.count,
            "temperature_problem": self.sensor and self.sensor.problem(time.time()),
            "settings": {".".join(each.key): each.as_status() for each in self.settings},
            "settings_toml": as_toml(self.name, self.config, self.settings)
            if self.settings
            else "",
        }


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Snapshot:
    config: Config
    detectors: Mapping[str, DetectorSnapshot]
    scans: Mapping[str, Progress]
    own_alarms: Sequence[Alarm]
    started: float
    stream: str
    preparing: bool
    """The kernels are being compiled. Calling one now would have it compiled a second time."""
    dashboard_url: str | None
    store_problem: str | None
    outbox_depth: int
    broker_connected: bool
    broker_reconnections: int
    results: int
    results_skipped: int
    """Intervals that got no result of their own. Their counts are in the next one."""
    lateness_s: float
    """The longest recent wait for the worker or the event loop."""
    unanswered_s: float
    """For how long the worker has left a call waiting."""

    def alarms(self) -> Iterator[tuple[str, Alarm]]:
        """Those that are raised, each with its detector's name: empty for the station's own."""
        yield from (("", alarm) for alarm in self.own_alarms)
        for name, detector in self.detectors.items():
            yield from ((name, alarm) for alarm in detector.alarms)

    def as_status(self, detectors: Iterable[str]) -> dict[str, Any]:
        return {
            "station": self.config.station.name,
            "started": iso_time(self.started),
            "stream": self.stream,
            "preparing": self.preparing,
            "broker_connected": self.broker_connected,
            "outbox": self.outbox_depth,
            "results": self.results,
            "results_skipped": self.results_skipped,
            "lateness_s": self.lateness_s,
            "dashboard": self.dashboard_url,
            "alarms": [messages.alarm_change(alarm) for alarm in self.own_alarms],
            "detectors": {name: self.detectors[name].as_status() for name in detectors},
            "scans": self.scans,
        }


class StationView(Protocol):
    commands: Commands

    def snapshot(self) -> Snapshot: ...

    def listen(self, listener: Callable[[Result], None]) -> AbstractContextManager[None]:
        """Pass on each result, the station's own included, broker or no broker. Be quick."""

    def connected(self, exchange: Exchange) -> AbstractContextManager[None]:
        """For the link: it holds while there is a broker."""

    def report_broker(self, severity: int, text: str) -> None:
        """For the link: set the alarm `broker`."""

    def hear_sensor(self, topic: str, payload: bytes, retained: bool) -> None:
        """For the link: a message on one of the configuration's `sensor_topics`."""

    def disown(self, kind: str) -> None:
        """For the link: the broker retains this alarm of the station as raised."""
