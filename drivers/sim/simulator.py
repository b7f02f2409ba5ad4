"""A detector and its electronics: physics alone, with no clock and no I/O."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from daq.spectrum import Calibration, Counts, Doubles
from daq.value import value

from . import drift, electronics
from .options import SimOptions
from .presets import FWHM_PER_SIGMA, PRESETS, Detector
from .response import BACKGROUND, HIGHEST_LINE_KEV, grid, mixture, normal_table, response
from .sources import LED, source_name

PULSER = "pulser"

_ROOM_C = 22.0
_PULSER_AT = 0.8  # of the range
_PULSER_WIDTH_AS_AT_KEV = 100.0  # a pulser has the noise of a line but little of its statistics
_PULSER_LEAST_SIGMA_CHANNELS = 1.0
_LINEAR_AT_KEV, _EXCESS_AT_KEV = 661.657, 100.0
_SHAPE_KEYS = ("tail_percent", "high_tail_percent", "shield_x_ray_percent", "photoelectrons")
_CELLS_PER_CHANNEL = 2
_MOST_CELLS_PER_SIGMA = 512
_MEAN_GAIN_TOLERANCE = 1e-5
_UNSEEN_DRIFT_SIGMAS = 0.1  # a drift this small, taken at its mean, costs 0.04 % of a FWHM


@value(eq=False)
class SimSlice:
    counts: Counts
    live_s: float
    real_s: float


@dataclass(frozen=True, slots=True)
class SimLine:
    """The truth about one line. Position and FWHM are in channels."""

    source: str
    energy_kev: float | None
    """None for the LED and the pulser."""
    position: float
    fwhm: float
    rate_cps: float
    """Counts in its Gaussian core, a live second."""


@dataclass(frozen=True, slots=True, eq=False)
class _Light:
    """What the sources and the background give, before any gain."""

    energy_kev: Doubles
    cumulative_cps: Doubles
    cps: float
    gain_tolerance: float


class Simulator:
    """Draws spectra. Set its attributes between calls to change what it sees."""

    def __init__(self, options: SimOptions | None = None) -> None:
        self.options = options = options or SimOptions()
        self.time_s = 0.0
        self.total: Counts = np.zeros(options.channels, np.int64)
        """Every count drawn so far, by channel."""
        self.gain_factor = 1.0
        """The electronics' gain, apart from the configured drift. It moves every line."""
        self.offset_channels = 0.0
        self.light_yield = 1.0
        """The crystal's or the phototriode's response. It moves every line but the pulser's."""
        self.resolution_factor = 1.0
        """Multiplies every width but the pulser's. A new value takes milliseconds to tabulate."""
        self.rate_factor = 1.0
        """Multiplies every rate."""
        self._kev_per_channel = options.full_scale_kev / options.channels
        calibrated = options.calibrated and PRESETS[options.preset].detector.sees_gammas
        self.calibration = Calibration((0.0, self._kev_per_channel)) if calibrated else None
        """Right at the nominal gain. A phototriode has none."""
        # Channels below the threshold have no width.
        threshold = options.threshold_kev / self._kev_per_channel
        self._edges = np.maximum(electronics.channel_edges(options), threshold)
        excess = math.log1p(options.non_linearity_percent / 100)
        self._light_exponent = 1 - excess / math.log(_LINEAR_AT_KEV / _EXCESS_AT_KEV)
        self._sources = dict(options.sources)
        self._random = np.random.default_rng(options.seed)
        self._light: _Light | None = None
        self._light_resolution = 1.0
        self._rates = np.empty(0)
        self._rates_settings: tuple[object, ...] = ()

    @property
    def temperature_c(self) -> float:
        temperature_c = _ROOM_C
        for cycle in self.options.drift:
            if isinstance(cycle, drift.Daily):
                temperature_c -= cycle.temperature_swing_c * cycle.wave(self.time_s)
        return temperature_c

    @property
    def sources(self) -> dict[str, float]:
        """A copy of the rate of each source."""
        return dict(self._sources)

    def set_source(self, name: str, cps: float) -> None:
        """Bring a source, change its rate, or with 0 take it away."""
        if not 0 <= cps < math.inf:
            raise ValueError(f"the rate of {name} must be 0 or more, not {cps}")
        self._sources[source_name(name)] = cps
        self._light = None

    def gain(self, over_s: float = 0.0) -> float:
        """The electronics' gain, 1 being nominal: `gain_factor` times the drift.

        The drift is that of now, or its mean over the last `over_s`.
        """
        start_s = self.time_s - over_s
        levels = drift.levels(self.options.drift, start_s, self.time_s, _MEAN_GAIN_TOLERANCE)
        return self.gain_factor * sum(factor * share for factor, share in levels)

    def lines(self, over_s: float = 0.0) -> list[SimLine]:
        """The lines that are in range, the strongest first, at the gain `gain(over_s)`."""
        detector, gain = self._detector(self.resolution_factor), self.gain(over_s)
        scale = gain * self.light_yield / self._kev_per_channel
        exponent = self._light_exponent
        lines = [
            SimLine(
                source,
                None if source == LED else energy_kev,
                energy_kev * scale * relative + self.offset_channels,
                detector.sigma_kev(energy_kev) * FWHM_PER_SIGMA * scale * relative * exponent,
                share * cps * self.rate_factor,
            )
            for source, cps in self._source_rates()
            for energy_kev, share in response(detector, source).lines
            for relative in [(energy_kev / _LINEAR_AT_KEV) ** (exponent - 1)]
        ]
        if self.options.pulser_cps:
            position, sigma = self._pulser(gain)
            cps = self.options.pulser_cps * self.rate_factor
            lines.append(SimLine(PULSER, None, position, sigma * FWHM_PER_SIGMA, cps))
        in_range = (line for line in lines if self._edges[0] <= line.position < self._edges[-1])
        return sorted(in_range, key=lambda line: -line.rate_cps)

    def expected(self, live_s: float) -> Doubles:
        """The mean counts of each channel in this live time, if all stayed as it is now."""
        return self._rates_at(self.gain(), self._present_light()) * (live_s * self.rate_factor)

    def acquire(self, real_s: float) -> SimSlice:
        """Count for `real_s`, following the drift as `time_s` advances."""
        if not 0 <= real_s < math.inf:
            raise ValueError(f"cannot count for {real_s} s")
        if not 0 <= self.rate_factor < math.inf:
            raise ValueError(f"rate_factor must be 0 or more, not {self.rate_factor}")
        options, light = self.options, self._present_light()
        pulses_cps = (light.cps + options.pulser_cps) * self.rate_factor
        live_s = real_s / (1 + pulses_cps * options.dead_time_us * 1e-6)
        exposure_s = live_s * self.rate_factor
        end_s = self.time_s + real_s
        (factor, share), *others = drift.levels(
            options.drift, self.time_s, end_s, light.gain_tolerance
        )
        mean = self._rates_at(self.gain_factor * factor, light) * (share * exposure_s)
        for factor, share in others:
            mean += self._rates_at(self.gain_factor * factor, light) * (share * exposure_s)
        counts = self._random.poisson(mean)
        self.total += counts
        self.time_s = end_s
        return SimSlice(counts, live_s, real_s)

    def _rates_at(self, gain: float, light: _Light) -> Doubles:
        """Counts a live second in each channel, before `rate_factor`."""
        settings = (gain, self.light_yield, self.offset_channels, self.rate_factor, light)
        if settings == self._rates_settings:
            return self._rates
        if not (0 < gain < math.inf and 0 < self.light_yield < math.inf):
            raise ValueError("gain_factor and light_yield must be above 0")
        options, edges = self.options, self._edges
        cps = float(light.cumulative_cps[-1]) + options.pulser_cps
        if options.pile_up_us:
            even = np.arange(options.channels + 1, dtype=np.float64) - 0.5
            resolving_s = options.pile_up_us * 1e-6 * self.rate_factor
            piled = electronics.piled_up(self._below(even, gain, light), cps, resolving_s)
            below = np.interp(edges, even, piled)
        else:
            below = self._below(edges, gain, light)
        if options.saturation_channel:
            below = electronics.saturated(below, edges, cps, options.saturation_channel)
        # Rounding can leave a difference just below zero.
        self._rates = np.abs(below[1:] - below[:-1])
        self._rates_settings = settings
        return self._rates

    def _below(self, edges: Doubles, gain: float, light: _Light) -> Doubles:
        """Pulses a live second that are lower than each edge."""
        heights = edges - self.offset_channels if self.offset_channels else edges
        kev = heights * (self._kev_per_channel / (gain * self.light_yield))
        if self._light_exponent != 1:
            kev = _LINEAR_AT_KEV * (kev.clip(0) / _LINEAR_AT_KEV) ** (1 / self._light_exponent)
        below = np.interp(kev, light.energy_kev, light.cumulative_cps)
        if self.options.pulser_cps:
            position, sigma = self._pulser(gain)
            pulses = np.interp((edges - position) / sigma, *normal_table())
            below += self.options.pulser_cps * pulses
        return below

    def _pulser(self, gain: float) -> tuple[float, float]:
        """Position and sigma, in channels."""
        nominal = self.options.pulser_channel or _PULSER_AT * self.options.channels
        sigma = self._detector(1.0).sigma_kev(_PULSER_WIDTH_AS_AT_KEV) / self._kev_per_channel
        sigma = max(sigma, _PULSER_LEAST_SIGMA_CHANNELS)
        return nominal * gain + self.offset_channels, sigma * gain

    def _present_light(self) -> _Light:
        if self._light is None or self._light_resolution != self.resolution_factor:
            detector, rates = self._detector(self.resolution_factor), self._source_rates()
            narrowest = detector.sigma_kev(HIGHEST_LINE_KEV) / HIGHEST_LINE_KEV
            if self.options.pulser_cps:
                position, sigma = self._pulser(1.0)
                narrowest = min(narrowest, sigma / (position - self.offset_channels))
            self._light = _Light(
                grid(detector),
                mixture(detector, rates),
                sum(cps for _, cps in rates),
                _UNSEEN_DRIFT_SIGMAS * narrowest,
            )
            self._light_resolution = self.resolution_factor
        return self._light

    def _source_rates(self) -> tuple[tuple[str, float], ...]:
        rates = {**self._sources, BACKGROUND: self.options.background_cps}
        return tuple((source, cps) for source, cps in sorted(rates.items()) if cps > 0)

    def _detector(self, resolution_factor: float) -> Detector:
        options = self.options
        percent = options.resolution_percent * resolution_factor
        shape = tuple((key, getattr(options, key)) for key in _SHAPE_KEYS)
        return _detector(options.preset, percent, shape, self._kev_per_channel)


@lru_cache(maxsize=64)
def _detector(
    preset: str,
    resolution_percent: float,
    shape: tuple[tuple[str, Any], ...],
    kev_per_channel: float,
) -> Detector:
    if not 0.01 <= resolution_percent <= 200:
        raise ValueError(f"cannot simulate a resolution of {resolution_percent:g} %")
    typical = PRESETS[preset].detector
    detector = replace(typical, resolution_percent=resolution_percent, **dict(shape))
    # Cells wider than channels would show as a staircase on a strong line.
    needed = _CELLS_PER_CHANNEL * detector.sigma_kev(detector.reference_kev) / kev_per_channel
    cells = 2 ** math.ceil(math.log2(min(needed, _MOST_CELLS_PER_SIGMA)))
    return replace(detector, cells_per_sigma=max(cells, typical.cells_per_sigma))
