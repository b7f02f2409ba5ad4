"""Ways to pair the peaks of two spectra, with the log odds of their places, widths and rates."""

import math

import numpy as np

from daq.analysis.jit import inner, kernel
from daq.analysis.matching.evidence import CLEAR_PEAK, LOG_SPAN
from daq.analysis.peak import Peak
from daq.spectrum import Doubles

_WIDEST_GAIN = 10.0
_GAIN_CHANGED, OFFSET_CHANGED = -0.5, -2.0
"""Prior log odds, against an unchanged gain."""

# Prior sigmas.
_USUAL_CHANGE = 0.2
"""Of the logarithm of the gain, in half of all changes."""
STEADY_FWHM, STEADY_SHARE = 0.2, 0.002
"""Of a gain that counts as unchanged: in the finest peak's widths, and in a third of
all cases also as a share of itself."""
_PLACE_FWHM, _NONLINEAR_SHARE = 0.08, 0.001
"""Of a peak's place about the shift: from its neighbours, and for each e-fold of gain."""
_SAME_WIDTH, _OTHER_WIDTH, _ANY_WIDTH = 0.03, 0.1, 0.3
"""Of the logarithm of a ratio of widths: of one line, of two on one detector, and on any two."""
_MOST_WIDTH_ODDS = 1.5
"""Blends and edges come in all widths."""
SAME_RATE, ANY_RATE = 0.07, 1.5

MOST_FAINT_ODDS = 2.0
"""For a peak that is there, but too faint to be found: a bump can be chance."""
_MOST_EDGE_ODDS = 1.5
_EDGE_SHARE = 0.25
"""Of a line's significance: what its Compton edge or backscatter hump reaches."""

# What has moved the peak that a pairing starts from.
GAIN, OFFSET, BOTH = range(3)
# The columns of a table of peaks. Variances are of the place, and of the two logarithms.
PLACE, _PLACE_VAR, _FWHM, _FWHM_VAR, _LOG_RATE, _RATE_VAR, _RANK, _MOST_ODDS = range(8)


def peak_table(peaks: list[Peak], zero_channel: float, live_s: float) -> Doubles:
    return np.array(
        [
            (
                peak.position - zero_channel,
                peak.position_err**2,
                peak.fwhm,
                (peak.fwhm_err / peak.fwhm) ** 2,
                math.log(peak.area / (live_s or 1.0)),
                (peak.area_err / peak.area) ** 2,
                rank,
                _most_odds(peak, peaks[0]),
            )
            for rank, peak in enumerate(peaks, 1)
        ]
    )


def _most_odds(peak: Peak, strongest: Peak) -> float:
    """What a pair with this peak can prove. A lesser one in doubt may be a stronger line's edge."""
    if not peak.reliable and peak.significance < _EDGE_SHARE * strongest.significance:
        return _MOST_EDGE_ODDS
    return math.inf if peak.significance >= CLEAR_PEAK else MOST_FAINT_ODDS + 1


@kernel
def pairings(
    old: Doubles,
    new: Doubles,
    starts: Doubles,
    gain: float,
    offset: float,
    offset_sigma: float,
    rates_tell: bool,
) -> Doubles:
    """A row for each pairing: its odds, gain, offset, whether that is free, and the partners.

    The first keeps the gain. Each of the others takes an earlier peak for a later one, which a
    row of `starts` names together with what has moved.
    """
    rows = np.full((1 + len(starts), 4 + len(new)), -1.0)
    taken = np.empty(len(old))
    finest = 1.0
    for j in range(len(new)):
        finest = min(finest, new[j, _FWHM] / new[j, PLACE])
    still = (STEADY_FWHM * finest) ** 2
    steady = still + STEADY_SHARE**2
    _pair_up(
        old, new, gain, gain, offset, gain**2 * steady, 0.0, -1, -1, rates_tell, taken, rows[0]
    )
    for index in range(1, len(rows)):
        i, j, moved = int(starts[index - 1, 0]), int(starts[index - 1, 1]), starts[index - 1, 2]
        row = rows[index]
        start = (new[j, PLACE] - offset) / old[i, PLACE]
        change = math.log(max(start / gain, 1e-9))
        # The prior density of the anchor's move, in ln(position).
        density = (_normal(change, _USUAL_CHANGE**2) + 1 / (2 * math.log(_WIDEST_GAIN))) / 2
        density *= math.exp(_GAIN_CHANGED)
        gain_var, offset_var = start**2, offset_sigma**2
        if moved == GAIN:
            scatter = (_PLACE_FWHM * new[j, _FWHM] / new[j, PLACE]) ** 2
            density += (
                2 * _normal(change, still + scatter) + _normal(change, steady + scatter)
            ) / 3
            offset_var = 0.0
        elif moved == OFFSET:
            move = new[j, PLACE] - gain * old[i, PLACE] - offset
            density = _normal(move, offset_var) * new[j, PLACE]
            start, gain_var = gain, gain**2 * still
        row[0] = -math.inf
        if abs(change) <= math.log(_WIDEST_GAIN) and density > 1e-4:
            _pair_up(
                old, new, gain, start, offset, gain_var, offset_var, i, j, rates_tell, taken, row
            )
            row[0] += math.log(LOG_SPAN * density) + (moved != GAIN) * OFFSET_CHANGED
        if not row[1] > 0:
            row[0] = -math.inf
    return rows


