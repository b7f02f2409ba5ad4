"""Find the lines of named sources among fitted peaks, with no calibration to start from.

Each strong peak is tried as each strong line. That fixes the gain, and the other lines are then
looked for, strongest first, while a Kalman filter narrows the offset and the curvature. A trial
earns log odds for each peak that is where a line should be, against the chance that so strong a
peak lies there anyway. It loses them for wrong areas, for missing lines, and for peaks that it
leaves unexplained. The best trial stands only if it is good and has no close rival.
"""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from daq.analysis.nuclides import NATURAL, GammaLine, lines_of
from daq.analysis.peak import Peak

_TRIED_PEAKS = 8
_TRIED_LINES = 3
"""Of each source."""
_MAX_PEAKS = 200
_HUMP_BREADTH = 8.0
_MIN_SIGNIFICANCE = 8.0
"""Of the peak that a trial starts from."""

_OFFSET_SHARE = 0.03
"""How far off channel zero a scale may start, as a share of the first peak's position."""
_BOW_FWHM = 0.5
"""How far a scale may bow over the source's lines: scintillators are broad and not linear."""
_SCATTER_FWHM = 0.1
_BLEND_FWHM = 0.8
_LOG_SPAN = 2.5
"""Chance peaks spread over this range of ln(position)."""

# FWHM over the root of the energy, in keV: germanium reaches 0.04, and 16 % at 662 keV is 4.1.
_SHARPEST, _BROADEST = 0.025, 4.1

_KNEE_KEV = 130.0
"""Efficiency is taken as flat up to here, and as falling with 1 / energy beyond."""
_SOFT_KEV = 100.0
"""Below this, windows, shields and thresholds can hide any line."""

_MISSING_COST = 5.0
_OFF_SCALE_COST = 2.5
_FURTHER_MISSING = 0.4
_SLIGHT_COST = 0.5
_ABSENT_COST = 4.0
_SURELY_SEEN = 10.0
"""The significance of a line that cannot be missed."""
_UNEXPLAINED_COST = 6.0
_MIN_ODDS = -1.5
_MIN_ODDS_WITH_GAPS = 1.0
_MIN_LEAD = 2.5


@dataclass(frozen=True, slots=True)
class Match:
    """A peak whose energy is known."""

    peak: Peak
    energy_kev: float
    source: str = ""
    energy_kev_err: float = 0.0
    """Above zero for a blend of lines, whose mean energy depends on the detector."""


@dataclass(frozen=True, slots=True)
class _Blend:
    """The lines of one source that the detector shows as one peak."""

    source: str
    energy_kev: float
    spread_kev: float
    area: float
    """Expected, but for a factor that all of the source's lines share."""

    @property
    def strength(self) -> float:
        return self.area * self.energy_kev


@dataclass(frozen=True, slots=True)
class _Expected:
    log_area: float
    tolerance: float
    significance: float
    """At the least."""
    share: float
    """Its strength, over that of the strongest line found of its source."""


def identify(
    peaks: Sequence[Peak],
    sources: Iterable[str],
    zero_channel: float = 0.0,
    channels: int | None = None,
) -> list[Match]:
    """The peaks that are lines of the sources, in order of energy; none when that is unsure.

    With the number of `channels`, a line may lie beyond the end of the spectrum.
    """
    lines = lines_of(sources)
    usable = [p for p in peaks if p.position > zero_channel and p.area > 0 and p.fwhm > 0]
    # A hump of the continuum can hold more counts than any line.
    breadths = [peak.fwhm / math.sqrt(peak.position - zero_channel) for peak in usable]
    widest = _HUMP_BREADTH * statistics.median_low(breadths or [0])
    usable = [peak for peak, breadth in zip(usable, breadths, strict=True) if breadth <= widest]
    usable.sort(key=lambda peak: -peak.area * (peak.position - zero_channel))
    seen = _Seen(usable[:_MAX_PEAKS], zero_channel, channels or math.inf)
    trials = [
        _Trial(seen, lines, index, line)
        for index in range(min(len(usable), _TRIED_PEAKS))
        if seen.significance[index] >= _MIN_SIGNIFICANCE
        for line in _leading(lines)
    ]
    best = max(trials, key=lambda trial: trial.odds, default=None)
    if best is None or not best.is_good:
        return []
    if any(trial.odds > best.odds - _MIN_LEAD and trial.contradicts(best) for trial in trials):
        return []
    matches = [
        Match(usable[index], blend.energy_kev, blend.source, blend.spread_kev)
        for index, blend in best.matched.items()
    ]
    return sorted(matches, key=lambda match: match.energy_kev)


