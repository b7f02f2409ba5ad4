"""A series as JSON and as a table."""

import json
import math

import numpy as np

from daq import messages
from daq.cli.series.run import Series
from daq.files.text import one_line
from daq.monitor.values import LineReading
from daq.result import Result
from daq.spectrum import iso_time
from daq.steps import alone

_MARKS = ("  ", " !", "!!")
_LEVELS = ("clear", "warning", "ALARM")


def as_json(result: Result, station: str) -> str:
    alarms = [messages.alarm_message(result.interval.detector, each) for each in result.alarms]
    return "".join(
        json.dumps({"topic": f"mca/{station}/{message.topic}", **json.loads(message.payload)})
        + "\n"
        for message in (*alone(messages.measurements(result, "trend")), *alarms)
    )


def as_table(series: Series) -> str:
    lines = series.by_line()
    header = ["#", "spectrum", *["end (UTC)"] * series.dated, "counts"]
    rows = [header + [title for name in lines for title in (name, "drift %  ", "FWHM")]]
    alarms = []
    for number, step in enumerate(series.steps, 1):
        when = [iso_time(step.time)[:19].replace("T", " ")] * series.dated
        row = [str(number), one_line(step.label), *when, f"{step.counts:,}"]
        rows.append(row + [cell for name in lines for cell in _cells(step.readings.get(name))])
        alarms += [
            f"  #{number} {_LEVELS[alarm.severity]} {alarm.kind}: {alarm.message.split(': ', 1)[1]}"
            for alarm in step.alarms
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    text = [
        "  ".join(
            cell.ljust(width) if column == 1 else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    text += ["", *(_summary(readings, len(series.steps)) for readings in lines.values())]
    text += ["", "Alarms (! marks a warning, !! an alarm):", *alarms] if alarms else ["No alarms."]
    return "\n".join(text) + "\n"


def _digits(err: float) -> int:
    return min(max(1 - math.floor(math.log10(max(err, 1e-9))), 2), 4)


def _cells(reading: LineReading | None) -> tuple[str, str, str]:
    if reading is None:
        return "", "", ""
    digits = 2 if reading.warn_percent >= 0.2 else 3 if reading.warn_percent >= 0.02 else 4
    drift = f"{reading.drift_percent:+.{digits}f} ± {reading.drift_percent_err:.{digits}f}"
    peak = reading.peak
    return f"{peak.position:.2f}", drift + _MARKS[reading.severity], f"{peak.fwhm:.2f}"


def _summary(readings: list[tuple[int, LineReading]], spectra: int) -> str:
    last = readings[-1][1]
    text = (
        f"{last.name}: reference {last.reference:.2f}, FWHM {last.reference_fwhm:.2f}; "
        f"warning at {last.warn_percent:.3g} %, alarm at {last.alarm_percent:.3g} %"
    )
    if len(readings) < spectra:
        text += f"; read in only {len(readings)} of {spectra} spectra"
    if len(readings) < 4:
        return text
    numbers, drifts, errors = np.array(
        [(number, each.drift_percent, each.drift_percent_err) for number, each in readings]
    ).T
    # A drift too slow for any one reading to show stands out in a line through them all.
    share = (numbers - numbers[0]) / np.ptp(numbers)
    terms, covariance = np.polyfit(share, drifts, 1, w=1 / errors, cov="unscaled")
    scatter = np.sum(((np.polyval(terms, share) - drifts) / errors) ** 2) / (len(readings) - 2)
    err = math.sqrt(covariance[0, 0] * max(scatter, 1.0))
    digits = _digits(err)
    return f"{text}; straight-line change {terms[0]:+.{digits}f} ± {err:.{digits}f} %"
