"""Seeds, the candidates that are worth a fit, and the regions in which they are fitted together."""

import math

import numpy as np
from numpy.typing import NDArray

from daq.analysis.jit import inner
from daq.analysis.kernels.markov import LEAST_SCORE, Candidate
from daq.analysis.kernels.model import (
    FREE_WIDTH,
    KIND,
    NEIGHBOUR,
    STRONG,
    Integers,
    Model,
    add_peak,
    clear,
)
from daq.analysis.kernels.records import assign
from daq.analysis.kernels.special import log
from daq.analysis.kernels.width_curve import (
    Curve,
    expected_width,
)
from daq.analysis.kernels.window import Region
from daq.spectrum import Doubles

RANKS = 512
_BLOCK = 32  # channels that are passed over at once if none has a seed
_SCORE_WITHOUT_WIDTHS = 3.3  # standard deviations: where any width will do, noise has more chances
_LEVEL_WIDTHS = (0.38, 1.42)  # a line shows best on the two levels whose FWHM is this share of its
_NARROWEST_LEVEL = 1.8  # channels of FWHM: narrower lines show on the first level too
_ROOM = 0.75  # FWHM: of two candidates closer than this, the stronger is the seed
_ALONE = 1.7  # FWHM: with no seed closer than this, a strong peak measures its own width
_JOINT = 3.2  # FWHM: peaks closer than this are fitted together
_CLEARANCE = 1.6  # FWHM: a window keeps this far from the peaks of other fits
_SAME_GAP = 0.85  # of the widest: among such gaps a run is cut at the last, for fewer cuts
_FALSE_PEAKS, _FALSE_PER_TRUE = 0.015, 0.002  # allowed in a spectrum
_CHANCES_PER_FWHM = 0.35  # maxima of noise, in Rice's formula
_TRUE_SCORE, _LEAST_THRESHOLD = 7.0, 3.7  # standard deviations


@inner
def _rank(score: float) -> int:
    return min(max(RANKS - 1 - int(48 * log(score / LEAST_SCORE)), 0), RANKS - 1)


@inner
def sort_by_score(candidates: list[Candidate], order: Integers, per_rank: Integers) -> None:
    """Fill `order` with indices by falling score, to within 2 %. `per_rank` holds RANKS zeros.

    A counting sort keeps the whole search linear in the number of channels.
    """
    for k in range(len(order)):
        per_rank[_rank(candidates[k].score)] += 1
    start = 0
    for rank in range(RANKS):
        per_rank[rank], start = start, start + per_rank[rank]
    for k in range(len(order)):
        rank = _rank(candidates[k].score)
        order[per_rank[rank]] = k
        per_rank[rank] += 1


@inner
def choose_seeds(
    candidates: list[Candidate],
    order: Integers,
    curve: Curve,
    hint: Doubles,
    owner: NDArray[np.int32],
    seeds: list[Candidate],
) -> int:
    """Keep one candidate for each place, in order of position, and return how many there are."""
    for i in range(len(owner)):
        owner[i] = -1
    for index in order:
        candidate = candidates[index]
        fwhm = candidate.fwhm
        if curve.known:
            fwhm, prior = expected_width(curve, hint, candidate.position)
            ratio = candidate.fwhm / max(fwhm, _NARROWEST_LEVEL)
            if not _LEVEL_WIDTHS[0] * (1 - prior) < ratio < _LEVEL_WIDTHS[1] + prior:
                continue
        elif not candidate.best_scale or candidate.score < _SCORE_WITHOUT_WIDTHS:
            continue
        at, reach = (
            min(max(int(candidate.position + 0.5), 0), len(owner) - 1),
            int(_ROOM * fwhm + 0.5),
        )
        free = True
        for i in range(max(at - reach, 0), min(at + reach + 1, len(owner))):
            free &= owner[i] < 0
        if free:
            owner[at] = index
    count = 0
    for first in range(0, len(owner), _BLOCK):
        block, highest = owner[first : first + _BLOCK], np.int32(-1)
        for i in range(len(block)):
            highest = max(highest, block[i])
        for i in range(len(block) if highest >= 0 else 0):
            if block[i] >= 0:
                assign(seeds[count], candidates[block[i]])
                count += 1
    for k in range(count if curve.known else 0):
        seeds[k].fwhm = expected_width(curve, hint, seeds[k].position)[0]
    return count


@inner
def _gap(seeds: list[Candidate], k: int) -> float:
    """The distance from seed k - 1 to seed k, in FWHM."""
    if not 0 < k < len(seeds):
        return math.inf
    below, above = seeds[k - 1], seeds[k]
    return 2 * (above.position - below.position) / (above.fwhm + below.fwhm)


@inner
def group_end(seeds: list[Candidate], start: int, most: int) -> int:
    """Where the seeds that are fitted together end. A long run is cut at its widest gap."""
    end = widest = start + 1
    while end < len(seeds) and _gap(seeds, end) < _JOINT:
        if _gap(seeds, end) > _SAME_GAP * _gap(seeds, widest):
            widest = end
        if end - start == most:
            return widest
        end += 1
    return end


@inner
def plant(
    seeds: list[Candidate], start: int, end: int, curve: Curve, model: Model, region: Region
) -> None:
    """Start a model from a group of seeds. Close seeds of other groups join it as neighbours."""
    clear(model)
    for k in range(max(start - 1, 0), min(end + 1, len(seeds))):
        seed, outside = seeds[k], k < start or k == end
        if outside and _gap(seeds, max(k, start)) >= _JOINT:
            if k < start:
                clear_of = seed.position + _CLEARANCE * seed.fwhm
                own = seeds[start].position - _CLEARANCE * seeds[start].fwhm
                region.lowest = max(region.lowest, min(clear_of, own))
            else:
                clear_of = seed.position - _CLEARANCE * seed.fwhm
                own = seeds[end - 1].position + _CLEARANCE * seeds[end - 1].fwhm
                region.highest = min(region.highest, max(clear_of, own))
            continue
        alone = min(_gap(seeds, k), _gap(seeds, k + 1)) > _ALONE
        free = not curve.known or (alone and seed.score > STRONG and not outside)
        add_peak(model, seed.position, seed.fwhm, 0.0, FREE_WIDTH if free else curve.scatter)
        if outside:
            model.peaks[model.count - 1, KIND] = NEIGHBOUR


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
        allowed += _FALSE_PER_TRUE * (seeds[k].score > _TRUE_SCORE)
    return max(math.sqrt(2 * math.log(1 + _CHANCES_PER_FWHM * trials / allowed)), _LEAST_THRESHOLD)
