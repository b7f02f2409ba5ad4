"""A reference spectrum, and the drift from it for as long as the counts look like it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from daq.analysis import LineShape, Peak, find_peaks, fit_line
from daq.analysis.gain import GainFit, Landmarks
from daq.analysis.matching.evidence import CLEAR_PEAK
from daq.analysis.matching.shift import Measured, without_pulsers
from daq.analysis.peak import scaled
from daq.monitor.sums import Sum
from daq.monitor.surroundings import RESOLVED_FWHM
from daq.spectrum import NO_SHIFT, GainShift

# A block of counts is judged by the significance that the landmarks should have in it.
_GLANCE, _DECIDE, _GIVE_UP = 4.0, 8.0, 24.0
_FAMILIAR = 0.8
"""The share of the reference's structure that shows while the sources are the same."""
_WANDER_FWHM = 0.02
"""The change of gain that is expected from block to block, when weak blocks are averaged."""
_SURPRISE = 3.0
"""A measurement that is so many standard deviations from the last is believed at once."""
_BRIGHTER, _PULL_FWHM = 1.5, 0.25
"""So many more counts together with such a move may come from a new source."""
_GROWN = 256.0
"""With so many times its first counts, a reference shows the background beside a source."""
_FAST_GROWTH, SLOW_GROWTH = 4.0, math.sqrt(2)
"""The counts grow by these factors from one search to the next."""
_SAME_PLACE_FWHM = 0.1
_AMPLE = 32.0
"""The significance from which more counts reveal little."""


@dataclass(slots=True)
class ReferenceState:
    counts: Sum
    first_total: float
    link: GainShift = NO_SHIFT
    """From the first channels to those of these counts."""
    link_err: float = 0.0
    drift: GainShift = NO_SHIFT
    """From those to the present ones."""
    drift_err: float = 0.0
    peaks: list[Peak] | None = None
    """None until the counts have been searched."""

    def drift_at(self, shift: GainShift) -> GainShift:
        """What `drift` is if the first channels have that shift."""
        return shift.after(self.link.inverse())


