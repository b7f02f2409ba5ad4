"""The search: the paper's Markov chain, run on the spectrum rebinned by 1, 2, 4, ...

Only the maxima and minima of u are needed. By eq. 3, u rises from bin i to i + 1 where
P(i, i+1) > P(i+1, i), which is where the odds of an upward jump at i and at i + 1 multiply to more
than 1. So the product of eq. 3 is never formed, and float32 is enough.
"""

import math

import numpy as np
from numpy.typing import NDArray

from daq.analysis.jit import inner
from daq.analysis.kernels.records import layout
from daq.spectrum import Doubles

Singles = NDArray[np.float32]
single = np.float32

PAD = 12  # bins at each end of a level, which repeat its last value
FWHM_IN_BINS = 2.5  # the width to which a level is most sensitive
LEAST_SCORE = 2.7  # standard deviations: a fit seldom finds one more than the screen
ROWS = 8  # of scratch
_LEAST_LEVEL_BINS = 8
_MOST_CLIMB, _MOST_DESCENT = 2, 6  # bins: from the screen's maximum to that of u, and down from it
_SIGHT = _MOST_CLIMB + _MOST_DESCENT
_TREND_REACH = 5  # bins, which is two FWHM
_LARGEST_EXPONENT = single(16)


class Candidate:
    """The layout of a record: one maximum of u."""

    position: float
    fwhm: float
    score: float
    """Roughly its significance."""
    bin_size: int
    first: int
    last: int
    """The channels between the neighbouring minima of u."""
    best_scale: bool
    """False if it scores higher on the next finer or coarser level."""


CANDIDATE = layout(Candidate)


@inner
def _exp(x: np.float32) -> np.float32:
    """To 1e-4 of its value, which is enough to compare odds."""
    twos = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT) * single(1 / math.log(2))
    whole = np.floor(twos + single(0.5))
    r = (twos - whole) * single(math.log(2))
    series = single(1 / 2) + r * (single(1 / 6) + r * single(1 / 24))
    series = single(1) + r * (single(1) + r * series)
    return series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)  # type: ignore[no-any-return]


@inner
def jump_odds(level: Singles, bins: int, scratch: Singles, odds: Singles) -> None:
    """P(i, i+1) / P(i, i-1) of eq. 2 with m = 3, for each bin of a padded level.

    A weak peak on a slope is no maximum, so a running mean is taken from the exponent's numerator.
    One exponential serves the jumps in both directions between two bins.
    """
    net, one, two, three = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(bins + 2 * (PAD - _TREND_REACH)):
        total = single(0)
        for k in range(2 * _TREND_REACH + 1):
            total += level[i + k]
        net[i + _TREND_REACH] = level[i + _TREND_REACH] - total * single(1 / (2 * _TREND_REACH + 1))
    for k in range(1, 4):
        weight = scratch[k]
        for i in range(bins + 8):
            here = i + PAD - 4
            both = level[here + k] + level[here] + single(0.5)
            weight[here] = _exp((net[here + k] - net[here]) / np.sqrt(both))
    for i in range(bins + 2):
        here = i + PAD - 1
        a, b, c = one[here - 1], two[here - 2], three[here - 3]
        odds[here] = (one[here] + two[here] + three[here]) * (a * b * c) / (a * b + b * c + c * a)


@inner
def screen(level: Singles, bins: int, scores: Singles) -> None:
    """Three bins against four on each side, in standard deviations.

    The sides' geometric mean is exact on an exponential, and square roots make the noise uniform.
    """
    for i in range(bins + 4):
        at = i + PAD - 2
        centre = level[at - 1] + level[at] + level[at + 1] + single(0.375)
        left = level[at - 6] + level[at - 5] + level[at - 4] + level[at - 3] + single(0.5)
        right = level[at + 3] + level[at + 4] + level[at + 5] + level[at + 6] + single(0.5)
        expected = single(0.75) * np.sqrt(left * right)
        scores[at] = single(2 / math.sqrt(1.375)) * (np.sqrt(centre) - np.sqrt(expected))


@inner
def _rises(odds: Singles, i: int) -> bool:
    return odds[i] * odds[i + 1] > 1  # type: ignore[no-any-return]


