"""Finds one line in spectrum after spectrum, however far the coordinate moves it."""

import math
from collections.abc import Sequence

from daq import analysis
from daq.analysis import Peak
from daq.scan.visit import Signature
from daq.spectrum import Slice

_SIGNIFICANCE = 5.0
_TRUSTED_SIGNIFICANCE = 10.0
_WIDTH_RATIO = 2.5  # the most that a line's width may differ from its first
_LEAST_RATE = 0.05  # of its first: anything weaker is background, not the line
_LEAST_RATE_AFAR = 0.3
_HINT_SIGMA = 0.1  # how roughly a configured channel is meant, as a share of it
_SAMPLE_REACH = math.log(2.0)  # how far from that channel a sample's light yield may put the line
_ELECTRONICS_REACH = math.log(1.25)
_LEAST_SUPPORT = 0.2  # the area of the companions that moved along, as a share of the line's


class Tracker:
    """The line is first told by `hint`, and from then on by its signature.

    A `steady` line, such as a pulser's, moves only with the electronics.
    """

    def __init__(self, zero_channel: float, hint: float | None, *, steady: bool = False) -> None:
        self.signature: Signature | None = None
        self._zero, self._hint, self._steady = zero_channel, hint, steady

    def search(self, part: Slice, peaks: Sequence[Peak]) -> Peak | None:
        """Which of the spectrum's `peaks` is the line."""
        signature, clear = self.signature, [peak for peak in peaks if self._is_clear(peak)]
        alike = [peak for peak in clear if not signature or self._resembles(peak, part, signature)]
        if self._steady:
            near = (peak for peak in alike if self._distance(peak) < _ELECTRONICS_REACH)
            return min(near, key=self._distance, default=None)
        if signature is None:
            near = (peak for peak in alike if self._distance(peak) < _SAMPLE_REACH)
            return max(near, key=self._prominence, default=None)
        scores = {peak: self._match(peak, part, clear, signature) for peak in alike}
        possible = (peak for peak in alike if scores[peak] > -math.inf)
        return max(possible, key=scores.__getitem__, default=None)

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

    def _height(self, peak: Peak) -> float:
        return peak.position - self._zero

    def _is_clear(self, peak: Peak) -> bool:
        known = 0 < peak.position_err < math.inf and 0 <= peak.fwhm_err < math.inf
        return known and peak.significance >= _SIGNIFICANCE and self._height(peak) > 0

    def _distance(self, peak: Peak) -> float:
        """From where the line is expected, as the logarithm of a ratio."""
        expected = self.signature.peak.position if self.signature else self._hint
        if expected is None:
            return 0.0
        return abs(math.log(self._height(peak) / (expected - self._zero)))

    def _prominence(self, peak: Peak) -> float:
        # Weighting by pulse height keeps an X-ray line from being taken for the photopeak.
        strength = math.log(peak.area * self._height(peak))
        return strength - (self._distance(peak) / _HINT_SIGMA) ** 2 / 2

    def _resembles(self, peak: Peak, part: Slice, signature: Signature) -> bool:
        # Electronic noise keeps its width when the gain changes; all else scales with it.
        scale = self._height(peak) / self._height(signature.peak)
        widening = peak.fwhm / signature.peak.fwhm
        same_width = min(scale, 1) / _WIDTH_RATIO < widening < max(scale, 1) * _WIDTH_RATIO
        least = _LEAST_RATE if self._distance(peak) < _ELECTRONICS_REACH else _LEAST_RATE_AFAR
        return same_width and peak.area / part.real_s > least * signature.rate_cps

    def _match(
        self, candidate: Peak, part: Slice, peaks: Sequence[Peak], signature: Signature
    ) -> float:
        """How well the whole spectrum fits if `candidate` is the line.

        Nearness alone would confuse the two lines of Co-60 after a change of 7 %.
        """
        scale, support = self._height(candidate) / self._height(signature.peak), 0.0
        for companion in signature.companions:
            expected, tolerance = self._height(companion) * scale, companion.fwhm * scale / 2
            if any(abs(self._height(peak) - expected) < tolerance for peak in peaks):
                support += min(companion.area / signature.peak.area, 1)
        if support < _LEAST_SUPPORT and self._is_a_companion(candidate, peaks, signature):
            return -math.inf
        rate_change = abs(math.log(candidate.area / part.real_s / signature.rate_cps))
        return 2 * (support - self._distance(candidate)) - rate_change / 2

    def _is_a_companion(self, candidate: Peak, peaks: Sequence[Peak], signature: Signature) -> bool:
        """Whether one of like strength was nearer than the line, and is not seen elsewhere."""
        others = [peak for peak in peaks if peak is not candidate]
        return any(
            abs(math.log(self._height(candidate) / self._height(each))) < self._distance(candidate)
            and (same(candidate, each) or each.area > _LEAST_SUPPORT * signature.peak.area)
            and not any(same(each, other) for other in others)
            for each in signature.companions
        )


def same(first: Peak, second: Peak) -> bool:
    return abs(first.position - second.position) < min(first.fwhm, second.fwhm) / 2