def _expected_area(line: GammaLine) -> float:
    return line.intensity_percent / max(line.energy_kev, _KNEE_KEV)


def _resolution_cost(energy_kev: float, relative_fwhm: float) -> float:
    """Against a gain that would make the detector sharper or broader than any that is built."""
    root_kev = relative_fwhm * math.sqrt(energy_kev)
    beyond = max(_SHARPEST / root_kev, root_kev / _BROADEST, 1.0)
    return (math.log(beyond) / 0.2) ** 2


def _leading(lines: list[GammaLine]) -> list[GammaLine]:
    """The lines of each source that would show among its strongest peaks."""
    leading = []
    for source in sorted({line.source for line in lines}):
        strengths = {
            line: _expected_area(line) * line.energy_kev for line in lines if line.source == source
        }
        ranked = sorted(strengths, key=lambda line: -strengths[line])[:_TRIED_LINES]
        leading += [line for line in ranked if strengths[line] > 0.4 * strengths[ranked[0]]]
    return leading


def _blends(lines: list[GammaLine], first: GammaLine, fwhm_kev: float) -> list[_Blend]:
    """The lines at the resolution that `first` has: its own blend, then the strongest first."""
    left = sorted(lines, key=lambda line: (line != first, -_expected_area(line) * line.energy_kev))
    blends = []
    while left:
        lead = left[0]
        reach = _BLEND_FWHM * fwhm_kev * math.sqrt(lead.energy_kev / first.energy_kev)
        members = [
            (line.energy_kev, _expected_area(line))
            for line in left
            if line.source == lead.source and abs(line.energy_kev - lead.energy_kev) <= reach
        ]
        area = sum(weight for _, weight in members)
        shift = sum((energy - lead.energy_kev) * weight for energy, weight in members) / area
        blends.append(_Blend(lead.source, lead.energy_kev + shift, abs(shift), area))
        left = [
            line
            for line in left
            if line.source != lead.source or abs(line.energy_kev - lead.energy_kev) > reach
        ]
    return blends


class _Seen:
    """The peaks as arrays, strongest first, with positions taken from the zero channel."""

    def __init__(self, peaks: list[Peak], zero_channel: float, channels: float) -> None:
        self.significance = [max(p.significance, p.area / (p.area_err or 1)) for p in peaks]
        self.end = channels - zero_channel
        self.position = np.array([peak.position - zero_channel for peak in peaks])
        self.fwhm = np.array([peak.fwhm for peak in peaks])
        self.log_area = np.log([peak.area for peak in peaks])
        self.variance = (
            np.array([peak.position_err**2 for peak in peaks]) + (_SCATTER_FWHM * self.fwhm) ** 2
        )
        self.strength = np.exp(self.log_area) * self.position
        rank = np.arange(1, len(peaks) + 1)
        self.chance_density = rank / (_LOG_SPAN * self.position)


