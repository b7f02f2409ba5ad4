"""A control chart: points over time, and the limits that they should keep."""

import math
from dataclasses import dataclass

import numpy as np

from daq.spectrum import Doubles

_LEAST_POINTS = 5
_NOISE = 4.0
"""Within so many errors of the centre, a weak line would pass its limits by chance."""
_RANGE_PER_SIGMA = 1.128
"""The mean difference between two normal numbers."""

Limits = tuple[float | None, float | None]


@dataclass(frozen=True, slots=True, eq=False)
class Chart:
    times: Doubles
    values: Doubles
    errors: Doubles
    centre: float | None = None
    warning: Limits = (None, None)
    alarm: Limits = (None, None)
    extremes: tuple[Doubles, Doubles] | None = None
    """Of the readings within each point."""

    @property
    def severities(self) -> Doubles:
        """1 beyond a warning limit and 2 beyond an alarm limit, by more than the point's error."""
        severities = np.zeros(len(self.values))
        for low, high in (self.warning, self.alarm):
            under = self.values + self.errors < (-math.inf if low is None else low)
            severities += under | (self.values - self.errors > (math.inf if high is None else high))
        return severities * (abs(self.values - (self.centre or 0.0)) > _NOISE * self.errors)


def by_its_scatter(points: list[tuple[float, float, float]]) -> Chart:
    """With limits two and three sigmas from the median, for a figure that has no alarm.

    Sigma comes from the differences of neighbours, so that a drift does not widen it.
    """
    times, values, errors = np.array(points).reshape(-1, 3).T
    if len(points) < _LEAST_POINTS:
        return Chart(times, values, errors)
    centre, scatter = float(np.median(values)), np.abs(np.diff(values)).mean() / _RANGE_PER_SIGMA
    sigma = float(max(scatter, np.median(errors)))
    warning, alarm = ((centre - n * sigma, centre + n * sigma) for n in (2, 3))
    return Chart(times, values, errors, centre, warning, alarm)
