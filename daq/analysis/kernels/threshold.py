"""The channels between the discriminators, outside which the counts say nothing."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.cleaning import JUNK_CHANNELS
from daq.spectrum import Doubles

_SHORT_SPECTRUM = 64  # channels: too few to spare any
_ABRUPT = 8.0  # counts beside an empty channel: by chance, once in 3,000 times
_STRAY = 3.0  # counts that may lie below a threshold
_HIGHEST = 0.1  # share of the channels: counts that begin at a stroke above this are a peak's

# A knee is sought in blocks of 1 to 16 channels. Beside a block at the knee, those four to eight
# blocks before hold next to nothing, the next three little more, and twelve more about as much.
_DOUBLINGS, _FOOT, _CLIMB, _FAR_CLIMB = 5, 0.1, 1.25, 3.0
# The least counts in that block, and the least share that is left after it. Noise can fall
# steeply behind a sharp threshold, but behind a soft one that would be a peak.
_SHARP, _SOFT = (5.0, 0.3), (20.0, 0.75)
_LEAK = 0.05  # the share of the counts that may lie below a threshold
_FULL = 0.97  # of the level above: a block with this much is past the threshold


@inner
def live_range(cumulative: Doubles) -> tuple[int, int]:
    """The first channel above the threshold, and the first above the upper discriminator."""
    channels = len(cumulative) - 1
    if channels < _SHORT_SPECTRUM:
        return 0, channels
    first, end = JUNK_CHANNELS, channels - JUNK_CHANNELS
    last = end
    while last > first + _SHORT_SPECTRUM // 2 and cumulative[last - 1] == cumulative[end]:
        last -= 1
    # A discriminator cuts the counts off at half their level or more, where a peak dies away.
    top = cumulative[last] - cumulative[last - 2]
    if top >= _ABRUPT and top / 2 > (cumulative[last - 2] - cumulative[last - 8]) / 6 / 2:
        end = last - 1

    for doublings in range(_DOUBLINGS):
        knee = _knee(cumulative, first, end, 1 << doublings)
        if knee:
            return knee, end

    # With a peak right above it, a threshold has no flat top; but the counts begin at a stroke.
    start = first
    while start < _HIGHEST * channels and cumulative[start + 1] - cumulative[first] < _STRAY:
        start += 1
    step = cumulative[start + 2] - cumulative[start + 1]
    lasts = _mean(cumulative, start + 16, start + 24) > _LEAK * step
    return (start + 1 if start > first and step >= _ABRUPT and lasts else first), end


@inner
def carry_on(cumulative: Doubles, first: int) -> None:
    """Continue the counts level below the threshold, so that it is no valley."""
    level = _mean(cumulative, first, first + 4) if first else 0.0
    for i in range(first):
        cumulative[i] = cumulative[first] - (first - i) * level


@inner
def _mean(sums: Doubles, start: int, end: int) -> float:
    return float(sums[max(end, 0)] - sums[max(start, 0)]) / (end - start)


@inner
def _knee(cumulative: Doubles, first: int, end: int, size: int) -> int:
    """Where a threshold ends, seen in blocks of `size` channels, or 0 if there is none.

    A threshold is steep below its knee and flat above, which no peak's flank is.
    """
    sums = cumulative[first::size]
    least, sag = _SHARP if size == 1 else _SOFT
    for i in range(min((end - first) // size - _SHORT_SPECTRUM // 2, len(sums) // 3)):
        here, near = _mean(sums, i, i + 1), _mean(sums, i + 1, i + 4)
        if here < least:
            continue
        if sums[i] - sums[0] > _LEAK * (sums[min(i + 256, len(sums) - 1)] - sums[i]) + 4 * near:
            break
        far = min(_mean(sums, i + 4, i + 10), _mean(sums, i + 10, i + 16))
        rises = _mean(sums, i - 8, i - 4) < _FOOT * here and _mean(sums, i - 4, i) < here
        flat = near < _CLIMB * here and sag * here < far < _FAR_CLIMB * here
        if rises and flat and (i > 4 or size == 1):
            if size > 1 and _dips(cumulative, first + i * size, size):
                return 0
            top = i
            while top < i + 3 and _mean(sums, top, top + 1) < _FULL * min(near, far):
                top += 1
            return first + top * size
    return 0


@inner
def _dips(cumulative: Doubles, start: int, size: int) -> bool:
    """Whether the counts fall well below their top within eight blocks, as behind a peak."""
    top = 0.0
    for at in range(start, start + 8 * size, size // 2):
        block = cumulative[at + size] - cumulative[at]
        top = max(top, block)
        if block + 4 * math.sqrt(top) < _SOFT[1] * top:
            return True
    return False
