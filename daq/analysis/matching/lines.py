"""Weigh all that is known of the lines against one spectrum: which peak is each, and the scale.

The witnesses are the lines' channels and energies, the named sources, the device's scale and the
scale that held earlier. One that disagrees with the likeliest scale leaves that in doubt, unless
the spectrum itself proves it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from daq.analysis.calibration import adjust, calibrate
from daq.analysis.matching.blends import AMBIENT_ODDS, is_named, leading
from daq.analysis.matching.evidence import CLEAR_PEAK, SAME_FWHM, Answer, Evidence, Sought
from daq.analysis.matching.hints import place_by_hints
from daq.analysis.matching.scales import PROOF, Scales, recognise
from daq.analysis.matching.seen import Seen
from daq.analysis.matching.shift import Measured
from daq.analysis.matching.trial import MIN_LEAD, MIN_ODDS, Trial
from daq.analysis.nuclides import LIBRARY
from daq.analysis.peak import Match, Origin, Peak, fwhm_kev, misses
from daq.errors import InputError
from daq.spectrum import NO_SHIFT, Calibration, GainShift, channel_of

_CLEAN_FWHM, _FAINT_FWHM = 0.03, 0.15
"""The errors of a source's strong lines, and of lines that may well be blends."""
_TYPED_REACH = 1.03
"""The factor by which a channel that is given with its energy may be off."""
_TAKEN = "its channel means the peak of another line"


def match(peaks: Sequence[Peak], evidence: Evidence) -> Answer:
    clear = [
        peak
        for peak in peaks
        if peak.significance >= evidence.least_significance
        and peak.position > evidence.zero_channel
    ]
    answer = _by_channel(clear, evidence)
    seen = Seen(peaks, evidence.zero_channel, evidence.channels, None, evidence.total_counts)
    if not (clear and seen.peaks and (evidence.energies or evidence.sources)):
        return _on_the_devices_word(answer, evidence)

    scales = Scales(seen, answer.peaks, evidence)
    best = max(scales.odds, key=scales.odds.__getitem__, default=None)
    # Sources that are absent only rank the scales: they say nothing against the others' lines.
    if best is None or scales.odds[best] - best.absent <= MIN_ODDS:
        if wrong := sorted(answer.peaks.keys() & evidence.energies):
            said = f"line {wrong[0]} is at {evidence.energies[wrong[0]]:g} keV"
            return replace(answer, doubt=f"the peaks do not look as they should if {said}")
        return _on_the_devices_word(answer, evidence)
    rivals = (trial for trial, odds in scales.odds.items() if odds > scales.odds[best] - MIN_LEAD)
    dissent = _dissent(best, evidence)
    if any(rival.contradicts(best) for rival in rivals):
        unplaced = evidence.energies.keys() - answer.peaks.keys()
        ambiguous = {
            **answer.ambiguous,
            **dict.fromkeys(unplaced, "more than one peak could be it"),
        }
        doubt = dissent or "the named lines fit the peaks in more than one way"
        return Answer(answer.peaks, ambiguous, doubt=doubt)

    as_earlier = scales.earlier is not None and not best.contradicts(scales.earlier)
    remembered, proven = as_earlier and evidence.earlier_is_sure, best.odds >= PROOF
    if (
        evidence.needs_proof
        and best.odds + best.unexplained < 2 * PROOF
        and (dissent or not evidence.device)
    ):
        return answer
    answer = _by_energy(answer, best, clear, evidence, proven and not remembered)
    with_energy = answer.peaks.keys() & evidence.energies
    if not (remembered or proven or evidence.sources or with_energy or answer.doubt or dissent):
        return _on_the_devices_word(answer, evidence)
    if (dissent or answer.doubt) and not (proven or remembered):
        return replace(answer, doubt=answer.doubt or dissent)

    named = [each for each in answer.matches if is_named(each)]
    strong = [each for each in named if _is_strong(each)]
    answer = replace(answer, doubt=dissent or answer.doubt, overruled=dissent is not None)
    # The link to the earlier spectrum has used these peaks already, and all the others too.
    if remembered and len(strong) <= evidence.earlier_lines:
        return replace(answer, scale=evidence.earlier)
    if as_earlier and named and not (strong or dissent or with_energy):
        return replace(answer, scale=evidence.earlier, origin="sources")
    if not named:
        return (
            replace(answer, overruled=False) if dissent else _on_the_devices_word(answer, evidence)
        )
    trusted = None if dissent else evidence.device
    base = (evidence.earlier if as_earlier else trusted) or calibrate(
        named[-1:], evidence.zero_channel
    )
    # What is faint and in doubt may be a part of the continuum, and would bend the scale.
    own, kept = answer.peaks.values(), [*strong, named[-1]]
    points = [
        each if each.peak in own else _loosened(each, base, each in strong)
        for each in answer.matches
        if each.peak.reliable or each.peak in own or each in kept
    ]
    origin: Origin = "lines" if with_energy or not evidence.sources else "sources"
    scale = adjust(base, points, evidence.channels)
    for name in with_energy:
        if misses(answer.peaks[name], scale, kev := evidence.energies[name]):
            return replace(answer, doubt=f"the other peaks do not put line {name} at {kev:g} keV")
    return replace(
        answer, scale=scale, origin=origin, lines=len(strong), proven=best.odds >= 2 * PROOF
    )


