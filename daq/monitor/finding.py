"""Which peak is which line: at the first start, in a scan, and after a line has moved alone."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from daq.analysis import LineShape, Peak, find_peaks, fit_line
from daq.monitor.setting import RESOLVED_FWHM, mean_near
from daq.monitor.tally import Tally
from daq.monitor.track import Track
from daq.spectrum import Slice

MOST_ADOPTED = 3
CLEAR_PEAK = 7.0
"""The significance at which a peak can become a line."""
UNMISTAKABLE = 40.0
"""A peak far from a hint must be this significant: by then a nearer one would have shown."""

_FURTHER_PEAK = 10.0
"""Beside a better one, a weaker peak adds little, and may be a lucky fluctuation of an edge."""
_HINT_RANGE = 0.25
_NEAR_FWHM, _NEAR_SHARE = 1.5, 0.01
_SEARCH_GROWTH = 1.4

View = tuple[Tally, list[Peak]]


class Survey:
    """The counts since the start, in which the lines that are still missing are looked for."""

    def __init__(self) -> None:
        self.tally: Tally | None = None
        self._searched_total = self._looked_s = 0.0

    def add(self, stretch: Tally, window: Slice, peaks: list[Peak]) -> View | None:
        """Counts and their peaks, if there is anything new to look at."""
        view = self._view(stretch, window, peaks)
        return view and (view[0], _unsplit(*view))

    def _view(self, stretch: Tally, window: Slice, peaks: list[Peak]) -> View | None:
        self.tally = tally = stretch.added_to(self.tally)
        if math.isclose(window.real_s, tally.real_s) and window.counts.sum() == tally.total:
            self._searched_total = tally.total
            return tally, peaks
        if tally.total > _SEARCH_GROWTH * self._searched_total:
            self._searched_total = tally.total
            return tally, find_peaks(tally.counts)
        # A source that arrives late shows in the window long before it does in the sum.
        same_channels = len(window.counts) == len(tally.counts)
        renewed = tally.real_s - self._looked_s >= window.real_s / 4
        if peaks and renewed and window.real_s < tally.real_s and same_channels:
            self._looked_s = tally.real_s
            return Tally.of(window), peaks
        return None


def _unsplit(tally: Tally, peaks: list[Peak]) -> list[Peak]:
    """Peaks too close to follow apart, such as the halves of a lopsided line, taken as one."""
    whole: list[Peak] = []
    for peak in peaks:
        last = whole[-1] if whole else None
        if last and peak.position - last.position < RESOLVED_FWHM * max(peak.fwhm, last.fwhm):
            larger = max(peak, last, key=lambda each: each.area)
            both = fit_line(tally.counts, larger.position, larger.fwhm, LineShape(2.0, 2.0))
            whole[-1] = replace(both, reliable=larger.reliable) if both else larger
        else:
            whole.append(peak)
    return whole


def assign(
    hints: Mapping[str, float], peaks: list[Peak], zero: float, clear: float, unmistakable: float
) -> dict[str, Peak]:
    """The peak for each hint that has one. Hints that are all off by one factor still work."""
    peaks = [peak for peak in peaks if peak.significance >= clear and peak.position > zero]
    heights = {name: hint - zero for name, hint in hints.items() if hint > zero}
    best, best_score = _nearest(heights, peaks, zero, unmistakable)
    strongest = sorted(peaks, key=lambda peak: -peak.significance)[:8]
    for height in list(heights.values())[: 4 if len(heights) > 1 else 0]:
        for peak in strongest:
            factor = (peak.position - zero) / height
            if abs(factor - 1) < _HINT_RANGE:
                scaled = {name: factor * each for name, each in heights.items()}
                pairs, score = _nearest(scaled, peaks, zero, math.inf)
                score /= 1.2 + abs(factor - 1)
                if len(pairs) > 1 and score > best_score:
                    best, best_score = pairs, score
    return best


def _nearest(
    heights: Mapping[str, float], peaks: list[Peak], zero: float, unmistakable: float
) -> tuple[dict[str, Peak], float]:
    scored = []
    for name, height in heights.items():
        for peak in peaks:
            off = abs(peak.position - zero - height)
            near = max(_NEAR_FWHM * peak.fwhm, _NEAR_SHARE * height)
            if off < (_HINT_RANGE * height if peak.significance >= unmistakable else near):
                score = math.sqrt(peak.significance) / (1 + (2 * off / near) ** 2)
                scored.append((score, name, peak))
    pairs: dict[str, Peak] = {}
    total = 0.0
    for score, name, peak in sorted(scored, key=lambda each: -each[0]):
        if name not in pairs and peak not in pairs.values():
            pairs[name] = peak
            total += score
    return pairs, total


def by_energy(energies: Mapping[str, float], peaks: list[Peak], zero: float) -> dict[str, Peak]:
    """With no calibration to go by: the strongest peaks that stand in the energies' ratios."""
    clear = [peak for peak in peaks if peak.significance >= CLEAR_PEAK and peak.position > zero]
    best: dict[str, Peak] = {}
    best_score = 0.0
    highest = max(energies.values())
    for peak in sorted(clear, key=lambda peak: -peak.significance)[:8]:
        heights = {name: (peak.position - zero) * kev / highest for name, kev in energies.items()}
        pairs, score = _nearest(heights, clear, zero, math.inf)
        if len(pairs) >= min(len(energies), 2) and score > best_score:
            best, best_score = pairs, score
    return best


