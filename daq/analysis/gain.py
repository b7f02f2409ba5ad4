"""Gain and offset from the whole spectrum, by matching it against the landmarks of a reference.

Throughout, `below` is the running sum of the counts to match, and `scale` is how many times the
reference they are expected to hold.
"""

import math
from collections.abc import Sequence

import numpy as np

from daq.analysis.jit import inner, kernel
from daq.analysis.landmarks import (
    CENTRE,
    EDGE_FLOOR,
    EVEN,
    FLOOR,
    HEIGHT,
    ODD,
    REACH_FWHM,
    SKEW,
    SLOPE,
    VARIANCE,
    WIDTH,
    find_landmarks,
    in_range,
    look,
    running_sum,
)
from daq.analysis.peak import Peak
from daq.spectrum import Doubles, GainShift
from daq.value import value

_ITERATIONS = 6
_SETTLED_FWHM = 0.02
_STEP_FWHM = 0.15
"""A larger move from one block to the next is a step rather than a drift."""
_LONGEST_STEP_FWHM = 0.35
_LONGEST_WALK_FWHM = 0.8
"""Whatever leads further than this is for the matcher to decide."""
_LEAST_HEIGHT = 0.6
"""A peak that has fallen below this share of its height is not what it was."""
_OUTLIER_CHI2 = 8.0
_OFFSET_CHI2 = 12.0
"""What a change of offset must take off the cost."""
_OFFSET_RANGE = 0.02
"""A plausible change of offset, as a share of the channels."""


@value()
class GainFit:
    shift: GainShift
    gain_err: float
    """With the offset as it is; infinite if nothing could be measured."""
    share: float
    """How much of the reference's structure is there: about 1 if all of it, 0 if none."""
    share_err: float


class Landmarks:
    """Those of one spectrum, which others are matched against."""

    def __init__(
        self, counts: Doubles, peaks: Sequence[Peak], zero_channel: float, avoid: Sequence[Peak]
    ) -> None:
        table, self._threshold = find_landmarks(counts, peaks)
        for peak in avoid:
            table = table[abs(table[:, CENTRE] - peak.position) > REACH_FWHM * table[:, WIDTH]]
        self._table = table = table[table[:, CENTRE] > zero_channel + table[:, WIDTH]]
        self._zero = zero_channel
        self.significance = math.sqrt(np.sum(table[:, HEIGHT] ** 2 / table[:, VARIANCE]))
        """Of all landmarks together; 0 without any."""
        self.resolution = float(
            np.min(table[:, WIDTH] / (table[:, CENTRE] - zero_channel), initial=1.0)
        )
        """The least FWHM, as a share of the pulse height."""

    def refine(self, counts: Doubles, near: GainShift, scale: float, least_scale: float) -> GainFit:
        """The best shift within a line's width of `near`."""
        fit = self._refine_from(counts, near, scale, least_scale)
        centre, width = self._table.item(0, CENTRE), self._table.item(0, WIDTH)
        move = fit.shift.apply(centre) - near.apply(centre)
        if abs(move) < _STEP_FWHM * near.gain * width:
            return fit
        # A step of the offset moves the lower landmarks too far for the fit to find them.
        other = self._refine_from(
            counts, GainShift(near.gain, near.shift + move), scale, least_scale
        )
        return other if other.share > fit.share + fit.share_err else fit

    def _refine_from(
        self, counts: Doubles, near: GainShift, scale: float, least_scale: float
    ) -> GainFit:
        table, threshold = self._table, self._threshold
        gain, shift, gain_err, share, share_err = _refine(
            counts, table, threshold, self._zero, near.gain, near.shift, scale, least_scale
        )
        return GainFit(GainShift(gain, shift), gain_err, share, share_err)


@inner
def _presence(
    below: Doubles, table: Doubles, threshold: float, gain: float, shift: float, scale: float
) -> tuple[float, float]:
    found = variance = visible = whole = 0.0
    complete = True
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
        if table[row, FLOOR] < EDGE_FLOOR * table[row, WIDTH] / 2:
            complete &= max(ratio, 0.0) + 6 / significance > _LEAST_HEIGHT
        if ratio > most:
            ratio = most - 0.2 * math.log(ratio / most)
        found += weight * max(ratio, -1.5 / significance)
        variance += height_variance * (weight / expected) ** 2
    if visible <= 0.25 * whole:
        return 0.0, 0.0
    # What has left the range counts a little against a shift, or leaving would be a way to win.
    norm = visible + 0.2 * (whole - visible)
    # However much else is there, one peak that is surely gone makes it another spectrum.
    return found / norm * (1.0 if complete else _LEAST_HEIGHT), math.sqrt(variance) / norm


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
) -> tuple[float, float, float, float, float]:
    """Gauss-Newton steps on the landmarks' displacements, with outliers weighted down."""
    below, moves = running_sum(counts), np.empty((len(table), 4))
    gain_err = math.inf
    pivot, pivot_width = table[0, CENTRE], table[0, WIDTH]
    first_gain, first_shift, start = gain, shift, gain * pivot + shift
    loose = 1 / (_OFFSET_RANGE * len(below)) ** 2
    for _ in range(_ITERATIONS):
        rows = _displacements(below, table, zero, gain, shift, scale, least_scale, moves)
        if rows == 0:
            break
        gain_step, _, gain_err, cost = _straight_line(moves[:rows], 1e30)
        offset_step = 0.0
        if rows > 1:
            free = _straight_line(moves[:rows], loose)
            if free[3] < cost - _OFFSET_CHI2:
                gain_step, offset_step = free[0], free[1]
        gain, shift = gain + gain_step, shift + offset_step - zero * gain_step
        if abs(gain * pivot + shift - start) > _LONGEST_WALK_FWHM * first_gain * pivot_width:
            gain, shift, gain_err = first_gain, first_shift, math.inf
            break
        if abs(gain_step) * (pivot - zero) + abs(offset_step) < _SETTLED_FWHM * pivot_width:
            break
    share, share_err = _presence(below, table, threshold, gain, shift, scale)
    return gain, shift, gain_err, share, share_err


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
def _straight_line(moves: Doubles, stiffness: float) -> tuple[float, float, float, float]:
    """Fit moved = slope * arm + offset under a Cauchy loss, with stiffness * offset**2 added.

    Returns slope, offset, the slope's error and the cost.
    """
    slope = offset = slope_variance = 0.0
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
        slope_variance = noise / squares**2
    cost = stiffness * offset**2
    for row in range(len(moves)):
        residual = moves[row, _MOVED] - slope * moves[row, _ARM] - offset
        cost += _OUTLIER_CHI2 * math.log1p(residual**2 / moves[row, _SCATTER] / _OUTLIER_CHI2)
    return slope, offset, math.sqrt(slope_variance), cost
