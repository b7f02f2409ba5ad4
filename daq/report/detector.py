"""The figures of a detector's quality report, from its store."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from daq.acquisition import Gap
from daq.alarms import ALARM
from daq.analysis.nuclides import HALF_LIFE_DAYS
from daq.analysis.quality import Figure
from daq.config.monitor import MonitorConfig
from daq.export.selection import Selection
from daq.report.causes.temperature import Log
from daq.report.chart import Chart
from daq.report.drift import DAY_S, Drift, explain, stored_temperatures
from daq.report.events import Episode, episodes, uptime_percent
from daq.report.sums import Followed, Series, read_sums
from daq.result import Note
from daq.spectrum import iso_time
from daq.store.history import Points, at_most, merged
from daq.store.reader import StoredLine

_MOST_BINS, _POINTS_A_BIN, _MOST_TEMPERATURES = 60, 336, 600
_BINS_S = (1, 5, 15, 60, 300, 900, 1800, *(3600 * h for h in (1, 2, 3, 6, 12, 24, 48, 96, 168)))
"""Each holds whole sums of the store."""
_ABSENT = "line-lost", "no-counts"
_GOOD_UPTIME_PERCENT = 90.0


@dataclass(frozen=True, slots=True, eq=False)
class LineReport:
    stored: StoredLine
    nuclide: str | None
    readings: int
    position: Chart
    """In per cent of drift."""
    fwhm: Chart
    """In keV if the line has an energy, and otherwise in per cent of its position."""
    fwtm_over_fwhm: Series
    net_rate_cps: Series
    drift: Drift


@dataclass(frozen=True, slots=True, eq=False)
class Report:
    station: str
    detector: str
    since: float
    until: float
    bin_s: float
    uptime_percent: float
    lines: Sequence[LineReport]
    background_rate_cps: Series
    peak_to_compton: Series
    temperature: Chart | None
    alarms: Sequence[Episode]
    gaps: Sequence[Gap]
    notes: Sequence[Note]

    @property
    def concerns(self) -> list[tuple[int, str]]:
        """Why the report is not green, each with a severity."""
        worst = max((each.severity for each in self.alarms), default=0)
        found = [(worst, "an alarm stood" if worst == ALARM else "a warning stood")] * bool(worst)
        if not self.lines:
            found.append((1, "no line was measured"))
        if self.uptime_percent < _GOOD_UPTIME_PERCENT:
            found.append((1, f"it counted for only {self.uptime_percent:.0f} % of the time"))
        # It falls as a source decays, so only a rise is a concern.
        background = self.background_rate_cps.chart
        if ALARM in background.severities[-1:] and background.values[-1] > (background.centre or 0):
            found.append((1, "the background rate has risen"))
        series = {"peak-to-Compton": self.peak_to_compton}
        for line in self.lines:
            name = line.stored.name
            series[f"FWTM/FWHM of {name}"] = line.fwtm_over_fwhm
            series[f"net rate of {name}"] = line.net_rate_cps
            for what, chart in (("position", line.position), ("FWHM", line.fwhm)):
                if severity := int(chart.severities.max(initial=0)):
                    found.append((severity, f"the {what} of {name} passed a limit"))
        beyond = (what for what, each in series.items() if ALARM in each.chart.severities)
        return found + [(1, f"the {what} passed its 3-sigma limit") for what in beyond]


def gather(
    station: str, selection: Selection, config: MonitorConfig, log: Log | None = None
) -> Report:
    """`log` stands in for the stored temperatures. Raises OperationError if nothing is stored."""
    store, name, zero = selection.store, selection.detector, config.zero_channel
    span = selection.since, selection.until
    rates = store.rates(name, *span)
    if not len(rates):
        raise selection.nothing("counts")
    since, until = _period(selection, rates)
    wanted_s = (until - since) / _MOST_BINS
    bin_s = next((s for s in _BINS_S if s >= wanted_s), math.ceil(wanted_s / DAY_S) * DAY_S)
    fine_s = bin_s / _POINTS_A_BIN
    rates = merged(rates, fine_s)
    log = log or stored_temperatures(rates)
    alarms = episodes([alarm for _, alarm in store.alarms(name, until=span[1])], span[0])

    stored, followed = {}, {}
    for line in sorted(store.lines(name), key=lambda line: line.name not in config.lines):
        if len(history := merged(store.history(name, line.name, *span), fine_s)):
            given = config.lines.get(line.name)
            half_life_s = HALF_LIFE_DAYS[given.nuclide] * DAY_S if given and given.nuclide else None
            own = (a for a in alarms if a.kind in _ABSENT and a.line in (None, line.name))
            stored[line.name] = line, given and given.nuclide
            followed[line.name] = Followed(history, [(a.start, a.end) for a in own], half_life_s)
    sums = read_sums(selection, followed, bin_s, since, zero)
    lines = [
        LineReport(
            line,
            nuclide or None,
            int(followed[key].history["readings"].sum()),
            *_charts(line, merged(followed[key].history, bin_s), config),
            sums.fwtm_over_fwhm[key],
            sums.net_rate_cps[key],
            explain(line, followed[key].history, rates, log, zero),
        )
        for key, (line, nuclide) in stored.items()
    ]
    gaps = store.gaps(name, since, until)
    return Report(
        *(station, name, since, until, bin_s),
        uptime_percent(since, until, sums.real_s, gaps),
        lines,
        sums.background_rate_cps,
        sums.peak_to_compton,
        _temperatures(at_most(rates, _MOST_TEMPERATURES)),
        alarms,
        gaps,
        store.notes(name, *span),
    )


def _period(selection: Selection, rates: Points) -> tuple[float, float]:
    """A period that was asked for counts in full, from the detector's first data until now."""
    first, last = rates[0], rates[-1]
    since, until = float(first["time"] - first["real_s"]), float(last["time"])
    if (selection.store.first_time(selection.detector) or math.inf) <= selection.since:
        since = selection.since
    asked = min(selection.until, time.time())
    unfinished_s = 2 * last["real_s"] / last["readings"]
    is_open = selection.since == -math.inf and selection.until == math.inf
    if not is_open and asked - until > unfinished_s:
        until = asked
    return min(since, until - 1e-3), until


