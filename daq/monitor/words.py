"""Times and levels as messages give them."""

from daq.alarms import ALARM
from daq.spectrum import iso_time


def moment(time: float) -> str:
    return iso_time(time)[:-5] + "Z"


def duration(seconds: float) -> str:
    for unit, unit_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.3g} {unit}"
    return f"{seconds:.3g} s"


def level(severity: int) -> str:
    return "alarm" if severity == ALARM else "warning"
