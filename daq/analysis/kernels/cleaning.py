"""What an ADC adds to a spectrum: uneven channels, missing codes and spikes."""

import math

from daq.analysis.jit import inner
from daq.analysis.kernels.special import log
from daq.spectrum import Doubles

JUNK_CHANNELS = 2  # some formats keep their times here, and some ADCs their underflows

SAMPLES = 512  # places at which the channels' scatter is measured
_LEAST_SAMPLED_COUNTS = 4.0  # a channel: with fewer, the noise is not near enough to Gaussian
_SIXTH_DIFFERENCE_VARIANCE = 924.0  # the sum of its squared coefficients
_MEDIAN_CHI2 = 0.455  # of one degree of freedom
_UNEVEN_SIGMAS = 3.5  # evidence that it takes to call an ADC uneven
_UNEVENNESS_RANGE = (1e-3, 2.0)

_SPIKE_SIGMAS = 4.5  # noise reaches this in one spectrum of 16,384 channels in ten
_SPIKE_SHOULDERS = 0.17  # of its height: what a peak of 1.2 channels FWHM leaves next door
_SPIKE_LONENESS = 0.6  # a peak between two channels fills both; a spike stands this clear of each
_BLOCK = 128  # channels that are first checked in a loop that vectorises
_HOLE = 0.5  # of its neighbours' counts: no valley between two peaks is so sharp


@inner
def accumulate(counts: Doubles, cumulative: Doubles) -> None:
    """`cumulative[i]` becomes the sum of the counts below channel i."""
    total = cumulative[0] = 0.0
    for i in range(len(counts)):
        total += counts[i]
        cumulative[i + 1] = total


@inner
def unevenness(c: Doubles, samples: Doubles) -> float:
    """The scatter of the channels' widths, or 0 if counting noise explains the counts' scatter.

    A sixth difference is blind to all that is smooth, and its median to peaks. So the scatter is
    that for which half the differences exceed their expected median. `samples` is scratch.
    """
    stride, count, total, squares = len(c) // SAMPLES + 1 | 1, 0, 0.0, 0.0
    for i in range(JUNK_CHANNELS + 3, len(c) - JUNK_CHANNELS - 3, stride):
        one, two, three = c[i - 1] + c[i + 1], c[i - 2] + c[i + 2], c[i - 3] + c[i + 3]
        level = (c[i] + one + (two + three) / 2) / 5
        if level > _LEAST_SAMPLED_COUNTS:
            chi2 = (
                (20 * c[i] - 15 * one + 6 * two - three) ** 2 / _SIXTH_DIFFERENCE_VARIANCE / level
            )
            # The squared unevenness that would make this difference a median one, and its vote.
            samples[count, 0] = (chi2 / _MEDIAN_CHI2 - 1) / level
            samples[count, 1] = vote = log(level)
            count, total, squares = count + 1, total + vote, squares + vote * vote
    low, high = _UNEVENNESS_RANGE
    noise = math.sqrt(squares * max(3 / stride, 1.0)) / 2  # close differences share channels
    if _votes_above(samples, count, low) <= total / 2 + _UNEVEN_SIGMAS * noise:
        return 0.0
    for _ in range(8):
        middle = math.sqrt(low * high)
        low, high = (
            (middle, high) if _votes_above(samples, count, middle) > total / 2 else (low, middle)
        )
    return high


@inner
def _votes_above(samples: Doubles, count: int, scatter: float) -> float:
    votes = 0.0
    for k in range(count):
        votes += samples[k, 1] * (samples[k, 0] > scatter**2)
    return votes


@inner
def _stands_out(counts: Doubles, start: int, uneven: float) -> bool:
    """Whether the channel two after `start` differs from its neighbours by more than noise."""
    here, near = counts[start + 2], (counts[start + 1] + counts[start + 3]) / 2
    variance = 0.75 * (near + here + 2) + 1.5 * (uneven * near) ** 2
    return bool((here - near) ** 2 > _SPIKE_SIGMAS**2 * variance)


@inner
def mend_codes(counts: Doubles, uneven: float, spikes: bool) -> int:
    """Fill each missing channel, level each that stands out as no peak can, and count them."""
    mended = 0
    for first in range(0, len(counts), _BLOCK):
        block, suspects = counts[first : first + _BLOCK + 4], 0
        for start in range(len(block) - 4):
            suspects += _stands_out(block, start, uneven)
        if suspects:
            mended += _mend(block, uneven, spikes)
    return mended


@inner
def _mend(counts: Doubles, uneven: float, spikes: bool) -> int:
    mended = 0
    for start in range(len(counts) - 4):
        if not _stands_out(counts, start, uneven):
            continue
        left, here, right = counts[start + 1], counts[start + 2], counts[start + 3]
        near = (left + right) / 2
        far_left, far_right = counts[start], counts[start + 4]
        far = (far_left + far_right) / 2
        beside = (left + far_right) / 2
        missing = min(here, right) < _HOLE * min(left, far_right)
        if missing and abs((here + right) / 2 - beside) < _HOLE * beside / 2:
            counts[start + 2] = counts[start + 3] = (here + right) / 2  # its counts went next door
        elif here < _HOLE * min(left, right, far_left, far_right):
            counts[start + 2] = near
        elif spikes and here > near:
            narrow = near - far + math.sqrt(near + far) < _SPIKE_SHOULDERS * (here - far)
            if narrow and here - max(left, right) > _SPIKE_LONENESS * (here - near):
                counts[start + 2] = near
        mended += counts[start + 2] != here
    return mended