@inner
def _pair_up(
    old: Doubles,
    new: Doubles,
    unchanged_gain: float,
    gain: float,
    offset: float,
    gain_var: float,
    offset_var: float,
    old_anchor: int,
    new_anchor: int,
    rates_tell: bool,
    taken: Doubles,
    row: Doubles,
) -> None:
    """Pair the later peaks, the anchor and then the strongest first, and fill in `row`.

    A Kalman filter narrows gain and offset with each pair.
    """
    row[3], total, covariance, rate_change = offset_var > 0, 0.0, 0.0, math.nan
    for i in range(len(old)):
        taken[i] = 0.0
    for step in range(-1, len(new)):
        j = new_anchor if step < 0 else step
        if j < 0 or row[4 + j] >= 0:
            continue
        change = math.log(max(gain / unchanged_gain, 1e-9))
        floor = (_PLACE_FWHM * new[j, _FWHM]) ** 2 + (
            _NONLINEAR_SHARE * change * new[j, PLACE]
        ) ** 2
        best, best_odds, best_variance = -1, -math.inf if step < 0 else 0.0, 0.0
        for i in range(len(old)):
            arm = old[i, PLACE]
            variance = arm**2 * gain_var + 2 * arm * covariance + offset_var + floor
            variance += new[j, _PLACE_VAR] + gain**2 * old[i, _PLACE_VAR]
            miss = new[j, PLACE] - gain * arm - offset
            if taken[i] or miss**2 > 25 * variance or (step < 0 and i != old_anchor):
                continue
            odds = _width_odds(old[i], new[j], gain, change) - math.log(old[i, _RANK])
            if rates_tell:
                odds += _rate_odds(old[i], new[j], rate_change)
            if step >= 0:
                odds += math.log(_normal(miss, variance) * LOG_SPAN * new[j, PLACE])
            odds = min(odds, new[j, _MOST_ODDS], old[i, _MOST_ODDS])
            if odds > best_odds:
                best, best_odds, best_variance = i, odds, variance
        if best < 0:
            continue
        arm = old[best, PLACE]
        miss = new[j, PLACE] - gain * arm - offset
        by_gain, by_offset = arm * gain_var + covariance, arm * covariance + offset_var
        gain += by_gain * miss / best_variance
        offset += by_offset * miss / best_variance
        gain_var -= by_gain**2 / best_variance
        covariance -= by_gain * by_offset / best_variance
        offset_var -= by_offset**2 / best_variance
        if math.isnan(rate_change):
            rate_change = new[j, _LOG_RATE] - old[best, _LOG_RATE]
        taken[best], row[4 + j] = 1.0, best
        total += best_odds
    row[0], row[1], row[2] = total, gain, offset


@inner
def _normal(miss: float, variance: float) -> float:
    return math.exp(-0.5 * miss**2 / variance) / math.sqrt(2 * math.pi * variance)


@inner
def _width_odds(old: Doubles, new: Doubles, gain: float, change: float) -> float:
    """A line's width goes with the gain. That of another line goes with the root of its energy."""
    miss, noise = math.log(new[_FWHM] / (gain * old[_FWHM])), old[_FWHM_VAR] + new[_FWHM_VAR]
    anything = 0.15 * _normal(miss, noise + _ANY_WIDTH**2) + 1e-3
    same = _normal(miss, noise + _SAME_WIDTH**2 * (1 + 4 * change**2))
    other = _normal(miss + change / 2, noise + _OTHER_WIDTH**2)
    return min(math.log((0.85 * same + anything) / (0.85 * other + anything)), _MOST_WIDTH_ODDS)


@inner
def _rate_odds(old: Doubles, new: Doubles, rate_change: float) -> float:
    """A line keeps its rate, or changes it like the first that was paired, or does neither."""
    miss = new[_LOG_RATE] - old[_LOG_RATE]
    noise = old[_RATE_VAR] + new[_RATE_VAR] + SAME_RATE**2
    anything = _normal(miss, noise + ANY_RATE**2) + 1e-3
    alike = anything if math.isnan(rate_change) else _normal(miss - rate_change, 2 * noise)
    return math.log((0.55 * _normal(miss, noise) + 0.35 * alike + 0.1 * anything) / anything)
