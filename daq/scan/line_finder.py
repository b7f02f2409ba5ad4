"""Finds one line in spectrum after spectrum, however far the coordinate moves it."""

import math
from collections.abc import Sequence
from dataclasses import replace

from daq import analysis
from daq.analysis import Peak
from daq.analysis.matching.evidence import Evidence, Sought
from daq.analysis.matching.lines import looks_like_kev, match
from daq.analysis.matching.shift import Measured, find_shift, without_pulsers
from daq.scan.visit import Signature
from daq.spectrum import NO_SHIFT, Slice

SAMPLE_REACH, ELECTRONICS_REACH = 2.0, 1.25
"""By what factor a sample's light yield may move a line, and by what the electronics may."""
_SIGNIFICANCE, _TRUSTED_SIGNIFICANCE, _STANDS_OUT = 5.0, 10.0, 20.0
_LIKELY = 0.7
"""Light yields differ, so a channel cannot tell two lines apart as surely as on one detector."""
_WIDTH_RATIO = 2.5  # the most that a line's width may differ from its first
_LEAST_RATE = 0.05  # of its first: anything weaker is background, not the line
_LEAST_RATE_AFAR = 0.3


class LineFinder:
    """The line `name` is first told by the `evidence`, and from then on by its signature.

    Without a name, it is the strongest peak.
    """

    def __init__(self, name: str | None, evidence: Evidence) -> None:
        self.signature: Signature | None = None
        self.absence: str | None = None
        """Why a spectrum with strong peaks does not have the line, before it was ever found."""
        self._name, self._zero = name, evidence.zero_channel
        self._evidence = replace(
            evidence,
            least_significance=_SIGNIFICANCE,
            stands_out=_TRUSTED_SIGNIFICANCE,
            sure=_LIKELY,
        )

    def search(self, part: Slice, peaks: Sequence[Peak]) -> Peak | None:
        """Which of the spectrum's `peaks` is the line."""
        signature, clear = self.signature, [peak for peak in peaks if self._is_clear(peak)]
        if signature is None:
            return self._first(part, clear)
        line, earlier = signature.peak, [signature.peak, *signature.companions]
        if self._evidence.reach == ELECTRONICS_REACH or line not in without_pulsers(earlier):
            alone = replace(self._evidence, lines={"": Sought(line.position)}, sources=())
            found = match(
                [p for p in clear if self._resembles(p, part, signature)], alone
            ).peaks.get("")
        else:
            before = Measured(earlier, line.area / signature.rate_cps, self._zero)
            shift = find_shift(before, Measured(clear, part.real_s, self._zero), NO_SHIFT)
            found = dict(shift.pairs).get(line) if shift else None
        return found if found and self._resembles(found, part, signature) else None

    def fit(self, part: Slice, guess: Peak) -> Peak | None:
        if (signature := self.signature) is None:
            return None
        # The shape's lengths are in FWHM, so a noisy width would misplace its neighbours.
        fwhm = signature.peak.fwhm * self._height(guess) / self._height(signature.peak)
        peak = analysis.fit_line(part.counts, guess.position, fwhm, signature.shape)
        return peak if peak and self._is_clear(peak) else None

    def learn(self, part: Slice, line: Peak, peaks: Sequence[Peak]) -> None:
        """Fix the line's shape, since another shape would give another position."""
        shape = analysis.learn_shape(part.counts, line.position, line.fwhm)
        others = tuple(peak for peak in peaks if self._is_clear(peak) and not same(peak, line))
        self.signature = Signature(line, line.area / part.real_s, shape, others)

    @staticmethod
    def doubt(peak: Peak) -> str | None:
        """With the source forgotten, a background line would make any sample look uniform."""
        if peak.significance < _TRUSTED_SIGNIFICANCE:
            return "is too weak to be trusted"
        return None if peak.reliable else "has a fit that cannot be trusted"

    def precision_percent(self, peak: Peak) -> float:
        return 100 * peak.position_err / self._height(peak)

    def _first(self, part: Slice, peaks: list[Peak]) -> Peak | None:
        # Weighting by pulse height keeps an X-ray line from being taken for the photopeak.
        strongest = max(peaks, key=lambda peak: peak.area * self._height(peak), default=None)
        if (name := self._name) is None or strongest is None:
            return strongest
        line, device = self._evidence.lines[name], part.calibration
        evidence = replace(
            self._evidence, channels=len(part.counts), total_counts=part.counts.sum()
        )
        # Each sample has its own light yield, so the analyzer's scale speaks only against a
        # channel and an energy that do not go together.
        contradicts = (
            device
            and line.channel
            and line.energy_kev
            and abs(device.energy_kev(line.channel) / line.energy_kev - 1)
            > 2 * strongest.fwhm / self._height(strongest)
        )
        answer = match(peaks, replace(evidence, device=device if contradicts else None))
        if name not in answer.peaks and device and not line.channel:
            answer = match(peaks, replace(evidence, device=device))
        doubt = answer.doubt if line.energy_kev and answer.scale is None else None
        found, self.absence = None if doubt else answer.peaks.get(name), None
        if found is None and strongest.significance >= _STANDS_OUT:
            where = f"near channel {line.channel:.0f}" if line.channel else "by its energy"
            why = answer.ambiguous.get(name) or doubt or "check the source and the line"
            if line.channel and not line.energy_kev and looks_like_kev(line.channel, peaks, device):
                why = f"{line.channel:g} looks like keV: use energy_kev"
            self.absence = (
                f"line {name} has not been found {where}; the strongest peak is at channel "
                f"{strongest.position:.0f}; {why}"
            )
        return found

    def _height(self, peak: Peak) -> float:
        return peak.position - self._zero

    def _is_clear(self, peak: Peak) -> bool:
        known = 0 < peak.position_err < math.inf and 0 <= peak.fwhm_err < math.inf
        return known and peak.significance >= _SIGNIFICANCE and self._height(peak) > 0

    def _resembles(self, peak: Peak, part: Slice, signature: Signature) -> bool:
        # Electronic noise keeps its width when the gain changes; all else scales with it.
        scale = self._height(peak) / self._height(signature.peak)
        widening = peak.fwhm / signature.peak.fwhm
        same_width = min(scale, 1) / _WIDTH_RATIO < widening < max(scale, 1) * _WIDTH_RATIO
        near = 1 / ELECTRONICS_REACH < scale < ELECTRONICS_REACH
        least = _LEAST_RATE if near else _LEAST_RATE_AFAR
        return same_width and peak.area / part.real_s > least * signature.rate_cps


def same(first: Peak, second: Peak) -> bool:
    return abs(first.position - second.position) < min(first.fwhm, second.fwhm) / 2
