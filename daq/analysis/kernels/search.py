"""From counts to peaks: propose, survey the widths, then fit and judge each stretch."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq.analysis.jit import inner, kernel
from daq.analysis.kernels import paper
from daq.analysis.kernels.artefacts import contrast, relief, towers
from daq.analysis.kernels.chain import CANDIDATE, PAD, Candidate, propose
from daq.analysis.kernels.cleaning import accumulate, live_range, remove_spikes
from daq.analysis.kernels.likelihood import excess_variance, fit
from daq.analysis.kernels.model import (
    AREA,
    AREA_ERR,
    FREE_WIDTH,
    GUEST,
    KIND,
    LOG_SIGMA_ERR,
    MODEL,
    ON_EDGE,
    POSITION,
    SHELF_SLACK,
    SIGNIFICANCE,
    STRONG,
    TIED_WIDTH,
    WORKSPACE,
    Doubles,
    Integers,
    Model,
    Workspace,
    add_peak,
    clear,
    fwhm_of,
    height_of,
)
from daq.analysis.kernels.records import assign, local
from daq.analysis.kernels.special import FWHM_PER_SIGMA
from daq.analysis.kernels.verdict import resolve
from daq.analysis.kernels.widths import (
    ANCHOR_COLUMNS,
    AT,
    CURVE,
    MAX_ANCHORS,
    Curve,
    add_anchor,
    expected_width,
    is_scintillator,
    learn_curve,
)
from daq.analysis.kernels.window import STRETCH, Stretch, frame, guess_area

_SURVEYED = 14
_ANCHOR_SCORE = 5.0
_SCORE_WITHOUT_WIDTHS = 3.3
_SEEDS_IN_A_FIT = 6
_JOINT_WIDTHS = 3.2  # peaks closer than this are fitted together
_CLEARANCE_WIDTHS = 1.6  # a window keeps this far from the peaks of other fits
_FALSE_PEAKS, _FALSE_PER_TRUE = 0.015, 0.002  # a spectrum


@inner
def _by_score(candidates: list[Candidate], order: Integers, count: int) -> None:
    """Sort indices by falling score (Shell's method: Numba's own sort takes long to compile)."""
    gap = count
    while gap > 1:
        gap = max(gap * 3 // 8, 1)
        for i in range(gap, count):
            index, place = order[i], i
            while place >= gap and candidates[order[place - gap]].score < candidates[index].score:
                order[place] = order[place - gap]
                place -= gap
            order[place] = index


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
def _offer_anchor(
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
    support = math.log(1 + significance / 5) * math.sqrt(min(contrast(model, j), 3.0))
    support *= min(rise / (2 * abs(left - right) + 1e-9), 1.0) * min(position / (10 * fwhm), 1.0)
    support *= min(position / 50, 1.0)
    error *= math.sqrt(excess_variance(model))
    return add_anchor(anchors, count, position, fwhm, error, support)


@inner
def _survey(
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
        if not candidate.best_scale:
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
            count = _offer_anchor(model, 0, cumulative, significance, anchors, count)
            position = model.peaks[0, POSITION]
            if significance > STRONG and excess_variance(model) < 10 and fwhm < 0.4 * position:
                candidate.own_fwhm = fwhm if towers(cumulative, position, fwhm) else 0.0
            break
    return count


@inner
def _choose_seeds(
    candidates: list[Candidate],
    order: Integers,
    curve: Curve,
    hint: Doubles,
    owner: NDArray[np.int32],
    seeds: list[Candidate],
) -> int:
    """Keep one candidate for each place, in order of position, and return how many there are.

    A seed whose `best_scale` is set has a width of its own, and not the curve's.
    """
    for i in range(len(owner)):
        owner[i] = -1
    for turn in range(2):  # those on the curve come first
        for index in order:
            candidate = candidates[index]
            position, fwhm, score = candidate.position, candidate.fwhm, candidate.score
            if curve.known:
                expected, slack = expected_width(curve, hint, position)
                on_curve = 0.38 - 0.4 * slack < fwhm / max(expected, 1.8) < 1.42 + slack
                if on_curve != (turn == 0):
                    continue
                if on_curve:
                    fwhm = expected
                elif candidate.own_fwhm:
                    fwhm = candidate.own_fwhm
                else:
                    continue
            elif turn == 0 or not candidate.best_scale or score < _SCORE_WITHOUT_WIDTHS:
                continue
            at = min(max(int(position + 0.5), 0), len(owner) - 1)
            reach = int((0.75 if turn == 0 else 1.0) * fwhm + 0.5)
            low, high = max(at - reach, 0), min(at + reach + 1, len(owner))
            free = True
            for i in range(low, high):
                if owner[i] >= 0:
                    free &= turn == 1 and candidates[owner[i] // 2].score < 0.4 * score
            if free:
                for i in range(low, high):
                    owner[i] = -1
                owner[at] = 2 * index + turn
    count = 0
    for i in range(len(owner)):
        if owner[i] >= 0:
            assign(seeds[count], candidates[owner[i] // 2])
            seeds[count].best_scale = owner[i] % 2 == 1
            if not seeds[count].best_scale:
                seeds[count].fwhm = expected_width(curve, hint, seeds[count].position)[0]
            elif seeds[count].own_fwhm:
                seeds[count].fwhm = seeds[count].own_fwhm
            count += 1
    return count


@inner
def _gap(seeds: list[Candidate], k: int) -> float:
    """The distance from seed k - 1 to seed k, in widths."""
    below, above = seeds[k - 1], seeds[k]
    return 2 * (above.position - below.position) / (above.fwhm + below.fwhm)


@inner
def _group_end(seeds: list[Candidate], start: int, most: int) -> int:
    """Where the seeds that are fitted together end. A long run is cut at its widest gap."""
    end = widest = start + 1
    while end < len(seeds) and _gap(seeds, end) < _JOINT_WIDTHS:
        if _gap(seeds, end) > _gap(seeds, widest):
            widest = end
        if end - start == most:
            return widest
        end += 1
    return end


@inner
def _lies_under_line(seeds: list[Candidate], start: int) -> bool:
    """Whether a far stronger seed lies where the source of a backscatter hump here would."""
    for k in range(start + 1, len(seeds)):
        ratio = seeds[k].position / max(seeds[start].position, 1.0)
        if 1.8 < ratio < 12 and seeds[k].score > 2 * seeds[start].score:
            return True
    return False


@inner
def _plant(
    seeds: list[Candidate], start: int, end: int, curve: Curve, model: Model, stretch: Stretch
) -> None:
    """Start a model from a group of seeds. Close seeds of other groups join it as guests."""
    clear(model)
    for k in range(max(start - 1, 0), min(end + 1, len(seeds))):
        seed, outside = seeds[k], k < start or k == end
        if outside and _gap(seeds, max(k, start)) >= _JOINT_WIDTHS:
            if k < start:
                stretch.lowest = max(stretch.lowest, seed.position + _CLEARANCE_WIDTHS * seed.fwhm)
            else:
                stretch.highest = min(
                    stretch.highest, seed.position - _CLEARANCE_WIDTHS * seed.fwhm
                )
            continue
        alone = (k == 0 or _gap(seeds, k) > 1.7) and (
            k + 1 == len(seeds) or _gap(seeds, k + 1) > 1.7
        )
        free = seed.best_scale or (alone and seed.score > STRONG and not outside)
        add_peak(model, seed.position, seed.fwhm, 0.0, FREE_WIDTH if free else curve.scatter)
        if outside:
            model.peaks[model.count - 1, KIND] = GUEST


@inner
def _threshold(seeds: list[Candidate], curve: Curve, hint: Doubles, first: int, end: int) -> float:
    """The significance that noise reaches rarely enough in the whole spectrum, by Rice's formula."""
    trials, allowed = 0.0 if curve.known else 1.0 * (end - first), _FALSE_PEAKS
    if curve.known:
        for part in range(8):
            position = first + (part + 0.5) * (end - first) / 8
            trials += (end - first) / 8 / expected_width(curve, hint, position)[0]
    for k in range(len(seeds)):
        allowed += _FALSE_PER_TRUE * (seeds[k].score > 7)
    return max(math.sqrt(2 * math.log(1 + 0.35 * trials / allowed)), 3.7)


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
    for k in range(proposed):
        order[k] = k
    _by_score(candidates, order, proposed)
    all_seeds: Any = np.empty(proposed, CANDIDATE)
    results: Any = np.empty(proposed, MODEL)

    used = end
    while used > first + 1 and cumulative[used - 1] > cumulative[end] * (1 - 1e-5) - 2:
        used -= 1
    stretch.lowest, stretch.highest = first, end - 1
    curve.scatter, curve.scintillator = TIED_WIDTH, False
    count = _survey(candidates, order, work, cumulative, stretch, anchors)
    if len(hint):
        curve.known = True
        curve.scintillator = is_scintillator(used / 2, hint[used // 2], used)
    else:
        learn_curve(curve, anchors[:count], used)

    found = 0
    for _ in range(2):
        chosen = _choose_seeds(candidates, order, curve, hint, owner, all_seeds)
        seeds = all_seeds[:chosen]
        stretch.threshold = _threshold(seeds, curve, hint, first, end)
        found = count = start = 0
        while start < chosen:
            seed = seeds[start]
            stop = _group_end(seeds, start, 3 if curve.scintillator else _SEEDS_IN_A_FIT)
            stretch.lowest, stretch.highest = first, end - 1
            stretch.widths_known = curve.known
            stretch.scintillator = is_scintillator(seed.position, seed.fwhm, used)
            _plant(seeds, start, stop, curve, model, stretch)
            if curve.known:
                stretch.scintillator = curve.scintillator
                model.common_width_slack = expected_width(curve, hint, seed.position)[1]
            stretch.backscatter = stretch.scintillator and _lies_under_line(seeds, start)
            if resolve(model, work, cumulative, stretch):
                assign(results[found], model)
                found += 1
                for j in range(model.count):
                    if model.peaks[j, KIND] <= ON_EDGE and model.peaks[j, SIGNIFICANCE] > STRONG:
                        count = _offer_anchor(
                            model, j, cumulative, model.peaks[j, SIGNIFICANCE], anchors, count
                        )
            start = stop
        if len(hint) or not count or not _relearn(curve, hint, anchors[:count], used):
            break
    return results[:found]


@inner
def _relearn(curve: Curve, hint: Doubles, anchors: Doubles, channels: int) -> bool:
    """Learn the curve from the finished fits. True if it moved, as when blends misled the survey."""
    at, was_known = anchors[0, AT], curve.known
    before = expected_width(curve, hint, at)[0] if was_known else 0.0
    learn_curve(curve, anchors, channels)
    return not was_known or abs(math.log(expected_width(curve, hint, at)[0] / before)) > 0.12
