"""A detector's width curve, learned from its strong peaks.

ln FWHM is a parabola in ln(channel + offset). Its prior depends on the kind of detector, which
one peak's relative width gives away. A Kalman filter takes in the peaks that agree with it; of the
curves started from different peaks, that with the most support wins.
"""

import math
from typing import Annotated

from daq.analysis.jit import inner
from daq.analysis.kernels.records import layout
from daq.analysis.kernels.special import log
from daq.spectrum import Doubles

# Columns of the table of anchors, the peaks that the curve is learned from.
AT, LOG_FWHM, LOG_FWHM_ERR, SUPPORT, ANCHOR_COLUMNS = 0, 1, 2, 3, 4
MAX_ANCHORS = 24

_STARTS = 6
_GATE = 2.5  # standard deviations within which an anchor agrees with a curve
_SCINTILLATOR_WIDTH = 0.012  # FWHM / sqrt(channel * channels): NaI has 0.04, CZT 0.009, HPGe 0.002
_PULSER_WIDTH = 0.02  # likewise: a narrower peak that no other agrees with may be a pulser's
_PULSER_ODDS = 0.3
_HINT_PRIOR, _LEAST_PRIOR = 0.05, 0.03  # in ln FWHM: how well a hint, and any curve, is known

# The priors of each kind of curve: its offset, a share of the channels that stands for electronic
# noise; its slope; the sigmas of slope and curvature; the scatter of single peaks in ln FWHM; the
# prior odds; and the least number of peaks that must agree.
_SCINTILLATOR, _SEMICONDUCTOR, _GAIN_SPREAD, _COMB = range(4)
_ODDS = 5
_KINDS = (
    (0.004, 0.55, 0.09, 0.02, 0.08, 1.0, 1.0),  # photon statistics give a slope near a half
    (0.25, 0.55, 0.25, 0.08, 0.04, 1.0, 1.0),
    (0.004, 0.9, 0.12, 0.02, 0.08, 0.8, 2.0),  # drift and uneven light widen in proportion
    (0.004, 0.15, 0.2, 0.02, 0.08, 0.7, 3.0),  # pulser and photoelectron peaks hardly widen
)


class Curve:
    """The layout of a record."""

    known: bool
    scintillator: bool
    offset: float
    pivot: float
    scatter: float
    """How far single peaks stray from the curve."""
    coefficients: Annotated[Doubles, 3]
    covariance: Annotated[Doubles, 3, 3]


CURVE = layout(Curve)


@inner
def is_scintillator(position: float, fwhm: float, channels: int) -> bool:
    return fwhm > _SCINTILLATOR_WIDTH * math.sqrt(max(position, 1.0) * channels)


@inner
def _abscissa(curve: Curve, position: float) -> float:
    return log((max(position, 0.0) + curve.offset) / curve.pivot)


@inner
def _predict(curve: Curve, u: float) -> tuple[float, float, float, float, float]:
    """ln FWHM, its variance, and its covariance with each coefficient."""
    c, v = curve.coefficients, curve.covariance
    g0 = v[0, 0] + u * (v[0, 1] + u * v[0, 2])
    g1 = v[1, 0] + u * (v[1, 1] + u * v[1, 2])
    g2 = v[2, 0] + u * (v[2, 1] + u * v[2, 2])
    return c[0] + u * (c[1] + u * c[2]), g0 + u * (g1 + u * g2), g0, g1, g2


@inner
def expected_width(curve: Curve, hint: Doubles, position: float) -> tuple[float, float]:
    """The FWHM at a position, and the standard deviation of its logarithm."""
    if len(hint):
        return hint[min(max(int(position + 0.5), 0), len(hint) - 1)], _HINT_PRIOR
    log_fwhm, variance, _, _, _ = _predict(curve, _abscissa(curve, position))
    return max(math.exp(log_fwhm), 1.0), math.sqrt(max(variance, 0.0) + _LEAST_PRIOR**2)


@inner
def _grow(curve: Curve, anchors: Doubles, start: int, channels: int, kind: int) -> float:
    """Fit the curve through one anchor and those that agree, and return their support."""
    position, log_fwhm = anchors[start, AT], anchors[start, LOG_FWHM]
    curve.scintillator = is_scintillator(position, math.exp(log_fwhm), channels)
    if (kind == _SEMICONDUCTOR) == curve.scintillator and kind < _GAIN_SPREAD:
        return 0.0
    offset, slope, slope_prior, curvature_prior, curve.scatter, odds, least = _KINDS[kind]
    curve.offset = offset * channels
    curve.pivot = max(position, 0.0) + curve.offset
    for a in range(3):
        for b in range(3):
            curve.covariance[a, b] = 0.0
    curve.coefficients[0], curve.coefficients[1], curve.coefficients[2] = log_fwhm, slope, 0.0
    curve.covariance[0, 0] = anchors[start, LOG_FWHM_ERR] ** 2 + curve.scatter**2
    curve.covariance[1, 1], curve.covariance[2, 2] = slope_prior**2, curvature_prior**2
    support, agreeing = float(anchors[start, SUPPORT]), 1
    for k in range(len(anchors)):
        expected, variance, g0, g1, g2 = _predict(curve, _abscissa(curve, anchors[k, AT]))
        variance += anchors[k, LOG_FWHM_ERR] ** 2 + curve.scatter**2
        surprise = anchors[k, LOG_FWHM] - expected
        if k == start or surprise**2 > _GATE**2 * variance:
            continue
        support += anchors[k, SUPPORT] * (1 - 0.5 * surprise**2 / (_GATE**2 * variance))
        agreeing += 1
        gains = (g0, g1, g2)
        for a in range(3):
            curve.coefficients[a] += gains[a] * surprise / variance
            for b in range(3):
                curve.covariance[a, b] -= gains[a] * gains[b] / variance
    if agreeing == 1 and math.exp(log_fwhm) < _PULSER_WIDTH * math.sqrt(position * channels):
        odds *= _PULSER_ODDS
    return odds * support if agreeing >= least else 0.0


@inner
def add_anchor(
    anchors: Doubles, count: int, position: float, fwhm: float, error: float, support: float
) -> int:
    """Keep the best anchors in order of their support, and return how many there are now."""
    place = count
    while place > 0 and anchors[place - 1, SUPPORT] < support:
        if place < MAX_ANCHORS:
            for column in range(ANCHOR_COLUMNS):
                anchors[place, column] = anchors[place - 1, column]
        place -= 1
    if place < MAX_ANCHORS:
        anchors[place, AT], anchors[place, LOG_FWHM] = position, math.log(fwhm)
        anchors[place, LOG_FWHM_ERR], anchors[place, SUPPORT] = error, support
    return min(count + 1, MAX_ANCHORS)


@inner
def learn_curve(curve: Curve, anchors: Doubles, channels: int) -> None:
    best, best_kind, most, everyone = 0, 0, 0.0, 0.0
    for k in range(len(anchors)):
        everyone += anchors[k, SUPPORT]
    for start in range(min(len(anchors), _STARTS)):
        for kind in range(len(_KINDS)):
            if _KINDS[kind][_ODDS] * everyone <= most:
                continue
            support = _grow(curve, anchors, start, channels, kind)
            if support > most:
                best, best_kind, most = start, kind, support
    curve.known = len(anchors) > 0
    if curve.known:
        _grow(curve, anchors, best, channels, best_kind)
