"""Gain and offset from the whole spectrum, by matching it against the landmarks of a reference.

Throughout, `below` is the running sum of the counts to match, and `scale` is how many times the
reference they are expected to hold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daq.analysis.jit import inner, kernel
from daq.analysis.landmarks import (
    CENTRE,
    EVEN,
    FLOOR,
    GROSS,
    HEIGHT,
    ODD,
    SKEW,
    SLOPE,
    VARIANCE,
    WIDTH,
    counts_below,
    find_landmarks,
    gross,
    in_range,
    look,
    running_sum,
)
from daq.analysis.peak import Peak
from daq.analysis.rebin import Warp
from daq.spectrum import Doubles

_ITERATIONS = 6
_SETTLED_FWHM = 0.02
_LONGEST_STEP_FWHM = 0.35
_LONGEST_WALK_FWHM = 0.8
"""Whatever leads further than this is for a search to decide."""
_OUTLIER_CHI2 = 8.0
_OFFSET_CHI2 = 12.0
"""What a change of offset must take off the cost."""
_OFFSET_RANGE = 0.02
"""A plausible change of offset, as a share of the channels."""
_SCANNED_LANDMARKS = 12
_SCAN_STEP_FWHM = 0.25
_CANDIDATES, _MOST_TURNS = 6, 250
_COUNTS_PER_CELL = 10.0


class Presence(NamedTuple):
    share: float
    """How much of the reference's structure is there: about 1 if all of it, 0 if none."""
    share_err: float
    vacated: float
    """The share whose place holds too few counts. A source brought near cannot cause that."""


class GainFit(NamedTuple):
    warp: Warp
    gain_err: float
    """With the offset as it is; infinite if nothing could be measured."""
    offset_err: float
    """With the gain free; infinite with a single landmark."""
    share: float
    share_err: float
    """As in `Presence`, at this warp."""


class Reference:
    """A spectrum that others are matched against."""

    def __init__(self, counts: Doubles, peaks: Sequence[Peak], zero_channel: float) -> None:
        table, self._threshold = find_landmarks(counts, peaks)
        self._table = table = table[table[:, CENTRE] > zero_channel + table[:, WIDTH]]
        self._zero = zero_channel
        self.significance = math.sqrt(np.sum(table[:, HEIGHT] ** 2 / table[:, VARIANCE]))
        """Of all landmarks together; 0 without any."""
        self.resolution = float(
            np.min(table[:, WIDTH] / (table[:, CENTRE] - zero_channel), initial=1.0)
        )
        """The least FWHM, as a share of the pulse height."""

    def has_landmark_at(self, channel: float) -> bool:
        return bool(np.any(np.abs(self._table[:, CENTRE] - channel) < self._table[:, WIDTH] / 2))

    def presence(self, below: Doubles, warp: Warp, scale: float) -> Presence:
        found = _presence(below, self._table, self._threshold, warp.gain, warp.shift, scale)
        return Presence(*found)

    def refine(self, counts: Doubles, warp: Warp, scale: float, least_scale: float) -> GainFit:
        """The best warp within a line's width of `warp`."""
        table, threshold = self._table, self._threshold
        gain, shift, *quality = _refine(
            counts, table, threshold, self._zero, warp.gain, warp.shift, scale, least_scale
        )
        return GainFit(Warp(gain, shift), *quality)

    def search(self, below: Doubles, warp: Warp, scale: float, low: float, high: float) -> Warp:
        """The warp, with a gain from `low` to `high`, that shows the most of the reference."""
        step = _SCAN_STEP_FWHM * self.resolution
        gains = np.exp(np.arange(math.log(low), math.log(high), step))
        table, offset = self._table[:_SCANNED_LANDMARKS], warp.offset(self._zero)
        return Warp(*_search(below, table, self._threshold, self._zero, gains, offset, scale))

    def misfit(self, below: Doubles, counts: Doubles, warp: Warp) -> tuple[float, float]:
        """Chi-square beyond noise, and its error, against the whole of the reference's `counts`."""
        return _misfit(below, running_sum(counts), 1.5 * self._threshold + 1, warp.gain, warp.shift)


