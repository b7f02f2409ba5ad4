"""The safety net: whatever stands out plainly is fitted, whether or not the curve expects it."""

import math

import numpy as np

from daq.analysis.jit import allocating, inner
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


@allocating
def fit_left_over(
    candidates: list[Candidate],
    order: Integers,
    results: list[Model],
    found: int,
    work: Workspace,
    cumulative: Doubles,
    region: Region,
) -> int:
    """Fit each prominent maximum that no peak accounts for, and return the number of models."""
    fitted = np.zeros(len(cumulative))
    _add_areas(results[:found], fitted)
    for index in order:
        candidate = candidates[index]
        at, fwhm = candidate.position, candidate.fwhm
        if candidate.score < _LEAST_SCORE or found == len(results):
            break
        if fwhm > BROADEST * at:
            continue
        near, area = fitted[max(int(at - _NEAR * fwhm), 0) : int(at + _NEAR * fwhm + 1)], 0.0
        for i in range(len(near)):
            area += near[i]
        left, top, right = relief(cumulative, at, fwhm)
        if area > _ACCOUNTED * (top - max(left, right)) * fwhm:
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
                _add_areas(results[found : found + 1], fitted)
                found += 1
    return found


@inner
def _add_areas(models: list[Model], fitted: Doubles) -> None:
    """Each peak's goes to its channel."""
    for model in models:
        for j in range(model.count):
            if is_reported(model, j) and 0 <= model.peaks[j, POSITION] < len(fitted):
                fitted[int(model.peaks[j, POSITION])] += model.peaks[j, AREA]
