"""The energy scales that could explain a spectrum, and their log odds under all the evidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from daq.analysis.calibration import calibrate
from daq.analysis.matching.blends import AMBIENT, POTASSIUM, UNNAMED_LINES, is_named, leading
from daq.analysis.matching.evidence import NEAR_FWHM, NEAR_SHARE, SAME_FWHM, Evidence, Sought
from daq.analysis.matching.seen import Seen
from daq.analysis.matching.trial import UNNAMED_SOURCE, Trial
from daq.analysis.nuclides import LIBRARY, NATURAL, SOURCES, GammaLine, lines_of
from daq.analysis.peak import Match, Peak
from daq.errors import InputError
from daq.spectrum import Calibration

PROOF = 3.0
"""What the pattern of the peaks must earn by itself to overrule a witness."""

# Prior log odds, against a scale that only one peak and the user's word support.
_DEVICE, _EARLIER, _EDITED = 3.0, 12.0, 1.0
_SWAPPED, _ANY_SOURCE_AT_ANY_GAIN = -1.0, -5.0
"""Of another source in place of a named one that is absent, and of one where none is named."""
_THROUGH_ALL_HINTS = -5.0
"""Of a scale that is fitted to the lines which then confirm it."""
_AS_SAID = 2.7
"""Of a line that lies at its channel."""
_MISTAKEN, _MOVED = 0.025, 0.001
"""The chance that a hint and its energy do not go together, and that a measured place does not."""

# Prior sigmas.
_DEVICE_SIGMA, _EARLIER_SIGMA = (0.5, 0.01), (0.2, 0.0)
"""Of those scales: in line widths, or as a share of the energy if that is more."""
_NO_OFFSET = 0.0005
_OFFSETS = {_NO_OFFSET: 0.0, 0.012: -1.0}
"""Of the offset as a share of the channels, with its log odds: most detectors have next to none."""
_PEDESTAL = 0.1
"""Of an offset that two hints imply, as a share of the lower energy."""

_SOURCE_SHARE = 0.06
"""A source's photopeaks hold at least this share of the counts, and the background's less."""
_SAME_KEV = 0.6
_OTHER_ANCHORS = 2
_FINALISTS, _WITHIN_REACH = 10, 12.0
"""So many trials, within these log odds of the best, are weighed in full."""


class Scales:
    """`placed` are the peaks of the lines by their channels alone."""

    def __init__(self, seen: Seen, placed: Mapping[str, Peak], evidence: Evidence) -> None:
        self._seen, self._evidence = seen, evidence
        self._lines, self._own = _expected_lines(evidence)
        self._end = evidence.channels if evidence.channels < math.inf else 2 * max(seen.position)
        self._priors: dict[Trial, float] = {}
        prior = _EARLIER if evidence.earlier_is_sure else _EDITED
        self.earlier = self._try_scale(evidence.earlier, _EARLIER_SIGMA, prior)
        self._try_scale(evidence.device, _DEVICE_SIGMA, _DEVICE)
        if not (self.earlier and evidence.earlier_is_sure and self.earlier.odds >= PROOF):
            self._try_peaks(placed)
            self._try_other_sources()
            self._try_all_hints(placed)
        self.odds = dict(self._finalists())

    def _weighed(self, trial: Trial, prior: float) -> float:
        evidence = self._evidence
        said = sum(_testimony(trial, line, evidence.reach) for line in evidence.lines.values())
        return prior + trial.odds + max(trial.unexplained, UNNAMED_SOURCE) + trial.absent + said

    def _ranked(self) -> list[tuple[float, Trial]]:
        weighed = [(self._weighed(trial, prior), trial) for trial, prior in self._priors.items()]
        return sorted(weighed, key=lambda each: -each[0])

    def _try_scale(
        self, scale: Calibration | None, sigma: tuple[float, float], prior: float
    ) -> Trial | None:
        if scale is None or not (seen := self._seen.on_scale(scale)).peaks:
            return None
        trial = Trial.from_scale(seen, self._lines, *sigma)
        self._priors[trial] = prior
        return trial

    def _try_peaks(self, placed: Mapping[str, Peak]) -> None:
        seen, own, evidence = self._seen, self._own, self._evidence
        firsts = [*own.values(), *leading(lines_of(evidence.sources))]
        firsts += [line for line in self._lines if line == POTASSIUM]
        starts = list(product(seen.anchors(), firsts))
        for name, peak in placed.items():
            if name in own and peak in seen.peaks:
                starts.append((seen.peaks.index(peak), own[name]))
        for (index, first), share in product(dict.fromkeys(starts), _OFFSETS):
            trial = Trial.from_peak(seen, self._lines, index, first, share * self._end)
            self._priors[trial] = _OFFSETS[share] + UNNAMED_SOURCE * self._is_faint(trial)

    def _is_faint(self, trial: Trial) -> bool:
        """Faint peaks are more likely the background's than a source's, unless that is named."""
        named = sum(m.peak.area for m in trial.matches() if is_named(m))
        ambient = sum(m.peak.area for m in trial.matches()) - named
        least = max(_SOURCE_SHARE * self._evidence.total_counts, ambient)
        return POTASSIUM in self._lines and 0 < named < least

    def _try_other_sources(self) -> None:
        if not (ranked := self._ranked()):
            return
        best, strongest = ranked[0][1], self._seen.peaks[0]
        named = (each.peak for each in best.matches() if is_named(each))
        if best.explains_all and strongest in named:
            return
        sources = set(SOURCES) - {line.source for line in self._lines}
        for trial in _led_by_unnamed(self._seen, sorted(sources), _NO_OFFSET * self._end):
            found = [each.energy_kev for each in trial.matches()]
            self._priors[trial.and_also(_other_than(self._lines, found))] = _SWAPPED

    def _try_all_hints(self, placed: Mapping[str, Peak]) -> None:
        """A detector may have a far larger offset than any other trial allows."""
        energies, zero = self._evidence.energies, self._evidence.zero_channel
        stated = [Match(peak, energies[name]) for name, peak in placed.items() if name in energies]
        try:
            scale = calibrate(stated, zero)
        except InputError:  # none, or energies that do not rise with the channel
            return
        pedestal = scale.energy_kev(zero) / min(energies.values()) / _PEDESTAL
        prior = _THROUGH_ALL_HINTS - pedestal**2 / 2
        if len(stated) > 1 and (trial := self._try_scale(scale, _EARLIER_SIGMA, prior)):
            trial.odds -= PROOF

    def _finalists(self) -> Iterator[tuple[Trial, float]]:
        """A scale that makes sense of the other peaks too is likelier. That is costly to tell."""
        ranked, chosen = self._ranked(), list[Trial]()
        for odds, trial in ranked:
            if odds < ranked[0][0] - _WITHIN_REACH or len(chosen) == _FINALISTS:
                return
            if sum(not each.contradicts(trial) for each in chosen) < len(_OFFSETS):
                chosen.append(trial)
                fuller = trial.with_unnamed()
                yield fuller, odds + fuller.odds - trial.odds


def recognise(seen: Seen, expected: Calibration, channels: int) -> list[Match]:
    """The lines of well-known sources, if the peaks leave no doubt of them.

    `expected` is the scale if the gain is as it was.
    """
    if not (scaled := seen.on_scale(expected)).peaks:
        return []
    unchanged = Trial.from_scale(scaled, AMBIENT, *_EARLIER_SIGMA).with_unnamed()
    if unchanged.odds >= 2 * PROOF and unchanged.explains_all:
        return unchanged.matches()
    trials = {unchanged: _SWAPPED}
    for share in _OFFSETS:
        led = [
            trial.and_also(AMBIENT) for trial in _led_by_unnamed(seen, SOURCES, share * channels)
        ]
        for trial in sorted(led, key=lambda trial: -trial.odds)[: _FINALISTS // 2]:
            trials[trial] = _ANY_SOURCE_AT_ANY_GAIN + _OFFSETS[share]
    odds = {
        fuller: prior + fuller.odds + fuller.unexplained
        for trial, prior in trials.items()
        for fuller in [trial.with_unnamed()]
    }
    best = max(odds, key=odds.__getitem__, default=None)
    if best is None or odds[best] < PROOF:
        return []
    rivals = (trial for trial in odds if odds[trial] > odds[best] - PROOF)
    return [] if any(rival.contradicts(best) for rival in rivals) else best.matches()


def _led_by_unnamed(seen: Seen, sources: Sequence[str], offset_sigma: float) -> Iterator[Trial]:
    """Trials that take the strongest peaks for the lines of one source, and find more of it."""
    for lines in (UNNAMED_LINES[source] for source in sources):
        for index, first in product(seen.anchors()[:_OTHER_ANCHORS], leading(lines)):
            trial = Trial.from_peak(seen, lines, index, first, offset_sigma)
            if trial.odds > PROOF / 2:
                yield trial


def _expected_lines(evidence: Evidence) -> tuple[list[GammaLine], dict[str, GammaLine]]:
    """With the one of each named energy. 1332.5 keV implies the rest of Co-60."""
    lines, own = lines_of(evidence.sources), {}
    for name, energy_kev in evidence.energies.items():
        known = [line for line in lines if abs(line.energy_kev - energy_kev) < _SAME_KEV]
        listed = [line for line in LIBRARY if abs(line.energy_kev - energy_kev) < _SAME_KEV]
        if known:
            own[name] = known[0]
        elif len(listed) == 1 and listed[0].source not in NATURAL[1:]:
            own[name], lines = listed[0], lines + lines_of([listed[0].source])
        else:
            own[name] = GammaLine(f"line {name}", energy_kev, 100.0)
            lines.append(own[name])
    return lines + _other_than(AMBIENT, [line.energy_kev for line in lines]), own


def _other_than(lines: Sequence[GammaLine], energies: Sequence[float]) -> list[GammaLine]:
    return [
        line for line in lines if all(abs(line.energy_kev - kev) > _SAME_KEV for kev in energies)
    ]


def _testimony(trial: Trial, line: Sought, reach: float) -> float:
    """The log odds of a line's channel, if the trial is right about its energy."""
    if line.channel is None or line.energy_kev is None:
        return 0.0
    miss, fwhm = trial.miss(line.channel, line.energy_kev)
    if line.measured:
        return _AS_SAID + math.log(math.exp(-0.5 * (miss / (SAME_FWHM * fwhm)) ** 2) + _MOVED)
    near, far = max(NEAR_FWHM * fwhm, NEAR_SHARE) / 2.5, math.log(reach) / 2 or math.inf
    afar = near / far * math.exp(-0.5 * (miss / far) ** 2) / 4
    return _AS_SAID + math.log(math.exp(-0.5 * (miss / near) ** 2) + afar + _MISTAKEN)
