"""Why a line that is looked for has not been found, and how soon that is worth an alarm."""

import math
from dataclasses import dataclass

import numpy as np

from daq.analysis.landmarks import heights, running_sum
from daq.analysis.matching.evidence import CLEAR_PEAK, UNMISTAKABLE, Answer, Sought
from daq.analysis.matching.lines import looks_like_kev
from daq.analysis.peak import has_peak_at
from daq.monitor import alarm_text
from daq.monitor.line_list import LineState
from daq.monitor.reference import ReferenceSpectrum
from daq.spectrum import channel_of

PLAIN_S = 30.0
"""How long a line gets to show, while another peak stands out that no line explains."""
_BLOCKS_TO_PART = 6
"""Few counts can make two peaks of a skewed one, so a channel that is on a peak gets more."""
_FAINT = 2.5
"""The significance of a bump that may yet grow into the line."""
_NARROWEST_FWHM = 1.5
"""In channels. The counts of a narrower peak may not tell its width from its place."""


@dataclass(frozen=True, slots=True)
class Absence:
    text: str
    patience_s: float


def explain(
    name: str, state: LineState, sought: Sought, answer: Answer, spectrum: ReferenceSpectrum
) -> Absence:
    drift, channels = spectrum.state.drift, len(spectrum.whole.counts)
    explained = [*answer.peaks.values(), *(each.peak for each in answer.matches)]
    stray = any(p.significance >= UNMISTAKABLE and p not in explained for p in spectrum.peaks)
    strongest = max(spectrum.peaks, key=lambda peak: peak.area * peak.position, default=None)
    place = sought.channel
    if place is None and sought.energy_kev and answer.scale:
        place = channel_of(sought.energy_kev, answer.scale)
    typed = state.stated and state.stated.channel

    where = (
        "by its energy" if place is None else f"near channel {drift.apply(place):.0f} of {channels}"
    )
    advice, patience_s = "check the source, and where the line is said to be", math.inf
    if place and has_peak_at([p for p in spectrum.peaks if p.fwhm < _NARROWEST_FWHM], place):
        advice = "the peak there is too narrow to fit: use more channels, or a higher gain"
    if stray and not (place and _has_bump(spectrum, place)):
        patience_s = PLAIN_S
    if name in answer.ambiguous:
        advice = f"{answer.ambiguous[name]}: give its channel exactly"
        patience_s = 0.0 if stray else PLAIN_S
        if place and has_peak_at(spectrum.peaks, place, 0.5):
            patience_s = max(PLAIN_S, _BLOCKS_TO_PART * spectrum.block.real_s)
    elif typed and state.hint is None:
        where = "since the spectrum changed beyond recognition"
        advice, patience_s = "give its channel anew", PLAIN_S
    elif state.peak is not None and not state.settled:
        patience_s = math.inf
    elif state.peak is not None:  # by then it should have had ample significance
        due = (2 if state.missed_spectra else 6) * CLEAR_PEAK
        patience_s = max((due / state.peak.significance) ** 2, PLAIN_S)
    elif typed and stray and looks_like_kev(typed, spectrum.peaks, answer.scale):
        advice, patience_s = f"{typed:g} looks like keV: use energy_kev", 0.0
    elif place is None:
        advice = "check the source, or give the line's channel, roughly"
    if place is not None and drift.apply(place) > channels:
        patience_s = 0.0
    channel = drift.apply(strongest.position) if strongest else None
    return Absence(alarm_text.not_found(name, where, channel, advice), patience_s)


def _has_bump(spectrum: ReferenceSpectrum, place: float) -> bool:
    nearest = min(spectrum.peaks, key=lambda peak: abs(peak.position - place))
    width = nearest.fwhm * math.sqrt(max(place, 1.0) / max(nearest.position, 1.0))
    places = place + width * np.array([-0.5, 0.0, 0.5])
    found, variances = heights(running_sum(spectrum.whole.counts), places, np.full(3, width))
    return bool(np.any(found > _FAINT * np.sqrt(variances)))
