"""Energy and width calibration from fitted peaks. Importing this does not import Numba."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from numpy.polynomial.polynomial import polyadd, polyval, polyvander

from daq.analysis.peak import Match, Peak
from daq.errors import InputError
from daq.spectrum import Calibration, Doubles

# However many counts a peak has, its shape leaves its position and width this uncertain.
_POSITION_FLOOR_FWHM = 0.02
_BLEND_FWHM = 0.1
_WIDTH_FLOOR = 0.03
_TERM_CHI2 = 9.0
"""What a further term must take off chi-square."""
_OFFSET_SHARE, _BOW_SHARE = 0.015, 0.04
"""Prior sigmas of what those terms add at the last channel, as a share of its energy."""
_POOR_CHI2_NDF, _FIT_BINS = 2.0, 25
_CURVED_SPAN = 4.0
_WIDTH_OUTLIER = 3.0
_MIN_WIDTH_SIGNIFICANCE = 8.0


def calibrate(matches: Iterable[Match], zero_channel: float = 0.0) -> Calibration:
    """The energy scale through peaks of known energy.

    One line gives a scale through `zero_channel`, and two a straight one. More give a quadratic,
    if they ask for one and it rises well beyond them.
    """
    ordered = sorted(matches, key=lambda match: (match.energy_kev, match.peak.position))
    _check_rising(ordered, zero_channel)
    channels = np.array([match.peak.position for match in ordered])
    energies = np.array([match.energy_kev for match in ordered])
    if len(ordered) == 1:
        slope = float(energies[0] / (channels[0] - zero_channel))
        return Calibration((0.0 - slope * zero_channel, slope))
    slope = float(np.ptp(energies) / np.ptp(channels))
    errors = np.array([_error_kev(match, slope) for match in ordered])
    terms, chi2 = _least_squares(polyvander(channels, 1), energies, errors)
    if len(ordered) > 2:
        curved_terms, curved_chi2 = _least_squares(polyvander(channels, 2), energies, errors)
        curved = Calibration(tuple(curved_terms.tolist()))
        if chi2 - curved_chi2 > _TERM_CHI2 and _rises(curved, 2 * channels[-1]):
            return curved
    return Calibration(tuple(terms.tolist()))


def through_points(points: Sequence[tuple[float, float]], zero_channel: float) -> Calibration:
    """The scale of the key `points`, which has no errors to weigh.

    It is a quadratic if three or more span a factor of four, and it rises well beyond them.
    """
    exact = [Match(Peak(at, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, True), kev) for at, kev in points]
    _check_rising(sorted(exact, key=lambda each: each.energy_kev), zero_channel)
    if len(points) == 1:
        return calibrate(exact, zero_channel)
    channels, energies = np.array(points).T
    straight, curved = (
        Calibration(tuple(_least_squares(design, energies, np.ones(len(points)))[0].tolist()))
        for design in (polyvander(channels, order).astype(np.float64) for order in (1, 2))
    )
    wide = len(points) > 2 and energies.max() >= _CURVED_SPAN * energies.min()
    return curved if wide and _rises(curved, 2 * channels.max()) else straight


def as_points(scale: Calibration, channels: int) -> tuple[tuple[float, float], ...]:
    """Points from which `through_points` makes that scale again."""
    places = [float(round(share * channels)) for share in (0.1, 0.35, 0.6)]
    return tuple((place, round(scale.energy_kev(place), 4)) for place in places)


def adjust(base: Calibration, matches: Sequence[Match], channels: float) -> Calibration:
    """`base`, corrected through the peaks: in gain, and in offset and curvature if they ask.

    Those two have priors, since close lines alone would give a scale that is wild far from them.
    """
    places = np.array([match.peak.position for match in matches])
    end = channels if channels < math.inf else 2 * places.max()
    design = np.column_stack([polyval(places, base.coefficients), 0 * places + 1, places**2])
    design = np.vstack([design, np.diag([0.0, 1.0, end**2])[1:]])
    energies = np.array([*(match.energy_kev for match in matches), 0.0, 0.0])
    errors = [_error_on(base, match) for match in matches]
    errors += [share * abs(base.energy_kev(end)) for share in (_OFFSET_SHARE, _BOW_SHARE)]
    best, best_cost = base, math.inf
    for size in range(1, min(len(matches), 3) + 1):
        terms, chi2 = _least_squares(design[:, :size], energies, np.array(errors))
        gain, offset, bow = [*terms.tolist(), 0.0, 0.0][:3]
        added = polyadd(gain * np.array(base.coefficients), [offset, 0.0, bow])
        scale = Calibration(tuple(added.tolist()))
        if (cost := chi2 + _TERM_CHI2 * size) < best_cost and (size == 1 or _rises(scale, end)):
            best, best_cost = scale, cost
    return best


def _rises(scale: Calibration, end: float) -> bool:
    return min(scale.kev_per_channel(0.0), scale.kev_per_channel(end)) > 0


def _error_on(scale: Calibration, match: Match) -> float:
    """A peak that fits badly may be a blend, and one of a few channels has no sure centre."""
    peak = match.peak
    blend = _BLEND_FWHM * peak.fwhm
    if peak.reliable:  # what spoils a fit by so many sigmas can move it by as many errors
        sigmas = math.sqrt(_FIT_BINS * max(peak.chi2_ndf - _POOR_CHI2_NDF, 0.0))
        blend = min(blend, sigmas * peak.position_err)
    slope = scale.kev_per_channel(peak.position)
    return math.hypot(_error_kev(match, slope), slope * blend, slope * min(peak.fwhm**-2, 0.5))


def _check_rising(ordered: list[Match], zero_channel: float) -> None:
    if not ordered:
        raise InputError("a calibration needs at least one line of known energy")
    for match in ordered:
        if not (0 < match.energy_kev < math.inf and zero_channel < match.peak.position < math.inf):
            raise InputError(
                f"{_describe(match)} cannot calibrate: a line needs an energy above 0 "
                f"and a channel above {zero_channel:g}"
            )
    for low, high in pairwise(ordered):
        if high.peak.position <= low.peak.position or high.energy_kev == low.energy_kev:
            raise InputError(
                f"the energies must rise with the channel, but there is {_describe(low)} "
                f"and {_describe(high)}"
            )


def _describe(match: Match) -> str:
    return f"{match.energy_kev:g} keV at channel {match.peak.position:.1f}"


def _error_kev(match: Match, kev_per_channel: float) -> float:
    channels = math.hypot(match.peak.position_err, _POSITION_FLOOR_FWHM * match.peak.fwhm)
    return max(math.hypot(kev_per_channel * channels, match.energy_kev_err), 1e-6)


def _least_squares(design: Doubles, values: Doubles, errors: Doubles) -> tuple[Doubles, float]:
    """The coefficients of the design's columns, and chi-square."""
    weighted = design / errors[:, None]
    scale = np.linalg.norm(weighted, axis=0)
    terms = np.linalg.lstsq(weighted / scale, values / errors)[0] / scale
    return terms, float(np.sum(((design @ terms - values) / errors) ** 2))


