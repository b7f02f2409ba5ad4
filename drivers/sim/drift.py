"""How the electronics' gain changes with time."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field

from daq.driver import Options

_LOWEST_GAIN = 0.01  # where an endless downward ramp stops
_SAMPLES_PER_CYCLE = 64
_MOST_SAMPLES = 4099  # a prime, so that the samples do not keep step with a cycle
_MOST_LEVELS = 512


class Ramp(Options):
    """A steady change of gain."""

    kind: Literal["ramp"] = "ramp"
    percent_per_hour: float = Field(ge=-1e6, le=1e6)
    """How fast the gain changes."""
    at_s: float = Field(default=0.0, ge=0)
    """When it starts."""
    duration_s: float | None = Field(default=None, gt=0)
    """After this long the gain stays where it is. By default the ramp goes on."""

    def factor(self, time_s: float) -> float:
        elapsed_s = min(max(time_s - self.at_s, 0.0), self.duration_s or math.inf)
        return max(1 + self.percent_per_hour / 100 * elapsed_s / 3600, _LOWEST_GAIN)

    def corners(self) -> tuple[float, ...]:
        return self.at_s, self.at_s + (self.duration_s or math.inf)

    def samples(self, start_s: float, end_s: float, tolerance: float) -> float:
        return abs(math.log(self.factor(end_s) / self.factor(start_s))) / tolerance


class Step(Options):
    """A sudden and lasting change of gain."""

    kind: Literal["step"] = "step"
    percent: float = Field(gt=-100, le=1000)
    """The size of the step."""
    at_s: float = Field(ge=0)
    """When it happens."""

    def factor(self, time_s: float) -> float:
        return 1 + self.percent / 100 if time_s >= self.at_s else 1.0

    def corners(self) -> tuple[float, ...]:
        return (self.at_s,)

    def samples(self, start_s: float, end_s: float, tolerance: float) -> float:
        return 0.0


class Daily(Options):
    """A sine wave of gain, which rises as the room cools."""

    kind: Literal["daily"] = "daily"
    percent: float = Field(ge=-50, le=50)
    """The amplitude: the gain swings this far to either side."""
    period_s: float = Field(default=86_400.0, ge=0.001)
    """The length of a cycle."""
    temperature_swing_c: float = Field(default=3.0, ge=0, le=50)
    """The amplitude of the temperature."""

    def wave(self, time_s: float) -> float:
        return math.sin(math.tau * time_s / self.period_s)

    def factor(self, time_s: float) -> float:
        return 1 + self.percent / 100 * self.wave(time_s)

    def corners(self) -> tuple[float, ...]:
        return ()

    def samples(self, start_s: float, end_s: float, tolerance: float) -> float:
        per_cycle = max(math.tau * abs(self.percent) / 100 / tolerance, _SAMPLES_PER_CYCLE)
        return per_cycle * (end_s - start_s) / self.period_s


Drift = Annotated[Ramp | Step | Daily, Field(discriminator="kind")]


def factor(drifts: Sequence[Drift], time_s: float) -> float:
    product = 1.0
    for drift in drifts:
        product *= drift.factor(time_s)
    return product


def levels(
    drifts: Sequence[Drift], start_s: float, end_s: float, tolerance: float
) -> list[tuple[float, float]]:
    """The gain factors within a span of time, each with its share of the span.

    Factors that differ by less than the fraction `tolerance` may be merged into their mean.
    """
    if not drifts or end_s <= start_s:
        return [(factor(drifts, end_s), 1.0)]
    corners = {time_s for drift in drifts for time_s in drift.corners() if start_s < time_s < end_s}
    samples = []
    for first_s, last_s in pairwise([start_s, *sorted(corners), end_s]):
        needed = sum([drift.samples(first_s, last_s, tolerance) for drift in drifts])
        count = min(int(needed) + 1, _MOST_SAMPLES)
        step_s = (last_s - first_s) / count
        share = step_s / (end_s - start_s)
        samples += [(factor(drifts, first_s + (i + 0.5) * step_s), share) for i in range(count)]
    return samples if len(samples) == 1 else _merged(samples, tolerance)


def _merged(samples: list[tuple[float, float]], tolerance: float) -> list[tuple[float, float]]:
    width = max(tolerance, math.log(max(samples)[0] / min(samples)[0]) / _MOST_LEVELS)
    shares: defaultdict[int, float] = defaultdict(float)
    moments: defaultdict[int, float] = defaultdict(float)
    for gain, share in samples:
        level = round(math.log(gain) / width)
        shares[level] += share
        moments[level] += share * gain
    return [(moments[level] / share, share) for level, share in shares.items() if share > 0]
