"""What the analysis returns. Importing this does not import Numba."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from daq.spectrum import Calibration, Doubles, GainShift

Origin = Literal["lines", "sources", "points", "device"]
"""What an energy scale rests on."""
SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))


@dataclass(frozen=True, slots=True)
class Peak:
    """A fitted photopeak, in channels and counts. Every `_err` is one standard deviation."""

    position: float
    """Centre of the Gaussian core."""
    position_err: float
    fwhm: float
    """Width of the Gaussian core."""
    fwhm_err: float
    area: float
    """Net counts, the tail's included."""
    area_err: float
    significance: float
    """Evidence for the peak against none at all, in standard deviations."""
    chi2_ndf: float
    """Goodness of the fit that the peak took part in: near 1 when only noise is left."""
    reliable: bool
    """False when it may be no line, or the fit cannot be trusted."""


def moved(peak: Peak, shift: GainShift) -> Peak:
    """The peak as it stands after that shift."""
    gain = shift.gain
    return replace(
        peak,
        position=shift.apply(peak.position),
        position_err=gain * peak.position_err,
        fwhm=gain * peak.fwhm,
        fwhm_err=gain * peak.fwhm_err,
    )


def scaled(peak: Peak, factor: float) -> Peak:
    return replace(peak, area=factor * peak.area, area_err=factor * peak.area_err)


def has_peak_at(peaks: Iterable[Peak], channel: float, fwhms: float = 1.0) -> bool:
    """Whether one of them lies within so many of its own widths."""
    return any(abs(peak.position - channel) < fwhms * peak.fwhm for peak in peaks)


def fwhm_kev(peak: Peak, scale: Calibration) -> float:
    return peak.fwhm * scale.kev_per_channel(peak.position)


def misses(peak: Peak, scale: Calibration, energy_kev: float) -> bool:
    """Whether that energy lies outside the peak's FWHM."""
    return abs(scale.energy_kev(peak.position) - energy_kev) > fwhm_kev(peak, scale) / 2


@dataclass(frozen=True, slots=True)
class Match:
    """A peak whose energy is known."""

    peak: Peak
    energy_kev: float
    source: str = ""
    energy_kev_err: float = 0.0
    """Above zero for a blend of lines, whose mean energy depends on the detector."""


@dataclass(frozen=True, slots=True)
class LineShape:
    """How one line is fitted, time after time. The default is a Gaussian on a slope.

    Lengths are in FWHM of the line, so a shape holds when the gain changes.
    """

    below: float = 2.5
    """How far the fit reaches below the line."""
    above: float = 2.5
    """How far the fit reaches above the line."""
    background_order: int = 1
    """Of the polynomial that is the logarithm of the background: 1, 2 or 3."""
    shelf: float = 0.0
    """Height of the step on the low side, as a share of the peak's height. A saved key."""
    tail: float = 0.0
    """Area of the low tail, as a share of the peak's."""
    tail_length: float = 0.6
    neighbours: tuple[tuple[float, float], ...] = ()
    """Peaks fitted together with the line: the distance and the FWHM of each."""
    high_tail: float = 0.0
    high_tail_length: float = 0.6
    resolution: float = 0.0
    """FWHM over position when the shape was learned. If known, the neighbours keep their places
    relative to the line's position, whatever its width does."""


@dataclass(frozen=True, slots=True, eq=False)
class FitCurve:
    """One fitted region of a spectrum. `model` and `background` start at channel `first`."""

    first: int
    model: Doubles
    background: Doubles
    peaks: tuple[Peak, ...]


@dataclass(frozen=True, slots=True)
class QuickFit:
    """The Gaussian `amplitude * exp(-(i - position)**2 / (2 * sigma**2))`."""

    position: float
    sigma: float
    sigma_err: float
    amplitude: float
