"""One detector's lines and alarms."""

import json
from dataclasses import replace

from daq.analysis import Peak, fit_line
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.monitor.values import ALARM, ALARM_KINDS, CLEAR, WARNING, Alarm, Assessment, LineReading
from daq.spectrum import Slice


class Monitor:
    def __init__(self, name: str, config: MonitorConfig, saved: bytes | None = None) -> None:
        self.name, self._config = name, config
        self.held = self.scanning = False
        self.revision = 0
        self._references: dict[str, list[float]] = json.loads(saved)["lines"] if saved else {}
        self._alarms: dict[tuple[str, str | None], Alarm] = {}

    @property
    def alarms(self) -> list[Alarm]:
        return list(self._alarms.values())

    @property
    def line_names(self) -> list[str]:
        return list(self._config.lines or self._references)

    def update(self, stretch: Slice, window: Slice, peaks: list[Peak]) -> Assessment:
        for name in self.line_names or ["line1"]:
            if name not in self._references and (peak := self.locate(name, peaks)):
                self._references[name] = [peak.position, peak.fwhm]
                self.revision += 1
        lines, alarms = [], []
        for name, (position, fwhm) in self._references.items():
            near = self.locate(name, peaks)
            if near and (peak := fit_line(stretch.counts, near.position, near.fwhm)):
                scale = 100 / (position - self._config.zero_channel)
                drift, err = (peak.position - position) * scale, peak.position_err * scale
                warn = fwhm * scale / 8
                level = min(max(int((abs(drift) - 5 * err) / warn), CLEAR), ALARM)
                limits = (position, fwhm, warn, 2 * warn)
                lines.append(LineReading(name, stretch.end, peak, drift, err, level, None, *limits))
                alarms += self._set("gain-drift", name, level, stretch.end, f"{drift:+.2f} %")
        return Assessment(lines, alarms, window.calibration, None, None, None, None)

    def _set(self, kind: str, line: str | None, level: int, time: float, text: str) -> list[Alarm]:
        old = self._alarms.get((kind, line))
        if level == (old.severity if old else CLEAR) or self.held or self.scanning:
            return []
        self._alarms[kind, line] = alarm = Alarm(kind, line, level, False, time, text)
        self.revision += 1
        return [alarm]

    def device_state(self, time: float, problem: str | None) -> list[Alarm]:
        return self._set("offline", None, WARNING if problem else CLEAR, time, problem or "online")

    def acknowledge(
        self, time: float, kind: str | None = None, line: str | None = None
    ) -> list[Alarm]:
        if kind not in (None, *ALARM_KINDS) or line not in (None, *self.line_names):
            raise InputError("no such alarm")
        changed = [
            replace(alarm, acknowledged=True, time=time)
            for alarm in self.alarms
            if alarm.severity and kind in (None, alarm.kind) and line in (None, alarm.line)
        ]
        self._alarms.update({(alarm.kind, alarm.line): alarm for alarm in changed})
        return changed

    def hold(self, time: float, duration_s: float | None = None) -> list[Alarm]:
        self.held = True
        return []

    def release(self, time: float) -> list[Alarm]:
        self.held = False
        return []

    def set_scanning(self, time: float, on: bool) -> list[Alarm]:
        self.scanning = on
        return []

    def rebase(self, time: float, line: str | None = None) -> list[Alarm]:
        if line not in (None, *self.line_names):
            raise InputError(f"no line {line!r}")
        for name in [line] if line else self.line_names:
            self._references.pop(name, None)
        self.revision += 1
        return []

    def locate(self, line: str, peaks: list[Peak]) -> Peak | None:
        given = self._config.lines.get(line)
        hint = self._references.get(line, [given.channel if given else None])[0]
        if hint is None:
            return max(peaks, key=lambda peak: peak.significance, default=None)
        return min(peaks, key=lambda peak: abs(peak.position - hint), default=None)

    def save(self) -> bytes:
        return json.dumps({"lines": self._references}).encode()


def warm_up() -> None:
    """Compile the monitor's kernels."""