class ReferenceSpectrum:
    """It grows, from blocks that are brought to its gain, until its own noise is small."""

    def __init__(self, state: ReferenceState, zero_channel: float, peaks: list[Peak] | None = None):
        self.state, self.zero_channel = state, zero_channel
        self.block = state.counts
        """The raw counts that were last judged."""
        self.doubtful = False
        """The landmarks seem to be gone, but there are too few counts to say."""
        self._pending: Sum | None = None
        self._last: Sum | None = None
        self._more: Sum | None = None
        self._steadied: tuple[Sum, GainShift, Sum] | None = None
        self.peaks: list[Peak] = []
        self._build(state.counts, state.peaks or peaks)

    @property
    def shift(self) -> GainShift:
        return self.state.drift.after(self.state.link)

    @property
    def measured(self) -> Measured:
        counts = self.state.counts
        return Measured(self.peaks, counts.live_s, self.zero_channel, counts.counts)

    @property
    def all_peaks(self) -> list[Peak]:
        return self.peaks + self.late_peaks

    @property
    def is_fresh(self) -> bool:
        """Its own counts are the latest that it has seen."""
        return self.block is self.state.counts

    def _build(self, counts: Sum, peaks: list[Peak] | None) -> None:
        growth, self.state.counts = counts.total / self.state.counts.total, counts
        self.whole = replace(counts, counts=np.maximum(counts.counts, 0))
        """Without the negative counts that rebinning leaves, so that it can be fitted."""
        peaks = _unsplit(self.whole, find_peaks(self.whole.counts) if peaks is None else peaks)
        peaks = _with_peaks_kept(peaks, self.peaks, growth)
        self.peaks = sorted(
            (p for p in peaks if p.position > self.zero_channel), key=lambda p: p.position
        )
        self.state.peaks = self.peaks
        self.late_peaks: list[Peak] = []
        """Those that only the window has shown. They may be of another gain, so link nothing."""
        gammas = without_pulsers(self.peaks)
        self.pulsers = [peak for peak in self.peaks if peak not in gammas]
        self._landmarks = Landmarks(counts.counts, gammas, self.zero_channel, self.pulsers)

    @property
    def is_faint(self) -> bool:
        """Its landmarks may be partly noise, which no later block will have."""
        return self._landmarks.significance < 2 * _DECIDE

    def settles_within_s(self) -> float:
        """How long it takes to count what would surely tell these landmarks from others."""
        return (
            self.state.counts.real_s * (_GIVE_UP / max(self._landmarks.significance, _DECIDE)) ** 2
        )

    def forget_pending(self) -> None:
        self._pending, self.doubtful = None, False

    def follow(self, new: Sum) -> bool | None:
        """Whether the latest block looks like the reference; None while it has too few counts."""
        self._pending = block = new.added_to(self._pending)
        scale = block.total / self.state.counts.total
        # With no landmarks at all, only the matcher can tell, and it needs nearly as many counts.
        significance = (self._landmarks.significance or _DECIDE * SLOW_GROWTH) * math.sqrt(scale)
        # Faint ones would take many times the counts in which their peaks were found.
        significance = _GIVE_UP if self.is_faint and scale >= 1 else significance
        if significance < _GLANCE:
            return None
        fit, err = self._fit(block, self.state.drift)
        familiar = fit.share >= _FAMILIAR - err
        decided = familiar or fit.share < _FAMILIAR - 3 * err or significance >= _GIVE_UP
        if significance < _DECIDE or not decided:
            self.doubtful = fit.share < _FAMILIAR / 2
            return None
        # A source that looks a little like the reference can pull the fit. The matcher must judge.
        moved = (
            abs(fit.shift.gain - self.state.drift.gain) > _PULL_FWHM * self._landmarks.resolution
        )
        if moved and block.live_s and self.state.counts.live_s:
            familiar &= scale * self.state.counts.live_s < _BRIGHTER * block.live_s
        self.block = block
        self.forget_pending()
        if familiar:
            self._average(fit)
        elif not self.is_faint:
            self._last = None
        return familiar

    def resume(self, block: Sum, drift: GainShift) -> bool:
        """Carry on at another gain, if the block looks like the reference there."""
        fit, err = self._fit(block, drift)
        leeway = _PULL_FWHM * self._landmarks.resolution * drift.gain
        if (
            fit.share < _FAMILIAR - err
            or abs(fit.shift.gain - drift.gain) > leeway
            or not fit.gain_err < 1
        ):
            return False
        self.state.drift, self.state.drift_err = fit.shift, fit.gain_err
        self.block = block
        self.forget_pending()
        return True

    def steadied(self, block: Sum) -> Sum:
        """The block at this spectrum's gain. Both the reference and the stored sums ask for it."""
        known, drift = self._steadied, self.state.drift
        if not (known and known[0] is block and known[1] is drift):
            known = self._steadied = block, drift, block.without(drift)
        return known[2]

    def grow(self, hungry: bool) -> bool:
        """Add the block before the last, and tell whether the peaks were searched anew.

        A `hungry` reference lacks a line, and grows without end.
        """
        state = self.state
        if not hungry and state.counts.total >= _GROWN * state.first_total:
            return False
        # A change may have begun within a block, which only the next one shows.
        last, self._last = self._last, self.steadied(self.block)
        if last is None:
            return False
        self._more = last.added_to(self._more or state.counts)
        slow = hungry or self._landmarks.significance < _AMPLE
        if self._more.total < (SLOW_GROWTH if slow else _FAST_GROWTH) * state.counts.total:
            return False
        self._build(self._more, None)
        self._more = None
        return True

    def _fit(self, block: Sum, near: GainShift) -> tuple[GainFit, float]:
        """With the error of its share, the reference's own noise included."""
        landmarks, counts = self._landmarks, self.state.counts
        if not landmarks.significance:
            return GainFit(near, math.inf, -math.inf, 1.0), 1.0
        by_counts = block.total / counts.total
        # If the rest of the counts are a new source's, the landmarks have grown only with time.
        by_time = block.live_s / counts.live_s if counts.live_s > 0 else 0.0
        fit = landmarks.refine(block.counts, near, by_counts, min(by_counts, by_time or by_counts))
        return fit, math.hypot(fit.share_err, 1 / landmarks.significance)

    def _average(self, fit: GainFit) -> None:
        """A Kalman filter, which believes a precise or a surprising measurement at once."""
        if not fit.gain_err < 1:
            return
        state, zero = self.state, self.zero_channel
        prior = state.drift_err**2 + (_WANDER_FWHM * self._landmarks.resolution) ** 2
        change, spread = fit.shift.gain - state.drift.gain, prior + fit.gain_err**2
        offset = fit.shift.offset(zero)
        moved = not math.isclose(offset, state.drift.offset(zero), abs_tol=1e-6)
        weight = 1.0 if moved or change**2 > _SURPRISE**2 * spread else prior / spread
        state.drift = GainShift.about(zero, state.drift.gain + weight * change, offset)
        state.drift_err = math.sqrt(weight) * fit.gain_err


def has_clear_peak(peaks: Iterable[Peak]) -> bool:
    return any(peak.significance >= CLEAR_PEAK for peak in peaks)


def _with_peaks_kept(peaks: list[Peak], earlier: list[Peak], growth: float) -> list[Peak]:
    """More of the same counts may resolve a peak, but cannot move it, merge it or undo it."""

    def is_same(old: Peak, new: Peak) -> bool:
        return abs(new.position - old.position) < _SAME_PLACE_FWHM * old.fwhm + 3 * old.position_err

    for old in earlier:
        near = [peak for peak in peaks if abs(peak.position - old.position) < old.fwhm]
        strangers = [new for new in near if not any(is_same(each, new) for each in earlier)]
        found = len(strangers) > 1 or any(is_same(old, new) for new in near)
        # A faint peak's first place may have been that of a blend.
        if old.significance >= CLEAR_PEAK * (3 if strangers else 1) and not found:
            significance = max([old.significance, *(new.significance for new in strangers)])
            kept = replace(scaled(old, growth), significance=significance)
            peaks = [*(peak for peak in peaks if peak not in strangers), kept]
    return peaks


def _unsplit(part: Sum, peaks: list[Peak]) -> list[Peak]:
    """Peaks too close to follow apart, such as the halves of a lopsided line, taken as one."""
    whole: list[Peak] = []
    for peak in peaks:
        last = whole[-1] if whole else None
        if last and peak.position - last.position < RESOLVED_FWHM * max(peak.fwhm, last.fwhm):
            larger = max(peak, last, key=lambda each: each.area)
            both = fit_line(part.counts, larger.position, larger.fwhm, LineShape(2.0, 2.0))
            whole[-1] = replace(both, reliable=larger.reliable) if both else larger
        else:
            whole.append(peak)
    return whole