def peak_near(peaks: Sequence[Peak], channel: float) -> Peak:
    """The one that a person means by that channel. Raises InputError if there is none."""
    evidence = Evidence(
        lines={"": Sought(channel)},
        reach=_TYPED_REACH,
        least_significance=0,
        stands_out=0,
        sure=0.5,
    )
    if peak := match(peaks, evidence).peaks.get(""):
        return peak
    nearest = min(peaks, key=lambda peak: abs(peak.position - channel), default=None)
    hint = f"; the nearest is at {nearest.position:.1f}" if nearest else ""
    raise InputError(f"there is no peak near channel {channel:g}{hint}")


def shift_by_known_lines(spectrum: Measured, expected: Calibration) -> GainShift | None:
    """From where that scale has the lines of well-known sources to where they are, if any are.

    It is `NO_SHIFT` if they are where they should be.
    """
    assert spectrum.counts is not None
    channels, total = len(spectrum.counts), float(spectrum.counts.sum())
    known = recognise(
        Seen(spectrum.peaks, spectrum.zero_channel, channels, None, total), expected, channels
    )
    if not known:
        return None
    scale = adjust(
        expected,
        [
            _loosened(each, expected, _is_strong(each) and each.source not in AMBIENT_ODDS)
            for each in known
        ],
        channels,
    )
    if all(
        abs(scale.energy_kev(at) - expected.energy_kev(at))
        < SAME_FWHM * fwhm * scale.kev_per_channel(at)
        for at, fwhm in ((each.peak.position, each.peak.fwhm) for each in known)
    ):
        return NO_SHIFT
    low, high = known[0].peak.position / 2, known[-1].peak.position
    due_low, due_high = (channel_of(scale.energy_kev(each), expected) for each in (low, high))
    if due_low is None or due_high is None or due_high <= due_low:
        return None
    gain = (high - low) / (due_high - due_low)
    return GainShift(gain, high - gain * due_high)


def looks_like_kev(channel: float, peaks: Sequence[Peak], scale: Calibration | None) -> bool:
    """Whether a hint that has no peak may be an energy, typed for a channel."""
    if scale is None:
        return any(abs(line.energy_kev - channel) < 1 for line in leading(LIBRARY))
    return any(
        abs(scale.energy_kev(peak.position) - channel) < max(fwhm_kev(peak, scale) / 2, 1.0)
        for peak in peaks
    )


def _by_channel(peaks: list[Peak], evidence: Evidence) -> Answer:
    measured, hints = {}, {}
    for name, line in evidence.lines.items():
        if (channel := line.channel) is not None and not line.measured:
            hints[name] = channel
        elif channel is not None and (fwhm := line.fwhm):
            there = (peak for peak in peaks if abs(peak.position - channel) < SAME_FWHM * fwhm)
            if peak := max(there, key=lambda peak: peak.area, default=None):
                measured[name] = peak
    scale = evidence.earlier or evidence.device
    exact = [name for name, hint in hints.items() if looks_like_kev(hint, peaks, scale)]
    placed, unsure = place_by_hints(hints, peaks, exact, evidence)
    ambiguous = dict.fromkeys(unsure, "its channel could mean more than one peak")
    for name, peak in placed.items():
        if peak in measured.values():
            ambiguous[name] = _TAKEN
    return Answer({n: p for n, p in placed.items() if n not in ambiguous} | measured, ambiguous)