@inner
def _maxima(scores: Singles, bins: int, flags: NDArray[np.uint8], found: NDArray[np.int32]) -> int:
    """List the bins at which the screen peaks above its limit. `flags` is scratch."""
    for i in range(bins):
        below, here, above = scores[i + PAD - 1], scores[i + PAD], scores[i + PAD + 1]
        flags[i] = (here >= single(LEAST_SCORE)) & (here >= below) & (here > above)
    words, count = flags[: (bins + 7) // 8 * 8].view(np.uint64), 0
    for word in range(len(words)):  # few are set, so they are passed over eight at a time
        if words[word]:
            for i in range(8 * word, min(8 * word + 8, bins)):
                found[count] = i + PAD
                count += flags[i]
    return count


@inner
def propose(
    counts: Doubles, first: int, end: int, unevenness: float, rows: Singles, found: list[Candidate]
) -> int:
    """List the maxima of u that pass the screen, level by level, and return how many there are.

    `rows` is scratch: ROWS rows of `end - first + 2 * PAD` numbers.
    """
    odds, maxima, scores, level = rows[4], rows[5].view(np.int32), rows[6], rows[7]
    bins, size, count, finer = end - first, 1, 0, 0
    live = counts[first:end]
    for i in range(bins):
        level[PAD + i] = live[i]
    while bins >= _LEAST_LEVEL_BINS:
        for i in range(PAD):
            level[i], level[PAD + bins + i] = level[PAD], level[PAD + bins - 1]
        screen(level, bins, scores)
        if unevenness:
            for i in range(PAD - 2, PAD + bins + 2):
                around = (level[i - 1] + level[i] + level[i + 1]) / (3 * size)
                scores[i] /= math.sqrt(1 + unevenness**2 * around)
        level_start, taken = count, 0
        for k in range(_maxima(scores, bins, rows[0].view(np.uint8), maxima)):
            i = int(maxima[k])
            # The chain is the dearer of the two, so it runs only where the screen lets it.
            start = max(min(i - PAD - _SIGHT + 1, bins - 2 * _SIGHT), 0)
            jump_odds(level[start:], min(2 * _SIGHT, bins), rows, odds[start:])
            top = i  # let the ball climb
            while top < min(PAD + bins - 1, i + _MOST_CLIMB + 1) and _rises(odds, top):
                top += 1
            while top > max(PAD, i - _MOST_CLIMB - 1) and not _rises(odds, top - 1):
                top -= 1
            if abs(top - i) > _MOST_CLIMB or top == taken or count == len(found):
                continue
            low = high = taken = top
            while low > max(PAD, top - _MOST_DESCENT) and _rises(odds, low - 1):
                low -= 1
            while high < min(PAD + bins - 1, top + _MOST_DESCENT) and not _rises(odds, high):
                high += 1
            bend = 2 * scores[i] - scores[i - 1] - scores[i + 1]
            shift = (scores[i + 1] - scores[i - 1]) / (2 * bend)
            candidate = found[count]
            candidate.position = first + (i - PAD + shift + 0.5) * size - 0.5
            candidate.fwhm, candidate.bin_size = FWHM_IN_BINS * size, size
            candidate.score = scores[i] + bend * shift * shift / 2
            candidate.first = first + (low - PAD) * size
            candidate.last = first + (high - PAD + 1) * size - 1
            candidate.best_scale = True
            count += 1
        _compare_scales(found, finer, level_start, count)
        bins, size, finer = bins // 2, size * 2, level_start
        for i in range(bins):
            level[PAD + i] = level[PAD + 2 * i] + level[PAD + 2 * i + 1]
    return count


@inner
def _compare_scales(found: list[Candidate], fine: int, coarse: int, end: int) -> None:
    """Of two candidates at one place on neighbouring levels, the weaker loses `best_scale`."""
    fine_end = coarse
    while fine < fine_end and coarse < end:
        a, b = found[fine], found[coarse]
        if abs(a.position - b.position) < b.bin_size:
            (a if a.score < b.score else b).best_scale = False
        if a.position < b.position:
            fine += 1
        else:
            coarse += 1
