"""A first look at the strongest candidates, which reveals the detector's widths."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels import paper
from daq.analysis.kernels.likelihood import excess_variance, fit, shape_misfit
from daq.analysis.kernels.markov import Candidate
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    LOG_SIGMA_ERR,
    MODEL,
    POSITION,
    SIGNIFICANCE,
    STEP_PRIOR,
    Integers,
    Model,
    Workspace,
    add_peak,
    clear,
    continuum_at,
    fwhm_of,
    height_of,
)
from daq.analysis.kernels.records import local
from daq.analysis.kernels.relief import is_glitch, prominence, relief
from daq.analysis.kernels.special import FWHM_PER_SIGMA
from daq.analysis.kernels.width_curve import (
    add_anchor,
)
from daq.analysis.kernels.window import Region, frame, guess_area
from daq.spectrum import Doubles

_SURVEYED = 14
_ANCHOR_SCORE = 5.0  # standard deviations: noise never gets there
_REACH = 1.7  # FWHM: so short a window holds little of any neighbour
_WIDTH_PRIOR, _STEP_PRIOR = 0.3, 0.03  # levels are a factor of two apart; the step may be large
_SETTLED_WIDTH = 0.3  # in ln FWHM: a fit that moves less had the right window
_QUICK_FIT_FLOOR = 0.15  # of the top: lower bins say more of the background than of the peak
BROADEST = 0.5  # FWHM over position: what is broader is continuum, or noise at the threshold
# Beyond these, more significance, contrast or sharpness (position over FWHM) proves no more.
_SURE_SIGNIFICANCE, _SURE_CONTRAST, _SURE_SHARPNESS = 60.0, 3.0, 10.0
_SHOULDER_WEIGHT = 0.1  # of a peak's height, where a slope leaves it no maximum of its own
_EDGE_OVERSHOOT = 0.3  # of its fall: what rises less above a large step says nothing of widths
_USUAL_MISFIT = 0.1  # of the counts: a lone Gaussian seldom misses a real line by more
_PART_SCORE = 0.05  # of a maximum's score: what is weaker may be its ADC's ripple
_PART_RISE = 0.15  # ln(top / valley): what is lower may be noise on its top
_NOISE_CHANNELS = 50  # below this, a maximum may well be electronic noise
_SATURATION = 0.92  # of the channels: above this, it may well be of saturated pulses


@inner
def _quick_start(candidate: Candidate, work: Workspace, cumulative: Doubles) -> float:
    """The FWHM from the paper's quick fit, to the net counts between the chain's limits."""
    size = max(candidate.bin_size // 2, 1)
    bins = min((candidate.last + 1 - candidate.first) // size, 32)
    for i in range(bins):
        start = candidate.first + i * size
        work.scratch[i] = cumulative[start + size] - cumulative[start]
    left, right, top = work.scratch[0], work.scratch[bins - 1], 0
    for i in range(bins):
        work.scratch[i] -= left + (right - left) * i / max(bins - 1, 1)
        if work.scratch[i] > work.scratch[top]:
            top = i
    low = high = top
    while low > 0 and work.scratch[low - 1] > _QUICK_FIT_FLOOR * work.scratch[top]:
        low -= 1
    while high < bins - 1 and work.scratch[high + 1] > _QUICK_FIT_FLOOR * work.scratch[top]:
        high += 1
    fwhm = FWHM_PER_SIGMA * size * paper.gaussian_by_ratios(work.scratch[low : high + 1])[1]
    return fwhm if 0.4 * candidate.fwhm < fwhm < 2 * candidate.fwhm else candidate.fwhm


@inner
def offer_anchor(model: Model, j: int, cumulative: Doubles, anchors: Doubles, count: int) -> int:
    """Peaks speak for the detector's widths if they stand high, as edges and humps do not."""
    position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
    significance = model.peaks[j, SIGNIFICANCE]
    inside = model.half_span - abs(position - model.centre) > 0.7 * fwhm
    if not (significance > _ANCHOR_SCORE and 1 < fwhm < BROADEST * position and inside):
        return count
    saturated = position > _SATURATION * len(cumulative)
    if saturated or is_glitch(cumulative, position, fwhm, model.unevenness):
        return count
    contrast = max(
        math.exp(prominence(cumulative, position, fwhm)[0]) - 1,
        _SHOULDER_WEIGHT * min(height_of(model, j) / max(continuum_at(model, position), 1e-9), 1.0),
    )
    support = math.sqrt(min(significance, _SURE_SIGNIFICANCE)) * min(contrast, _SURE_CONTRAST)
    support *= min(position / fwhm / _SURE_SHARPNESS, 1.0)
    # A broad fit across several peaks misses the counts by a large share.
    support /= 1 + shape_misfit(model) / (_USUAL_MISFIT**2 * model.peaks[j, AREA] + 1)
    support *= min(position / _NOISE_CHANNELS, 1.0)
    error = model.peaks[j, LOG_SIGMA_ERR] * math.sqrt(excess_variance(model))
    return add_anchor(anchors, count, position, fwhm, error, support)