class _Trial:
    """What follows from taking the peak `anchor` for the line `first`."""

    def __init__(self, seen: _Seen, lines: list[GammaLine], anchor: int, first: GammaLine) -> None:
        self._seen, self._anchor = seen, anchor
        self.matched: dict[int, _Blend] = {}
        position, fwhm = self._seen.position[anchor], self._seen.fwhm[anchor]
        own, *others = _blends(lines, first, first.energy_kev * fwhm / position)
        self._anchor_kev = own.energy_kev
        top = max(line.energy_kev for line in lines) / own.energy_kev
        # position = terms . (1, x, x^2), where x is the energy over that of the first line.
        self._terms = np.array([0.0, position, 0.0])
        bow = 4 * _BOW_FWHM * fwhm / top**1.5
        self._covariance = np.diag([_OFFSET_SHARE * position * top**0.5, position, bow]) ** 2
        self.odds = -_resolution_cost(own.energy_kev, fwhm / position)
        self._accept(anchor, own)
        missing = [blend for blend in others if not self._look_for(blend)]
        # Lines go missing together, behind a shield or on a steep continuum.
        worst, *rest = sorted([0.0, *map(self._missing_cost, missing)], reverse=True)
        self.odds -= worst + _FURTHER_MISSING * sum(rest)
        explained = self._seen.strength[list(self.matched)].sum() / self._seen.strength.sum()
        self.odds += _UNEXPLAINED_COST * math.log(explained)
        found = {blend.source for blend in self.matched.values()}
        absent = {blend.source for blend in missing} - found
        if "K-40" in absent and found.intersection(NATURAL):
            self.odds -= _ABSENT_COST  # it is the strongest line of nearly every background
        self.is_good = self.odds > (_MIN_ODDS if worst < _SLIGHT_COST else _MIN_ODDS_WITH_GAPS)
        # A named source may be too weak to show, but a trial that finds it is to be preferred.
        self.odds -= _ABSENT_COST * len(absent)

    def contradicts(self, other: "_Trial") -> bool:
        """Whether the two put the other's first line at different peaks."""
        miss = self._powers(other._anchor_kev) @ self._terms - self._seen.position[other._anchor]
        return bool(abs(miss) > self._seen.fwhm[other._anchor])

    def _powers(self, energy_kev: float) -> np.ndarray:
        x = energy_kev / self._anchor_kev
        return np.array([1.0, x, x * x])

    def _noise(self, blend: _Blend) -> np.ndarray:
        spread = blend.spread_kev * float(self._terms[1]) / self._anchor_kev
        return np.asarray(self._seen.variance + spread**2)

    def _accept(self, index: int, blend: _Blend) -> None:
        powers = self._powers(blend.energy_kev)
        shared = self._covariance @ powers
        gain = shared / (powers @ shared + self._noise(blend)[index])
        self._terms = self._terms + gain * (self._seen.position[index] - powers @ self._terms)
        self._covariance = self._covariance - np.outer(gain, shared)
        self.matched[index] = blend

    def _look_for(self, blend: _Blend) -> bool:
        """Match a line to the likeliest peak, if that is likelier than its being missing."""
        seen, powers = self._seen, self._powers(blend.energy_kev)
        variance = powers @ self._covariance @ powers + self._noise(blend)
        odds = -0.5 * (seen.position - powers @ self._terms) ** 2 / variance
        odds -= np.log(np.sqrt(2 * math.pi * variance) * seen.chance_density)
        if expected := self._expected(blend):
            odds -= 0.5 * ((seen.log_area - expected.log_area) / expected.tolerance) ** 2
        for index, other in self.matched.items():
            out_of_order = (
                np.less_equal if other.energy_kev < blend.energy_kev else np.greater_equal
            )
            odds[out_of_order(seen.position, seen.position[index])] = -math.inf
        best = int(odds.argmax())
        if odds[best] < -_MISSING_COST or odds[best] < -self._missing_cost(blend) / 2:
            return False
        self.odds += float(odds[best])
        self._accept(best, blend)
        return True

    def _expected(self, blend: _Blend) -> _Expected | None:
        """A line's size, from the nearest one found of its source: efficiency is smooth."""
        kin = [item for item in self.matched.items() if item[1].source == blend.source]
        if not kin:
            return None
        index, near = min(kin, key=lambda item: _log_distance(item[1], blend))
        log_ratio = math.log(blend.area / near.area)
        soft = min(blend.energy_kev, near.energy_kev) < _SOFT_KEV
        tolerance = 0.3 + 0.6 * _log_distance(near, blend) + 0.7 * soft
        continuum = max(near.energy_kev / blend.energy_kev, 1.0)
        return _Expected(
            self._seen.log_area[index] + log_ratio,
            tolerance,
            self._seen.significance[index] * math.exp(log_ratio - tolerance) / continuum**0.5,
            blend.strength / max(other.strength for _, other in kin),
        )

    def _missing_cost(self, blend: _Blend) -> float:
        expected = self._expected(blend)
        if expected is None or (blend.energy_kev < _SOFT_KEV and expected.share < 1):
            return 0.0
        seen, place = self._seen, self._powers(blend.energy_kev) @ self._terms
        if any(abs(seen.position[index] - place) < seen.fwhm[index] for index in self.matched):
            return 0.0  # hidden in a peak that is already explained
        if place > 0.97 * seen.end:
            return _OFF_SCALE_COST * min(expected.share, 4.0)
        visibility = min(expected.significance / _SURELY_SEEN, 1.0)
        return _MISSING_COST * min(expected.share, 2.0) * visibility


def _log_distance(one: _Blend, other: _Blend) -> float:
    return abs(math.log(one.energy_kev / other.energy_kev))
