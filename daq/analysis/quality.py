"""Figures of a detector's quality that are read from the counts: FWTM/FWHM and peak-to-Compton."""

import math
from collections.abc import Sequence

import numpy as np

from daq.analysis.peak import SIGMA_PER_FWHM, FitCurve, Peak, fwhm_kev
from daq.spectrum import Calibration, Doubles

Figure = tuple[float, float]
"""A value and its error."""

_NEAR_FWHM, _NEAR_CHANNELS = 0.2, 1.6
"""The counts within the larger of these give the height of the peak at one place."""
_STEPS_A_FWHM, _REACH_FWHM = 40, 2.5
_DRAWS = 60
_STEP_DOUBT = 0.15
"""Of the fall of the background across a peak: how much of it could as well be the peak."""
_GAUSSIAN, _TAIL_DOUBT = math.sqrt(math.log(10) / math.log(2)), 0.25
"""Of what tails add to the ratio: how much could as well be background."""
_ROUGHEST = 0.3
_CO60_KEV, _PLATEAU_KEV = (1173.228, 1332.492), (1040.0, 1096.0)
_BROADEST_HPGE_KEV = 8.0


def fwtm_over_fwhm(counts: Doubles, curve: FitCurve, peak: Peak) -> Figure | None:
    """The widths of the net counts at a tenth and at half of their height. None if too rough.

    Near each place the fitted shape is scaled to the counts, so that it smooths but cannot bias.
    """
    channels = curve.first + np.arange(len(curve.model), dtype=np.float64)
    others = [_core(each, channels) for each in curve.peaks if each != peak]
    below = np.sum([curve.background, *others], axis=0)
    shape = np.maximum(curve.model - below, _core(peak, channels) / 2 + 1e-9)
    places = peak.position + peak.fwhm * np.linspace(
        -_REACH_FWHM, _REACH_FWHM, int(2 * _REACH_FWHM * _STEPS_A_FWHM) + 1
    )
    places = places[(places >= channels[0]) & (places <= channels[-1])]
    smoother = _smoother(channels, shape, curve.model, places, peak.fwhm)

    random, own = np.random.default_rng(0), counts[curve.first :][: len(channels)]
    around = peak.position + peak.fwhm * np.arange(-1, 2)
    left, level, right = np.interp(around, channels, curve.background)
    baseline_err = math.hypot(math.sqrt(level / peak.fwhm), _STEP_DOUBT * (left - right))
    noise = random.normal(size=(_DRAWS, len(own))) * np.sqrt(curve.model)
    noise += random.normal(0, baseline_err, (_DRAWS, 1))
    noise[0] = 0
    ratio, *draws = _ratios(places, (own - below + noise) @ smoother.T, peak).tolist()
    err = math.hypot(np.std(draws), _TAIL_DOUBT * (ratio - _GAUSSIAN))
    return (ratio, err) if math.isfinite(ratio) and err < _ROUGHEST else None


def _core(peak: Peak, channels: Doubles) -> Doubles:
    sigma = SIGMA_PER_FWHM * peak.fwhm
    height = peak.area / (math.sqrt(math.tau) * sigma)
    return height * np.exp(-0.5 * ((channels - peak.position) / sigma) ** 2)


def _smoother(
    channels: Doubles, shape: Doubles, variances: Doubles, places: Doubles, fwhm: float
) -> Doubles:
    """The matrix from net counts to heights: a fit of `shape` times a line, around each place."""
    apart = channels - places[:, None]
    weights = np.maximum(1 - (apart / max(_NEAR_FWHM * fwhm, _NEAR_CHANNELS)) ** 2, 0)
    weights = weights * shape / np.maximum(variances, 1.0)
    s0, s1, s2 = (((weights * shape) * apart**power).sum(axis=1)[:, None] for power in range(3))
    # A parabola through three logarithms is exact for a Gaussian, however few its channels.
    middle = np.clip(np.rint(places - channels[0]).astype(np.int64), 1, len(channels) - 2)
    left, centre, right = (np.log(shape[middle + step]) for step in (-1, 0, 1))
    x = places - channels[middle]
    height = np.exp(centre + x * (right - left) / 2 + x**2 * (right + left - 2 * centre) / 2)
    with np.errstate(all="ignore"):
        return np.asarray(height[:, None] * weights * (s2 - s1 * apart) / (s0 * s2 - s1**2))


def _ratios(places: Doubles, heights: Doubles, peak: Peak) -> Doubles:
    """One for each row of heights. NaN where it does not fall to a tenth on both sides."""
    top = heights[:, abs(places - peak.position) < peak.fwhm / 8].max(axis=1)
    middle, rows = int(np.searchsorted(places, peak.position)), np.arange(len(heights))
    widths = np.zeros((2, len(heights)))
    for side in (slice(middle, None), slice(middle, None, -1)):
        y = heights[:, side]
        for width, level in zip(widths, (top / 10, top / 2), strict=True):
            past = np.argmax(y < level[:, None], axis=1)
            with np.errstate(all="ignore"):
                back = (level - y[rows, past]) / (y[rows, past - 1] - y[rows, past])
            width += np.where(past > 0, past - back, np.nan)
    return np.asarray(widths[0] / widths[1])


def peak_to_compton(counts: Doubles, peaks: Sequence[Peak], scale: Calibration) -> Figure | None:
    """The highest channel at 1332.5 keV over the mean from 1040 to 1096 keV, of Co-60 in HPGe."""

    def line(kev: float) -> Peak | None:
        for peak in peaks:
            if (
                abs(scale.energy_kev(peak.position) - kev)
                < fwhm_kev(peak, scale)
                < _BROADEST_HPGE_KEV
            ):
                return peak
        return None

    lower, upper = map(line, _CO60_KEV)
    if lower is None or upper is None:
        return None
    first = max(int(upper.position - upper.fwhm), 0)
    highest = counts[first : int(upper.position + upper.fwhm) + 2].max()
    energies = np.polynomial.polynomial.polyval(np.arange(len(counts)), scale.coefficients)
    plateau = counts[(energies >= _PLATEAU_KEV[0]) & (energies <= _PLATEAU_KEV[1])]
    if not plateau.sum() > 0:
        return None
    ratio = float(highest / plateau.mean())
    return ratio, ratio * math.sqrt(1 / highest + 1 / plateau.sum())