def _by_energy(
    by_channel: Answer, best: Trial, clear: list[Peak], evidence: Evidence, overrules: bool
) -> Answer:
    """Put each line of known energy on the peak that the scale gives it.

    A line that has been measured stays where it is, unless the scale `overrules` that.
    """
    placed, ambiguous = dict(by_channel.peaks), dict(by_channel.ambiguous)
    matches, doubt, displaced = best.matches(), None, set()
    # It takes more to believe a line far from its channel.
    sure = best.odds >= PROOF or (evidence.device is not None and not _dissent(best, evidence))
    for name, energy_kev in evidence.energies.items():
        said = evidence.lines[name].channel
        channel, hinted = said or -math.inf, placed.get(name)
        if not evidence.lines[name].measured or (
            overrules and not best.puts(energy_kev, channel, 1.0)
        ):
            found = (m.peak for m in matches if best.puts(energy_kev, m.peak.position, 0.5))
            peak = next((peak for peak in found if peak in clear), None)
            placed.pop(name, None)
            ambiguous.pop(name, None)
            if hinted and hinted != peak and abs(hinted.position - channel) < hinted.fwhm / 2:
                ambiguous[name] = f"the peak at its channel is not at {energy_kev:g} keV"
                doubt = f"the channel and the energy_kev of line {name} belong to different peaks"
            elif peak and (peak == hinted or not said or name in by_channel.ambiguous or sure):
                placed[name] = peak
        for index, each in enumerate(matches):
            if each.peak != placed.get(name):
                continue
            apart = abs(each.energy_kev - energy_kev)
            if (
                not is_named(each)
                and apart
                > each.energy_kev_err
                + SAME_FWHM * best.miss(each.peak.position, energy_kev)[1] * energy_kev
            ):
                del placed[name]
                displaced.add(name)
            else:
                # A blend lies somewhere between its line's energy and its mean.
                middle = (energy_kev + each.energy_kev) / 2 if each.energy_kev_err else energy_kev
                matches[index] = replace(each, energy_kev=middle, source=f"line {name}")
    for name in placed.keys() - evidence.energies:
        if (
            not evidence.lines[name].measured
            and sum(peak == placed[name] for peak in placed.values()) > 1
        ):
            del placed[name]
            ambiguous[name] = _TAKEN
    refuted = frozenset(evidence.energies.keys() - placed.keys() if overrules else ())
    return Answer(
        placed,
        ambiguous,
        matches=matches,
        doubt=doubt,
        refuted=refuted,
        displaced=frozenset(displaced),
    )


def _on_the_devices_word(answer: Answer, evidence: Evidence) -> Answer:
    return replace(answer, scale=evidence.device, origin="device" if evidence.device else None)


def _dissent(best: Trial, evidence: Evidence) -> str | None:
    """Set if the device puts the trial's strongest line more than its width away."""
    line = max(best.matches(), key=lambda each: each.peak.area * each.energy_kev, default=None)
    if (device := evidence.device) is None or line is None:
        return None
    device_kev = device.energy_kev(line.peak.position)
    if abs(device_kev - line.energy_kev) <= fwhm_kev(line.peak, device):
        return None
    return (
        f"the peak that seems to be {line.energy_kev:g} keV is at {device_kev:.1f} keV "
        f"by {evidence.device_is}"
    )


def _is_strong(each: Match) -> bool:
    return each.peak.significance > 2 * CLEAR_PEAK


def _loosened(each: Match, scale: Calibration, clean: bool) -> Match:
    err = (_CLEAN_FWHM if clean else _FAINT_FWHM) * fwhm_kev(each.peak, scale)
    return replace(each, energy_kev_err=math.hypot(each.energy_kev_err, err))
