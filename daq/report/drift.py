"""What a line's history says: why its gain moved, and when it will reach a limit."""

import math
from dataclasses import dataclass, field

import numpy as np

from daq.analysis.quality import Figure
from daq.report.causes.fit import GUESSED, LEAST_POINTS, Causes, fit, steps_in
from daq.report.causes.temperature import Felt, Log, felt
from daq.store.history import Points, merged
from daq.store.reader import StoredLine

DAY_S = 86400.0
_THOROUGH, _QUICK = (1100, 270), (180, 90)
"""The most points of a fit, and its rounds. The present trend needs no fine lag."""
_SPANS_A_POINT = 24
_PRESENT_DAYS = 30.0
_SURE = 2.5
"""A trend is carried forward if it is so many times its error."""
_LEAST_SPREAD_K, _ROUGHEST_PERCENT_PER_K = 0.03, 1.0


@dataclass(slots=True)
class Drift:
    percent_per_day: Figure | None = None
    percent_per_kelvin: Figure | None = None
    thermal_lag_s: Figure | None = None
    thermal_swing_percent: float | None = None
    """How far the temperature has moved the gain, from lowest to highest."""
    steps: int = 0
    days_to_warning: Figure | None = None
    days_to_alarm: Figure | None = None
    withheld: dict[str, str] = field(default_factory=dict)


def explain(
    line: StoredLine, history: Points, rates: Points, log: Log | None, zero: float
) -> Drift:
    history, drift = history[history["position"] > zero], Drift()
    if (whole := _fitted(history, rates, log, zero, *_THOROUGH)) is None:
        why = f"it takes {LEAST_POINTS} readings or more"
        drift.withheld = dict.fromkeys(("percent_per_day", "percent_per_kelvin"), why)
        return drift
    points, causes, drift.steps = whole
    drift.percent_per_day, coefficient = causes.percent_per_day, causes.percent_per_kelvin
    if log is None or log.times[-1] < history["time"][0] or log.times[0] > history["time"][-1]:
        drift.withheld["percent_per_kelvin"] = "no temperature was recorded"
    elif coefficient is None or coefficient[1] > _ROUGHEST_PERCENT_PER_K:
        why = "the recorded temperature hardly changed"
        drift.withheld["percent_per_kelvin"] = why
    else:
        assert causes.thermal_percent is not None
        drift.percent_per_kelvin, drift.thermal_lag_s = coefficient, causes.lag_s
        drift.thermal_swing_percent = float(np.ptp(causes.thermal_percent))

    times = history["time"]
    if times[-1] - times[0] > 1.5 * _PRESENT_DAYS * DAY_S:
        recent = history[times > times[-1] - _PRESENT_DAYS * DAY_S]
        points, causes, _ = _fitted(recent, rates, log, zero, *_QUICK) or whole
    slope, err = causes.percent_per_day
    if abs(slope) < _SURE * err:
        drift.withheld["days_to_alarm"] = "no trend stands out of the scatter"
        return drift
    thermal = 0.0 if causes.thermal_percent is None else causes.thermal_percent
    now = float(np.median((points["drift_percent"] - thermal)[-3:]))

    def days_to(limit: float) -> Figure:
        days = max((math.copysign(limit, slope) - now) / slope, 0.0)
        return days, days * err / abs(slope)

    drift.days_to_warning = days_to(line.warn_percent)
    drift.days_to_alarm = days_to(line.alarm_percent)
    return drift


def _fitted(
    history: Points, rates: Points, log: Log | None, zero: float, most: int, rounds: int
) -> tuple[Points, Causes, int] | None:
    """The points that were fitted, the fit, and how many steps it allowed for."""
    if len(history) < LEAST_POINTS or not np.ptp(history["time"]):
        return None
    width_s = float(np.ptp(history["time"])) / most
    points = merged(history, width_s)
    if len(points) < LEAST_POINTS:
        return None
    times, temperatures = points["time"], None
    if log is not None and (temperatures := _felt(points, rates, log, width_s)):
        known = temperatures.unknown[0] <= GUESSED
        if known.sum() < LEAST_POINTS or temperatures.celsius[0, known].std() < _LEAST_SPREAD_K:
            temperatures = None
    heights = points["position"] - zero
    gains, errors = 100 * np.log(heights), 100 * points["position_err"] / heights
    errors = np.maximum(np.nan_to_num(errors), 1e-6)
    steps = steps_in(gains, errors)
    causes = fit(times / DAY_S, gains, errors, steps, temperatures, rounds)
    return points, causes, int(np.sum(np.diff(steps) > 0))


def _felt(points: Points, rates: Points, log: Log, width_s: float) -> Felt | None:
    """Over the counting that went into each point."""
    spans, times = merged(rates, width_s / _SPANS_A_POINT), points["time"]
    ends = spans["time"].astype(np.float64)
    starts = np.maximum(ends - spans["real_s"], np.concatenate([[-np.inf], ends[:-1]]))
    bins = np.searchsorted(times, (starts + ends) / 2)
    reach_s = max(width_s, 2 * float(np.median(np.diff(times))))
    own = (bins < len(times)) & (times[np.minimum(bins, len(times) - 1)] - ends < reach_s)
    return felt(log, starts[own], ends[own], bins[own], len(times)) if own.any() else None


def stored_temperatures(rates: Points) -> Log | None:
    ends = rates["time"].astype(np.float64)
    lengths = np.minimum(rates["real_s"], np.diff(ends, prepend=-np.inf))
    known = np.isfinite(rates["temperature_c"])
    times, firsts = np.unique((ends - lengths / 2)[known], return_index=True)
    celsius = rates["temperature_c"][known][firsts].astype(np.float64)
    return Log(times, celsius) if len(times) > 1 else None
