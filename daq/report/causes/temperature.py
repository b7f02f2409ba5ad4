"""The temperature that a detector felt while it counted, for each thermal lag that it may have."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daq.report.causes.kernels import lagged
from daq.spectrum import Doubles

LAGS_S = np.geomspace(120.0, 86400.0, 49)
_MOST_STEPS, _LEAST_STEP_S = 30_000, 60.0
_GAP_SPACINGS, _LEAST_GAP_S = 3.0, 3600.0
"""Samples further apart than the larger of these tell nothing of the time between."""


@dataclass(frozen=True, slots=True, eq=False)
class Log:
    """POSIX times in rising order, and degrees Celsius."""

    times: Doubles
    celsius: Doubles


@dataclass(frozen=True, slots=True, eq=False)
class Felt:
    """A row for each of `LAGS_S`, and a column for each bin."""

    celsius: Doubles
    unknown: Doubles
    """The share of it that comes from times of which the log says nothing."""


def felt(log: Log, starts: Doubles, ends: Doubles, bins: NDArray[np.int64], size: int) -> Felt:
    """The means over the spans of counting, each of which belongs to one of `size` bins."""
    first, last = max(starts.min() - 3 * LAGS_S[-1], log.times[0]), ends.max()
    first = min(first, starts.min())
    step_s = max((last - first) / _MOST_STEPS, _LEAST_STEP_S)
    edges = first + step_s * np.arange(int((last - first) / step_s) + 2)
    celsius, missing = _on_grid(log, edges)
    length = np.bincount(bins, ends - starts, size)

    def means(values: Doubles) -> Doubles:
        integral = np.concatenate([[0.0], np.cumsum(values) * step_s])
        over = np.interp(ends, edges, integral) - np.interp(starts, edges, integral)
        return np.bincount(bins, over, size) / np.maximum(length, 1e-9)

    has_counts = length > 0
    return Felt(
        *(
            np.where(has_counts, [means(lagged(values, s / step_s, start)) for s in LAGS_S], start)
            for values, start in ((celsius, celsius[0]), (missing, 1.0))
        )
    )


def _on_grid(log: Log, edges: Doubles) -> tuple[Doubles, Doubles]:
    """The mean in each step, and 1 where that is a guess."""
    times, values, middles = log.times, log.celsius, (edges[1:] + edges[:-1]) / 2
    spacings = np.diff(times)
    # Retention leaves older samples further apart, up to an hour.
    usual_s = float(np.median(spacings))
    is_gap = spacings > max(_GAP_SPACINGS * usual_s, 1.5 * _LEAST_GAP_S)
    before = np.clip(np.searchsorted(times, middles) - 1, 0, len(spacings) - 1)
    outside = (middles < times[0] - usual_s) | (middles > times[-1] + usual_s)

    # Straight lines between hourly samples would cut half a per cent off a daily swing.
    share, span = np.clip((middles - times[before]) / spacings[before], 0, 1), spacings[before]
    slopes, rise = np.gradient(values, times), values[before + 1] - values[before]
    bow = (1 - share) * (slopes[before] * span - rise) + share * (rise - slopes[before + 1] * span)
    between = values[before] + share * rise + share * (1 - share) * bow * ~is_gap[before]

    steps = np.searchsorted(edges, times) - 1
    within = (steps >= 0) & (steps < len(middles))
    samples = np.bincount(steps[within], minlength=len(middles))
    sums = np.bincount(steps[within], values[within], len(middles))
    means = np.where(samples > 2, sums / np.maximum(samples, 1), between)
    return means, (outside | is_gap[before]).astype(np.float64)
