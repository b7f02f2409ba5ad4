"""The demo's display: a table that updates in a terminal, and plain lines in a pipe."""

import asyncio
import logging
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.logging import RichHandler
from rich.table import Column, Table
from rich.text import Text

from daq.messages import PeakFields, peak_fields
from daq.station.view import PREPARING, DetectorSnapshot, Snapshot, StationView

_MOST_PEAKS = 4
_WORDS = ("ok", "WARNING", "ALARM")
_STYLES = ("green", "bold yellow", "bold red")


class LiveView:
    def __init__(self, config_path: Path) -> None:
        self._config_path = config_path
        self._console = Console(markup=False, highlight=False)

    def log_handler(self) -> logging.Handler | None:
        """One that writes above the table, if there is a table."""
        if self._console.is_terminal:
            return RichHandler(console=self._console, show_path=False, log_time_format="%X")
        return None

    async def show(self, station: StationView) -> None:
        directions = self._directions(station.snapshot())
        if self._console.is_terminal:
            with Live(console=self._console, auto_refresh=False) as live:
                while True:
                    now = station.snapshot()
                    body = f"Acquiring, and {PREPARING}..." if now.preparing else _table(now)
                    live.update(Group("", directions, body), refresh=True)
                    await asyncio.sleep(0.5)
        print(directions, flush=True)
        shown: dict[str, int | None] = {}
        while True:
            for name, detector in station.snapshot().detectors.items():
                if detector.result and shown.get(name) != detector.result.seq:
                    shown[name] = detector.result.seq
                    print(_one_line(detector), flush=True)
            await asyncio.sleep(0.5)

    def _directions(self, station: Snapshot) -> str:
        mqtt = station.config.mqtt
        return (
            f"Dashboard  {station.dashboard_url}\n"
            f"Subscribe  mosquitto_sub -h {mqtt.host} -p {mqtt.broker_port} -t 'mca/demo/#' -v\n"
            f"Ask        mca-daq status {self._config_path}\n"
            "The NaI drifts into an alarm within a minute. Ctrl-C stops.\n"
        )


def _strongest(detector: DetectorSnapshot) -> list[PeakFields]:
    result = detector.result
    peaks = [peak_fields(peak, result.calibration) for peak in result.peaks] if result else []
    strongest = sorted(peaks, key=lambda peak: -peak["significance"])[:_MOST_PEAKS]
    return sorted(strongest, key=lambda peak: peak["position"])


def _one_line(detector: DetectorSnapshot) -> str:
    peaks = [
        f"{peak['position']:.2f} +- {peak['position_err']:.2f} (FWHM {peak['fwhm']:.1f})"
        for peak in _strongest(detector)
    ]
    return f"{detector.name}: {', '.join(peaks) or 'no peaks'}"


def _table(station: Snapshot) -> Table:
    numbers = ("channel", "FWHM", "keV", "area", "drift/%")
    columns = [Column(name, justify="right") for name in numbers]
    table = Table("detector", *columns, "", box=None, pad_edge=False)
    for name, detector in station.detectors.items():
        for row, peak in enumerate(_strongest(detector)):
            drift, state = "", Text()
            for line in detector.readings.values():
                if abs(line.peak.position - peak["position"]) < peak["fwhm"] / 2:
                    drift = f"{line.drift_percent:+.2f} ± {line.drift_percent_err:.2f}"
                    state = Text(_WORDS[line.severity], _STYLES[line.severity])
            table.add_row(
                "" if row else name,
                f"{peak['position']:.2f} ± {peak['position_err']:.2f}",
                f"{peak['fwhm']:.2f}",
                f"{peak['energy_kev']:.1f}" if "energy_kev" in peak else "",
                f"{peak['area']:,.0f}",
                drift,
                state,
            )
    return table
