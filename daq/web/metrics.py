"""`/metrics`, in Prometheus's text format, and `/healthz`.

The series of detectors and lines are written directly, a few thousand at a time between turns of
the loop: a calorimeter has tens of thousands, and the client library takes over ten times as long.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import Any, get_args

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from daq.alarms import Alarm
from daq.monitor.values import Condition, LineReading
from daq.spectrum import Slice
from daq.station.view import DetectorSnapshot, Snapshot, StationView
from daq.web.requests import as_json

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SERIES_A_TURN = 2000
_WORKER_S = 5.0

Subjects = Sequence[tuple[str, Any]]
"""The labels of each series, and what its value is read from."""


_OF_STATION: dict[str, tuple[str, Callable[[Snapshot], float | None]]] = {
    "detectors": ("Detectors that are configured.", lambda s: len(s.detectors)),
    "results_total": ("Results made.", lambda s: s.results),
    "results_skipped_total": (
        "Intervals that got no result of their own.",
        lambda s: s.results_skipped,
    ),
    "lateness_seconds": (
        "The longest recent wait for the analysis or the event loop.",
        lambda s: s.lateness_s,
    ),
    "outbox_depth": ("Results and alarms that wait for the broker.", lambda s: s.outbox_depth),
    "broker_connected": ("1 while the broker is connected.", lambda s: s.broker_connected),
    "broker_reconnections_total": (
        "Connections to the broker after the first.",
        lambda s: s.broker_reconnections,
    ),
    "store_writable": ("1 while the store is written.", lambda s: not s.store_problem),
}
_OF_DETECTOR: dict[str, tuple[str, Callable[[DetectorSnapshot], float | None]]] = {
    "detector_up": ("1 unless the detector is offline.", lambda d: d.state != "offline"),
    "detector_paused": ("1 while it is paused.", lambda d: d.state == "paused"),
    "detector_held": ("1 while its alarms are held.", lambda d: d.held),
    "detector_severity": (
        "Its worst alarm: 0 clear, 1 warning, 2 alarm.",
        lambda d: max([alarm.severity for alarm in d.alarms], default=0),
    ),
    "detector_reconnections_total": ("Reconnections to the device.", lambda d: d.reconnections),
    "detector_interval_seconds": ("The time between results.", lambda d: d.interval_s),
    "detector_last_result_timestamp_seconds": (
        "The end of the data in its latest result.",
        lambda d: d.window.end if d.window else None,
    ),
}
_OF_WINDOW: dict[str, tuple[str, Callable[[Slice], float | None]]] = {
    "detector_rate_cps": ("Counts a live second.", lambda r: r.rate_cps),
    "detector_dead_time_ratio": ("Dead time, 0 to 1.", lambda r: r.dead_percent / 100),
    "detector_temperature_celsius": ("As the device reports it.", lambda r: r.temperature_c),
    "detector_high_voltage_volts": ("As the device reports it.", lambda r: r.high_voltage_v),
}
_OF_LINE: dict[str, tuple[str, Callable[[LineReading], float | None]]] = {
    "line_position_channels": ("The line's position.", lambda r: r.peak.position),
    "line_fwhm_channels": ("Its width.", lambda r: r.peak.fwhm),
    "line_drift_percent": ("Its drift from the reference.", lambda r: r.drift_percent),
    "line_drift_error_percent": ("The drift's standard deviation.", lambda r: r.drift_percent_err),
    "line_severity": ("Of its drift: 0 clear, 1 warning, 2 alarm.", lambda r: r.severity),
}
_OF_ALARM: dict[str, tuple[str, Callable[[Alarm], float | None]]] = {
    "alarm_severity": ("Each raised alarm: 1 warning, 2 alarm.", lambda a: a.severity),
    "alarm_acknowledged": ("1 once it is acknowledged.", lambda a: a.acknowledged),
}


class Metrics:
    def __init__(self, station: StationView) -> None:
        self._station = station
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)
        self._one_at_a_time = asyncio.Lock()

    async def scrape(self, _: web.Request) -> web.Response:
        parts = [generate_latest(self._process)]
        async with self._one_at_a_time:
            for text in self._exposition():
                parts.append(text.encode())
                await asyncio.sleep(0)
        return web.Response(body=b"".join(parts), headers={"Content-Type": _CONTENT_TYPE})

    async def health(self, _: web.Request) -> web.Response:
        """Whether the daemon does its work. A missing device or broker is not its fault."""
        station = self._station.snapshot()
        problem = station.store_problem and f"nothing is stored: {station.store_problem}"
        if station.unanswered_s > _WORKER_S:
            problem = f"the analysis has not answered for {_WORKER_S:g} s"
        states = Counter(detector.state for detector in station.detectors.values())
        body = {
            "schema": 1,
            "status": "error" if problem else "ok",
            **({"error": problem} if problem else {}),
            "broker_connected": station.broker_connected,
            "detectors": {state: states[state] for state in ("acquiring", "paused", "offline")},
        }
        return as_json(body, 503 if problem else 200)

    def _exposition(self) -> Iterator[str]:
        """Names are letters, digits, - and _, so no label needs escaping."""
        station = self._station.snapshot()
        own = f'station="{station.config.station.name}"'
        detectors = [(f'{own},detector="{name}"', each) for name, each in station.detectors.items()]
        # The last values of a detector that has stopped, or of a lost line, must not look live.
        acquiring = [(labels, each) for labels, each in detectors if each.state == "acquiring"]
        windows = [(labels, each.window) for labels, each in acquiring if each.window]
        peaks = [(labels, each.result.peaks) for labels, each in acquiring if each.result]
        lines = [
            (f'{labels},line="{name}"', reading)
            for labels, each in acquiring
            for name, reading in each.readings.items()
            if name in each.current
        ]
        conditions = [
            (f'{labels},condition="{condition}"', each.condition == condition)
            for labels, each in detectors
            for condition in get_args(Condition)
        ]
        alarms = [
            (f'{own},detector="{name}",kind="{alarm.kind}",line="{alarm.line or ""}"', alarm)
            for name, alarm in station.alarms()
        ]
        release = [(f'{own},version="{version("mca-daq")}"', 1)]
        yield from _families({"build_info": ("The daemon's version.", int)}, release)
        yield from _families(_OF_STATION, [(own, station)])
        yield from _families(_OF_DETECTOR, detectors)
        yield from _families(
            {"detector_condition": ("1 for the one that it is in.", int)}, conditions
        )
        yield from _families(_OF_WINDOW, windows)
        yield from _families({"detector_peaks": ("Peaks found in the window.", len)}, peaks)
        yield from _families(_OF_LINE, lines)
        yield from _families(_OF_ALARM, alarms)


def _families(
    table: dict[str, tuple[str, Callable[[Any], float | None]]], subjects: Subjects
) -> Iterator[str]:
    for name, (meaning, read) in table.items():
        kind = "counter" if name.endswith("_total") else "gauge"
        yield f"# HELP mca_{name} {meaning}\n# TYPE mca_{name} {kind}\n"
        for first in range(0, len(subjects), _SERIES_A_TURN):
            yield "".join(
                f"mca_{name}{{{labels}}} {value:.13g}\n"
                for labels, subject in subjects[first : first + _SERIES_A_TURN]
                if (value := read(subject)) is not None
            )
