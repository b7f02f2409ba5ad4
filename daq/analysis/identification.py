"""Find the lines of named sources among fitted peaks, with no calibration to start from.

Each strong peak is tried as each strong line. That fixes the gain, and the other lines are then
looked for, strongest first, while a Kalman filter narrows the offset and the curvature. A trial
earns log odds for each peak that is where a line should be, against the chance that so strong a
peak lies there anyway. It loses them for wrong areas, for missing lines, and for peaks that it
leaves unexplained. The best trial stands only if it is good and has no close rival.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from daq.analysis.nuclides import GammaLine, lines_of
from daq.analysis.peak import Peak

_TRIED_PEAKS = 8
_TRIED_LINES = 3
"""Of each source."""
_MAX_PEAKS = 200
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

_KNEE_KEV = 130.0
"""Efficiency is taken as flat up to here, and as falling with 1 / energy beyond."""
_SOFT_KEV = 100.0
"""Below this, windows, shields and thresholds can hide any line."""

_MISSING_COST = 5.0
_OFF_SCALE_COST = 2.5
_UNEXPLAINED_COST = 6.0
_MIN_ODDS = -1.5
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
    usable.sort(key=lambda peak: -peak.area * (peak.position - zero_channel))
    seen = _Seen(usable[:_MAX_PEAKS], zero_channel, channels or math.inf)
    trials = [
        _Trial(seen, lines, index, line)
        for index, peak in enumerate(usable[:_TRIED_PEAKS])
        if peak.significance >= _MIN_SIGNIFICANCE
        for line in _leading(lines)
    ]
    best = max(trials, key=lambda trial: trial.odds, default=None)
    if best is None or best.odds < _MIN_ODDS:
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
        self.peaks = peaks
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


@dataclass(eq=False)
class _Trial:
    """What follows from taking one peak for one line."""

    seen: _Seen
    lines: list[GammaLine]
    anchor: int
    first: GammaLine
    odds: float = 0.0
    matched: dict[int, _Blend] = field(default_factory=dict)

    def __post_init__(self) -> None:
        position, fwhm = self.seen.position[self.anchor], self.seen.fwhm[self.anchor]
        own, *others = _blends(self.lines, self.first, self.first.energy_kev * fwhm / position)
        self._anchor_kev = own.energy_kev
        top = max(line.energy_kev for line in self.lines) / own.energy_kev
        # position = terms . (1, x, x^2), where x is the energy over that of the first line.
        self._terms = np.array([0.0, position, 0.0])
        bow = 4 * _BOW_FWHM * fwhm / top**1.5
        self._covariance = np.diag([_OFFSET_SHARE * position * top**0.5, position, bow]) ** 2
        self._accept(self.anchor, own)
        for blend in others:
            self._look_for(blend)
        explained = self.seen.strength[list(self.matched)].sum() / self.seen.strength.sum()
        self.odds += _UNEXPLAINED_COST * math.log(explained)

    def contradicts(self, other: "_Trial") -> bool:
        """Whether the two put the other's first line at different peaks."""
        miss = self._powers(other._anchor_kev) @ self._terms - self.seen.position[other.anchor]
        return bool(abs(miss) > self.seen.fwhm[other.anchor])

    def _powers(self, energy_kev: float) -> np.ndarray:
        x = energy_kev / self._anchor_kev
        return np.array([1.0, x, x * x])

    def _noise(self, blend: _Blend) -> np.ndarray:
        spread = blend.spread_kev * float(self._terms[1]) / self._anchor_kev
        return np.asarray(self.seen.variance + spread**2)

    def _accept(self, index: int, blend: _Blend) -> None:
        powers = self._powers(blend.energy_kev)
        shared = self._covariance @ powers
        gain = shared / (powers @ shared + self._noise(blend)[index])
        self._terms = self._terms + gain * (self.seen.position[index] - powers @ self._terms)
        self._covariance = self._covariance - np.outer(gain, shared)
        self.matched[index] = blend

    def _look_for(self, blend: _Blend) -> None:
        seen, powers = self.seen, self._powers(blend.energy_kev)
        place = powers @ self._terms
        variance = powers @ self._covariance @ powers + self._noise(blend)
        odds = -0.5 * (seen.position - place) ** 2 / variance
        odds -= np.log(np.sqrt(2 * math.pi * variance) * seen.chance_density)
        missing_cost = 0.0
        if kin := [item for item in self.matched.items() if item[1].source == blend.source]:
            # Efficiency is smooth, so the nearest line that was found tells most.
            index, near = min(kin, key=lambda item: _log_distance(item[1], blend))
            log_ratio = math.log(blend.area / near.area)
            soft = min(blend.energy_kev, near.energy_kev) < _SOFT_KEV
            tolerance = 0.3 + 0.6 * _log_distance(near, blend) + 0.7 * soft
            odds -= 0.5 * ((seen.log_area - seen.log_area[index] - log_ratio) / tolerance) ** 2
            significance = seen.peaks[index].significance * math.exp(log_ratio - tolerance)
            share = blend.area * blend.energy_kev / self._brightest(blend.source)
            if blend.energy_kev >= _SOFT_KEV or share > 1:
                cost = _MISSING_COST if place < 0.97 * seen.end else _OFF_SCALE_COST
                missing_cost = cost * min(share, 4.0) ** 0.5 * min(significance / 10, 1.0)
        for index, other in self.matched.items():
            if abs(seen.position[index] - place) < seen.fwhm[index]:
                missing_cost = 0.0  # hidden in a peak that is already explained
            below = other.energy_kev < blend.energy_kev
            out_of_order = np.less_equal if below else np.greater_equal
            odds[out_of_order(seen.position, seen.position[index])] = -math.inf
        best = int(odds.argmax())
        if odds[best] > -missing_cost / 2:
            self.odds += odds[best]
            self._accept(best, blend)
        else:
            self.odds -= missing_cost

    def _brightest(self, source: str) -> float:
        return max(b.area * b.energy_kev for b in self.matched.values() if b.source == source)


def _log_distance(one: _Blend, other: _Blend) -> float:
    return abs(math.log(one.energy_kev / other.energy_kev))
