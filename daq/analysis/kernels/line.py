"""The fit of one known line, and models as Python reads them."""

import math
from typing import Any

import numpy as np

from daq.analysis.jit import exact, inner, kernel
from daq.analysis.kernels.cleaning import accumulate
from daq.analysis.kernels.likelihood import fit, shape_misfit
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    CHOICE_VARIANCE,
    CUBIC,
    EXPECTED_POSITION,
    HIGH,
    KIND,
    LOG_SIGMA,
    LOG_SIGMA_ERR,
    LOW,
    MAX_BINS,
    MODEL,
    PEAK,
    POSITION,
    QUADRATIC,
    SIGNIFICANCE,
    STEP_PRIOR,
    WIDTH_PRIOR,
    WORKSPACE,
    Model,
    add_peak,
    clear,
    evaluate,
    fwhm_of,
    is_reported,
    remove_peak,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.relief import mean_between
from daq.analysis.kernels.window import FREE_CURVATURE, guess_area, set_window
from daq.spectrum import Doubles

PEAK_FIELDS = 9
_LEAST_ROUNDED = 1e4  # an error keeps five digits, and its value as many places
_EXACT_POWER = 1e22  # the highest of ten that a double holds exactly
_BINS_PER_FWHM = 8.0
_HELD = 1e-4
_CLEAR = 7.0
_LEAST_SIGNIFICANCE = 2.0
# The share by which bins may typically miss the model. A held shape that misses is out of date.
_TRUSTED_MISFIT, _TRUSTED_RIGID_MISFIT = 0.25, 0.05
_TRUSTED_POSITION_ERR, _TRUSTED_AREA_ERR = 0.3, 0.4  # of the FWHM, and of the area
_MISFIT_MODES = 4.0  # a wrong shape's χ² does not average out: it lies in about so many patterns
_TAIL_DOUBT = 0.15  # of the tails: how much of them could as well be core or background
_SMALL_TAILS = 1 / 3  # of the area: larger ones widen a peak with the square of their share
_TRUSTED_MARGIN = 0.7  # FWHM: the window must reach well down both flanks


@inner
def _error(model: Model, j: int, parameter: int) -> float:
    """The error from noise, a shape that misses, the tails, and the choice of model."""
    peak, tails = model.peaks[j], model.tail_share[LOW] + model.tail_share[HIGH]
    misfit = shape_misfit(model) / max(model.ndf / 3, _MISFIT_MODES)
    variance = peak[AREA_ERR + parameter] ** 2 * (1 + misfit) + peak[CHOICE_VARIANCE + parameter]
    unit = (peak[AREA], math.exp(peak[LOG_SIGMA]), max(1.0, tails / _SMALL_TAILS))[parameter]
    return math.sqrt(variance + (_TAIL_DOUBT * tails * unit) ** 2)


@inner
def _describe(model: Model, j: int, row: Doubles) -> None:
    """The fields of `Peak`, in order."""
    peak, fwhm = model.peaks[j], fwhm_of(model, j)
    row[0], row[2], row[4] = peak[POSITION], fwhm, peak[AREA]
    for column, parameter in ((1, POSITION), (3, LOG_SIGMA), (5, AREA)):
        row[column] = peak[AREA_ERR + parameter] if model.rigid else _error(model, j, parameter)
    noise = model.ndf + 4 * math.sqrt(2 * model.ndf)
    allowed = _TRUSTED_RIGID_MISFIT if model.rigid else _TRUSTED_MISFIT
    fits = model.misfit < max(1.5 * noise, noise + allowed**2 * peak[AREA])
    inside = model.half_span - abs(peak[POSITION] - model.centre) > _TRUSTED_MARGIN * fwhm
    measured = row[1] < _TRUSTED_POSITION_ERR * fwhm and row[5] < _TRUSTED_AREA_ERR * peak[AREA]
    row[3] *= fwhm
    row[6], row[7] = peak[SIGNIFICANCE], model.chi2 / model.ndf
    row[8] = peak[KIND] == PEAK and model.converged and fits and inside and measured and fwhm > 1


@exact
def _round(row: Doubles) -> None:
    """Drop the digits that mean nothing, which would be half of all that a station stores."""
    for column in (1, 3, 5, 6, 7):
        scale = 1.0
        if not row[column] > 0:
            continue
        while row[column] * scale < _LEAST_ROUNDED and scale < _EXACT_POWER:
            scale *= 10
        for each in range(column - (column <= 5), column + 1):
            row[each] = np.rint(row[each] * scale) / scale


@inner
def tabulate(models: Any, table: Doubles) -> int:
    """Fill a row for each peak that is reported, in order of position, and count them."""
    count = 0
    for k in range(len(models)):
        model = models[k]
        for j in range(model.count):
            if not is_reported(model, j):
                continue
            place = count
            while place and table[place - 1, 0] > model.peaks[j, POSITION]:
                for column in range(PEAK_FIELDS):
                    table[place, column] = table[place - 1, column]
                place -= 1
            _describe(model, j, table[place])
            _round(table[place])
            count += 1
    return count


