"""One guess at which peaks are which lines, and its log odds.

A strong peak is taken for a strong line. That fixes the gain, and the other lines are then
looked for, strongest first, while a Kalman filter narrows the offset and the curvature. A trial
earns log odds for each peak that is where a line should be, against the chance that so strong a
peak lies there anyway. It loses them for wrong areas, for missing lines, and for peaks that it
leaves unexplained. A trial can also start from an energy scale, instead of from one peak.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

from daq.analysis.matching.blends import (
    AMBIENT,
    AMBIENT_ODDS,
    POTASSIUM,
    UNNAMED,
    UNNAMED_LINES,
    Blend,
    blends_of,
)
from daq.analysis.matching.evidence import LOG_SPAN
from daq.analysis.matching.seen import SCATTER_FWHM, Seen
from daq.analysis.nuclides import NATURAL, GammaLine
from daq.analysis.peak import Match

_OFFSET_SHARE = 0.03
"""How far off channel zero a scale may start, as a share of the first peak's position."""
BOW_FWHM = 0.45
"""How far the gain changes with each e-folding of energy: scintillators are not linear."""
_GATE_SIGMAS = 5.0

# FWHM over the root of the energy, in keV: germanium reaches 0.04, and 16 % at 662 keV is 4.1.
_SHARPEST, _BROADEST = 0.025, 4.1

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
_DOUBTFUL_PROOF = 1.15
"""The most that an unreliable peak earns: edges and humps, too, lie at fixed ratios to a line."""
_DOUBTFUL_FIRST = -2.5
"""The log odds that it is the first line found of a source: Co-60's two edges mimic its lines."""
MIN_ODDS = -1.5
_MIN_ODDS_WITH_GAPS = 1.0
_MANY_LINES = 6
"""Among so many that are found, a missing line is no sign of another source."""
MIN_LEAD = 2.5

UNNAMED_SOURCE = -3.0
"""The prior log odds of a source that nobody has named."""
_AMBIENT_SHARE = 0.15
"""The most that a line of the background holds of all counts."""


@dataclass(frozen=True, slots=True)
class _Expected:
    log_area: float
    tolerance: float
    significance: float
    """At the least."""
    share: float
    """Its strength, over that of the strongest line found of its source."""


def resolution_cost(root_kev: float, broadest: float = _BROADEST) -> float:
    """Against a gain that would make the detector sharper or broader than any that is built."""
    beyond = max(_SHARPEST / root_kev, root_kev / broadest, 1.0)
    return (math.log(beyond) / 0.2) ** 2


