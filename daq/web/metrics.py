"""`/metrics`, in Prometheus's text format.

The series of detectors and lines are written directly, a few thousand at a time between turns of
the loop: a calorimeter has tens of thousands, and the client library takes over ten times as long.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from daq.monitor import Alarm, LineReading
from daq.station.detector import Detector
from daq.station.pipeline import Result
from daq.station.station import Station

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SERIES_A_TURN = 2000

Subjects = Sequence[tuple[str, Any]]
"""The labels of each series, and what its value is read from."""


_OF_STATION: dict[str, tuple[str, Callable[[Station], float | None]]] = {
    "detectors": ("Detectors that are configured.", lambda s: len(s.detectors)),
    "results_total": ("Results made.", lambda s: s.health.results),
    "results_skipped_total": (
        "Intervals that got no result of their own.",
        lambda s: s.health.results_skipped,
    ),
    "lateness_seconds": (
        "The longest recent wait for the analysis or the event loop.",
        lambda s: s.health.lateness_s,
    ),
    "outbox_depth": ("Results and alarms that wait for the broker.", lambda s: s.outbox.depth),
    "broker_connected": ("1 while the broker is connected.", lambda s: s.health.broker_connected),
    "broker_reconnections_total": (
        "Connections to the broker after the first.",
        lambda s: s.health.broker_reconnections,
    ),
    "store_writable": ("1 while the store is written.", lambda s: not s.ledger.problem),
}
_OF_DETECTOR: dict[str, tuple[str, Callable[[Detector], float | None]]] = {
    "detector_up": ("1 unless the detector is offline.", lambda d: d.state != "offline"),
    "detector_paused": ("1 while it is paused.", lambda d: d.state == "paused"),
    "detector_held": ("1 while its alarms are held.", lambda d: d.watch.held),
    "detector_severity": (
        "Its worst alarm: 0 clear, 1 warning, 2 alarm.",
        lambda d: max([alarm.severity for alarm in d.watch.alarms], default=0),
    ),
    "detector_reconnections_total": ("Reconnections to the device.", lambda d: d.reconnections),
    "detector_interval_seconds": ("The time between results.", lambda d: d.config.interval_s),
    "detector_last_result_timestamp_seconds": (
        "The end of the data in its latest result.",
        lambda d: d.result.window.end if d.result else None,
    ),
}
_OF_RESULT: dict[str, tuple[str, Callable[[Result], float | None]]] = {
    "detector_rate_cps": ("Counts a live second.", lambda r: r.payload["rate_cps"]),
    "detector_dead_time_ratio": ("Dead time, 0 to 1.", lambda r: r.payload["dead_percent"] / 100),
    "detector_peaks": ("Peaks found in the window.", lambda r: len(r.peaks)),
    "detector_temperature_celsius": ("As the device reports it.", lambda r: r.window.temperature_c),
    "detector_high_voltage_volts": ("As the device reports it.", lambda r: r.window.high_voltage_v),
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
    def __init__(self, station: Station) -> None:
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

    def _exposition(self) -> Iterator[str]:
        """Names are letters, digits, - and _, so no label needs escaping."""
        station = self._station
        own = f'station="{station.config.station.name}"'
        detectors = [(f'{own},detector="{name}"', each) for name, each in station.detectors.items()]
        # The last values of a detector that has stopped, or of a lost line, must not look live.
        acquiring = [(labels, each) for labels, each in detectors if each.state == "acquiring"]
        results = [(labels, each.result) for labels, each in acquiring if each.result]
        lines = [
            (f'{labels},line="{name}"', reading)
            for labels, each in acquiring
            for name, reading in each.lines.items()
            if not any(a.kind == "line-lost" and a.line == name for a in each.watch.alarms)
        ]
        alarms = [
            (f'{own},detector="{name}",kind="{alarm.kind}",line="{alarm.line or ""}"', alarm)
            for name, alarm in station.alarms()
        ]
        release = [(f'{own},version="{version("mca-daq")}"', 1)]
        yield from _families({"build_info": ("The daemon's version.", int)}, release)
        yield from _families(_OF_STATION, [(own, station)])
        yield from _families(_OF_DETECTOR, detectors)
        yield from _families(_OF_RESULT, results)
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
