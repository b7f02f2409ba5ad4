"""Follow the gain from interval to interval, through jumps and changes of source.

All that a detector remembers is kept in its *first channels*: those of its first reference
spectrum. While the counts look like the reference, its landmarks give the drift. When they do not,
the counts since then become a candidate, and the matcher links that to the reference if it can.
Until it does, the gain is unknown.
"""

import math
from dataclasses import dataclass, field

from daq.analysis import Peak
from daq.analysis.matching.shift import SURE_LEAD, FoundShift, Measured, find_shift
from daq.analysis.peak import has_peak_at, moved, scaled
from daq.monitor.reference import SLOW_GROWTH, ReferenceSpectrum, ReferenceState, has_clear_peak
from daq.monitor.remembered import NO_FLUCTUATION, Remembered, as_in, with_peaks_of
from daq.monitor.sums import Sum
from daq.spectrum import NO_SHIFT, GainShift
from daq.steps import Steps

_LIKELY_LEAD = 1.0


@dataclass(frozen=True, slots=True)
class _Linking:
    """How the reference was linked, so that more counts can do it again."""

    earlier: ReferenceSpectrum
    expected: GainShift
    ended: bool
    narrowly: bool


@dataclass(slots=True)
class GainState:
    reference: ReferenceState | None = None
    remembered: list[Remembered] = field(default_factory=list)
    ended: bool = False
    """Its epoch is over, and the reference is only kept to be found again."""


