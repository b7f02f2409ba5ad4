"""A spectrum less a background, and the gross and net counts of a region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyvander

from daq.analysis.matching.evidence import SAME_FWHM
from daq.analysis.peak import SIGMA_PER_FWHM, Peak
from daq.errors import InputError
from daq.spectrum import Calibration, Doubles, Spectrum

_SIDE_SHARE, _LEAST_SIDE = 1 / 8, 3
"""Of the channels on either side of a region, which give its baseline."""
_REACH_FWHM = 2.5


@dataclass(frozen=True, slots=True, eq=False)
class Background:
    """Another spectrum, in the channels of the one from which it is taken."""

    counts: Doubles
    weight: float
    """The ratio of the live times."""
    shared: float
    """The share of the spectrum's counts that are in this one too."""
    by_energy: bool

    def variance(self, own: Doubles | float, other: Doubles | float) -> Doubles:
        """Of a difference, from the variances of its two sides. What they share cancels."""
        both = np.minimum(self.shared * own, other)
        return np.asarray(np.maximum(own + self.weight * (self.weight * other - 2 * both), 0.0))


def aligned(other: Spectrum, spectrum: Spectrum, overlap_s: float) -> Background:
    """By energy if both have a scale, and otherwise channel by channel."""
    if not (spectrum.live_s and other.live_s):
        raise InputError("both spectra need a live time to be compared")
    counts, scales = other.counts.astype(np.float64), (other.calibration, spectrum.calibration)
    if scales[0] and scales[1]:
        edges, wanted = _edges(scales[0], len(counts)), _edges(scales[1], len(spectrum.counts))
        counts = np.diff(np.interp(wanted, edges, np.concatenate([[0.0], np.cumsum(counts)])))
    elif len(counts) != len(spectrum.counts):
        raise InputError("the spectra differ in their number of channels, and have no energies")
    shared = min(overlap_s / (spectrum.real_s or spectrum.live_s), 1.0)
    return Background(counts, spectrum.live_s / other.live_s, shared, all(scales))


def _edges(scale: Calibration, channels: int) -> Doubles:
    energies = [scale.energy_kev(edge - 0.5) for edge in range(channels + 1)]
    return np.maximum.accumulate(np.array(energies))


@dataclass(frozen=True, slots=True)
class Region:
    first: int
    last: int
    gross_counts: float
    gross_counts_err: float
    net_counts: float
    net_counts_err: float


def region(values: Doubles, variances: Doubles, first: int, last: int) -> Region:
    """Net counts lie above a straight baseline, through the means of the channels on both sides."""
    if not 0 < first <= last < len(values) - 1:
        raise InputError(f"a region must lie within the channels 1 to {len(values) - 2}")
    size = last - first + 1
    side = min(max(round(_SIDE_SHARE * size), _LEAST_SIDE), first, len(values) - 1 - last)
    inside, span = slice(first, last + 1), slice(first - side, last + 1 + side)
    weights = np.full(size + 2 * side, -size / (2 * side))
    weights[side:-side] = 1.0
    gross = float(values[inside].sum()), math.sqrt(variances[inside].sum())
    net = float(weights @ values[span]), math.sqrt(weights**2 @ variances[span])
    return Region(first, last, *gross, *net)


def less_background(
    peaks: Sequence[Peak], background: Background, its_peaks: Sequence[Peak]
) -> list[Peak]:
    """Each area less that of the background's peak there, which need not stand out."""
    net = []
    for peak in peaks:
        same = (p for p in its_peaks if abs(p.position - peak.position) < SAME_FWHM * peak.fwhm)
        if found := max(same, key=lambda each: each.area, default=None):
            area, variance = found.area, found.area_err**2
        else:
            area, variance = _area_at(background.counts, peak, [*peaks, *its_peaks])
        err = math.sqrt(background.variance(peak.area_err**2, variance))
        net.append(replace(peak, area=peak.area - background.weight * area, area_err=err))
    return net


def _area_at(counts: Doubles, peak: Peak, others: Sequence[Peak]) -> tuple[float, float]:
    """And its variance. It may be negative, since a fit held above zero would be biased."""
    reach = max(_REACH_FWHM * peak.fwhm, 5.0)
    channels = np.arange(
        max(int(peak.position - reach), 0), min(peak.position + reach, len(counts))
    )
    near = [peak]
    for each in others:
        apart = [abs(each.position - one.position) / each.fwhm for one in near]
        near += [each] * (min(apart) > 2 * SAME_FWHM and apart[0] < _REACH_FWHM + 1)
    sigmas = np.array([SIGMA_PER_FWHM * each.fwhm for each in near])
    distances = (channels[:, None] - [each.position for each in near]) / sigmas
    shapes = np.exp(-(distances**2) / 2) / (math.sqrt(math.tau) * sigmas)
    weights = np.linalg.pinv(np.hstack([shapes, polyvander(distances[:, 0], 2)]))[0]
    there = counts[channels.astype(np.int64)]
    return float(weights @ there), float(weights**2 @ np.maximum(there, 1 / len(there)))
