"""Finds one line in spectrum after spectrum, however far the coordinate moves it."""

import math
from collections.abc import Sequence

from daq import analysis
from daq.analysis import LineShape, Peak
from daq.scan.visit import Signature
from daq.spectrum import Slice

_SIGNIFICANCE = 5.0
_WIDTH_RATIO = 2.5  # the most that a line's width may differ from its first
_LEAST_RATE = 0.05  # of its first: anything weaker is background, not the line
_HINT_SIGMA = 0.1  # how roughly a configured channel is meant, as a share of it


class Tracker:
    """The line is first told by `hint`, within a factor `reach`, and then by its signature."""

    def __init__(self, zero_channel: float, hint: float | None, reach: float) -> None:
        self.signature: Signature | None = None
        self._zero, self._hint, self._reach = zero_channel, hint, reach

    def search(self, part: Slice, peaks: Sequence[Peak]) -> Peak | None:
        """Which of the spectrum's `peaks` is the line."""
        peaks = [peak for peak in peaks if self._is_clear(peak)]
        if (signature := self.signature) is None:
            near = (peak for peak in peaks if self._off_hint(peak) < math.log(self._reach))
            return max(near, key=self._prominence, default=None)
        alike = (peak for peak in peaks if self._resembles(peak, part, signature))
        return max(alike, key=lambda peak: self._match(peak, peaks, signature), default=None)

    def fit(self, part: Slice, guess: Peak) -> Peak | None:
        shape = self.signature.shape if self.signature else LineShape()
        peak = analysis.fit_line(part.counts, guess.position, guess.fwhm, shape)
        return peak if peak and self._is_clear(peak) else None

    def learn(self, part: Slice, line: Peak, peaks: Sequence[Peak]) -> None:
        """Fix the line's shape, since another shape would give another position."""
        shape = analysis.learn_shape(part.counts, line.position, line.fwhm)
        others = tuple(peak for peak in peaks if self._is_clear(peak) and not same(peak, line))
        self.signature = Signature(line, line.area / part.real_s, shape, others)

    def precision_percent(self, peak: Peak) -> float:
        return 100 * peak.position_err / self._height(peak)

    def _height(self, peak: Peak) -> float:
        return peak.position - self._zero

    def _is_clear(self, peak: Peak) -> bool:
        known = 0 < peak.position_err < math.inf and 0 <= peak.fwhm_err < math.inf
        return known and peak.significance >= _SIGNIFICANCE and self._height(peak) > 0

    def _off_hint(self, peak: Peak) -> float:
        if self._hint is None:
            return 0.0
        return abs(math.log(self._height(peak) / (self._hint - self._zero)))

    def _prominence(self, peak: Peak) -> float:
        # Weighting by pulse height keeps an X-ray line from being taken for the photopeak.
        strength = math.log(peak.area * self._height(peak))
        return strength - (self._off_hint(peak) / _HINT_SIGMA) ** 2 / 2

    def _resembles(self, peak: Peak, part: Slice, signature: Signature) -> bool:
        # Electronic noise keeps its width when the gain changes; all else scales with it.
        scale = self._height(peak) / self._height(signature.peak)
        widening = peak.fwhm / signature.peak.fwhm
        same_width = min(scale, 1) / _WIDTH_RATIO < widening < max(scale, 1) * _WIDTH_RATIO
        return same_width and peak.area / part.real_s > _LEAST_RATE * signature.rate_cps

    def _match(self, candidate: Peak, peaks: Sequence[Peak], signature: Signature) -> float:
        """How well the whole spectrum fits if `candidate` is the line.

        Nearness alone would confuse the two lines of Co-60 after a change of 7 %.
        """
        line = signature.peak
        scale = self._height(candidate) / self._height(line)
        score = math.log(candidate.area) - abs(math.log(scale)) * 2
        for companion in signature.companions:
            expected, tolerance = self._height(companion) * scale, companion.fwhm * scale / 2
            if any(abs(self._height(peak) - expected) < tolerance for peak in peaks):
                score += 2 * min(companion.area / line.area, 1)
        return score


def same(first: Peak, second: Peak) -> bool:
    return abs(first.position - second.position) < min(first.fwhm, second.fwhm) / 2
