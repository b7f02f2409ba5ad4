"""What the counts around a place look like, before any fit."""

import math

from daq.analysis.jit import inner
from daq.spectrum import Doubles

_SPAN = 0.7  # FWHM: tops and valleys are averaged over this much
_VALLEY_STEP, _VALLEY_STEPS = 0.4, 5  # a valley is sought from 0.5 to 2.8 FWHM away
_SURE_DIP = 2.0  # standard deviations
_LEAST_FWHM, _GLITCH_FWHM = 0.95, 4.0  # channels: in an even ADC, and in an uneven one
_GLITCH_SIGMAS = 20.0  # channel widths are far from Gaussian: the worst lie this far out


@inner
def mean_between(cumulative: Doubles, low: float, high: float) -> float:
    """Counts a channel between two coordinates, over one channel at least."""
    first = min(max(int(low + 1), 0), len(cumulative) - 2)
    end = min(max(int(high + 1), first + 1), len(cumulative) - 1)
    return float(cumulative[end] - cumulative[first]) / (end - first)


@inner
def _valley(cumulative: Doubles, position: float, fwhm: float, top: float) -> float:
    """The least level on the side of `fwhm`'s sign, short of anything higher than the top."""
    valley = math.inf
    for k in range(_VALLEY_STEPS):
        middle, half = position + (0.5 + _SPAN / 2 + _VALLEY_STEP * k) * fwhm, _SPAN * abs(fwhm) / 2
        level = mean_between(cumulative, middle - half, middle + half)
        valley = min(valley, level)
        if level > top and (level - top) ** 2 * half > 9 * top:  # by three standard deviations
            break
    return valley


@inner
def relief(cumulative: Doubles, position: float, fwhm: float) -> tuple[float, float, float]:
    """Counts a channel in the valley below a place, at its top, and in the valley above."""
    top = mean_between(cumulative, position - _SPAN * fwhm / 2, position + _SPAN * fwhm / 2)
    return _valley(cumulative, position, -fwhm, top), top, _valley(cumulative, position, fwhm, top)


@inner
def prominence(cumulative: Doubles, position: float, fwhm: float) -> tuple[float, float]:
    left, top, right = relief(cumulative, position, fwhm)
    return rise_of(left, top, right, fwhm)


@inner
def rise_of(left: float, top: float, right: float, fwhm: float) -> tuple[float, float]:
    """The prominence of a relief: ln(top / the higher valley), and its error."""
    channels = max(_SPAN * fwhm, 1.0)
    top, valley = top * channels + 1, max(left, right) * channels + 1
    return math.log(top / valley), math.sqrt(1 / top + 1 / valley)


@inner
def is_glitch(cumulative: Doubles, position: float, fwhm: float, unevenness: float) -> bool:
    """Whether a channel or two could be that much wider than the rest, in this ADC."""
    if fwhm < _LEAST_FWHM:
        return True
    excess = math.exp(prominence(cumulative, position, fwhm)[0]) - 1 if unevenness else 0.0
    return fwhm < _GLITCH_FWHM and excess < _GLITCH_SIGMAS * unevenness


@inner
def has_valley(cumulative: Doubles, one: float, other: float) -> bool:
    """Whether the counts surely dip between two places."""
    half, middle = abs(other - one) / 6, (one + other) / 2
    top = min(
        mean_between(cumulative, one - half, one + half),
        mean_between(cumulative, other - half, other + half),
    )
    dip = top - mean_between(cumulative, middle - half, middle + half)
    return dip > _SURE_DIP * math.sqrt(top / max(half, 0.5))
