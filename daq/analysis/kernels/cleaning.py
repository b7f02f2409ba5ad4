"""What the electronics add to a spectrum: spikes, a threshold, and junk at both ends."""

import math

from daq.analysis.jit import inner
from daq.spectrum import Doubles

_SPIKE_SIGMAS = 4.5
_JUNK_CHANNELS = 2  # some formats keep their times here, and some ADCs their underflows
_SHORT_SPECTRUM = 64


@inner
def accumulate(counts: Doubles, cumulative: Doubles) -> None:
    """`cumulative[i]` becomes the sum of the counts below channel i."""
    total = cumulative[0] = 0.0
    for i in range(len(counts)):
        total += counts[i]
        cumulative[i + 1] = total


@inner
def remove_spikes(counts: Doubles) -> None:
    """Replace each channel that stands out alone, as no peak over one channel wide can."""
    for start in range(len(counts) - 4):
        left, here, right = counts[start + 1], counts[start + 2], counts[start + 3]
        near = (left + right) / 2
        if (here - near) ** 2 <= _SPIKE_SIGMAS**2 * (near + here + 2) * 0.75:
            continue
        far_left, far_right = counts[start], counts[start + 4]
        far = (far_left + far_right) / 2
        shoulders = near - far + math.sqrt(near + far)
        spike = shoulders < 0.17 * (here - far) and here - max(left, right) > 0.6 * (here - near)
        if (spike and here > near) or here < 0.5 * min(left, right, far_left, far_right):
            counts[start + 2] = near


@inner
def live_range(cumulative: Doubles) -> tuple[int, int]:
    """The first channel above the threshold, and the first above the upper discriminator."""
    channels = len(cumulative) - 1
    if channels < _SHORT_SPECTRUM:
        return 0, channels
    first, end = _JUNK_CHANNELS, channels - _JUNK_CHANNELS
    last = end
    while last > first + 32 and cumulative[last - 1] == cumulative[end]:
        last -= 1
    top, under_top = cumulative[last] - cumulative[last - 4], cumulative[last - 16]
    if top >= 8 and 6 * top > cumulative[last - 4] - under_top:
        end = last - 1

    for doublings in range(5):
        knee = _knee(cumulative, first, end, 1 << doublings)
        if knee:
            return knee, end

    # With a peak right above it, a threshold has no flat top; but the counts begin at a stroke.
    start = first
    while start < channels // 10 and cumulative[start + 1] - cumulative[first] < 3:
        start += 1
    step = cumulative[start + 2] - cumulative[start + 1]
    lasts = cumulative[start + 24] - cumulative[start + 16] > 0.4 * step
    return (start + 1 if start > first and step >= 8 and lasts else first), end


@inner
def _knee(cumulative: Doubles, first: int, end: int, size: int) -> int:
    """Where a threshold ends, seen in blocks of `size` channels, or 0 if there is none.

    A threshold is steep below its knee and flat above, which no peak's flank is.
    """
    sums = cumulative[first::size]
    least, sag = (5, 0.3) if size == 1 else (20, 0.6)
    for i in range(min((end - first) // size - 32, len(sums) // 3)):
        here = sums[i + 1] - sums[i]
        if here < least:
            continue
        near = (sums[i + 4] - sums[i + 1]) / 3
        if sums[i] - sums[0] > 0.05 * (sums[min(i + 256, len(sums) - 1)] - sums[i]) + 4 * near:
            break
        foot = (sums[max(i - 4, 0)] - sums[max(i - 8, 0)]) / 4
        far = min(sums[i + 10] - sums[i + 4], sums[i + 16] - sums[i + 10]) / 6
        if foot < 0.1 * here and near < 1.25 * here and far > sag * here and (i > 4 or size == 1):
            top = i
            while top < i + 3 and sums[top + 1] - sums[top] < 0.97 * min(near, far):
                top += 1
            return first + top * size
    return 0
