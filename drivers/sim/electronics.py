"""What amplifier and ADC do to pulse heights: pile-up, saturation and uneven channels."""

import math

import numpy as np

from daq.spectrum import Doubles

from .options import SimOptions
from .response import normal_table

_EVEN_OVER_CHANNELS = 65  # makers trim an ADC so that its errors do not add up over more
_FULL_SUMS = 0.5  # of piled-up pulses; the rest add a random part of the second
_SATURATION_SIGMA = 0.003  # of the range


def channel_edges(options: SimOptions) -> Doubles:
    """In an even ADC, channel i reaches from i - 0.5 to i + 0.5."""
    edges = np.arange(options.channels + 1, dtype=np.float64) - 0.5
    if options.uneven_percent:
        random, span = np.random.default_rng([options.seed or 0, 1]), _EVEN_OVER_CHANNELS
        shape = (100 / options.uneven_percent) ** 2
        walk = np.cumsum(random.gamma(shape, 1 / shape, len(edges) + span - 1))
        edges += walk[span // 2 : -(span // 2)] - np.convolve(walk, np.ones(span) / span, "valid")
    if options.ripple_percent:
        turn = math.tau / options.ripple_channels
        depth = options.ripple_percent / 100 / (2 * math.sin(turn / 2))
        edges += depth * np.sin(turn * (np.arange(len(edges)) - 0.5))
    if every := options.missing_every:
        edges[every::every] = edges[every - 1 : -1 : every]
    return np.maximum.accumulate(edges)


def piled_up(below: Doubles, cps: float, resolving_s: float) -> Doubles:
    """The pulses a second below each of some even edges, once close pulses are summed."""
    if not cps:
        return below
    single = np.diff(below)
    part = np.cumsum((single / np.arange(1, len(single) + 1))[::-1])[::-1]
    second = (_FULL_SUMS * single + (1 - _FULL_SUMS) * part) / cps
    size = 2 * len(single)
    summed = np.fft.irfft(np.fft.rfft(single, size) * np.fft.rfft(second, size))[: len(single)]
    chance = -math.expm1(-cps * resolving_s)
    return np.cumsum(np.concatenate((below[:1], (1 - chance) * single + chance * abs(summed))))


def saturated(below: Doubles, edges: Doubles, cps: float, channel: float) -> Doubles:
    """The same, once all that is higher than `channel` is clipped to it."""
    passed = float(np.interp(channel, edges, below))
    clipped = np.interp((edges - channel) / (_SATURATION_SIGMA * len(edges)), *normal_table())
    return np.minimum(below, passed) + (cps - passed) * clipped
