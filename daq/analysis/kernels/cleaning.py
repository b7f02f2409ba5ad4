"""What the electronics add to a spectrum: spikes, a threshold, and junk at both ends."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.model import Doubles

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

    # A threshold is steep below its knee and flat above, which no peak's flank is.
    for knee in range(first, end - 32):
        here = cumulative[knee + 1] - cumulative[knee]
        if here < 5:
            continue
        near = (cumulative[knee + 4] - cumulative[knee + 1]) / 3
        far = (cumulative[knee + 16] - cumulative[knee + 10]) / 6
        below = cumulative[knee] - cumulative[first]
        if below > 0.05 * (cumulative[min(knee + 256, end)] - cumulative[knee]) + 4 * near:
            break
        foot = cumulative[max(knee - 4, first)] - cumulative[max(knee - 8, first)]
        if foot < 0.4 * here and near < 1.25 * here and far > 0.3 * here:
            return knee, end
    return first, end
