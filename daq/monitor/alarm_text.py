"""What an alarm about a line or the energy scale says to the person on call."""

from daq.alarms import ALARM, SEVERITY_WORDS, moment, receding
from daq.monitor.line import Line

_UNITS_S = {"min": 60, "h": 3600, "day": 86400}


def duration(seconds: float) -> str:
    for unit, unit_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.3g} {unit}"
    return f"{seconds:.3g} s"


def _title(line: Line) -> str:
    energy = line.given.kev
    return f"line {line.name} ({energy:g} keV)" if energy else f"line {line.name}"


def drift(line: Line, severity: int, time: float) -> str:
    reference = line.reference
    digits = 2 if line.warn_percent >= 0.1 else 3
    how_far = f"{line.drift_percent:+.{digits}f} ± {line.drift_percent_err:.{digits}f} %"
    if not severity:
        return f"{_title(line)} is back within its limits, at {how_far}"
    limit = line.alarm_percent if severity == ALARM else line.warn_percent
    if abs(line.drift_percent) < limit:
        return receding(f"the drift of {_title(line)}", how_far, f"{limit:.3g} %")
    text = (
        f"{_title(line)} has drifted {how_far}, from channel {reference.position.value:.2f} to "
        f"{reference.last.position:.2f} ({SEVERITY_WORDS[severity]} limit {limit:.3g} %), "
        f"since {moment(line.drift.since)}"
    )
    if (elapsed_s := time - reference.calm_time) <= 0:
        return text
    change = line.drift_percent - reference.calm_percent
    unit = "min" if elapsed_s < 600 else "h" if elapsed_s < 86400 else "day"
    speed = change * _UNITS_S[unit] / elapsed_s
    text += f"; it moved {change:+.{digits}f} % in {duration(elapsed_s)}"
    return text + f" ({speed:+.3g} %/{unit})" * (abs(speed) < 999)


def resolution(line: Line, severity: int, limit_percent: float) -> str:
    growth = line.reference.growth_percent
    if not severity:
        return f"the width of {_title(line)} is back within its limits, at {growth:+.0f} %"
    if growth < limit_percent:
        return receding(f"the FWHM of {_title(line)}", f"{growth:+.0f} %", f"{limit_percent:g} %")
    return (
        f"the FWHM of {_title(line)} is {growth:+.0f} % off its reference of "
        f"{line.reference_fwhm:.2f} channels ({SEVERITY_WORDS[severity]} limit "
        f"{limit_percent:g} %), since {moment(line.reference.wider.since)}"
    )


def lost(line: Line, place: float, channels: int) -> str:
    reference = line.reference
    if reference.lost_since is None:
        return f"{_title(line)} is there again, at channel {reference.last.position:.1f}"
    why = (
        "check the source and the gain"
        if 0 < place < channels - reference.last.fwhm
        else "the gain has taken it out of range"
    )
    return (
        f"{_title(line)} has been missing from channel {place:.1f} since "
        f"{moment(reference.lost_since)}, where it last gave {reference.area_per_s:.3g} counts/s; "
        f"{why}"
    )


def not_found(name: str, where: str, strongest: float | None, advice: str) -> str:
    seen = "" if strongest is None else f"; the strongest peak is at channel {strongest:.0f}"
    return f"line {name} has not been found {where}{seen}; {advice}"


def unknown_gain(since: float) -> str:
    return (
        f"the gain is unknown, since the spectrum changed beyond recognition at {moment(since)}; "
        "readings and energies are withheld. Undo the change, or if it was meant, say so on the "
        "dashboard or rebase"
    )


NO_PEAK = "no peak is strong and clean enough to measure the gain by; bring a source near"
STALE_DEVICE = (
    "energies are withheld, since the gain may have changed after the analyzer was calibrated; "
    "calibrate the analyzer anew, or name the sources"
)
STALE_POINTS = "energies are withheld, since the gain may have changed; calibrate anew"
CLEARED = "the gain is known, and nothing speaks against the energy scale"


def unconfirmed(sources: tuple[str, ...]) -> str:
    return (
        f"energies are withheld, since the peaks cannot be told for sure as those of "
        f"{', '.join(sources)}; correct `sources`, or give a line its channel and energy_kev"
    )


def doubt(reason: str, withheld: bool, overruled: bool) -> str:
    if withheld:
        return (
            f"energies are withheld, since {reason}; correct the lines, the sources or the "
            "calibration, or name more sources"
        )
    advice = "calibrate anew, or rebase" if overruled else "correct the line"
    return f"{reason}; energies follow the pattern of the peaks. To end this warning, {advice}"
