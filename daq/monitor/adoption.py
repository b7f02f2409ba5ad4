"""Which peaks are worth following, on a detector that has no named lines."""

import math
from collections.abc import Iterable

from daq.analysis import Peak
from daq.analysis.matching.evidence import CLEAR_PEAK
from daq.monitor.reference import ReferenceSpectrum
from daq.monitor.sums import Sum
from daq.monitor.surroundings import mean_near

MOST_PRESENT = 3
LEAST_PRESENT, MOST_KEPT = 2, 12
"""While samples change: lines are adopted if fewer show, and the longest unseen are dropped."""

_FURTHER_PEAK = 10.0
"""Beside a better one, a weaker peak adds little, and may be a lucky fluctuation of an edge."""
_AMPLE = 25.0
"""After a line of this significance, none that is still unseen would add anything."""
_MORE_COUNTS = 4.0
_SOFT_SHARE = 0.07


def counts_to_go_on(adopted: Peak, total: float) -> float:
    """Up to how many counts a spectrum that gave this line with `total` may give others."""
    return total if adopted.significance >= _AMPLE else _MORE_COUNTS * total


def worth_adopting(spectrum: ReferenceSpectrum, changing_samples: bool) -> list[Peak]:
    """The strong and clean peaks, best first; failing any, the strongest that is a line at all."""
    peaks, part, zero = spectrum.all_peaks, spectrum.whole, spectrum.zero_channel
    channels = len(part.counts)
    inside = [
        peak
        for peak in sorted(peaks, key=lambda peak: -peak.significance)
        if peak.significance >= CLEAR_PEAK
        and 2.5 * peak.fwhm < peak.position - max(zero, 0.0)
        and peak.position < min(channels - 1.5 * peak.fwhm, 0.98 * channels)  # pulses clip there
    ]
    lines = [peak for peak in inside if stands_out(peak, part)]
    if changing_samples:
        # The strongest are soft lines, which tell little of the gain and are often blends.
        apart = [
            peak
            for peak in lines
            if peak.reliable
            and peak.significance >= _FURTHER_PEAK
            and peak.position - zero > _SOFT_SHARE * channels
            and not _crowded(peak, peaks)
        ]
        return sorted(apart, key=lambda p: p.fwhm / p.position / min(p.significance, _AMPLE))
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
    # A line on a steep slope or among close neighbours does not stand out, but is better than none.
    others = [*lines, *(peak for peak in inside if peak.reliable)]
    return clean or [peak for peak in others if peak.significance >= 3 * CLEAR_PEAK][:1]


def stands_out(peak: Peak, part: Sum) -> bool:
    """Above both of its sides by about its fitted height, as a Compton edge is not."""
    reach = max(0.35 * peak.fwhm, 0.5)
    left, top, right = (
        mean_near(part, peak.position + side * 1.2 * peak.fwhm, reach) for side in (-1, 0, 1)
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