class Trial:
    """What follows if the peak `anchor` lies at about `anchor_kev`."""

    def __init__(self, seen: Seen, anchor: int, anchor_kev: float, sigmas: Sequence[float]) -> None:
        self._seen, self._anchor, self._anchor_kev = seen, anchor, anchor_kev
        self._matched: dict[int, Blend] = {}
        # position = terms . (1, x, x ln x), where x is the energy over that of the anchor.
        self._terms: Sequence[float] = (0.0, seen.position[anchor], 0.0)
        self._covariance = [[sigmas[i] ** 2 * (i == j) for j in range(3)] for i in range(3)]
        self.odds = 0.0
        """For the lines that are found, less those that are missing beside them."""
        self.unexplained = self.absent = 0.0
        """The log odds, up to 0, of the peaks that are no lines and the sources that are unseen."""
        self.least_odds = MIN_ODDS
        self._bare: Trial | None = None
        """The trial before it looked for the lines of the background."""

    @classmethod
    def from_peak(
        cls,
        seen: Seen,
        lines: Sequence[GammaLine],
        anchor: int,
        first: GammaLine,
        offset_sigma: float | None = None,
        bow_fwhm: float = BOW_FWHM,
    ) -> "Trial":
        """Take that peak for the line `first`."""
        position, fwhm = seen.position[anchor], seen.fwhm[anchor]
        own, *others = blends_of(lines, math.sqrt(first.energy_kev) * fwhm / position, first)
        top = max(line.energy_kev for line in lines) / own.energy_kev
        offset_sigma = offset_sigma or _OFFSET_SHARE * position * top**0.5
        sigmas = offset_sigma, position, bow_fwhm * fwhm
        trial = cls(seen, anchor, own.energy_kev, sigmas)
        trial.odds = _DOUBTFUL_FIRST * (not seen.peaks[anchor].reliable)
        trial.odds -= resolution_cost(trial.root_kev)
        trial._accept(anchor, own)
        trial._look_for_all([each for each in others if each.source not in AMBIENT_ODDS])
        return trial._with_ambient(others)

    @classmethod
    def from_scale(
        cls, seen: Seen, lines: Sequence[GammaLine], fwhms: float, share: float
    ) -> "Trial":
        """Take the scale of `seen` to be right, to so many widths or that share of an energy."""
        energy_kev, fwhm = seen.position[0], seen.fwhm[0]
        sigmas = SCATTER_FWHM * fwhm, max(fwhms * fwhm, share * energy_kev), 0.0
        trial = cls(seen, 0, energy_kev, sigmas)
        blends, absent = blends_of(lines, fwhm / math.sqrt(energy_kev)), 0.0
        # One source at a time, lest a chance match make the rest of an absent one count as missing.
        for source in dict.fromkeys(b.source for b in blends if b.source not in AMBIENT_ODDS):
            fuller = trial._with([blend for blend in blends if blend.source == source])
            if fuller.absent or fuller.odds < trial.odds + MIN_ODDS:
                absent -= _ABSENT_COST
            else:
                trial = fuller
        trial._look_for_all([])
        trial.absent = absent
        return trial._with_ambient(blends)

    def _with_ambient(self, blends: list[Blend]) -> "Trial":
        if not (ambient := [blend for blend in blends if blend.source in AMBIENT_ODDS]):
            return self
        trial = self._with(ambient)
        trial.absent, trial._bare = self.absent, self
        return trial

    def _with(self, blends: list[Blend]) -> "Trial":
        trial = copy.copy(self)
        trial._matched = dict(self._matched)
        trial._look_for_all(blends)
        return trial

    def with_unnamed(self) -> "Trial":
        """The trial if the well-known sources that it finds are there too, though unnamed."""
        trials = [self._with_sources()]
        # What passed for K-40 may be a source's line, as that of Eu-152 beside it.
        if self._bare and len(self._bare._matched) < len(self._matched):
            trials.append(
                self._bare._with_sources()._with_ambient(blends_of(AMBIENT, self.root_kev))
            )
        return max(trials, key=lambda trial: trial.odds)

    def _with_sources(self) -> "Trial":
        best = self
        found = {blend.source.removeprefix(UNNAMED) for blend in self._matched.values()}
        left = {
            source: blends_of(lines, self.root_kev)
            for source, lines in UNNAMED_LINES.items()
            if source not in found
        }
        while left and not best.explains_all:
            left = {name: blends for name, blends in left.items() if best._could_show(blends)}
            if not (trials := {source: best._with(blends) for source, blends in left.items()}):
                break
            source = max(trials, key=lambda name: trials[name].odds)
            trials[source].odds -= math.log(len(UNNAMED_LINES))
            if trials[source].odds <= best.odds:
                break
            best, _ = trials[source], left.pop(source)
        best = copy.copy(best)
        best.absent = self.absent
        return best

    def _could_show(self, blends: list[Blend]) -> bool:
        """Whether there is a free peak for one of a source's strongest lines."""
        return any(self._likeliest(blend)[0] > 0 for blend in blends[:2])

    @property
    def explains_all(self) -> bool:
        return all(index in self._matched for index in self._seen.anchors())

    def _look_for_all(self, blends: list[Blend]) -> None:
        # A wrong match would mislead the search for the rest, so it takes more at first.
        missing = [blend for blend in blends if not self._look_for(blend, caution=2.0)]
        if len(missing) < len(blends):  # the later lines have narrowed the scale for the earlier
            missing = [blend for blend in missing if not self._look_for(blend, caution=1.0)]
        # Lines go missing together, behind a shield or on a steep continuum.
        worst, *rest = sorted([0.0, *map(self._missing_cost, missing)], reverse=True)
        self.odds -= worst + _FURTHER_MISSING * sum(rest)
        whole = worst < _SLIGHT_COST or len(self._matched) >= _MANY_LINES
        self.least_odds = MIN_ODDS if whole else _MIN_ODDS_WITH_GAPS
        explained = sum(self._seen.share[index] for index in self._matched)
        self.unexplained = _UNEXPLAINED_COST * math.log(max(explained, 1e-9))
        found = {blend.source for blend in self._matched.values()}
        absent = {blend.source for blend in missing} - found - AMBIENT_ODDS.keys()
        if "K-40" in absent and found.intersection(NATURAL):
            self.odds -= _ABSENT_COST  # it is the strongest line of nearly every background
        self.absent = -_ABSENT_COST * len(absent)

    def and_also(self, lines: Sequence[GammaLine]) -> "Trial":
        blends = blends_of(lines, self.root_kev)
        named = self._with([blend for blend in blends if blend.source not in AMBIENT_ODDS])
        return named._with_ambient(blends)

    @property
    def root_kev(self) -> float:
        """The FWHM over the root of the energy, in keV."""
        seen, anchor = self._seen, self._anchor
        return math.sqrt(self._anchor_kev) * seen.fwhm[anchor] / seen.position[anchor]

    @property
    def best_root_kev(self) -> float:
        """The same by the strongest reliable peak, on which all trials can be compared."""
        seen = self._seen
        index = next((i for i, peak in enumerate(seen.peaks) if peak.reliable), self._anchor)
        kev = self._anchor_kev * seen.position[index] / seen.position[self._anchor]
        return math.sqrt(kev) * seen.fwhm[index] / seen.position[index]

    def matches(self) -> list[Match]:
        """In order of energy."""
        found = [
            Match(self._seen.peaks[index], blend.energy_kev, blend.source, blend.spread_kev)
            for index, blend in self._matched.items()
        ]
        return sorted(found, key=lambda match: match.energy_kev)

    def miss(self, channel: float, energy_kev: float) -> tuple[float, float]:
        """How far a channel lies from where this trial has that energy, and the FWHM there, both
        as shares of the pulse height."""
        seen, place = self._seen, max(self._place(energy_kev), 1e-9)
        # The narrower of two estimates, since the nearest peak may be a blend.
        nearest = min(range(len(seen.peaks)), key=lambda index: abs(seen.position[index] - place))
        fwhm = min(
            seen.fwhm[nearest] * math.sqrt(place / seen.position[nearest]),
            seen.fwhm[self._anchor] * math.sqrt(max(place / seen.position[self._anchor], 1.0)),
        )
        return math.log(max(seen.scale.energy_kev(max(channel, 0.0)), 1e-9) / place), fwhm / place

    def puts(self, energy_kev: float, channel: float, fwhms: float) -> bool:
        """Whether it has that energy within so many widths of that channel."""
        miss, fwhm = self.miss(channel, energy_kev)
        return abs(miss) < fwhms * fwhm

    def contradicts(self, other: "Trial") -> bool:
        """Whether the two put the energy of the other's anchor a line's width apart."""
        return not self.puts(
            other._energy_at_anchor(), other._seen.peaks[other._anchor].position, 1
        )

    def _energy_at_anchor(self) -> float:
        return self._anchor_kev * self._seen.position[self._anchor] / sum(self._terms[:2])

    def _place(self, energy_kev: float) -> float:
        x, (offset, gain, bow) = energy_kev / self._anchor_kev, self._terms
        return offset + x * (gain + math.log(x) * bow)

    def _uncertainty(self, blend: Blend) -> tuple[list[float], float]:
        """The covariance of a line's place with the terms, and its variance."""
        x = blend.energy_kev / self._anchor_kev
        log = math.log(x)
        shared = [row[0] + x * (row[1] + log * row[2]) for row in self._covariance]
        spread = blend.spread_kev * self._terms[1] / self._anchor_kev
        return shared, max(shared[0] + x * (shared[1] + log * shared[2]), 0.0) + spread**2

    def _accept(self, index: int, blend: Blend) -> None:
        shared, variance = self._uncertainty(blend)
        gains = [each / (variance + self._seen.variance[index]) for each in shared]
        miss = self._seen.position[index] - self._place(blend.energy_kev)
        self._terms = [self._terms[i] + gains[i] * miss for i in range(3)]
        self._covariance = [
            [self._covariance[i][j] - gains[i] * shared[j] for j in range(3)] for i in range(3)
        ]
        self._matched[index] = blend

    def _look_for(self, blend: Blend, caution: float) -> bool:
        """Match a line to the likeliest peak, if that is likelier than its being missing."""
        odds, index = self._likeliest(blend)
        if odds < -_MISSING_COST or odds < -self._missing_cost(blend) / caution:
            return False
        self.odds += odds
        self._accept(index, blend)
        return True

    def _likeliest(self, blend: Blend) -> tuple[float, int]:
        """The log odds of the best peak for a line, and its index."""
        seen, place = self._seen, self._place(blend.energy_kev)
        _, spread = self._uncertainty(blend)
        fwhm = self.root_kev * place / math.sqrt(blend.energy_kev)
        reach = _GATE_SIGMAS * math.sqrt(spread) + fwhm
        low, high, most_log_area = place - reach, place + reach, math.inf
        if not seen.between(low, high):
            return -math.inf, 0
        for index, other in self._matched.items():  # energies rise with the channel
            if other.energy_kev < blend.energy_kev:
                low = max(low, math.nextafter(seen.position[index], math.inf))
            else:
                high = min(high, seen.position[index])
        if blend.source == POTASSIUM.source and seen.total_counts:
            most_log_area = math.log(_AMBIENT_SHARE * seen.total_counts)
        elif blend.source in AMBIENT_ODDS and blend.source != POTASSIUM.source:
            # A background that shows at all shows K-40, and nothing that is far stronger.
            matched = self._matched.items()
            potassium = (
                i for i, each in matched if abs(each.energy_kev - POTASSIUM.energy_kev) < 1
            )
            most_log_area = max((seen.log_area[i] + 1 for i in potassium), default=-math.inf)
        expected, best = self._expected(blend), (-math.inf, 0)
        for index in seen.between(low, high):
            position, variance = seen.position[index], spread + seen.variance[index]
            chance = math.sqrt(2 * math.pi * variance) * (index + 1) / (LOG_SPAN * position)
            odds = -0.5 * (position - place) ** 2 / variance - math.log(chance)
            if expected:
                allowed = expected.tolerance**2 + seen.log_area_variance[index]
                odds -= 0.5 * (seen.log_area[index] - expected.log_area) ** 2 / allowed
            elif not seen.peaks[index].reliable:
                odds += _DOUBTFUL_FIRST
            if not seen.peaks[index].reliable:
                odds = min(odds, _DOUBTFUL_PROOF)
            if seen.log_area[index] <= most_log_area:
                best = max(best, (odds + AMBIENT_ODDS.get(blend.source, 0.0), index))
        return best

    def _expected(self, blend: Blend) -> _Expected | None:
        """A line's size, from the nearest one found of its source: efficiency is smooth."""
        kin = [item for item in self._matched.items() if item[1].source == blend.source]
        if not kin:
            return None
        index, near = min(kin, key=lambda item: _log_distance(item[1], blend))
        log_ratio = math.log(blend.area / near.area)
        soft = min(blend.energy_kev, near.energy_kev) < _SOFT_KEV
        tolerance = 0.3 + 0.6 * _log_distance(near, blend) + 0.7 * soft
        continuum = max(near.energy_kev / blend.energy_kev, 1.0)
        return _Expected(
            self._seen.log_area[index] + log_ratio,
            math.sqrt(tolerance**2 + self._seen.log_area_variance[index]),
            self._seen.significance[index] * math.exp(log_ratio - tolerance) / continuum**0.5,
            blend.strength / max(other.strength for _, other in kin),
        )

    def _missing_cost(self, blend: Blend) -> float:
        expected = self._expected(blend)
        if expected is None or (blend.energy_kev < _SOFT_KEV and expected.share < 1):
            return 0.0
        seen, place = self._seen, self._place(blend.energy_kev)
        if any(abs(seen.position[index] - place) < seen.fwhm[index] for index in self._matched):
            return 0.0  # hidden in a peak that is already explained
        if place > 0.97 * seen.end:
            return _OFF_SCALE_COST * min(expected.share, 4.0)
        visibility = min(expected.significance / _SURELY_SEEN, 1.0)
        return _MISSING_COST * min(expected.share, 2.0) * visibility


def _log_distance(one: Blend, other: Blend) -> float:
    return abs(math.log(one.energy_kev / other.energy_kev))
