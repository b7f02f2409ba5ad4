"""The answer to `status`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from daq.spectrum import iso_time
from daq.station import messages
from daq.station.detector import Detector

if TYPE_CHECKING:
    from daq.station.station import Station


def of_station(station: "Station", detectors: Iterable[Detector]) -> dict[str, Any]:
    health, own_alarms = station.health, station.upkeep.alarms.values()
    return {
        "station": station.config.station.name,
        "started": iso_time(station.started),
        "stream": station.ledger.stream,
        "broker_connected": health.broker_connected,
        "outbox": station.outbox.depth,
        "results": health.results,
        "results_skipped": health.results_skipped,
        "lateness_s": health.lateness_s,
        "dashboard": station.dashboard_url,
        "alarms": [messages.alarm_change(alarm) for alarm in own_alarms if alarm.severity],
        "detectors": {each.name: of_detector(station, each) for each in detectors},
        "scans": station.scans.status(),
    }


def of_detector(station: "Station", detector: Detector) -> dict[str, Any]:
    result = detector.result.payload if detector.result else None
    return {
        "state": detector.state,
        "reason": detector.status["reason"],
        "since": detector.status["time"],
        "model": detector.status["model"],
        "serial_number": detector.status["serial_number"],
        "held": detector.watch.held,
        "seq": result["seq"] if result else None,
        "time": result["time"] if result else None,
        "rate_cps": result["rate_cps"] if result else None,
        "dead_percent": result["dead_percent"] if result else None,
        "lines": {
            name: {
                "position": reading.peak.position,
                "position_err": reading.peak.position_err,
                "fwhm": reading.peak.fwhm,
                "drift_percent": reading.drift_percent,
                "drift_percent_err": reading.drift_percent_err,
                "severity": reading.severity,
            }
            for name, reading in detector.lines.items()
        },
        "lines_awaited": [name for name in detector.watch.lines if name not in detector.lines],
        "alarms": [messages.alarm_change(alarm) for alarm in detector.watch.alarms],
        "count": station.commands.counting.progress(detector.name),
    }