class GainFollower:
    def __init__(self, state: GainState, changing_samples: bool) -> None:
        self.state, self._changing_samples = state, changing_samples
        self.current: ReferenceSpectrum | None = None
        """The spectrum that the latest counts are known to look like, and that tells the gain."""
        self.candidate: ReferenceSpectrum | None = None
        self.shift = (
            state.reference.drift.after(state.reference.link) if state.reference else NO_SHIFT
        )
        """From the first channels to the present ones, as last known."""
        self.unknown_s = self.unknown_counts = 0.0
        """Since the gain could last be told."""
        self.promising = False
        """The matcher has a likely link for the candidate, and needs more counts to be sure."""
        self.generation = 0
        """Changes with the peaks of `current`."""
        self.just_changed = False
        """The last block was the first to look different, so it may hold both sides of a change."""
        self._reference: ReferenceSpectrum | None = None
        self._linking: _Linking | None = None
        self.sources_changed = False
        """The current spectrum was linked across a change of sources."""
        self._searching = state.reference is None or state.ended
        self._fresh: Sum | None = None
        self._searched_total = self._searched_s = self._since_change_s = self._zero_share = 0.0

    @property
    def gain_err(self) -> float:
        """As a share of the gain."""
        state = self.current.state if self.current else self.state.reference
        return math.hypot(state.drift_err / state.drift.gain, state.link_err) if state else 0.0

    @property
    def doubtful(self) -> bool:
        """Whether the lines may have moved, and there are too few counts yet to say."""
        if not self._searching:
            return self.current is None or self.current.doubtful
        if self.current and self.current is self.candidate:
            return self.current.doubtful
        return not self.just_changed and self._since_change_s < self.settles_within_s

    @property
    def _is_between_sources(self) -> bool:
        """The gain rests on the block of a change, which may hold little of the old source."""
        lasting = self.current in (None, self._reference, self.candidate)
        return self.sources_changed and not (lasting or self._changing_samples)

    @property
    def has_a_faint_reference(self) -> bool:
        return self._reference is not None and self._reference.is_faint

    @property
    def settles_within_s(self) -> float:
        return self._reference.settles_within_s() if self._reference else 0.0

    def add(self, new: Sum, window: Measured, learning: bool, hungry: bool) -> Steps[bool]:
        """Returns whether the spectrum has just changed. The window has counts if it is `new`."""
        peaks = None if window.counts is None else list(window.peaks)
        self._zero_share, self.just_changed = window.zero_channel / len(new.counts), False
        if self._reference is None and (saved := self.state.reference) is not None:
            self._reference = ReferenceSpectrum(saved, self._zero_share * len(saved.counts.counts))
        was_searching, mixed = self._searching, self._is_between_sources
        followed = [self.candidate] if self.state.ended else [self._reference, self.candidate]
        for spectrum in filter(None, followed):
            yield
            familiar = spectrum.follow(new)
            yield
            if familiar is False and spectrum.is_faint and not self._searching:
                familiar = self._is_unchanged(spectrum)
            if familiar:
                self._carry_on(spectrum, learning, hungry)
                break
            if familiar is False and (spectrum is self.candidate or not self._searching):
                self._change(spectrum.block, peaks if spectrum.block is new else None)
                break
        else:
            if self._searching and self.candidate is None:
                # A source that arrives late shows in the window long before it does in the sum.
                if self._searched_s > window.live_s and has_clear_peak(window.peaks):
                    self._fresh = None
                self._gather(new, peaks)
        yield
        self._since_change_s = (
            0.0 if self.just_changed and not was_searching else self._since_change_s + new.real_s
        )
        if self.current:
            self.shift, self.unknown_s, self.unknown_counts = self.current.shift, 0.0, 0.0
        elif self._searching:
            self.unknown_s += new.real_s
            self.unknown_counts += new.total
            if mixed and self._reference:
                self.shift = self._reference.shift
        return self.just_changed

    def interrupt(self) -> None:
        """There has been a break in the counts, in which anything may have happened."""
        self.current = self.candidate = self._fresh = None
        if self._reference:
            self._reference.forget_pending()

    def end(self, ratio: float) -> None:
        """Begin a new reference. There are now `ratio` times as many channels."""
        self.interrupt()
        self.shift = GainShift(ratio).after(self.shift)
        if reference := self.state.reference:
            reference.drift, self.state.ended = reference.drift_at(self.shift), True
        self._searching = True

    def accept_candidate(self, link: GainShift | None) -> None:
        """Make it the reference with that link, or with None as the start of all channels."""
        candidate = self.candidate
        assert candidate is not None
        if link is None:
            self._reference, self.state.remembered = None, []
        candidate.state.link, self._linking = link or NO_SHIFT, None
        if reference := self._reference:
            expected = reference.state.drift_at(self.shift)
            self._linking = _Linking(reference, expected, self.state.ended, narrowly=False)
        self._promote(candidate)
        self.shift, self.unknown_s, self.unknown_counts = candidate.shift, 0.0, 0.0

    def add_peaks(self, peaks: list[Peak], live_s: float) -> None:
        """A weak source that arrives late shows in the window long before it does in the sum."""
        if (current := self.current) is None:
            return
        exposure = current.state.counts.live_s / (live_s or 1.0)
        for peak in peaks:
            peak = scaled(moved(peak, current.state.drift.inverse()), exposure)
            if peak.significance >= NO_FLUCTUATION and not has_peak_at(
                current.all_peaks, peak.position
            ):
                current.late_peaks.append(peak)
                self.generation += 1

    def _spectrum(self, counts: Sum, peaks: list[Peak] | None = None) -> ReferenceSpectrum:
        zero_channel = self._zero_share * len(counts.counts)
        return ReferenceSpectrum(ReferenceState(counts, counts.total), zero_channel, peaks)

    def _is_unchanged(self, reference: ReferenceSpectrum) -> bool:
        """Whether each clear peak of the last block is where the reference has one."""
        block, drift = reference.block, reference.state.drift
        spectrum = self._spectrum(block)
        found = self._find(spectrum, reference, drift)
        unmoved = [
            new
            for old, new in (found.pairs if found else ())
            if abs(drift.apply(old.position) - new.position) < new.fwhm / 2
        ]
        return not has_clear_peak(peak for peak in spectrum.peaks if peak not in unmoved)

    def _carry_on(self, spectrum: ReferenceSpectrum, learning: bool, hungry: bool) -> None:
        if spectrum is self._reference:
            self._linking = None if self._searching else self._linking
            self._settle_on(spectrum)
            if learning and spectrum.grow(hungry):
                self.generation += 1
                if self._linking:
                    self._link_again(spectrum, self._linking)
        elif spectrum is self.current:
            self._promote(spectrum)
        elif spectrum.grow(hungry=True):
            self._judge(spectrum)

    def _change(self, block: Sum, peaks: list[Peak] | None) -> None:
        """The block tells the gain if it can, but is never kept: the change may lie within it."""
        self._leave_current()
        self.candidate = self._fresh = None
        self.just_changed = self._searching = True
        if not self.state.ended:
            self._judge(self._spectrum(block, peaks))

    def _gather(self, new: Sum, peaks: list[Peak] | None) -> None:
        if self._fresh is None:
            self._searched_total = self._searched_s = 0.0
        self._fresh = fresh = new.added_to(self._fresh)
        if fresh.total <= SLOW_GROWTH * self._searched_total:
            return
        self._searched_total, self._searched_s = fresh.total, fresh.live_s
        spectrum = self._spectrum(fresh, peaks if fresh is new else None)
        if has_clear_peak(spectrum.peaks):
            self._leave_current()
            self.candidate, self._fresh = spectrum, None
            self._judge(spectrum)

    def _judge(self, spectrum: ReferenceSpectrum) -> None:
        """Link a spectrum that does not look like the reference."""
        if (reference := self._reference) is None:
            return self.accept_candidate(None)
        expected = reference.state.drift_at(self.shift)
        found = self._find(spectrum, reference, expected)
        self.promising = found is not None and _LIKELY_LEAD < found.lead < SURE_LEAD
        if found is None or found.lead < SURE_LEAD:
            return None
        _link(spectrum, reference, found)
        self._linking = _Linking(reference, expected, self.state.ended, found.lead < 2 * SURE_LEAD)
        self.sources_changed = found.sources_changed
        if self.state.ended:
            return self._promote(spectrum)
        if reference.resume(spectrum.block, reference.state.drift_at(spectrum.shift)):
            self._linking, self.sources_changed = None, False
            return self._settle_on(reference)
        self.current = spectrum
        self.generation += 1
        return None

    def _find(
        self, spectrum: ReferenceSpectrum, earlier: ReferenceSpectrum, expected: GainShift
    ) -> FoundShift | None:
        remembered = as_in(earlier, self.state.remembered)
        return find_shift(
            earlier.measured, spectrum.measured, expected, remembered, self._changing_samples
        )

    def _link_again(self, spectrum: ReferenceSpectrum, linking: _Linking) -> None:
        """More counts give a better link, or show that a narrow lead was chance."""
        earlier, expected = linking.earlier, linking.expected
        if (found := self._find(spectrum, earlier, expected)) is None:
            return
        old, new = found.pairs[0]
        due = spectrum.state.link.apply(earlier.state.link.undo(old.position))
        agrees = abs(due - new.position) < new.fwhm
        if found.lead >= (SURE_LEAD if agrees else 2 * SURE_LEAD):
            _link(spectrum, earlier, found)
        elif linking.narrowly and not agrees:
            self._reference, self.state.reference = earlier, earlier.state
            self.shift = expected.after(earlier.state.link)
            self.current, self.candidate, self._linking = None, spectrum, None
            self._searching, self.state.ended = True, linking.ended

    def correct(self, correction: GainShift) -> None:
        """Known lines show the link of the current spectrum to be off by so much."""
        assert self.current is not None
        self.current.state.link = correction.after(self.current.state.link)
        self.shift, self._linking = self.current.shift, None

    def _promote(self, spectrum: ReferenceSpectrum) -> None:
        if self._reference:
            self._remember(self._reference)
        self._reference, self.state.reference, self.state.ended = spectrum, spectrum.state, False
        self._settle_on(spectrum)

    def _settle_on(self, reference: ReferenceSpectrum) -> None:
        self.generation += reference is not self.current
        self.current, self._searching = reference, False
        self.candidate = self._fresh = None

    def _leave_current(self) -> None:
        # A sample may be counted only once, and still share its lines with a later one.
        if self._changing_samples and self.current and self.current is not self._reference:
            self._remember(self.current)
        self.current = None

    def _remember(self, spectrum: ReferenceSpectrum) -> None:
        self.state.remembered = with_peaks_of(spectrum, self.state.remembered)


def _link(spectrum: ReferenceSpectrum, earlier: ReferenceSpectrum, found: FoundShift) -> None:
    spectrum.state.link = found.shift.after(earlier.state.link)
    spectrum.state.link_err = found.gain_err
