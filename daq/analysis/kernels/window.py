"""Which channels a model is fitted to, how they are binned, and where its fit starts."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.model import (
    AREA,
    GUEST,
    KIND,
    MAX_BINS,
    POSITION,
    QUADRATIC,
    SHELF,
    Model,
    fwhm_of,
)
from daq.analysis.kernels.records import layout
from daq.spectrum import Doubles

BINS_PER_FWHM = 5.0  # costs under 2 % of the position's precision
FREE_CURVATURE = 1.0
_LEAST_BINS = 7


class Stretch:
    """The layout of a record: where a fit may look, and what is expected there."""

    lowest: float
    highest: float
    threshold: float
    """The least significance of a peak."""
    widths_known: bool
    scintillator: bool
    backscatter: bool
    """Whether a stronger line lies far above, whose backscatter hump could be here."""
    compton: bool
    """Likewise, whether its Compton edge could be here."""
    bare: bool
    """Whether the continuum here is all that line's, so that hump and edge are sure to show."""


STRETCH = layout(Stretch)


@inner
def mean_between(cumulative: Doubles, low: float, high: float) -> float:
    """Counts a channel between two coordinates, over one channel at least."""
    first = min(max(int(low + 1), 0), len(cumulative) - 2)
    end = min(max(int(high + 1), first + 1), len(cumulative) - 1)
    return float(cumulative[end] - cumulative[first]) / (end - first)


@inner
def allow_curvature(model: Model) -> None:
    """A smooth continuum bends over distances like the energy itself; a rough one far sooner."""
    smooth = (model.half_span / max(model.centre, model.half_span)) ** 2
    rough = min(0.1 + 40 * smooth, FREE_CURVATURE)
    model.curvature_slack = smooth if model.shared == QUADRATIC else rough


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
        model.peaks[j, SHELF] = 0.0
    return True


@inner
def frame(model: Model, cumulative: Doubles, reach: float, lowest: float, highest: float) -> bool:
    """Set the window to `reach` widths beyond the outer peaks, within the given limits."""
    low, high, narrowest = math.inf, -math.inf, math.inf
    for j in range(model.count):
        fwhm = fwhm_of(model, j)
        extent = 0.3 * fwhm if model.peaks[j, KIND] == GUEST else max(reach * fwhm, 2.5 * reach)
        low = min(low, model.peaks[j, POSITION] - extent)
        high = max(high, model.peaks[j, POSITION] + extent)
        narrowest = min(narrowest, fwhm)
    low, high = max(low, lowest), min(high, highest)
    return set_window(model, cumulative, low, high, narrowest / BINS_PER_FWHM)


@inner
def guess_area(model: Model, cumulative: Doubles, j: int) -> None:
    """Start a peak's area from the counts within its FWHM, which are 76 % of it."""
    position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
    t = (position - model.centre) / model.half_span
    level = mean_between(cumulative, position - fwhm / 2, position + fwhm / 2)
    net = level - math.exp(model.background[0] + model.background[1] * t)
    model.peaks[j, AREA] = max(net * fwhm / 0.76, 2 * math.sqrt(level * fwhm + 1))