def worth_adopting(peaks: list[Peak], tally: Tally, zero: float) -> list[Peak]:
    """The strong and clean peaks, best first; failing any, the strongest that is a line at all."""
    channels = len(tally.counts)
    lines = [
        peak
        for peak in sorted(peaks, key=lambda peak: -peak.significance)
        if peak.significance >= CLEAR_PEAK
        and 2.5 * peak.fwhm < peak.position - max(zero, 0.0)
        and peak.position < min(channels - 1.5 * peak.fwhm, 0.98 * channels)  # pulses clip there
        and _stands_out(peak, tally)
    ]
    clean = [
        peak
        for peak in lines
        if peak.reliable
        and (peak is lines[0] or peak.significance >= max(lines[0].significance / 3, _FURTHER_PEAK))
        # Down there lie X-ray blends and the discriminator's edge.
        and peak.position - zero > max(5 * peak.fwhm, 0.025 * channels)
        and not _crowded(peak, peaks)
        and (
            peak.significance >= lines[0].significance / 2
            or _has_a_lines_width(peak, lines[0], zero)
        )
    ]
    return clean or [peak for peak in lines if peak.significance >= 3 * CLEAR_PEAK][:1]


def _stands_out(peak: Peak, tally: Tally) -> bool:
    """Above both of its sides by about its fitted height, as a Compton edge is not."""
    reach = max(0.35 * peak.fwhm, 0.5)
    left, top, right = (
        mean_near(tally, peak.position + side * 1.2 * peak.fwhm, reach) for side in (-1, 0, 1)
    )
    relief = top - max(left, right)
    noise = math.sqrt((top + max(left, right)) / (2 * reach))
    return relief > max(5 * noise, 0.5 * peak.area / peak.fwhm)


def _has_a_lines_width(peak: Peak, strongest: Peak, zero: float) -> bool:
    """Unlike a backscatter hump, a blend or a spike."""
    ratio = (peak.position - zero) / (strongest.position - zero)
    # Only where noise sets the widths, as in germanium, do they stay the same further down.
    least = 1.0 if strongest.fwhm < 0.02 * (strongest.position - zero) else math.sqrt(ratio)
    widest, narrowest = 1.3 * max(ratio, least), 0.4 * min(ratio, 1.0)
    return narrowest * strongest.fwhm < peak.fwhm < widest * strongest.fwhm + 2 * peak.fwhm_err


def _crowded(peak: Peak, peaks: Iterable[Peak]) -> bool:
    return any(
        other is not peak
        and abs(other.position - peak.position) < 1.5 * peak.fwhm
        and other.area > 0.1 * peak.area
        for other in peaks
    )


def strayed(
    track: Track, place: float, tally: Tally, is_known: Callable[[float], bool]
) -> Peak | None:
    """Where a line has gone without the rest of the spectrum, as a crystal's can from a pulser's.

    That is believed only at an unchanged rate, of the one new peak that has the line's area.
    """
    if abs(tally.total - track.counts_per_s * tally.live_s) > 0.1 * tally.total:
        return None
    alike = [
        peak
        for peak in find_peaks(tally.counts)
        if 0.67 < peak.position / place < 1.45
        and 0.7 < peak.area / (track.area_per_count * tally.total) < 1.4
        and 0.6 < peak.fwhm / track.last.fwhm < 1.6
        and not is_known(peak.position)
    ]
    return alike[0] if len(alike) == 1 else None
