"""From counts to peaks: propose, survey the widths, then fit and judge each stretch."""

import math
from typing import Any

import numpy as np

from daq.analysis.jit import inner, kernel
from daq.analysis.kernels.chain import CANDIDATE, PAD, propose
from daq.analysis.kernels.cleaning import accumulate, live_range, remove_spikes
from daq.analysis.kernels.model import (
    GUEST,
    KIND,
    MODEL,
    PEAK,
    POSITION,
    SIGNIFICANCE,
    STRONG,
    TIED_WIDTH,
    WORKSPACE,
    Model,
    fwhm_of,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.seeds import (
    RANKS,
    choose_seeds,
    group_end,
    least_significance,
    mark_edges,
    note_lines_above,
    plant,
    sort_by_score,
)
from daq.analysis.kernels.survey import offer_anchor, survey
from daq.analysis.kernels.verdict import resolve
from daq.analysis.kernels.widths import (
    ANCHOR_COLUMNS,
    AT,
    CURVE,
    MAX_ANCHORS,
    Curve,
    expected_width,
    is_scintillator,
    learn_curve,
)
from daq.analysis.kernels.window import STRETCH
from daq.spectrum import Doubles

_STRONGEST = 24
_SEEDS_IN_A_FIT = 6


@kernel
def search(counts: Doubles, hint: Doubles) -> Any:
    """The fitted model of each stretch that holds a peak. `hint` is empty or one FWHM a channel."""
    channels = len(counts)
    cumulative = np.empty(channels + 1)
    rows = np.empty((7, channels + 2 * PAD), np.float32)
    owner = np.empty(channels, np.int32)
    anchors = np.empty((MAX_ANCHORS, ANCHOR_COLUMNS))
    candidates: Any = np.empty(channels // 3 + 8, CANDIDATE)
    model, work, curve, stretch = local(MODEL), local(WORKSPACE), local(CURVE), local(STRETCH)

    if not len(hint) or hint[channels // 2] > 1.5:
        remove_spikes(counts)
    accumulate(counts, cumulative)
    first, end = live_range(cumulative)
    proposed = propose(counts, first, end, rows, candidates)
    order = np.empty(proposed, np.int64)
    sort_by_score(candidates, order, np.zeros(RANKS, np.int64))
    all_seeds: Any = np.empty(proposed, CANDIDATE)
    results: Any = np.empty(proposed, MODEL)

    used = end
    while used > first + 1 and cumulative[used - 1] > cumulative[end] * (1 - 1e-5) - 2:
        used -= 1
    stretch.lowest, stretch.highest = first, end - 1
    curve.scatter, curve.scintillator = TIED_WIDTH, False
    count = survey(candidates, order, work, cumulative, stretch, anchors)
    if len(hint):
        curve.known = True
        curve.scintillator = is_scintillator(used / 2, hint[used // 2], used)
    else:
        learn_curve(curve, anchors[:count], used)

    found = 0
    for _ in range(2):
        chosen = choose_seeds(candidates, order, curve, hint, owner, all_seeds)
        seeds = all_seeds[:chosen]
        stretch.threshold = least_significance(seeds, curve, hint, first, end)
        if curve.known and curve.scintillator:
            mark_edges(seeds, candidates, order[:_STRONGEST], cumulative, stretch)
        found = count = start = 0
        while start < chosen:
            seed = seeds[start]
            stop = group_end(seeds, start, 3 if curve.scintillator else _SEEDS_IN_A_FIT)
            stretch.lowest, stretch.highest = first, end - 1
            stretch.widths_known = curve.known
            stretch.scintillator = is_scintillator(seed.position, seed.fwhm, used)
            plant(seeds, start, stop, curve, model, stretch)
            if curve.known:
                stretch.scintillator = curve.scintillator
                model.common_width_slack = expected_width(curve, hint, seed.position)[1]
            note_lines_above(seed, candidates, order[:_STRONGEST], cumulative, stretch)
            if not seed.is_edge and resolve(model, work, cumulative, stretch):
                for earlier in range(max(found - 2, 0), found):
                    _drop_repeats(results[earlier], model)
                assign(results[found], model)
                found += 1
                for j in range(model.count):
                    if model.peaks[j, KIND] == PEAK and model.peaks[j, SIGNIFICANCE] > STRONG:
                        count = offer_anchor(
                            model, j, cumulative, model.peaks[j, SIGNIFICANCE], anchors, count
                        )
            start = stop
        if len(hint) or not count or not _relearn(curve, hint, anchors[:count], used):
            break
    return results[:found]


@inner
def _drop_repeats(earlier: Model, later: Model) -> None:
    """Of a peak that two overlapping fits both found, keep the better measurement."""
    for j in range(earlier.count):
        for k in range(later.count):
            a, b = earlier.peaks[j], later.peaks[k]
            distance = abs(a[POSITION] - b[POSITION]) / min(fwhm_of(earlier, j), fwhm_of(later, k))
            if a[KIND] == PEAK and b[KIND] == PEAK and distance < 0.5:
                (a if a[SIGNIFICANCE] < b[SIGNIFICANCE] else b)[KIND] = GUEST


@inner
def _relearn(curve: Curve, hint: Doubles, anchors: Doubles, channels: int) -> bool:
    """Learn the curve from the finished fits. True if it moved, as after a survey of blends."""
    at, was_known = anchors[0, AT], curve.known
    before = expected_width(curve, hint, at)[0] if was_known else 0.0
    learn_curve(curve, anchors, channels)
    return not was_known or abs(math.log(expected_width(curve, hint, at)[0] / before)) > 0.12
