"""The safety net: whatever stands out plainly is fitted, whether or not the curve expects it."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.likelihood import excess_variance
from daq.analysis.kernels.markov import Candidate
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    POSITION,
    SIGNIFICANCE,
    Integers,
    Model,
    Workspace,
    is_reported,
)
from daq.analysis.kernels.relief import relief, rise_of
from daq.analysis.kernels.selection import try_skew
from daq.analysis.kernels.survey import BROADEST, fit_alone, is_cluster
from daq.analysis.kernels.window import Region
from daq.spectrum import Doubles

_LEAST_SCORE = 7.0  # standard deviations
_LEAST_RISE = 0.15  # ln(top / valley), beyond twice its error
_NEAR, _ACCOUNTED = 0.75, 0.5  # peaks within this many FWHM need this share of its counts


@inner
def fit_left_over(
    candidates: list[Candidate],
    order: Integers,
    results: list[Model],
    found: int,
    work: Workspace,
    cumulative: Doubles,
    fitted: Doubles,
    region: Region,
) -> int:
    """Fit each prominent maximum that no peak accounts for, and return the number of models.

    `fitted` is scratch, as long as `cumulative`.
    """
    _sum_areas(results[:found], fitted)
    for index in order:
        candidate = candidates[index]
        at, fwhm = candidate.position, candidate.fwhm
        if candidate.score < _LEAST_SCORE or found == len(results):
            break
        left, top, right = relief(cumulative, at, fwhm)
        needed = _ACCOUNTED * (top - max(left, right)) * fwhm
        low, high = max(at - _NEAR * fwhm, 0.0), min(at + _NEAR * fwhm + 1, len(fitted) - 1.0)
        if fwhm > BROADEST * at or fitted[int(high)] - fitted[int(low)] > needed:
            continue
        rise, error = rise_of(left, top, right, fwhm)
        if rise - 2 * error < _LEAST_RISE or is_cluster(candidate, candidates, order, cumulative):
            continue
        model = results[found]
        if fit_alone(candidate, model, work, cumulative, region):
            try_skew(model, work, cumulative)
            peak = model.peaks[0]
            error = peak[AREA_ERR] * math.sqrt(excess_variance(model))
            peak[SIGNIFICANCE] = min(peak[SIGNIFICANCE], 2 * peak[AREA] / error)
            if abs(peak[POSITION] - at) < fwhm / 2 and peak[SIGNIFICANCE] > region.threshold:
                found += 1
                _sum_areas(results[:found], fitted)
    return found


@inner
def _sum_areas(models: list[Model], fitted: Doubles) -> None:
    """`fitted[i]` becomes the area of the peaks below channel i."""
    for i in range(len(fitted)):
        fitted[i] = 0.0
    for model in models:
        for j in range(model.count):
            if is_reported(model, j) and 0 <= model.peaks[j, POSITION] < len(fitted) - 1:
                fitted[int(model.peaks[j, POSITION]) + 1] += model.peaks[j, AREA]
    total = 0.0
    for i in range(len(fitted)):
        fitted[i] = total = total + fitted[i]