@dataclass(frozen=True, slots=True)
class WidthCurve:
    """FWHM squared as a polynomial in the channel: noise, statistics, and non-uniformity."""

    coefficients: tuple[float, float, float]

    def fwhm(self, channel: float) -> float:
        noise, statistics, spread = self.coefficients
        channel = max(channel, 0.0)
        return math.sqrt(noise + channel * (statistics + channel * spread))


def calibrate_width(peaks: Sequence[Peak]) -> WidthCurve | None:
    """The detector's width curve, from its clear peaks; None without any.

    Blends and the annihilation line are wider than the detector makes them, and are left out.
    """
    clear = [
        peak
        for peak in peaks
        if peak.reliable and peak.significance >= _MIN_WIDTH_SIGNIFICANCE and peak.position > 0
    ]
    if not clear:
        return None
    design = polyvander([peak.position for peak in clear], 2).astype(np.float64)
    squares = np.array([peak.fwhm**2 for peak in clear])
    errors = 2 * squares * np.hypot([peak.fwhm_err / peak.fwhm for peak in clear], _WIDTH_FLOOR)
    while True:
        terms = _width_terms(design, squares, errors)
        pulls = np.abs(squares - design @ terms) / errors
        if len(squares) <= 3 or pulls.max() < _WIDTH_OUTLIER:
            return WidthCurve((float(terms[0]), float(terms[1]), float(terms[2])))
        kept = np.arange(len(squares)) != pulls.argmax()
        design, squares, errors = design[kept], squares[kept], errors[kept]


def _width_terms(design: Doubles, squares: Doubles, errors: Doubles) -> Doubles:
    """The fewest terms that fit, none negative. A lone peak's width is put down to statistics."""
    best, best_cost = np.zeros(3), math.inf
    for size in range(1, min(len(squares), 3) + 1):
        for powers in map(list, combinations((1, 0, 2), size)):
            terms, chi2 = _least_squares(design[:, powers], squares, errors)
            cost = chi2 + 2 * size
            if terms.min() >= 0 and cost < best_cost - 1e-6:
                best, best_cost = np.zeros(3), cost
                best[powers] = terms
    return best
