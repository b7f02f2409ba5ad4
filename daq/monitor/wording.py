"""What an alarm about a line says to the person on call."""

from daq.alarms import ALARM, SEVERITY_WORDS, moment
from daq.monitor.line import Line

_UNITS_S = {"min": 60, "h": 3600, "day": 86400}


def duration(seconds: float) -> str:
    for unit, unit_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.3g} {unit}"
    return f"{seconds:.3g} s"


def _title(line: Line) -> str:
    energy = line.given.energy_kev
    return f"line {line.name} ({energy:g} keV)" if energy else f"line {line.name}"


def drift(line: Line, severity: int, time: float) -> str:
    track = line.track
    digits = 2 if line.warn_percent >= 0.1 else 3
    how_far = f"{line.drift_percent:+.{digits}f} ± {line.drift_percent_err:.{digits}f} %"
    if not severity:
        return f"{_title(line)} is back within its limits, at {how_far}"
    limit = line.alarm_percent if severity == ALARM else line.warn_percent
    text = (
        f"{_title(line)} has drifted {how_far}, from channel {track.position.value:.2f} to "
        f"{track.last.position:.2f} ({SEVERITY_WORDS[severity]} limit {limit:.3g} %), "
        f"since {moment(line.drift.since)}"
    )
    if (elapsed_s := time - track.calm_time) <= 0:
        return text
    change = line.drift_percent - track.calm_percent
    unit = "min" if elapsed_s < 600 else "h" if elapsed_s < 86400 else "day"
    return (
        f"{text}; it moved {change:+.{digits}f} % in {duration(elapsed_s)} "
        f"({change * _UNITS_S[unit] / elapsed_s:+.3g} %/{unit})"
    )


def resolution(line: Line, severity: int, limit_percent: float) -> str:
    growth = line.track.growth_percent
    if not severity:
        return f"the width of {_title(line)} is back within its limits, at {growth:+.0f} %"
    return (
        f"the FWHM of {_title(line)} is {growth:+.0f} % off its reference of "
        f"{line.reference_fwhm:.2f} channels ({SEVERITY_WORDS[severity]} limit "
        f"{limit_percent:g} %), since {moment(line.track.wider.since)}"
    )


def lost(line: Line, place: float, channels: int) -> str:
    track = line.track
    if track.lost_since is None:
        return f"{_title(line)} is there again, at channel {track.last.position:.1f}"
    why = (
        "check the source and the gain"
        if 0 < place < channels - track.last.fwhm
        else "the gain has taken it out of range"
    )
    return (
        f"{_title(line)} has been missing from channel {place:.1f} since "
        f"{moment(track.lost_since)}, where it gave {track.area_per_s:.3g} counts/s; {why}"
    )


def never_found(name: str, hint: float | None, channels: int) -> str:
    if hint is None:
        return f"line {name} has not been found by its energy; give its channel, roughly"
    return (
        f"line {name} has not been found near channel {hint:.0f} of {channels}; "
        "check its channel and the source"
    )
