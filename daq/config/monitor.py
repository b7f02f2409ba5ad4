"""The lines to follow and the alarm limits: the monitor's part of a detector's table."""

from daq.config.names import Name
from daq.driver import Options


class LineConfig(Options):
    channel: float | None = None
    energy_kev: float | None = None
    warn_percent: float | None = None
    alarm_percent: float | None = None


class MonitorConfig(Options):
    zero_channel: float = 0.0
    sources: tuple[str, ...] = ()
    lines: dict[Name, LineConfig] = {}
