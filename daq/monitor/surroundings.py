"""A line's surroundings: the shape that it is fitted with, and the counts around it."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TypeGuard

from daq.analysis import LineShape, Peak, find_peaks, fit_line, learn_shape
from daq.monitor.sums import Sum

SHAPE_MEASURABLE = 25.0
"""The significance from which a peak shows its tails and the curve of its background."""
RESOLVED_FWHM = 0.9
"""Peaks that are closer than this are followed as one."""
_SEEN = 3.5
_NEARBY_FWHM = 2.0
_PLAIN_REACH_FWHM, _MOST_REACH_FWHM = 2.0, 5.0


@dataclass(frozen=True, slots=True)
class Surroundings:
    """How a line stands among other counts, which shows when another source gets in its way."""

    area_per_s: float
    nearby_per_s: float
    total_per_s: float

    @staticmethod
    def nearby(place: float, width: float, part: Sum) -> float:
        return counts_near(part, place, _NEARBY_FWHM * width)

    @classmethod
    def of(cls, peak: Peak, part: Sum) -> "Surroundings":
        nearby = cls.nearby(peak.position, peak.fwhm, part)
        live_s = part.live_s or 1.0
        return cls(peak.area / live_s, max(nearby, 1.0) / live_s, part.total / live_s)

    def toward(self, other: "Surroundings", weight: float) -> "Surroundings":
        pairs = zip(_fields(self), _fields(other), strict=True)
        return Surroundings(*(old + weight * (new - old) for old, new in pairs))


_fields = attrgetter(*Surroundings.__slots__)


def counts_near(part: Sum, place: float, reach: float) -> float:
    first, last = round(place - reach), round(place + reach)
    return float(part.counts[max(first, 0) : max(last + 1, 0)].sum())


def mean_near(part: Sum, place: float, reach: float) -> float:
    return counts_near(part, place, reach) / (round(place + reach) - round(place - reach) + 1)


def is_sound(peak: Peak | None) -> TypeGuard[Peak]:
    return (
        peak is not None
        and _SEEN**2 <= peak.significance**2 < 20 * peak.area  # beyond, its errors have collapsed
        and 0 < peak.position_err < peak.fwhm
        and math.isfinite(peak.fwhm_err + peak.area_err + peak.chi2_ndf)
    )


def first_fit(part: Sum, near: Peak, plain: bool) -> tuple[Peak, LineShape] | None:
    """Fit a peak that `find_peaks` gave, with the shape that it is to keep."""
    return _fit_with(part, near, _shape_of(near, part, plain))


def best_fit(part: Sum, rough: Peak, old: LineShape) -> tuple[Peak, LineShape] | None:
    """Fit a line anew on many counts, with a new shape unless that is much less precise."""
    for near in find_peaks(part.counts):
        if abs(near.position - rough.position) < rough.fwhm / 2:
            fitted = first_fit(part, near, plain=False)
            if fitted and fitted[0].position_err < 1.5 * rough.position_err:
                return fitted
    return _fit_with(part, rough, old)


def _fit_with(part: Sum, near: Peak, shape: LineShape) -> tuple[Peak, LineShape] | None:
    peak = fit_line(part.counts, near.position, near.fwhm, shape)
    if is_sound(peak) and peak.fwhm_err > 0 and abs(peak.position - near.position) < near.fwhm:
        return peak, shape
    return None


def _shape_of(peak: Peak, part: Sum, plain: bool) -> LineShape:
    """A `plain` shape leaves out what needs many counts."""
    shape = learn_shape(part.counts, peak.position, peak.fwhm)
    neighbours = tuple(
        (distance, width)
        for distance, width in shape.neighbours
        if RESOLVED_FWHM <= abs(distance) < _MOST_REACH_FWHM - 1 and 0.5 < width < 2
    )
    reach = _PLAIN_REACH_FWHM if plain else 3.0
    below = min(shape.below, max([reach, *(1.5 - distance for distance, _ in neighbours)]))
    above = min(shape.above, max([reach, *(1.5 + distance for distance, _ in neighbours)]))
    # A cubic background can stand in for a shift of the line, at the cost of precision.
    order = 1 + bool(neighbours) if plain else min(shape.background_order, 2)
    base = LineShape(resolution=shape.resolution) if plain else shape
    return replace(base, below=below, above=above, background_order=order, neighbours=neighbours)
