"""A first look at the strongest candidates, which reveals the detector's widths."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels import paper
from daq.analysis.kernels.artefacts import contrast, relief, towers
from daq.analysis.kernels.chain import Candidate
from daq.analysis.kernels.likelihood import excess_variance, fit
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    LOG_SIGMA_ERR,
    MODEL,
    POSITION,
    SHELF_SLACK,
    STRONG,
    Integers,
    Model,
    Workspace,
    add_peak,
    clear,
    fwhm_of,
    height_of,
)
from daq.analysis.kernels.records import local
from daq.analysis.kernels.special import FWHM_PER_SIGMA
from daq.analysis.kernels.widths import (
    add_anchor,
)
from daq.analysis.kernels.window import Stretch, frame, guess_area
from daq.spectrum import Doubles

_SURVEYED = 14
_ANCHOR_SCORE = 5.0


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
    while low > 0 and work.scratch[low - 1] > 0.15 * work.scratch[top]:
        low -= 1
    while high < bins - 1 and work.scratch[high + 1] > 0.15 * work.scratch[top]:
        high += 1
    fwhm = FWHM_PER_SIGMA * size * paper.gaussian_by_ratios(work.scratch[low : high + 1])[1]
    return fwhm if 0.4 * candidate.fwhm < fwhm < 2 * candidate.fwhm else candidate.fwhm


@inner
def offer_anchor(
    model: Model, j: int, cumulative: Doubles, significance: float, anchors: Doubles, count: int
) -> int:
    """Peaks speak for the detector's widths if they stand high, as edges and humps do not."""
    position, fwhm = model.peaks[j, POSITION], fwhm_of(model, j)
    left, top, right = relief(cumulative, position, fwhm)
    rise, error = (
        max(top - max(left, right), 0.1 * height_of(model, j)),
        model.peaks[j, LOG_SIGMA_ERR],
    )
    inside = model.half_span - abs(position - model.centre)
    if not (significance > _ANCHOR_SCORE and 1 < fwhm < 0.5 * position and inside > 0.7 * fwhm):
        return count
    support = math.sqrt(min(significance, 60.0)) * min(contrast(model, j), 3.0)
    support *= min(rise / (2 * abs(left - right) + 1e-9), 1.0) * min(position / (10 * fwhm), 1.0)
    # Noise piles up at the bottom of the range, and saturated pulses at the top.
    support *= min(position / 50, 1.0) if position < 0.9 * len(cumulative) else 0.4
    error *= math.sqrt(excess_variance(model))
    return add_anchor(anchors, count, position, fwhm, error, support)


@inner
def survey(
    candidates: list[Candidate],
    order: Integers,
    work: Workspace,
    cumulative: Doubles,
    stretch: Stretch,
    anchors: Doubles,
) -> int:
    """Fit the strongest candidates alone, in short windows, and return the number of anchors."""
    model, count, tried = local(MODEL), 0, 0
    for index in order:
        candidate = candidates[index]
        if candidate.score < _ANCHOR_SCORE - 0.5 or tried == _SURVEYED:
            break
        if not candidate.best_scale or candidate.fwhm > 0.7 * candidate.position:
            continue
        left, top, right = relief(cumulative, candidate.position, candidate.fwhm)
        upper, step = max(left, right), abs(left - right)
        if step > 0.5 * upper and top - upper < 0.4 * step:  # an edge
            continue
        tried += 1
        fwhm = _quick_start(candidate, work, cumulative)
        clear(model)
        add_peak(model, candidate.position, fwhm, 0.0, 0.3)
        for _ in range(2):
            if not frame(model, cumulative, 1.7, stretch.lowest, stretch.highest):
                break
            guess_area(model, cumulative, 0)
            model.peaks[0, SHELF_SLACK] = 0.03
            fit(model, work, cumulative)
            start, fwhm = fwhm, fwhm_of(model, 0)
            if abs(math.log(fwhm / start)) > 0.3:
                continue
            significance = model.peaks[0, AREA] / model.peaks[0, AREA_ERR]
            significance = min(candidate.score, 2 * significance)
            count = offer_anchor(model, 0, cumulative, significance, anchors, count)
            position = model.peaks[0, POSITION]
            if significance > STRONG and excess_variance(model) < 30 and fwhm < 0.4 * position:
                candidate.own_fwhm = fwhm if towers(cumulative, position, fwhm) else 0.0
            break
    return count