def _charts(line: StoredLine, points: Points, config: MonitorConfig) -> tuple[Chart, Chart]:
    def column(name: str) -> Any:
        return points[name].astype(np.float64)

    position = Chart(
        *(column("time"), column("drift_percent"), column("drift_percent_err")),
        0.0,
        (-line.warn_percent, line.warn_percent),
        (-line.alarm_percent, line.alarm_percent),
        (column("drift_min_percent"), column("drift_max_percent")),
    )
    unit, zero, limits = line.energy_kev or 100.0, config.zero_channel, config.alarms
    scale = unit / (column("position") - zero)
    usual = unit * line.reference_fwhm / (line.reference - zero)
    return position, Chart(
        *(column("time"), scale * column("fwhm"), scale * column("fwhm_err"), usual),
        (None, usual * (1 + limits.resolution_warn_percent / 100)),
        (None, usual * (1 + limits.resolution_alarm_percent / 100)),
    )


def _temperatures(rates: Points) -> Chart | None:
    celsius = rates["temperature_c"].astype(np.float64)
    return Chart(rates["time"], celsius, 0 * celsius) if np.isfinite(celsius).any() else None


def as_data(report: Report) -> dict[str, Any]:
    def timed(event: Episode | Gap | Note) -> dict[str, Any]:
        fields = asdict(event)
        for key in fields.keys() & {"start", "end", "time"}:
            fields[key] = iso_time(fields[key]) if math.isfinite(fields[key]) else None
        return fields

    return {
        "schema": 1,
        "station": report.station,
        "detector": report.detector,
        "since": iso_time(report.since),
        "until": iso_time(report.until),
        "concerns": [text for _, text in report.concerns],
        "uptime_percent": report.uptime_percent,
        **_with_errors(
            background_rate_cps=report.background_rate_cps.whole,
            peak_to_compton=report.peak_to_compton.whole,
        ),
        "lines": {line.stored.name: _line_data(line) for line in report.lines},
        "alarms": [*map(timed, report.alarms)],
        "gaps": [*map(timed, report.gaps)],
        "notes": [*map(timed, report.notes)],
    }


def _line_data(line: LineReport) -> dict[str, Any]:
    drift, stored = line.drift, asdict(line.stored)
    del stored["name"]
    withheld = dict(drift.withheld)
    if line.fwtm_over_fwhm.whole is None:
        withheld["fwtm_over_fwhm"] = "a tenth of the peak's height is lost in noise or a neighbour"
    if line.net_rate_cps.whole is None:
        withheld["net_rate_cps"] = "no stored sum holds the line throughout, or it has decayed"
    return {
        **stored,
        "nuclide": line.nuclide,
        "readings": line.readings,
        **_with_errors(
            percent_per_kelvin=drift.percent_per_kelvin,
            thermal_lag_s=drift.thermal_lag_s,
            percent_per_day=drift.percent_per_day,
            days_to_warning=drift.days_to_warning,
            days_to_alarm=drift.days_to_alarm,
            fwtm_over_fwhm=line.fwtm_over_fwhm.whole,
            net_rate_cps=line.net_rate_cps.whole,
        ),
        "withheld": withheld,
    }


def _with_errors(**figures: Figure | None) -> dict[str, float | None]:
    return {
        name + suffix: figure[index] if figure else None
        for name, figure in figures.items()
        for index, suffix in enumerate(("", "_err"))
    }
