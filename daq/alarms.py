"""Alarms: their kinds and severities, and the table in which a detector or station keeps them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from daq.spectrum import iso_time

CLEAR, WARNING, ALARM = 0, 1, 2
SEVERITY_WORDS = "clear", "warning", "alarm"

DETECTOR_KINDS = (
    "gain-drift",
    "resolution",
    "line-lost",
    "calibration",
    "rate",
    "dead-time",
    "no-counts",
    "offline",
)
STATION_KINDS = "broker", "disk", "overload", "store-damaged"


@dataclass(frozen=True, slots=True)
class Alarm:
    """The state of one alarm since `time`."""

    kind: str
    line: str | None
    severity: int
    acknowledged: bool
    time: float
    message: str
    acknowledged_at: float | None = None
    """Set if the acknowledgement is its latest change."""


class AlarmTable:
    """The raised alarms of one detector, or with no name those of the station."""

    def __init__(self, detector: str = "", raised: Iterable[Alarm] = ()) -> None:
        self._prefix = f"{detector}: " if detector else ""
        self.raised = {(alarm.kind, alarm.line): alarm for alarm in raised}
        self.muted = False
        """While set, no alarm rises."""
        self._changes: list[Alarm] = []

    def severity(self, kind: str, line: str | None = None) -> int:
        alarm = self.raised.get((kind, line))
        return alarm.severity if alarm else CLEAR

    def would_change(self, kind: str, line: str | None, severity: int) -> bool:
        """Asked first, so that a message is written only when it will be read."""
        present = self.severity(kind, line) if self.raised else CLEAR
        return severity < present or (severity > present and not self.muted)

    def set(self, kind: str, line: str | None, severity: int, time: float, text: str) -> None:
        if self.would_change(kind, line, severity):
            self.restate(kind, line, severity, time, text)

    def restate(self, kind: str, line: str | None, severity: int, time: float, text: str) -> None:
        """Like `set`, but it counts as a change even at the same severity."""
        old = self.raised.pop((kind, line), None)
        # An acknowledgement covers what has got better, never what has got worse.
        acknowledged = old is not None and old.acknowledged and CLEAR < severity < old.severity
        alarm = Alarm(kind, line, severity, acknowledged, time, self._prefix + text)
        if severity:
            self.raised[kind, line] = alarm
        self._changes.append(alarm)

    def clear_line(self, line: str, time: float, text: str, but: str = "") -> None:
        for kind in [kind for kind, name in self.raised if name == line and kind != but]:
            self.set(kind, line, CLEAR, time, text)

    def acknowledge(self, time: float, kind: str | None, line: str | None) -> None:
        for key, alarm in self.raised.items():
            if not alarm.acknowledged and kind in (None, alarm.kind) and line in (None, alarm.line):
                self.raised[key] = replace(alarm, acknowledged=True, acknowledged_at=time)
                self._changes.append(self.raised[key])

    def take_changes(self) -> list[Alarm]:
        changes, self._changes = self._changes, []
        return changes


def moment(time: float) -> str:
    """A time as an alarm's message gives it."""
    return iso_time(time)[:-5] + "Z"


def receding(subject: str, value: str, limit: str) -> str:
    """For an alarm that still stands, though the latest value alone would not raise it."""
    return f"{subject} was beyond its limit of {limit}; at {value}, it is not yet surely back"