@kernel
def _presence(
    below: Doubles, table: Doubles, threshold: float, gain: float, shift: float, scale: float
) -> tuple[float, float, float]:
    found = variance = vacated = visible = whole = 0.0
    for row in range(len(table)):
        expected = scale * table[row, HEIGHT]
        significance = expected / math.sqrt(scale * table[row, VARIANCE])
        # Weak landmarks count by their information; strong ones less, so that no one decides.
        weight = significance * min(significance, 4.0)
        whole += weight
        centre, width = gain * table[row, CENTRE] + shift, gain * table[row, WIDTH]
        if centre < threshold or not in_range(below, centre, width):
            continue
        visible += weight
        height, _, _, _, height_variance, _ = look(below, centre, width)
        ratio, most = height / expected, 1 + 1.5 / significance
        if ratio > most:
            ratio = most - 0.2 * math.log(ratio / most)
        found += weight * max(ratio, -1.5 / significance)
        variance += height_variance * (weight / expected) ** 2
        due = scale * table[row, GROSS]
        lacking = due - gross(below, centre, width) - 3 * math.sqrt(due)
        # The height filter gives about half of the net counts within the FWHM.
        vacated += weight * min(max(lacking / (2 * expected), 0.0), 1.0)
    if visible <= 0.25 * whole:
        return 0.0, 0.0, 1.0
    # What has left the range counts a little against a warp, or leaving would be a way to win.
    norm = visible + 0.2 * (whole - visible)
    return found / norm, math.sqrt(variance) / norm, vacated / norm


@kernel
def _search(
    below: Doubles,
    table: Doubles,
    threshold: float,
    zero: float,
    gains: Doubles,
    offset: float,
    scale: float,
) -> tuple[float, float]:
    """Scan the gain. In case the offset has moved too, turn about the strongest landmark."""
    best, best_gain, best_shift = -math.inf, 1.0, 0.0
    alone = np.empty(len(gains))
    for index in range(len(gains)):
        gain, shift = gains[index], zero * (1 - gains[index]) + offset
        share = _presence(below, table, threshold, gain, shift, scale)[0]
        alone[index] = _presence(below, table[:1], threshold, gain, shift, scale)[0]
        if share > best:
            best, best_gain, best_shift = share, gain, shift

    arm, step = table[0, CENTRE] - zero, _OFFSET_RANGE * len(below)
    for row in range(1, len(table)):
        leverage = max(abs(1 - (table[row, CENTRE] - zero) / arm), 1e-3)
        step = min(step, 1.5 * _SCAN_STEP_FWHM * table[row, WIDTH] / leverage)
    turns = min(int(_OFFSET_RANGE * len(below) / step), _MOST_TURNS)
    for _ in range(_CANDIDATES if best < 0.9 else 0):
        index = 0
        for other in range(len(gains)):
            index = other if alone[other] > alone[index] else index
        for other in range(max(index - 3, 0), min(index + 4, len(gains))):
            alone[other] = -math.inf
        for turn in range(-turns, turns + 1):
            gain = max(gains[index] - turn * step / arm, gains[0])
            shift = zero * (1 - gain) + offset + turn * step
            share, share_err, _ = _presence(below, table, threshold, gain, shift, scale)
            share -= 0.05 + share_err + 0.05 * abs(turn) / turns
            if share > best:
                best, best_gain, best_shift = share, gain, shift
    return best_gain, best_shift


# The columns of a table of displacements.
_ARM, _MOVED, _NOISE, _SCATTER = range(4)


@kernel
def _refine(
    counts: Doubles,
    table: Doubles,
    threshold: float,
    zero: float,
    gain: float,
    shift: float,
    scale: float,
    least_scale: float,
) -> tuple[float, float, float, float, float, float]:
    """Gauss-Newton steps on the landmarks' displacements, with outliers weighted down."""
    below, moves = running_sum(counts), np.empty((len(table), 4))
    gain_err = offset_err = math.inf
    pivot, pivot_width = table[0, CENTRE], table[0, WIDTH]
    first_gain, first_shift, start = gain, shift, gain * pivot + shift
    loose = 1 / (_OFFSET_RANGE * len(below)) ** 2
    for _ in range(_ITERATIONS):
        rows = _displacements(below, table, zero, gain, shift, scale, least_scale, moves)
        if rows == 0:
            break
        gain_step, _, gain_err, _, cost = _straight_line(moves[:rows], 1e30)
        offset_step = 0.0
        if rows > 1:
            free = _straight_line(moves[:rows], loose)
            offset_err = free[3]
            if free[4] < cost - _OFFSET_CHI2:
                gain_step, offset_step = free[0], free[1]
        gain, shift = gain + gain_step, shift + offset_step - zero * gain_step
        if abs(gain * pivot + shift - start) > _LONGEST_WALK_FWHM * first_gain * pivot_width:
            gain, shift, gain_err, offset_err = first_gain, first_shift, math.inf, math.inf
            break
        if abs(gain_step) * (pivot - zero) + abs(offset_step) < _SETTLED_FWHM * pivot_width:
            break
    share, share_err, _ = _presence(below, table, threshold, gain, shift, scale)
    return gain, shift, gain_err, offset_err, share, share_err


