"""The values that flow: spectra, slices of acquisition, energy scales and shifts of gain."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from daq.value import value

MAX_CHANNELS = 131_072

Counts = NDArray[np.int64]
Doubles = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Calibration:
    """Energy in keV as a polynomial in the channel, lowest power first."""

    coefficients: tuple[float, ...]

    def energy_kev(self, channel: float) -> float:
        return self.energy_and_slope(channel)[0]

    def kev_per_channel(self, channel: float) -> float:
        return self.energy_and_slope(channel)[1]

    def energy_and_slope(self, channel: float) -> tuple[float, float]:
        energy = slope = 0.0
        for coefficient in self.coefficients[::-1]:
            energy, slope = energy * channel + coefficient, slope * channel + energy
        return energy, slope


@value()
class GainShift:
    """What was at channel x is now at `gain * x + shift`."""

    gain: float = 1.0
    shift: float = 0.0

    @classmethod
    def about(cls, zero_channel: float, gain: float, offset: float = 0.0) -> "GainShift":
        return cls(gain, zero_channel * (1 - gain) + offset)

    def offset(self, zero_channel: float) -> float:
        """How far the zero channel has moved."""
        return self.shift - zero_channel * (1 - self.gain)

    def apply(self, channel: float) -> float:
        return self.gain * channel + self.shift

    def undo(self, channel: float) -> float:
        return (channel - self.shift) / self.gain

    def inverse(self) -> "GainShift":
        return GainShift(1 / self.gain, -self.shift / self.gain)

    def after(self, earlier: "GainShift") -> "GainShift":
        return GainShift(self.gain * earlier.gain, self.apply(earlier.shift))

    def carry(self, calibration: Calibration) -> Calibration:
        """The calibration that gives each line its old energy in its new place."""
        slope, constant = 1 / self.gain, -self.shift / self.gain
        if len(calibration.coefficients) == 2:  # nearly all are, and this runs for every result
            offset, per_channel = calibration.coefficients
            return Calibration((constant * per_channel + offset, slope * per_channel))
        terms: list[float] = []
        for coefficient in reversed(calibration.coefficients):  # Horner's rule, on polynomials
            carried = coefficient
            for power, term in enumerate(terms):
                terms[power], carried = constant * term + carried, slope * term
            terms.append(carried)
        return Calibration(tuple(terms))


NO_SHIFT = GainShift()


def channel_of(energy_kev: float, calibration: Calibration) -> float | None:
    """By Newton's method. None if the scale stops rising before it gets there."""
    channel = 0.0
    for _ in range(8):
        if (slope := calibration.kev_per_channel(channel)) <= 0:
            return None
        channel += (energy_kev - calibration.energy_kev(channel)) / slope
    return channel


@dataclass(frozen=True, slots=True, eq=False)
class Spectrum:
    """A histogram and what is known of it. `counts[i]` is the bin centred on coordinate `i`."""

    counts: Counts
    live_s: float | None = None
    real_s: float | None = None
    start: datetime | None = None
    calibration: Calibration | None = None
    title: str = ""
    background: bool = False
    """True for a background that a file stores beside its measurement."""


@value(eq=False)
class Slice:
    """The counts of one span of acquisition: a poll, an interval or a window."""

    counts: Counts
    live_s: float
    real_s: float
    end: float
    """POSIX time of the end of the data."""
    times_estimated: bool = False
    temperature_c: float | None = None
    high_voltage_v: float | None = None
    calibration: Calibration | None = None

    @property
    def rate_cps(self) -> float:
        return self.per_second(int(self.counts.sum()))

    def per_second(self, counts: int) -> float:
        seconds = self.live_s or self.real_s
        return counts / seconds if seconds > 0 else 0.0

    @property
    def dead_percent(self) -> float:
        return 100 * dead_share(self.live_s, self.real_s)

    def with_counts(self, counts: Counts, live_s: float, real_s: float) -> "Slice":
        readings = self.temperature_c, self.high_voltage_v, self.calibration
        return Slice(counts, live_s, real_s, self.end, self.times_estimated, *readings)

    def followed_by(self, later: "Slice") -> "Slice":
        """The sum of both, with the later one's time and readings."""
        return Slice(
            self.counts + later.counts,
            self.live_s + later.live_s,
            self.real_s + later.real_s,
            later.end,
            self.times_estimated or later.times_estimated,
            later.temperature_c,
            later.high_voltage_v,
            later.calibration,
        )

    def as_spectrum(self, title: str = "") -> Spectrum:
        start = datetime.fromtimestamp(self.end - self.real_s, UTC)
        return Spectrum(self.counts, self.live_s, self.real_s, start, self.calibration, title)


def joined(arrays: Iterable[NDArray[Any]], dtype: DTypeLike) -> NDArray[Any]:
    """Like `np.concatenate`, which gives up the GIL once for every array."""
    return np.frombuffer(b"".join([np.ascontiguousarray(a, dtype).data for a in arrays]), dtype)


def dead_share(live_s: float, real_s: float) -> float:
    """The dead time, from 0 to 1."""
    return 1 - live_s / real_s if 0 < live_s < real_s else float(live_s <= 0 < real_s)


def iso_time(posix_s: float) -> str:
    """UTC in ISO 8601, to the millisecond."""
    # The fraction is rounded alone, as `datetime` does it: the whole time has too few digits.
    fraction, second = math.modf(posix_s)
    carry, microsecond = divmod(round(fraction * 1e6), 1_000_000)
    return f"{_iso_second(int(second) + carry)}.{microsecond // 1000:03}Z"


@lru_cache(maxsize=8)
def _iso_second(posix_s: int) -> str:
    return datetime.fromtimestamp(posix_s, UTC).isoformat()[:-6]
