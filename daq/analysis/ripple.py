"""Takes an ADC's periodic pattern of channel widths out of a spectrum.

Such a pattern has the same relative depth wherever there are counts, so it gives sharp lines in
the Fourier transform of the counts over their trend. Peaks give broad bands there.
"""

import numpy as np
from numpy.typing import NDArray

from daq.analysis.kernels.cleaning import JUNK_CHANNELS
from daq.spectrum import Doubles

_LEAST_CYCLES, _CYCLES_IN_A_PART = 12, 2
_BANDS = (16, 64, 256)  # the longest period of each, in channels; it is the trend's span too
_PADDING = 4  # frequencies to each resolved one
_FLOOR_SPAN = 48  # resolved frequencies over which the power of noise and peaks is taken
_LINE_POWER = 24.0  # over the median: noise reaches this once in some million frequencies
_PARTS, _LEAST_SHARE = 3, 0.4  # a ripple has this much of its depth in each part of the spectrum
_PASSES = 3  # each fits what the one before left
# A smooth pattern deeper than this is a comb of real peaks, from a pulser or from photoelectrons.
_COMB_DEPTH, _COMB_PERIOD = 0.2, 6.0
_TEETH, _FADING = 4, 1.4  # so is one with this many cycles in a row, this much deeper than its mean
_LOCAL = np.array([1.0, 3.0, 3.0, 1.0])  # the weights of the channels around an edge


def without_ripple(counts: Doubles) -> Doubles | None:
    """The counts as even channels would have taken them. None if they show no pattern."""
    used = np.flatnonzero(counts[JUNK_CHANNELS:-JUNK_CHANNELS]) + JUNK_CHANNELS
    if len(used) < _LEAST_CYCLES * _BANDS[0]:
        return None
    live = counts[used[0] : used[-1] + 1]
    widths, shortest = np.ones(len(live)), 0
    for longest in _BANDS:
        if len(live) > _LEAST_CYCLES * shortest:
            pattern = _pattern(_evened(live, widths), shortest, longest)
            if pattern is None:
                return None
            widths *= 1 + pattern
        shortest = longest
    if (widths == 1).all():
        return None
    evened = counts.copy()
    evened[used[0] : used[-1] + 1] = _evened(live, widths)
    return evened


def _evened(counts: Doubles, widths: Doubles) -> Doubles:
    """Move each channel's edges to where they belong, and the counts across at the local rate.

    Unlike rebinning, this neither broadens a peak nor smooths the noise.
    """
    edges, widths = np.arange(len(counts) + 1.0), np.maximum(widths, 0)
    offsets = np.concatenate(([0.0], np.cumsum(widths - 1)))
    offsets -= _smoothed(offsets, min(2 * _BANDS[-1], len(counts) // 2))
    rates = np.convolve(counts, _LOCAL) / np.maximum(np.convolve(widths, _LOCAL), 1)
    moved = offsets * np.interp(edges + offsets / 2, edges + offsets, rates[1:-1])
    evened: Doubles = np.maximum(counts - np.diff(moved), 0)
    return evened


def _smoothed(values: Doubles, span: int) -> Doubles:
    """Two running means, which leave under 5 % of any period up to `span`."""
    for side in (span // 2, span // 2 + 1):
        sums = np.cumsum(np.pad(values, (side, span - side + 1), "reflect"))
        values = (sums[span:] - sums[:-span])[: len(values)] / span
    return values


def _pattern(counts: Doubles, shortest: int, longest: int) -> Doubles | None:
    """The sum of the sharp lines with periods in that band. None if one is a comb."""
    trend = np.maximum(_smoothed(counts, longest), 0) + 1e-3
    residual = counts / trend - 1
    # Peaks, and channels with few counts, weigh little.
    weights = 1 / (_smoothed(residual**2, 2 * longest) + 1 / trend)
    weights /= weights.sum()
    size = _PADDING << (len(counts) - 1).bit_length()
    step = size // len(counts)
    lowest = size // min(longest, len(counts) // _LEAST_CYCLES)
    highest = size // shortest if shortest else size // 2 + 1
    pattern = np.zeros(len(counts))
    for _ in range(_PASSES):
        weighted = weights * (residual - pattern)
        transform = np.fft.rfft(weighted, size)
        lines = _lines(transform.real**2 + transform.imag**2, step)
        lines = lines[(lowest <= lines) & (lines < highest)]
        if len(smooth := lines[lines < size / _COMB_PERIOD]):
            deepest = smooth[abs(transform[smooth]).argmax()]
            if _is_comb(residual, trend, deepest / size, 2 * transform[deepest]):
                return None
        if len(lines):
            lines = lines[_is_everywhere(weighted, weights, lines, size)]
        if not len(lines):
            break
        kept = np.zeros_like(transform)
        kept[lines] = transform[lines]
        pattern += size * np.fft.irfft(kept, size)[: len(counts)]
    return pattern


def _lines(power: Doubles, step: int) -> NDArray[np.intp]:
    """Where the power tops its surroundings, and stands far above their median."""
    blocks = len(power) // step // _FLOOR_SPAN
    medians = np.median(power[::step][: blocks * _FLOOR_SPAN].reshape(blocks, -1), axis=1)
    middles = (np.arange(blocks) + 0.5) * _FLOOR_SPAN * step
    high = np.flatnonzero(power > _LINE_POWER * np.interp(np.arange(len(power)), middles, medians))
    around = np.clip(high[:, None] + np.arange(-3 * step, 3 * step + 1), 0, len(power) - 1)
    return np.compress(power[high] >= power[around].max(axis=1, initial=0), high)


def _is_comb(residual: Doubles, trend: Doubles, frequency: float, amplitude: complex) -> bool:
    """Whether a row of its cycles is too deep for a ripple, or far deeper than the rest."""
    phase = frequency * np.arange(len(residual)) + np.angle(amplitude) / (2 * np.pi) + 0.5
    cycle = phase.astype(int)
    depths = -2 * frequency * np.bincount(cycle, residual * np.cos(2 * np.pi * phase))
    noise = np.sqrt(2 / np.bincount(cycle, trend))
    deep = depths - 2 * noise > min(_COMB_DEPTH, _FADING * abs(amplitude))
    return bool(np.convolve(deep, np.ones(_TEETH)).max() == _TEETH)


def _is_everywhere(
    weighted: Doubles, weights: Doubles, lines: NDArray[np.intp], size: int
) -> NDArray[np.bool_]:
    """Which lines run through several cycles, at a like depth, in each part of the spectrum."""
    part = np.minimum(np.cumsum(weights) * _PARTS, _PARTS - 1).astype(int)
    in_part = part == np.arange(_PARTS)[:, None]
    parts = np.fft.rfft(in_part * weighted, size)[:, lines]
    alike = ((parts / parts.mean(axis=0)).real > _LEAST_SHARE).all(axis=0)
    return alike & (lines / size * in_part.sum(axis=1).min() > _CYCLES_IN_A_PART)  # type: ignore[no-any-return]