@kernel
def draw(models: Any, k: int, total: Doubles, background: Doubles, table: Doubles) -> int:
    """Evaluate a model in each channel of its window, with and without the reported peaks, and
    tabulate those."""
    model, work = local(MODEL), local(WORKSPACE)
    assign(model, models[k])
    model.bin_size = 1
    for curve in (total, background):
        for start in range(0, len(curve), MAX_BINS):
            model.first, model.bins = models[k].first + start, min(len(curve) - start, MAX_BINS)
            evaluate(model, work)
            for i in range(model.bins):
                curve[start + i] = work.mean[i]
        for j in range(model.count):
            if is_reported(model, j):
                model.peaks[j, AREA] = 0.0
    return tabulate(models[k : k + 1], table)


@inner
def _climb(cumulative: Doubles, position: float, fwhm: float, reach: float) -> float:
    """The place within `reach` that stands highest above its sides."""
    best, highest = position, 0.0
    for step in range(-4, 5):
        at = position + step * reach / 4
        top = mean_between(cumulative, at - 0.4 * fwhm, at + 0.4 * fwhm)
        left = mean_between(cumulative, at - 1.3 * fwhm, at - 0.7 * fwhm)
        right = mean_between(cumulative, at + 0.7 * fwhm, at + 1.3 * fwhm)
        height = (top - (left + right) / 2) * (1 - 0.02 * step * step)
        if height > highest:
            best, highest = at, height
    return best


@kernel
def fit_line(
    counts: Doubles,
    origin: int,
    position: float,
    fwhm: float,
    shape: tuple[float, float, float, float, float, float, float, float, float],
    neighbours: Doubles,
    fixed_width: bool,
    table: Doubles,
) -> bool:
    """Fit one line with the numbers of a `LineShape`, and fill a row. False if there is none.

    `counts` start at channel `origin`, from which `position` is counted.
    """
    below, above, order, step, low_tail, low_length, high_tail, high_length, resolution = shape
    cumulative = np.empty(len(counts) + 1)
    model, null, work = local(MODEL), local(MODEL), local(WORKSPACE)
    accumulate(counts, cumulative)
    reach = 0.8
    for k in range(0, len(neighbours), 2):
        reach = min(reach, 0.3 * abs(neighbours[k]))
    centre, width = _climb(cumulative, position, fwhm, reach * fwhm), fwhm

    # The window follows the line, so that the result does not depend on where the fit began.
    for _ in range(4):
        clear(model)
        model.shared, model.step_share = CUBIC if order > 2 else QUADRATIC, step
        model.rigid, model.tolerant = True, False
        model.common_width_prior = 0.0 if fixed_width else 0.7
        model.tail_share[LOW], model.tail_log_length[LOW] = low_tail, math.log(low_length)
        model.tail_share[HIGH], model.tail_log_length[HIGH] = high_tail, math.log(high_length)
        add_peak(model, centre, width, 0.0, _HELD)
        unit = resolution * (origin + centre) if resolution and len(neighbours) else width
        for k in range(0, len(neighbours), 2):
            add_peak(model, centre + neighbours[k] * unit, neighbours[k + 1] * width, 0.0, _HELD)
        low, high = centre - max(below * unit, 3.0), centre + max(above * unit, 3.0)
        if not set_window(model, cumulative, low, high, width / _BINS_PER_FWHM):
            return False
        model.curvature_prior = FREE_CURVATURE if order > 1 else _HELD
        for j in range(model.count):
            guess_area(model, cumulative, j)
            model.peaks[j, STEP_PRIOR] = _HELD
        fit(model, work, cumulative)
        moved, widened = model.peaks[0, POSITION] - centre, fwhm_of(model, 0) / width
        if not (abs(centre + moved - position) < 2 * fwhm and 0.25 < widened * width / fwhm < 4):
            return False
        centre += moved
        sure = abs(math.log(widened)) > 0.1 + 2 * model.peaks[0, LOG_SIGMA_ERR]
        if sure:
            width *= widened
        elif abs(moved) < 0.05 * width:
            break

    peak = model.peaks[0]
    peak[SIGNIFICANCE] = peak[AREA] / peak[AREA_ERR]
    if 1 < peak[SIGNIFICANCE] < _CLEAR:
        assign(null, model)
        remove_peak(null, 0)
        for j in range(null.count):
            null.peaks[j, EXPECTED_POSITION] = null.peaks[j, POSITION]
            null.peaks[j, WIDTH_PRIOR] = _HELD
        fit(null, work, cumulative)
        peak[SIGNIFICANCE] = math.sqrt(max(null.cost - model.cost, 0.0))
    row = table[0]
    _describe(model, 0, row)
    row[0] += origin
    _round(row)
    inside = abs(peak[POSITION] - model.centre) < model.half_span
    return bool(inside and peak[SIGNIFICANCE] > _LEAST_SIGNIFICANCE and peak[AREA_ERR] < math.inf)


@kernel
def all_within(values: Doubles, most: float) -> bool:
    """Whether every value lies between 0 and `most`, which NaN does not."""
    good = 0
    for i in range(len(values)):
        good += (values[i] >= 0) & (values[i] <= most)
    return good == len(values)
