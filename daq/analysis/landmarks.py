"""The structure of a spectrum that moves with the gain: its peaks, blends and edges.

Each landmark is seen through filters that give nothing on a straight line, so the continuum of
another source does not move it. They are linear in the counts, so any number of counts will do.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from daq.analysis.jit import inner, kernel
from daq.analysis.peak import Peak
from daq.spectrum import Doubles

# The columns of a table of landmarks, which has the most significant first.
CENTRE, WIDTH, HEIGHT, VARIANCE, SKEW, ODD, EVEN, SLOPE, FLOOR = range(9)
_COLUMNS = 9

CELLS = 16
CELL_FWHM = 0.2
REACH_FWHM = CELLS * CELL_FWHM / 2
_FILTER_SIGMA_FWHM = 0.5
_LEAST_WIDTH = 3.0
_MOST_LANDMARKS = 24
_LEAST_SIGNIFICANCE = 5.0
# How far a landmark may stray from the gain, in FWHM: an edge moves with geometry and resolution.
_PEAK_FLOOR, EDGE_FLOOR = 0.02, 0.15


def _filters() -> Doubles:
    """Hermite functions of order 0, 1, 3 and 4, orthogonal to a line and to all lower orders."""
    x = (np.arange(CELLS) - (CELLS - 1) / 2) * CELL_FWHM / _FILTER_SIGMA_FWHM
    shapes = hermevander(x, 4) * np.exp(-0.5 * x**2)[:, None]
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(CELLS), x, shapes]))
    return np.ascontiguousarray((basis * np.sign(triangle.diagonal()))[:, [2, 3, 5, 6]])


FILTERS = _filters()


@kernel
def running_sum(counts: Doubles) -> Doubles:
    """Element i is the sum of the channels below i."""
    below = np.empty(len(counts) + 1)
    below[0] = total = 0.0
    for channel in range(len(counts)):
        total += counts[channel]
        below[channel + 1] = total
    return below


@inner
def counts_below(below: Doubles, coordinate: float) -> float:
    edge = min(max(coordinate + 0.5, 0.0), len(below) - 1.000001)
    whole = int(edge)
    return float(below[whole] + (edge - whole) * (below[whole + 1] - below[whole]))


@inner
def in_range(below: Doubles, centre: float, width: float) -> bool:
    """The end channels are left out: they collect junk."""
    return REACH_FWHM * width + 0.5 <= centre <= len(below) - 2.5 - REACH_FWHM * width


@inner
def look(
    below: Doubles, centre: float, width: float
) -> tuple[float, float, float, float, float, float]:
    """The four filters (height, skew, odd and even misfit), and the variances of the first two."""
    height = skew = odd = even = height_variance = skew_variance = 0.0
    start = centre - REACH_FWHM * width
    previous = counts_below(below, start)
    for cell in range(CELLS):
        upper = counts_below(below, start + (cell + 1) * CELL_FWHM * width)
        counts, previous = upper - previous, upper
        height += FILTERS[cell, 0] * counts
        skew += FILTERS[cell, 1] * counts
        odd += FILTERS[cell, 2] * counts
        even += FILTERS[cell, 3] * counts
        height_variance += FILTERS[cell, 0] ** 2 * counts
        skew_variance += FILTERS[cell, 1] ** 2 * counts
    # Filters have unit norm, so this is half a count in all: no counts is not no uncertainty.
    least = 0.5 / CELLS
    return height, skew, odd, even, max(height_variance, least), max(skew_variance, least)


def threshold_of(below: Doubles) -> float:
    """The channel below which a discriminator may hide the counts."""
    return min(float(np.searchsorted(below, 1e-3 * below[-1])), 0.05 * (len(below) - 1))


def heights(below: Doubles, centres: Doubles, widths: Doubles) -> tuple[Doubles, Doubles]:
    """The height filter and its variance at these places; NaN where nothing can be seen."""
    return _heights(below, centres, np.maximum(widths, _LEAST_WIDTH), threshold_of(below))


@kernel
def _heights(
    below: Doubles, centres: Doubles, widths: Doubles, threshold: float
) -> tuple[Doubles, Doubles]:
    found, variances = np.full(len(centres), math.nan), np.full(len(centres), math.nan)
    for index in range(len(centres)):
        centre, width = centres[index], widths[index]
        if centre > threshold + width and in_range(below, centre, width):
            found[index], _, _, _, variances[index], _ = look(below, centre, width)
    return found, variances


def find_landmarks(counts: Doubles, peaks: Sequence[Peak]) -> tuple[Doubles, float]:
    """The table of landmarks, and the channel below which a discriminator may hide them."""
    below = running_sum(counts)
    threshold = threshold_of(below)
    seen = sorted((peak.position, peak.fwhm) for peak in peaks if peak.position > 1)
    if not seen:
        return np.empty((0, _COLUMNS)), threshold
    positions, widths = np.array(seen).T.copy()
    table = _describe(below, positions, widths, threshold)
    significance = table[:, HEIGHT] / np.sqrt(table[:, VARIANCE])
    return table[np.argsort(-significance)[:_MOST_LANDMARKS]], threshold


@kernel
def _describe(below: Doubles, positions: Doubles, widths: Doubles, threshold: float) -> Doubles:
    """A row for each peak, and for each other hump or shoulder that is as narrow as a peak."""
    table = np.empty((len(positions) + len(below) // 2, _COLUMNS))
    rows = 0
    for peak in range(len(positions)):
        centre, width = positions[peak], max(widths[peak], _LEAST_WIDTH)
        floor = _PEAK_FLOOR if centre - REACH_FWHM * width > threshold else EDGE_FLOOR
        rows += _fill(table[rows], below, centre, width, floor)

    centre, nearest = max(2 * threshold, 0.03 * len(below), 8.0), 0
    last_centre = last_height = 0.0
    rising = False
    while centre < len(below):
        while nearest + 1 < len(positions) and (
            positions[nearest + 1] - centre < centre - positions[nearest]
        ):
            nearest += 1
        # Widths grow about as the root of the pulse height.
        width = max(widths[nearest] * math.sqrt(centre / positions[nearest]), _LEAST_WIDTH)
        height = look(below, centre, width)[0]
        if rising and height < last_height and abs(last_centre - positions[nearest]) > width:
            rows += _fill(table[rows], below, last_centre, width, EDGE_FLOOR)
        rising = last_centre > 0 and height > last_height
        last_centre, last_height = centre, height
        centre += width / 3
    return table[:rows]


@inner
def _fill(row: Doubles, below: Doubles, centre: float, width: float, floor: float) -> int:
    """Describe one landmark in `row`. Returns 1, or 0 if it is of no use."""
    height, skew, odd, even, variance, _ = look(below, centre, width)
    if not in_range(below, centre, width) or height < _LEAST_SIGNIFICANCE * math.sqrt(variance):
        return 0
    step = 0.1 * width
    left, right = look(below, centre - step, width), look(below, centre + step, width)
    slope = (left[1] - right[1] - skew / height * (left[0] - right[0])) / (2 * step * height)
    if slope * width < 0.5:
        return 0
    row[CENTRE], row[WIDTH], row[HEIGHT], row[VARIANCE] = centre, width, height, variance
    row[SKEW], row[ODD], row[EVEN] = skew / height, odd / height, even / height
    row[SLOPE], row[FLOOR] = slope, floor * width
    return 1