@inner
def is_cluster(
    candidate: Candidate, candidates: list[Candidate], order: Integers, cumulative: Doubles
) -> bool:
    """Whether it is only the envelope of narrower maxima: it holds two that are apart."""
    low, high, least = math.inf, -math.inf, max(_ANCHOR_SCORE, _PART_SCORE * candidate.score)
    for index in order:
        part = candidates[index]
        if part.score < least:
            break
        if abs(part.position - candidate.position) < candidate.fwhm / 2:
            is_finer = part.bin_size < candidate.bin_size
            if not is_finer or prominence(cumulative, part.position, part.fwhm)[0] < _PART_RISE:
                continue
            low, high = (
                min(low, part.position + part.fwhm / 2),
                max(high, part.position - part.fwhm / 2),
            )
    return low < high


@inner
def fit_alone(
    candidate: Candidate, model: Model, work: Workspace, cumulative: Doubles, region: Region
) -> bool:
    """Fit one peak of any width in a short window. False if the counts hold no such thing."""
    fwhm = _quick_start(candidate, work, cumulative)
    clear(model)
    add_peak(model, candidate.position, fwhm, 0.0, _WIDTH_PRIOR)
    for _ in range(2):
        if not frame(model, cumulative, _REACH, region):
            break
        guess_area(model, cumulative, 0)
        model.peaks[0, STEP_PRIOR] = _STEP_PRIOR
        fit(model, work, cumulative)
        start, fwhm = fwhm, fwhm_of(model, 0)
        if abs(math.log(fwhm / start)) < _SETTLED_WIDTH:
            peak = model.peaks[0]
            peak[SIGNIFICANCE] = min(candidate.score, 2 * peak[AREA] / peak[AREA_ERR])
            return True
    return False


@inner
def survey(
    candidates: list[Candidate],
    order: Integers,
    work: Workspace,
    cumulative: Doubles,
    region: Region,
    anchors: Doubles,
) -> int:
    """Fit the strongest candidates alone, and return the number of anchors."""
    model, count, tried = local(MODEL), 0, 0
    for index in order:
        candidate = candidates[index]
        if candidate.score < _ANCHOR_SCORE - 0.5 or tried == _SURVEYED:
            break
        if not candidate.best_scale or candidate.fwhm > 1.4 * BROADEST * candidate.position:
            continue
        left, top, right = relief(cumulative, candidate.position, candidate.fwhm)
        upper, step = max(left, right), abs(left - right)
        if step > upper / 2 and top - upper < _EDGE_OVERSHOOT * step:
            continue
        if is_cluster(candidate, candidates, order, cumulative):
            continue
        tried += 1
        if fit_alone(candidate, model, work, cumulative, region):
            count = offer_anchor(model, 0, cumulative, anchors, count)
    return count
