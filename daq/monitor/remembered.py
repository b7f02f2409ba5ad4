"""The peaks of earlier sources, by which the gain can be told when they come back."""

import math
from dataclasses import dataclass, replace

from daq.analysis import Peak
from daq.analysis.peak import moved, scaled
from daq.monitor.reference import ReferenceSpectrum

NO_FLUCTUATION = 10.0
"""The significance of a peak that is worth remembering."""
_MOST_OF_ONE_SPECTRUM = 40
_MOST_RECURRING, _MOST_SEEN_ONCE = 150, 50


@dataclass(slots=True)
class Remembered:
    peak: Peak
    """In the first channels, with its area for a live second."""
    sightings: int = 1


def as_in(spectrum: ReferenceSpectrum, remembered: list[Remembered]) -> list[Peak]:
    """The peaks as they would stand in that spectrum."""
    link, live_s = spectrum.state.link, spectrum.state.counts.live_s or 1.0
    return [scaled(moved(each.peak, link), live_s) for each in remembered]


def with_peaks_of(spectrum: ReferenceSpectrum, remembered: list[Remembered]) -> list[Remembered]:
    """Those that were seen most often come first, then the latest and strongest."""
    state, remembered = spectrum.state, list(remembered)
    peaks = [
        peak
        for peak in spectrum.peaks
        if peak.reliable and peak.significance >= NO_FLUCTUATION and peak not in spectrum.pulsers
    ]
    for peak in sorted(peaks, key=lambda peak: peak.significance)[-_MOST_OF_ONE_SPECTRUM:]:
        peak = scaled(moved(peak, state.link.inverse()), 1 / (state.counts.live_s or 1.0))
        err = math.hypot(peak.position_err, state.link_err * peak.position)
        for known in remembered:
            if (miss := abs(known.peak.position - peak.position)) < peak.fwhm / 2:
                # Its place stays that of the first sighting, so that no drift creeps in. One that
                # comes back elsewhere is a blend, and counts for less from then on.
                scatter = math.sqrt(max(miss**2 - (2 * err) ** 2, 0.0)) / 2
                err = max(known.peak.position_err, scatter)
                known.peak = replace(peak, position=known.peak.position, position_err=err)
                known.sightings += 1
                break
        else:
            remembered.insert(0, Remembered(replace(peak, position_err=err)))
    recurring = sorted((r for r in remembered if r.sightings > 1), key=lambda r: -r.sightings)
    once = [each for each in remembered if each.sightings == 1]
    return recurring[:_MOST_RECURRING] + once[:_MOST_SEEN_ONCE]
