"""The active alarms of one detector, with acknowledgement."""

from dataclasses import replace

from daq.monitor.values import CLEAR, Alarm


class AlarmBook:
    def __init__(self, detector: str, active: list[Alarm]) -> None:
        self._detector = detector
        self.active = {(alarm.kind, alarm.line): alarm for alarm in active}
        self.muted = False
        """While set, no alarm rises."""
        self._changes: list[Alarm] = []

    def severity(self, kind: str, line: str | None = None) -> int:
        alarm = self.active.get((kind, line))
        return alarm.severity if alarm else CLEAR

    def would_change(self, kind: str, line: str | None, severity: int) -> bool:
        """Asked first, so that a message is written only when it will be read."""
        present = self.severity(kind, line) if self.active else CLEAR
        return severity < present or (severity > present and not self.muted)

    def set(self, kind: str, line: str | None, severity: int, time: float, text: str) -> None:
        if not self.would_change(kind, line, severity):
            return
        old = self.active.pop((kind, line), None)
        # An acknowledgement covers what has got better, never what has got worse.
        acknowledged = old is not None and old.acknowledged and CLEAR < severity < old.severity
        alarm = Alarm(kind, line, severity, acknowledged, time, f"{self._detector}: {text}")
        if severity:
            self.active[kind, line] = alarm
        self._changes.append(alarm)

    def clear_line(self, line: str, time: float, text: str) -> None:
        for kind in [kind for kind, name in self.active if name == line]:
            self.set(kind, line, CLEAR, time, text)

    def acknowledge(self, time: float, kind: str | None, line: str | None) -> None:
        for key, alarm in self.active.items():
            if not alarm.acknowledged and kind in (None, alarm.kind) and line in (None, alarm.line):
                self.active[key] = replace(alarm, acknowledged=True, time=time)
                self._changes.append(self.active[key])

    def take_changes(self) -> list[Alarm]:
        changes, self._changes = self._changes, []
        return changes
