"""Gathers counts until they give a fit that is surely of one known line."""

import math

from daq.analysis import Peak
from daq.analysis.api import fit_checked_line
from daq.monitor.line_reference import LineReference
from daq.monitor.sums import Sum
from daq.monitor.surroundings import counts_near, is_sound
from daq.spectrum import GainShift

# Significances: that a fit is tried at, and that measures a width too.
_WORTH_A_FIT, WIDTH_MEASURABLE = 5.5, 15.0
_MISSED = 16.0
"""A line is lost when it should have had this significance, and no fit finds it."""
_MOST_PATIENCE = 4.0
_LONGEST_HIDDEN_S = 600.0
_NEAR_FWHM, FAR_FWHM = 0.6, 1.5
"""How far from its place a fit may end: with much less than the line's area, and otherwise."""
_STRAY_FWHM, _BLEND_FWHM = 0.3, 0.1
"""How far a line may lie from where the gain puts it: with its sources, and among other samples."""
_NONLINEAR_SHARE = 0.003
"""How unequally an e-fold of gain moves the lines."""
FADED = 8.0
"""A peak that is so many times weaker than a line was may well be another."""
_AT_HOME_FWHM, _BACK_FWHM = 0.2, 0.1


class Gathering:
    def __init__(self, reference: LineReference, zero_channel: float) -> None:
        self.reference, self._zero = reference, zero_channel
        self.changing_samples = False
        self.displaced = False
        """The matcher has found another line at its place."""
        self.gave_up = self.missed = False
        """The last measurement dropped counts that should have shown the line; and that was not
        merely because another source hid it."""
        self._patience = 1.0
        self.forget()

    def forget(self) -> None:
        self._gathered: Sum | None = None
        self._next_total = 0.0

    def add(self, new: Sum) -> None:
        self._gathered = new.added_to(self._gathered)
        if self.reference.lost_since is not None:
            self.reference.lost_s += new.real_s

    def measure(
        self, shift: GainShift, gain_err: float, pulser: bool, peaks: list[Peak]
    ) -> tuple[Peak, Sum] | None:
        """A fit and its counts, if those that are gathered are enough for one."""
        reference, part = self.reference, self._gathered
        self.gave_up = self.missed = False
        if part is None:
            return None
        # By time as well as by counts, since a bright source may have left since the last reading.
        counts = max(part.total, reference.counts_per_s * part.live_s)
        significance = math.sqrt(reference.information * counts)
        place, width = shift.apply(reference.anchor), shift.gain * reference.width
        if significance < _WORTH_A_FIT or (
            part.total <= self._next_total
            and not any(abs(peak.position - place) < _NEAR_FWHM * width for peak in peaks)
        ):
            return None
        by_time = reference.area_per_s * part.live_s or math.inf
        due = min(reference.area_per_count * part.total, by_time)
        strong = significance >= WIDTH_MEASURABLE
        peak = self._best_fit(part, shift, reference.anchor, reference.width, due, strong)
        if pulser and peak is None:
            # The detector's response may have changed, and not the electronics'.
            stayed = GainShift(reference.last.position / reference.anchor)
            if peak := self._best_fit(part, stayed, reference.anchor, reference.width, due, strong):
                reference.move(shift.inverse().after(stayed))
        elif (peak is None or reference.doubt(peak)) and (
            reference.width != reference.shape_width
            or abs(reference.anchor - reference.home) > _AT_HOME_FWHM * reference.width
        ):
            # What had moved or widened the line may have gone.
            again = self._best_fit(part, shift, reference.home, reference.shape_width, due, strong)
            if again and (peak is None or again.chi2_ndf < peak.chi2_ndf / 2):
                peak, reference.anchor = again, reference.home
                reference.width = reference.recent_width = reference.shape_width
        if pulser:
            reference.home = reference.anchor
        if (
            peak is None
            or self.displaced
            or not self._is_the_line(peak, part, shift, gain_err, pulser)
        ):
            self._miss(part, place, width, due)
            return None
        self._gathered, self._next_total, self._patience = None, 0.0, 1.0
        return peak, part

    def _is_the_line(
        self, peak: Peak, part: Sum, shift: GainShift, gain_err: float, pulser: bool
    ) -> bool:
        """A line moves with the rest of the spectrum. A peak elsewhere is another source's,
        unless nothing else has changed."""
        reference, width = self.reference, shift.gain * self.reference.width
        # A lost line must fit well to be back, or another source's peak would make it chatter.
        spoilt = _BACK_FWHM if reference.lost_since else 1.0
        if reference.doubt(peak) * peak.position_err > spoilt * width:
            return False
        off, height = abs(peak.position - shift.apply(reference.home)), peak.position - self._zero
        if pulser or (off < _BLEND_FWHM * width and not reference.lost_since):
            return True
        if reference.lost_since:
            usual = min(reference.area_per_s, reference.surroundings.area_per_s) * part.live_s
            # The background has its own faint lines, so one that returns faint must be exact.
            faint = FADED * peak.area < usual
            leeway = _BLEND_FWHM * (peak.significance >= WIDTH_MEASURABLE) if faint else _STRAY_FWHM
        else:
            change = abs(math.log(max(reference.gain(peak, self._zero), 1e-9)))
            gain_err = math.hypot(gain_err, _NONLINEAR_SHARE * change)
            noise = math.hypot(peak.position_err, reference.position.err, gain_err * height)
            leeway = _BLEND_FWHM if self.changing_samples else _STRAY_FWHM
            leeway += min(3 * noise / width, 0.5)
        return off < leeway * width or (
            not self.changing_samples and reference.is_as_strong(peak, part)
        )

    def _best_fit(
        self, part: Sum, shift: GainShift, anchor: float, width: float, due: float, strong: bool
    ) -> Peak | None:
        """With a free width if the counts allow it; otherwise `fwhm_err` is 0."""
        peak = self.fit(part, shift, anchor, width, due, free=True) if strong else None
        if peak and peak.significance >= 0.6 * WIDTH_MEASURABLE:
            return peak
        return self.fit(part, shift, anchor, width, due, free=False)

    def fit(
        self, part: Sum, shift: GainShift, anchor: float, width: float, due: float, free: bool
    ) -> Peak | None:
        place, width = shift.apply(anchor), shift.gain * width
        if not 0 < place < len(part.counts) - 1:
            return None
        peak = fit_checked_line(part.counts, place, width, self.reference.shape, not free)
        if not is_sound(peak) or not 0.4 * width < peak.fwhm < 4 * width:
            return None
        if peak.significance < _WORTH_A_FIT and (self.reference.lost_since or self._next_total):
            return None  # noise gets there if it is asked often enough
        # A much weaker peak a little way off is another line, which this one used to hide.
        reach = FAR_FWHM if 0.5 * due < peak.area else _NEAR_FWHM
        return peak if abs(peak.position - place) < reach * width else None

    def _miss(self, part: Sum, place: float, width: float, due: float) -> None:
        there = counts_near(part, place, width)
        self._next_total = 1.3 * part.total
        if due >= self._patience * _MISSED * math.sqrt(1.5 * there + 4):
            # It may only have grown weak, so look harder each time.
            self._patience = min(self._patience * math.sqrt(2), _MOST_PATIENCE)
            hidden = self.reference.is_outshone(place, width, part)
            self.reference.hidden_s += part.real_s if hidden else 0.0
            self.missed = not hidden or self.reference.hidden_s >= _LONGEST_HIDDEN_S
            self.gave_up = True
            self.forget()
