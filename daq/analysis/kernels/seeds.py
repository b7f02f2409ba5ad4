"""Seeds: the candidates that are worth a fit, and which of them are fitted together."""

import math

import numpy as np
from numpy.typing import NDArray

from daq.analysis.jit import inner
from daq.analysis.kernels.artefacts import relief, towers
from daq.analysis.kernels.chain import LEAST_SCORE, Candidate
from daq.analysis.kernels.model import (
    FREE_WIDTH,
    GUEST,
    KIND,
    STRONG,
    Integers,
    Model,
    add_peak,
    clear,
)
from daq.analysis.kernels.records import assign
from daq.analysis.kernels.special import log
from daq.analysis.kernels.widths import (
    Curve,
    expected_width,
)
from daq.analysis.kernels.window import Stretch, mean_between
from daq.spectrum import Doubles

RANKS = 512
_SCORE_WITHOUT_WIDTHS = 3.3
_JOINT_WIDTHS = 3.2  # peaks closer than this are fitted together
_CLEARANCE_WIDTHS = 1.6  # a window keeps this far from the peaks of other fits
_COMPTON_FALL = 3.0  # by this much the continuum falls across a line that scatters noticeably
_FALSE_PEAKS, _FALSE_PER_TRUE = 0.015, 0.002  # allowed in a spectrum


@inner
def _rank(score: float) -> int:
    return min(max(RANKS - 1 - int(48 * log(score / LEAST_SCORE)), 0), RANKS - 1)


@inner
def sort_by_score(candidates: list[Candidate], order: Integers, tally: Integers) -> None:
    """Fill `order` with indices by falling score, to within 2 %. `tally` holds RANKS zeros.

    A counting sort keeps the whole search linear in the number of channels.
    """
    for k in range(len(order)):
        tally[_rank(candidates[k].score)] += 1
    start = 0
    for rank in range(RANKS):
        tally[rank], start = start, start + tally[rank]
    for k in range(len(order)):
        rank = _rank(candidates[k].score)
        order[tally[rank]] = k
        tally[rank] += 1


@inner
def choose_seeds(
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
    """The distance from seed k - 1 to seed k, in widths. An edge is far from everything."""
    below, above = seeds[k - 1], seeds[k]
    if below.is_edge or above.is_edge:
        return math.inf
    return 2 * (above.position - below.position) / (above.fwhm + below.fwhm)


@inner
def group_end(seeds: list[Candidate], start: int, most: int) -> int:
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
def note_lines_above(
    seed: Candidate,
    candidates: list[Candidate],
    strongest: Integers,
    cumulative: Doubles,
    stretch: Stretch,
) -> None:
    """Note whether the scattered photons of a stronger line could pile up at the seed."""
    stretch.backscatter = stretch.compton = stretch.bare = False
    for index in strongest:
        line = candidates[index]
        at, ratio = line.position, line.position / max(seed.position, 1.0)
        is_line = line.own_fwhm > 0 or (stretch.scintillator and line.best_scale)
        if not (is_line and line.score > 1.2 * seed.score and 1.1 < ratio < 12):
            continue
        below = above = math.inf  # the least of several levels, since other lines may be there
        for k in range(3):
            start, past = (0.35 + 0.1 * k) * at, at + (1.5 + k) * line.fwhm
            below = min(below, mean_between(cumulative, start, start + 0.1 * at))
            above = min(above, mean_between(cumulative, past, past + line.fwhm + 0.02 * at))
        if below < _COMPTON_FALL * above and stretch.scintillator:
            continue
        stretch.backscatter |= ratio > 1.8
        # Closer than an edge can be, it takes more to tell a pair like Co-60's from line and edge.
        stronger = line.score > (1.4 if 1.18 < ratio < 2 else 2) * seed.score
        if stronger and (line.own_fwhm or towers(cumulative, at, line.fwhm)):
            stretch.compton |= ratio < 2
            stretch.bare |= (ratio < 2 or 2.3 < ratio < 6) and below > 2 * _COMPTON_FALL * above


@inner
def mark_edges(
    seeds: list[Candidate],
    candidates: list[Candidate],
    strongest: Integers,
    cumulative: Doubles,
    stretch: Stretch,
) -> None:
    """Mark a scintillator's seeds where the continuum of a far stronger line falls steeply."""
    stretch.scintillator = True
    for k in range(len(seeds)):
        left, top, right = relief(cumulative, seeds[k].position, seeds[k].fwhm)
        if right < 0.5 * left and top < 1.7 * left:
            note_lines_above(seeds[k], candidates, strongest, cumulative, stretch)
            seeds[k].is_edge = stretch.compton


@inner
def plant(
    seeds: list[Candidate], start: int, end: int, curve: Curve, model: Model, stretch: Stretch
) -> None:
    """Start a model from a group of seeds. Close seeds of other groups join it as guests."""
    clear(model)
    for k in range(max(start - 1, 0), min(end + 1, len(seeds))):
        seed, outside = seeds[k], k < start or k == end
        if outside and _gap(seeds, max(k, start)) >= _JOINT_WIDTHS:
            if k < start:
                clear_of = seed.position + _CLEARANCE_WIDTHS * seed.fwhm
                own = seeds[start].position - _CLEARANCE_WIDTHS * seeds[start].fwhm
                stretch.lowest = max(stretch.lowest, min(clear_of, own))
            else:
                clear_of = seed.position - _CLEARANCE_WIDTHS * seed.fwhm
                own = seeds[end - 1].position + _CLEARANCE_WIDTHS * seeds[end - 1].fwhm
                stretch.highest = min(stretch.highest, max(clear_of, own))
            continue
        alone = (k == 0 or _gap(seeds, k) > 1.7) and (
            k + 1 == len(seeds) or _gap(seeds, k + 1) > 1.7
        )
        free = seed.best_scale or (alone and seed.score > STRONG and not outside)
        add_peak(model, seed.position, seed.fwhm, 0.0, FREE_WIDTH if free else curve.scatter)
        if outside:
            model.peaks[model.count - 1, KIND] = GUEST


@inner
def least_significance(
    seeds: list[Candidate], curve: Curve, hint: Doubles, first: int, end: int
) -> float:
    """The significance that noise seldom reaches in the whole spectrum, by Rice's formula."""
    trials, allowed = 0.0 if curve.known else 1.0 * (end - first), _FALSE_PEAKS
    if curve.known:
        for part in range(8):
            position = first + (part + 0.5) * (end - first) / 8
            trials += (end - first) / 8 / expected_width(curve, hint, position)[0]
    for k in range(len(seeds)):
        allowed += _FALSE_PER_TRUE * (seeds[k].score > 7)
    return max(math.sqrt(2 * math.log(1 + 0.35 * trials / allowed)), 3.7)