@inner
def _displacements(
    below: Doubles,
    table: Doubles,
    zero: float,
    gain: float,
    shift: float,
    scale: float,
    least_scale: float,
    moves: Doubles,
) -> int:
    """Fill a row of `moves` for each landmark that is there, and count them."""
    rows = 0
    for index in range(len(table)):
        mark = table[index]
        centre, width = gain * mark[CENTRE] + shift, gain * mark[WIDTH]
        if not in_range(below, centre, width):
            continue
        height, skew, odd, even, height_variance, skew_variance = look(below, centre, width)
        if height + 3 * math.sqrt(height_variance) < 0.2 * least_scale * mark[HEIGHT]:
            continue
        # A height that is mostly noise is replaced by what the counts lead one to expect.
        expected = scale * mark[HEIGHT]
        noise = max(height_variance, least_scale * mark[VARIANCE] / 2)
        likely = height + (expected - height) * noise / (noise + (expected / 2) ** 2)
        if likely <= 0:
            continue
        per_channel = likely * mark[SLOPE] / gain
        noise = max(skew_variance, least_scale * mark[VARIANCE] / 2)
        noise += mark[VARIANCE] * (likely / mark[HEIGHT]) ** 2
        longest = _LONGEST_STEP_FWHM * width + math.sqrt(noise) / per_channel
        # Whatever has changed a landmark's shape may have moved it by more than that.
        misshapen = (odd - mark[ODD] * height) ** 2 + (even - mark[EVEN] * height) ** 2
        # So may whatever has given it a height that neither the counts nor the time explain.
        stray = min(abs(height - expected), abs(height - least_scale * mark[HEIGHT]))
        stray = max(stray - 0.05 * height - 2.5 * math.sqrt(noise), 0.0)
        noise += 4 * max(misshapen - 8 * noise, 0.0) + stray**2
        moved = (skew - mark[SKEW] * height) / per_channel
        moves[rows, _ARM] = mark[CENTRE] - zero
        moves[rows, _MOVED] = min(max(moved, -longest), longest)
        moves[rows, _NOISE] = noise / per_channel**2
        moves[rows, _SCATTER] = moves[rows, _NOISE] + mark[FLOOR] ** 2
        rows += 1
    return rows


@inner
def _straight_line(moves: Doubles, stiffness: float) -> tuple[float, float, float, float, float]:
    """Fit moved = slope * arm + offset under a Cauchy loss, with stiffness * offset**2 added.

    Returns slope, offset, their errors and the cost.
    """
    slope = offset = slope_variance = offset_variance = 0.0
    for attempt in range(4):
        ones, arms, squares, moved, moments, noise = stiffness, 0.0, 0.0, 0.0, 0.0, 0.0
        for row in range(len(moves)):
            arm, weight = moves[row, _ARM], 1 / moves[row, _SCATTER]
            if attempt:
                residual = moves[row, _MOVED] - slope * arm - offset
                weight /= 1 + weight * residual**2 / _OUTLIER_CHI2
            ones += weight
            arms += weight * arm
            squares += weight * arm**2
            moved += weight * moves[row, _MOVED]
            moments += weight * arm * moves[row, _MOVED]
            noise += (weight * arm) ** 2 * moves[row, _NOISE]
        determinant = ones * squares - arms**2
        slope = (ones * moments - arms * moved) / determinant
        offset = (squares * moved - arms * moments) / determinant
        slope_variance, offset_variance = noise / squares**2, squares / determinant
    cost = stiffness * offset**2
    for row in range(len(moves)):
        residual = moves[row, _MOVED] - slope * moves[row, _ARM] - offset
        cost += _OUTLIER_CHI2 * math.log1p(residual**2 / moves[row, _SCATTER] / _OUTLIER_CHI2)
    return slope, offset, math.sqrt(slope_variance), math.sqrt(offset_variance), cost


@kernel
def _misfit(
    below: Doubles, reference: Doubles, lowest: float, gain: float, shift: float
) -> tuple[float, float]:
    """4 * sum((sqrt(found) - sqrt(expected))**2), over the channels that both spectra cover."""
    size = len(below) - 1
    first = int(max(lowest, (lowest - shift) / gain)) + 1
    last = int(min(size - 2, (size - 2 - shift) / gain))
    if last <= first or reference[last] <= reference[first]:
        return 0.0, math.inf
    previous = counts_below(below, gain * (first - 0.5) + shift)
    total = counts_below(below, gain * (last - 0.5) + shift) - previous
    scale = total / (reference[last] - reference[first])
    chi2, cells = 0.0, 0
    for channel in range(first + 1, last + 1):
        expected = scale * (reference[channel] - reference[first])
        if expected >= _COUNTS_PER_CELL * max(scale, 1.0):
            upper = counts_below(below, gain * (channel - 0.5) + shift)
            chi2 += 4 * (math.sqrt(max(upper - previous, 0.0)) - math.sqrt(expected)) ** 2
            first, previous, cells = channel, upper, cells + 1
    return chi2 - cells * (1 + scale), math.sqrt(2 * cells) * (1 + scale)
