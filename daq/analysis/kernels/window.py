"""Which channels a model is fitted to, how they are binned, and where its fit starts."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.model import (
    AREA,
    KIND,
    MAX_BINS,
    NEIGHBOUR,
    POSITION,
    QUADRATIC,
    STEP,
    Model,
    fwhm_of,
)
from daq.analysis.kernels.records import layout
from daq.analysis.kernels.relief import mean_between
from daq.spectrum import Doubles

BINS_PER_FWHM = 5.0  # costs under 2 % of the position's precision
FREE_CURVATURE = 1.0  # e-foldings of the background in half a window
_LEAST_CURVATURE = 0.1  # likewise: what a rough continuum may bend, however short the window
_ROUGHNESS = 40.0  # by this much a rough continuum bends more than a smooth one
_LEAST_BINS = 7  # one for each parameter of a lone peak
_NARROWEST = 2.5  # channels: a narrower peak still gets the window of one this wide
_NEIGHBOUR_REACH = 0.3  # FWHM: the window ends just past a neighbour's top
_SHARE_IN_FWHM = 0.76  # of a Gaussian's area


class Region:
    """The layout of a record: where a fit may look, and what is expected there."""

    lowest: float
    highest: float
    threshold: float
    """The least significance of a peak."""
    widths_known: bool
    scintillator: bool
    scatter: float
    """How far single lines stray from the width curve, in ln FWHM."""
    split_width_prior: float
    """How far the curve may be off if a peak here proves to be two."""
    unevenness: float


REGION = layout(Region)


@inner
def allow_curvature(model: Model) -> None:
    """A smooth continuum bends over distances like the energy itself; a rough one far sooner."""
    smooth = (model.half_span / max(model.centre, model.half_span)) ** 2
    rough = min(_LEAST_CURVATURE + _ROUGHNESS * smooth, FREE_CURVATURE)
    model.bare_cost = 0.0
    model.curvature_prior = smooth if model.shared == QUADRATIC else rough


@inner
def set_window(model: Model, cumulative: Doubles, low: float, high: float, bin_size: float) -> bool:
    """Bin the channels from `low` to `high`, and start the background afresh. False if too few."""
    first, end = max(int(low + 0.5), 0), min(int(high + 1.5), len(cumulative) - 1)
    if end - first < _LEAST_BINS:
        return False
    size = min(int(bin_size + 0.5), (end - first) // _LEAST_BINS)
    model.bin_size = size = max(size, (end - first + MAX_BINS - 1) // MAX_BINS)
    model.bins = (end - first) // size
    model.first = first + (end - first) % size // 2
    model.half_span = half = model.bins * size / 2
    model.centre = centre = model.first - 0.5 + half

    allow_curvature(model)
    end_span = max(half / 4 / max(model.count, 1), 1.0)
    left = mean_between(cumulative, centre - half, centre - half + end_span) + 0.5 / end_span
    right = mean_between(cumulative, centre + half - end_span, centre + half) + 0.5 / end_span
    model.background[0] = 0.5 * math.log(left * right)
    model.background[1] = 0.5 * math.log(right / left) / (1 - end_span / half / 2)
    model.background[2] = model.background[3] = 0.0
    for j in range(model.count):
        model.peaks[j, STEP] = 0.0
    return True


@inner
def frame(model: Model, cumulative: Doubles, reach: float, region: Region) -> bool:
    """Set the window to `reach` widths beyond the outer peaks, within the region's limits."""
    low, high, narrowest = math.inf, -math.inf, math.inf
    for j in range(model.count):
        fwhm = fwhm_of(model, j)
        is_neighbour = model.peaks[j, KIND] == NEIGHBOUR
        extent = _NEIGHBOUR_REACH * fwhm if is_neighbour else reach * max(fwhm, _NARROWEST)
        low = min(low, model.peaks[j, POSITION] - extent)
        high = max(high, model.peaks[j, POSITION] + extent)
        narrowest = min(narrowest, fwhm)
    low, high = max(low, region.lowest), min(high, region.highest)
    model.unevenness = region.unevenness
    return set_window(model, cumulative, low, high, narrowest / BINS_PER_FWHM)


@inner
def guess_area(model: Model, cumulative: Doubles, j: int) -> None:
    """Start a peak's area from the counts within its FWHM."""
    position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
    t = (position - model.centre) / model.half_span
    level = mean_between(cumulative, position - fwhm / 2, position + fwhm / 2)
    net = level - math.exp(model.background[0] + model.background[1] * t)
    model.peaks[j, AREA] = max(net * fwhm / _SHARE_IN_FWHM, 2 * math.sqrt(level * fwhm + 1))
