"""The fit of a peak that someone asks for, whether or not the search has found it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from daq.analysis.api import checked, find_peaks, fit_line
from daq.analysis.calibration import calibrate_width
from daq.analysis.peak import LineShape, Peak, has_peak_at
from daq.errors import InputError
from daq.spectrum import Doubles, Spectrum

_ON_IT_FWHM, _NEIGHBOUR_FWHM = 0.5, 3.5
_WIDTH_MEASURABLE = 7.0
"""The significance from which the width is fitted too."""
_SURE = 4.0
"""Noise gets near this where place and width are free to choose."""
_WIDTH_DOUBT = 0.15
"""Of a width that is taken from other peaks."""
_RESOLUTIONS = 0.001, 0.25
"""The FWHM over the position that is tried where nothing tells it."""


def fit_peak(
    counts: ArrayLike | Spectrum, channel: float, fwhm: float | None = None
) -> Peak | None:
    """Fit the peak within about one FWHM of `channel`. None if not even a faint one is there.

    `fwhm` is its width in channels, roughly. Without it, the other peaks tell.
    """
    values = checked(counts)
    if not isinstance(channel, int | float | np.number) or not 0 <= channel < len(values):
        raise InputError(f"the channel must be from 0 to {len(values) - 1}, not {channel}")
    if fwhm is not None and not 0 < fwhm < math.inf:
        raise InputError("fwhm must be positive and finite, in channels")
    return fit_beside(values, find_peaks(values), float(channel), fwhm)


def fit_beside(
    counts: ArrayLike, found: Sequence[Peak], channel: float, fwhm: float | None = None
) -> Peak | None:
    """The same, given the peaks that the search has `found`. It may be one of those."""
    nearest = min(found, key=lambda peak: abs(peak.position - channel) / peak.fwhm, default=None)
    off = abs(nearest.position - channel) / nearest.fwhm if nearest else math.inf
    if off < _ON_IT_FWHM:
        return nearest
    curve = calibrate_width(found)
    width = fwhm or (max(curve.fwhm(channel), 1.0) if curve else None)
    fits = _fits(checked(counts), found, channel, width)
    best = max(fits, key=lambda peak: peak.significance, default=None)
    # Within its FWHM, a faint extra peak is more likely the strong one's skew.
    if off < 1 and (best is None or best.significance < _WIDTH_MEASURABLE):
        return nearest
    return best and replace(best, reliable=best.reliable and best.significance >= _SURE)


def _fits(
    counts: Doubles, found: Sequence[Peak], channel: float, width: float | None
) -> Iterator[Peak]:
    low, high = (max(share * channel, 2.0) for share in _RESOLUTIONS)
    tried = [width] if width else np.geomspace(low, high, int(2 * math.log2(high / low)) + 1)
    for fwhm in map(float, tried):
        near = [p for p in found if abs(p.position - channel) < _NEIGHBOUR_FWHM * p.fwhm]
        neighbours = tuple(((p.position - channel) / fwhm, p.fwhm / fwhm) for p in near)
        shape = LineShape(background_order=2, neighbours=neighbours)
        held = fit_line(counts, channel, fwhm, shape, fixed_width=True)
        if held is None or abs(held.position - channel) > fwhm:
            continue
        if has_peak_at(near, held.position, _ON_IT_FWHM):
            continue
        free = held.significance >= _WIDTH_MEASURABLE and fit_line(counts, channel, fwhm, shape)
        if free and abs(free.position - channel) < free.fwhm:
            yield free
        else:
            area_err = math.hypot(held.area_err, _WIDTH_DOUBT * held.area)
            yield replace(held, fwhm_err=_WIDTH_DOUBT * fwhm, area_err=area_err)
