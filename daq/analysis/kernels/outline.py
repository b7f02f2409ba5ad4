"""A fitted maximum as the eye sees it, however the fit pieced it together."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.model import (
    AREA,
    EXPECTED_LOG_SIGMA,
    LOG_SIGMA,
    POSITION,
    STEP,
    WIDTH_OFFSET,
    WIDTH_VARIANCE,
    Model,
)
from daq.analysis.kernels.records import layout
from daq.analysis.kernels.relief import has_valley, mean_between, relief, rise_of
from daq.analysis.kernels.special import FWHM_PER_SIGMA, NORMAL_PEAK, exp
from daq.spectrum import Doubles

OVERLAP = 1.4  # FWHM: closer peaks may be pieces of one maximum
FAR = 7.0  # FWHM: how far the continuum is averaged on each side
_LIKE_SIZE = 4.0  # beside a peak this much larger, a small one is judged by itself
_LONGEST_TAIL = 2.5  # sigmas: further out, a tail adds nothing to the width at half height


class Outline:
    """The layout of a record."""

    position: float
    fwhm: float
    height: float
    expected: float
    """The FWHM of a line there."""
    width: float
    variance: float
    """ln(FWHM / expected), and its variance."""
    step: float
    """Its fitted step over its height."""
    left: float
    top: float
    right: float
    """Its relief."""
    far_left: float
    far_right: float
    """The continuum over a longer way, which is less noisy."""
    rise: float
    rise_err: float
    """Its prominence."""


OUTLINE = layout(Outline)


@inner
def trace(model: Model, j: int, cumulative: Doubles, seen: Outline) -> None:
    """Take a peak as one with its tails, and with the peaks that no valley parts from it."""
    peak, sigma = model.peaks[j], exp(model.peaks[j, LOG_SIGMA])
    area, mean, square = 1e-9, 0.0, 1e-9 * sigma**2
    for k in range(model.count):
        other = model.peaks[k]
        offset = other[POSITION] - peak[POSITION]
        near = abs(offset) < OVERLAP * FWHM_PER_SIGMA * sigma
        near &= other[AREA] < _LIKE_SIZE * peak[AREA]
        if k == j or (near and not has_valley(cumulative, peak[POSITION], other[POSITION])):
            area, mean = area + other[AREA], mean + other[AREA] * offset
            square += other[AREA] * (offset**2 + exp(2 * other[LOG_SIGMA]))
    mean /= area
    variance = max(square / area - mean**2, sigma**2 / 4)
    for side in range(2):
        length = model.tail_share[side] * min(exp(model.tail_log_length[side]), _LONGEST_TAIL)
        mean += (side - 0.5) * length * sigma
        variance += (length * sigma) ** 2
    seen.position = at = max(peak[POSITION] + mean, 1.0)
    seen.fwhm = fwhm = FWHM_PER_SIGMA * math.sqrt(variance)
    seen.expected = FWHM_PER_SIGMA * exp(peak[EXPECTED_LOG_SIGMA])
    seen.width = peak[WIDTH_OFFSET] + math.log(variance / sigma**2) / 2
    seen.variance = peak[WIDTH_VARIANCE]
    seen.height = NORMAL_PEAK * area / math.sqrt(variance)
    seen.step = peak[STEP] / seen.height
    seen.left, seen.top, seen.right = relief(cumulative, at, fwhm)
    seen.rise, seen.rise_err = rise_of(seen.left, seen.top, seen.right, fwhm)
    noise = 2 * seen.top * seen.rise_err  # what is further above the valleys is another line
    reach = FAR * fwhm
    seen.far_left = min(mean_between(cumulative, at - reach, at - fwhm), seen.left + noise)
    seen.far_right = min(mean_between(cumulative, at + fwhm, at + reach), seen.right + noise)
