"""From counts to fitted maxima: clean, propose, survey the widths, then fit each region."""

import math
from typing import Any

import numpy as np

from daq.analysis.jit import allocating, inner, kernel
from daq.analysis.kernels.artefacts import classify
from daq.analysis.kernels.cleaning import SAMPLES, accumulate, mend_codes, unevenness
from daq.analysis.kernels.left_over import fit_left_over
from daq.analysis.kernels.line import PEAK_FIELDS, tabulate
from daq.analysis.kernels.markov import CANDIDATE, PAD, ROWS, propose
from daq.analysis.kernels.model import (
    EXPECTED_LOG_SIGMA,
    MAX_PEAKS,
    MODEL,
    POSITION,
    SIGNIFICANCE,
    STRONG,
    WIDTH_OFFSET,
    WIDTH_VARIANCE,
    WORKSPACE,
    Integers,
    Model,
    is_reported,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.regions import (
    RANKS,
    choose_seeds,
    group_end,
    least_significance,
    plant,
    sort_by_score,
)
from daq.analysis.kernels.selection import resolve
from daq.analysis.kernels.spacing import even_runs
from daq.analysis.kernels.special import FWHM_PER_SIGMA
from daq.analysis.kernels.survey import offer_anchor, survey
from daq.analysis.kernels.threshold import carry_on, live_range
from daq.analysis.kernels.width_curve import (
    ANCHOR_COLUMNS,
    AT,
    CURVE,
    MAX_ANCHORS,
    Curve,
    expected_width,
    is_scintillator,
    learn_curve,
)
from daq.analysis.kernels.window import REGION
from daq.spectrum import Doubles

# The most seeds in one fit. A cubic cannot follow a scintillator's continuum under more.
_SEEDS, _SCINTILLATOR_SEEDS = 6, 3
_SCATTER = 0.04  # in ln FWHM, where no curve has been learned
_EMPTY_TOP = 1e-5  # the range in use ends where this share of the counts is left
_SPIKE_FWHM = 1.5  # channels: with a hint of narrower peaks, a lone channel may be one
# A curve that rests on few peaks may have been learned from the very blend that is being split.
_SPLIT_FACTOR, _SPLIT_WIDTH_PRIOR = 2.5, 0.15
_MOST_UNDERRATED = 1.15  # standard deviations: a fit hardly ever finds so much more than the screen
_MANY_CODES = 6  # that had to be mended: so many may follow a pattern
_CURVE_MOVED = 0.12  # in ln FWHM: after a larger change, the fits are repeated


@kernel
def search(spectra: Doubles, hint: Doubles) -> tuple[Doubles, Integers, Any, Any]:
    """Search each row, which is cleaned in place. `hint` is empty or one FWHM a channel.

    Returns all the peaks, how many each spectrum has, whether its ADC may have a pattern, and the
    models of the last.
    """
    numbers, uneven = np.empty(len(spectra), np.int64), np.empty(len(spectra), np.bool_)
    table, rows = np.empty((0, PEAK_FIELDS)), 0
    models: Any = np.empty(0, MODEL)
    for n in range(len(spectra)):
        models, patterned = _search(spectra[n], hint)
        table = _with_room(table, rows + MAX_PEAKS * len(models))
        number = tabulate(models, table[rows:])
        numbers[n], uneven[n] = number, patterned
        rows += number
    return table[:rows], numbers, uneven, models


@allocating
def _with_room(table: Doubles, rows: int) -> Doubles:
    if rows <= len(table):
        return table
    larger = np.empty((2 * rows, PEAK_FIELDS))
    for row in range(len(table)):
        for column in range(PEAK_FIELDS):
            larger[row, column] = table[row, column]
    return larger


@allocating
def _search(counts: Doubles, hint: Doubles) -> tuple[Any, bool]:
    channels = len(counts)
    cumulative = np.empty(channels + 1)
    rows = np.empty((ROWS, channels + 2 * PAD), np.float32)
    anchors = np.empty((MAX_ANCHORS, ANCHOR_COLUMNS))
    candidates: Any = np.empty(channels // 3 + 8, CANDIDATE)
    model, work, curve, region = local(MODEL), local(WORKSPACE), local(CURVE), local(REGION)

    region.unevenness = unevenness(counts, np.empty((SAMPLES, 2)))
    spikes = not len(hint) or hint[channels // 2] > _SPIKE_FWHM
    mended = mend_codes(counts, region.unevenness, spikes)
    accumulate(counts, cumulative)
    first, end = live_range(cumulative)
    carry_on(cumulative, first)
    proposed = propose(counts, first, end, region.unevenness, rows, candidates)
    owner = rows[-1].view(np.int32)[:channels]  # of what the search has left in the cache
    order = np.empty(proposed, np.int64)
    sort_by_score(candidates, order, np.zeros(RANKS, np.int64))
    all_seeds: Any = np.empty(proposed, CANDIDATE)
    results: Any = np.empty(proposed, MODEL)

    used = end
    while used > first + 1 and cumulative[used - 1] > cumulative[end] * (1 - _EMPTY_TOP) - 2:
        used -= 1
    region.lowest, region.highest = first, end - 1
    curve.scatter, curve.scintillator = _SCATTER, False
    if len(hint):
        curve.known = True
        curve.scintillator = is_scintillator(used / 2, hint[used // 2], used)
    else:
        count = survey(candidates, order, work, cumulative, region, anchors)
        learn_curve(curve, anchors[:count], used)

    found = 0
    for last_turn in (False, True):
        chosen = choose_seeds(candidates, order, curve, hint, owner, all_seeds)
        seeds = all_seeds[:chosen]
        region.threshold = least_significance(seeds, curve, hint, first, end)
        region.widths_known, region.scatter = curve.known, curve.scatter
        found = count = start = 0
        while start < chosen:
            seed = seeds[start]
            stop = group_end(seeds, start, _SCINTILLATOR_SEEDS if curve.scintillator else _SEEDS)
            if stop == start + 1 and seed.score < region.threshold - _MOST_UNDERRATED:
                start = stop
                continue
            region.lowest, region.highest = first, end - 1
            plant(seeds, start, stop, curve, model, region)
            region.scintillator = is_scintillator(seed.position, seed.fwhm, used)
            region.split_width_prior = _SPLIT_WIDTH_PRIOR
            if curve.known:
                region.scintillator = curve.scintillator
                model.common_width_prior = prior = expected_width(curve, hint, seed.position)[1]
                region.split_width_prior = min(_SPLIT_FACTOR * prior, _SPLIT_WIDTH_PRIOR)
            if resolve(model, work, cumulative, region):
                assign(results[found], model)
                found += 1
                for j in range(model.count):
                    if is_reported(model, j) and model.peaks[j, SIGNIFICANCE] > STRONG:
                        count = offer_anchor(model, j, cumulative, anchors, count)
            start = stop
        if last_turn or len(hint) or not count or not _relearn(curve, hint, anchors[:count], used):
            break

    region.lowest, region.highest = first, end - 1
    found = fit_left_over(candidates, order, results, found, work, cumulative, region)
    for k in range(found):
        _compare_widths(results[k], curve, hint)
    ripple, comb = even_runs(candidates[:proposed], cumulative)
    uneven = ripple or region.unevenness > 0 or mended >= _MANY_CODES
    classify(results[:found], cumulative, first)
    return results[:found], uneven and not comb


@inner
def _relearn(curve: Curve, hint: Doubles, anchors: Doubles, channels: int) -> bool:
    """Learn the curve from the finished fits. True if it moved, as after a survey of blends."""
    at, was_known = anchors[0, AT], curve.known
    before = expected_width(curve, hint, at)[0] if was_known else 0.0
    learn_curve(curve, anchors, channels)
    after = expected_width(curve, hint, at)[0]
    return not was_known or abs(math.log(after / before)) > _CURVE_MOVED


@inner
def _compare_widths(model: Model, curve: Curve, hint: Doubles) -> None:
    """Refer each measured width to the final curve."""
    for j in range(model.count):
        peak = model.peaks[j]
        if curve.known:
            expected, prior = expected_width(curve, hint, peak[POSITION])
            log_sigma = math.log(expected / FWHM_PER_SIGMA)
            peak[WIDTH_OFFSET] += peak[EXPECTED_LOG_SIGMA] - log_sigma
            peak[EXPECTED_LOG_SIGMA] = log_sigma
            peak[WIDTH_VARIANCE] += prior**2 + curve.scatter**2
        else:
            peak[WIDTH_OFFSET], peak[WIDTH_VARIANCE] = 0.0, 1.0
