"""One detector's gain, lines and energy scale, from epoch to epoch."""

import logging
import math

from daq.analysis import Peak
from daq.analysis.matching.evidence import SAME_FWHM, UNMISTAKABLE, Evidence
from daq.analysis.matching.lines import match, shift_by_known_lines
from daq.analysis.matching.shift import Measured
from daq.config.monitor import MonitorConfig
from daq.monitor.absence import PLAIN_S, Absence, explain
from daq.monitor.epoch import WindowShift
from daq.monitor.gain import GainFollower
from daq.monitor.line import Line
from daq.monitor.line_list import LineList
from daq.monitor.reference import ReferenceSpectrum
from daq.monitor.state import State
from daq.monitor.sums import Sum
from daq.spectrum import NO_SHIFT, Calibration, GainShift, Slice
from daq.steps import Steps

log = logging.getLogger(__name__)

_POINTS = "the calibration points"
_PATIENCE_S, _LONG_PATIENCE_S = 60.0, 300.0
"""How long a changed spectrum gets to show a peak that it shares with the old one: longer if
it nearly has, or is a new sample."""
_OVERDUE_S, _OVERDUE_COUNTS, _LONG_OVERDUE_S = 600.0, 1e6, 6 * 3600.0
"""A peak that has not shown is overdue after the first two together, or after the third."""


def _is_overdue(real_s: float, counts: float) -> bool:
    return real_s >= (_OVERDUE_S if counts >= _OVERDUE_COUNTS else _LONG_OVERDUE_S)


class Watch:
    """It measures, and leaves the alarms to the monitor."""

    def __init__(self, name: str, config: MonitorConfig, state: State) -> None:
        self._name, self._lines_state = name, state.lines
        self.epoch, self.scale = state.epoch, state.scale
        self.gain = GainFollower(state.gain, config.changing_samples)
        self._take(config, {})
        self.absent: dict[str, Absence] = {}
        self.stands_out = False
        """The spectrum has a peak that cannot be mistaken."""
        self.looked_s = self.looked_counts = 0.0
        """Since the lines and sources were first looked for."""
        self.window_shift: GainShift | None = None
        """The mean for the window, if its gain is known and holds no jump."""
        self.revision = 0
        self._window = WindowShift()
        self._matched: tuple[int, ReferenceSpectrum, GainShift] | None = None
        self._base_spectrum: ReferenceSpectrum | None = None
        self._tried: Sum | None = None
        self._before_change = self.gain.shift
        self._quiet_s = self._interval_s = 0.0

    def configure(self, config: MonitorConfig) -> None:
        """As after a restart with it, except that the gain stays known and the readings hold."""
        before = self.lines
        self._take(config, before.followed)
        self.lines.edited |= before.edited
        self.look_again()

    def _take(self, config: MonitorConfig, running: dict[str, Line]) -> None:
        self.config, self.sources = config, tuple(sorted(config.sources))
        self.lines = LineList(config, self._lines_state)
        energies = sorted(f"{each.kev}" for each in config.lines.values() if each.kev)
        self.scale.take_points(config.points)
        named = *self.sources, *energies, *map(str, config.points)
        self.lines.edited |= self.scale.configure(named)
        if self.epoch.channels:
            self.lines.start(self.zero_channel, running)

    def calibrate_anew(self) -> None:
        """The sources or points hold for the present spectrum, even if they are as they were."""
        self.scale.take_points(())
        self.lines.edited = self.scale.configure(self.scale.named or (), anew=True)

    @property
    def zero_channel(self) -> float:
        return self.epoch.zero(self.config.zero_channel)

    @property
    def is_blind(self) -> bool:
        """The gain should have been found again by now."""
        gain = self.gain
        if gain.candidate and not gain.state.ended and self._has_waited():
            return True
        first_block = gain.just_changed and gain.unknown_s <= self._interval_s
        return _is_overdue(gain.unknown_s, gain.unknown_counts) and not first_block

    @property
    def overdue(self) -> bool:
        """The lines and sources should have shown by now."""
        return _is_overdue(self.looked_s, self.looked_counts)

    @property
    def base(self) -> GainShift:
        """A `reference_channel` sets the reference gain, whatever the gain at the first start."""
        base, zero = self.epoch.base, self.zero_channel
        for line in self.lines.followed.values():
            if stated := line.given.reference_channel:
                ratio = (stated - zero) / (base.apply(line.reference.home) - zero)
                return GainShift.about(zero, ratio).after(base)
        return base

    def energy_scale(self, shift: GainShift | None) -> Calibration | None:
        """Before there is any peak to measure it by, the analyzer's word is taken for the gain."""
        if self.gain.state.reference is None:
            return None if self.scale.named else self.scale.given
        return shift.carry(self.scale.calibration) if shift and self.scale.calibration else None

    def end_of_epoch(self, new: Slice, device: str) -> str | None:
        """Why the epoch ends with these counts, if it does."""
        epoch, channels, why = self.epoch, len(new.counts), None
        if device and epoch.device and device != epoch.device:
            why, self.scale.is_new = f"the analyzer is {device}, where it was {epoch.device}", True
        if epoch.channels not in (0, channels):
            why = f"there are {channels} channels, where there were {epoch.channels}"
        if new.calibration and new.calibration != self.scale.given:
            position, fwhm = epoch.peak
            shift, self._matched = self.gain.shift, None
            if self.scale.note_device(
                new.calibration, channels, shift.apply(position), shift.gain * fwhm
            ):
                why = why or "the analyzer has a new calibration"
        if not why and self.lines.edited and self.is_blind:
            why = "the lines or sources have been edited"
        epoch.device, epoch.channels = device or epoch.device, epoch.channels or channels
        self.lines.zero_channel = self.zero_channel
        return why if self.gain.state.reference or epoch.channels != channels else None

    def end_epoch(self, channels: int | None = None) -> None:
        """Measure all references anew. Which peak is which line, and the scale, carry over."""
        ratio = channels / self.epoch.channels if channels else 1.0
        self._settle(GainShift(ratio).after(self.gain.shift))
        self.lines.rebase_all(ratio)
        self.epoch.channels, self.epoch.record = channels or self.epoch.channels, None
        self.lines.zero_channel = self.zero_channel
        self.gain.end(ratio)
        self.look_again()

    def look_again(self) -> None:
        self.absent, self._matched = {}, None
        self.looked_s = self.looked_counts = 0.0
        self.revision += 1

    def add(
        self, new: Sum, window: Slice, peaks: list[Peak], time: float, scanning: bool, held: bool
    ) -> Steps[list[tuple[Line, Peak]]]:
        """The readings that these counts complete. A scan teaches the monitor nothing."""
        gain, lines = self.gain, self.lines
        yield
        yield from self._follow_the_gain(new, window, peaks, scanning, held)
        current = gain.current
        found: list[Line] = []
        if current and not scanning:
            self.looked_s += new.real_s
            self.looked_counts += new.total
            if lines.hungry and self.window_shift and self._quiet_s >= window.real_s:
                gain.add_peaks(peaks, window.live_s)
            found = self._find_lines(new, current, time)
        read = [(line, line.reference.last) for line in found]
        for line in lines.followed.values():
            yield
            if line not in found and (fitted := self._fit(line, new, peaks, time)):
                yield
                read.append((line, self._read(line, *fitted, time, scanning)))
        yield
        return read

    def file(self, time: float) -> None:
        """Bring the epoch's record for the store up to date."""
        if self.gain.current or self.gain.state.reference is None:
            scale = self.scale.calibration if self.gain.current else self.energy_scale(NO_SHIFT)
            self.epoch.file(time, self.base, scale)
        elif self.is_blind or (self.gain.state.ended and self.epoch.record is None):
            self.epoch.file(time, None, None)
        elif self.epoch.record is None:
            self.epoch.file(time, self.base, self.scale.calibration)

    def _follow_the_gain(
        self, new: Sum, window: Slice, peaks: list[Peak], scanning: bool, held: bool
    ) -> Steps[None]:
        gain, epoch, self._interval_s = self.gain, self.epoch, new.real_s
        before, new_epoch = gain.shift, gain.state.ended or gain.state.reference is None
        was_known = gain.current is not None
        if not (scanning and new_epoch):
            same = math.isclose(window.real_s, new.real_s) and window.counts.sum() == new.total
            seen = Measured(peaks, window.live_s, self.zero_channel, new.counts if same else None)
            if (yield from gain.add(new, seen, not (scanning or held), self.lines.hungry)):
                self._settle(before)
        if gain.candidate and not gain.current:
            self._without_a_link(gain.candidate)
        if current := gain.current:
            # Samples may hold any nuclide, and pass for a well-known one.
            if current.state.link != NO_SHIFT and not (scanning or self.config.changing_samples):
                self._check_by_known_lines(current)
            self._base_spectrum = current if new_epoch else self._base_spectrum
            if current is self._base_spectrum:
                epoch.base = current.state.link
            jumped = epoch.is_jump(before, gain.shift)
            if jumped:
                self._window.jump(current.block.real_s - new.real_s)
            # What was gathered while the gain was sought is from after the jump.
            if jumped and was_known:
                self.lines.forget_gathered()
            # Counts from before a jump, or of an unknown gain, are stored apart from these.
            if not new_epoch and (jumped or (epoch.record and not epoch.record.linked)):
                epoch.record = None
                self.revision += 1
        self._quiet_s = 0.0 if gain.just_changed or not current else self._quiet_s + new.real_s
        mean = self._window.add(gain.shift, new.total, new.real_s, window.real_s)
        self.window_shift = mean if current else None

    def _has_waited(self) -> bool:
        longer = self.config.changing_samples or self.gain.promising
        patience_s = _LONG_PATIENCE_S if longer else _PATIENCE_S
        return self.gain.unknown_s >= max(patience_s, self.gain.settles_within_s)

    def _settle(self, before: GainShift) -> None:
        self._before_change = before
        self.lines.forget_gathered()
        self.lines.settle()
        self.scale.settle()

    def _without_a_link(self, candidate: ReferenceSpectrum) -> None:
        """The matcher finds nothing of the reference in that spectrum."""
        gain, scale = self.gain, self.scale
        unchanged = candidate.state.drift.inverse().after(gain.shift)
        named = any(each.stated for each in self.lines.states.values())
        # A first, faint reference that has taught nothing yet is not worth being blind for.
        learnt = scale.earlier or any(each.settled for each in self.lines.states.values())
        if gain.has_a_faint_reference and not (learnt or gain.state.ended or gain.state.remembered):
            gain.accept_candidate(unchanged)
        elif gain.unknown_s >= PLAIN_S and (
            correction := self._by_known_lines(candidate, unchanged)
        ):
            gain.accept_candidate(correction.after(unchanged))
        elif gain.state.ended and (not (named or scale.calibration) or self._has_waited()):
            log.warning("%s: the spectrum has nothing in common with the last", self._name)
            gain.accept_candidate(None)
            self.lines.forget()
            self.epoch.first_start = None
            scale.forget()

    def _check_by_known_lines(self, spectrum: ReferenceSpectrum) -> None:
        """A few shared peaks can feign a jump, or hide a change of offset."""
        gain, link = self.gain, spectrum.state.link
        correction = self._by_known_lines(spectrum, link)
        if correction is None or correction is NO_SHIFT:
            return
        jumped = self.epoch.is_jump(self._before_change, gain.shift, SAME_FWHM)
        if gain.sources_changed and (jumped or self.scale.proven):
            gain.correct(correction)
        else:
            self.scale.correct(link.inverse().after(correction).after(link))
        self._matched = None

    def _by_known_lines(self, spectrum: ReferenceSpectrum, link: GainShift) -> GainShift | None:
        """How that link must be corrected, if the energy scale is known and the peaks are those of
        well-known sources. Each sum is tried once."""
        counts, scale = spectrum.state.counts, self.scale.calibration
        tried, self._tried = self._tried, counts
        if scale is None or counts is tried:
            return None
        return shift_by_known_lines(spectrum.measured, link.carry(scale))

    def _find_lines(self, new: Sum, spectrum: ReferenceSpectrum, time: float) -> list[Line]:
        lines, link, found = self.lines, spectrum.state.link, []
        fresh = False
        if self._matched is None or self._matched[0] != self.gain.generation:
            if self._matched and self._matched[1] is spectrum:
                lines.relink(link.inverse().after(self._matched[2]))
            else:
                fresh = spectrum.is_fresh
            self._matched = self.gain.generation, spectrum, link
            self._match(spectrum)
            # A block that holds a change gives no reference, unless it is a sample's only one.
            usable = not self.gain.just_changed or self.config.changing_samples
            if not self.config.lines and usable:
                found = lines.adopt(spectrum, self.epoch.base, time)
            self.revision += 1
        if lines.hungry and not self.gain.just_changed:
            more = lines.take_references(new, spectrum, self.epoch.base, time, fresh)
            self.revision += bool(more)
            found += more
        return found

    def _match(self, spectrum: ReferenceSpectrum) -> None:
        scale, link, counts = self.scale, spectrum.state.link, spectrum.state.counts
        scale.place_stated(spectrum.shift, self.zero_channel)
        sought = self.lines.sought(spectrum)
        evidence = Evidence(
            lines=sought,
            sources=self.sources,
            device=scale.stated and link.carry(scale.stated),
            device_is=_POINTS if scale.points else Evidence().device_is,
            earlier=scale.earlier and link.carry(scale.earlier),
            earlier_lines=scale.earlier_lines,
            earlier_is_sure=scale.earlier_is_sure,
            needs_proof=scale.needs_proof,
            zero_channel=spectrum.zero_channel,
            channels=len(counts.counts),
            total_counts=counts.total,
        )
        answer = match(spectrum.all_peaks, evidence)
        scale.take(answer, link)
        self.lines.take(answer, spectrum)
        self.absent = {
            name: explain(name, self.lines.states[name], sought[name], answer, spectrum)
            for name in self.lines.awaited
        }
        gammas = [peak for peak in spectrum.peaks if peak not in spectrum.pulsers]
        if strongest := max(
            gammas, key=lambda p: p.significance * p.position / p.fwhm, default=None
        ):
            self.epoch.peak = link.undo(strongest.position), strongest.fwhm / link.gain
            self.stands_out = max(peak.significance for peak in gammas) >= UNMISTAKABLE

    def _fit(self, line: Line, new: Sum, peaks: list[Peak], time: float) -> tuple[Peak, Sum] | None:
        gain, state, reference = self.gain, self.lines.states[line.name], line.reference
        may_leave = self.config.changing_samples and state.stated is None
        if may_leave and (state.missed_spectra or not gain.current):
            return None
        gathering = line.gathering
        gathering.add(new)
        if gain.doubtful or (gain.promising and not gain.current and not self.is_blind):
            return None
        fitted = gathering.measure(gain.shift, gain.gain_err, bool(state.pulser_channel), peaks)
        if gathering.gave_up:
            line.interrupt()
        lost = gathering.missed and not (gain.just_changed or may_leave)
        if lost and reference.lost_since is None:
            reference.lost_since = time
        return fitted if gain.current else None

    def _read(self, line: Line, fit: Peak, part: Sum, time: float, scanning: bool) -> Peak:
        reference = line.reference
        closed = reference.position.closed
        peak = line.read(fit, part, self.gain.shift, time, learning=not scanning)
        # A reference that is still being measured is saved each time its readings double.
        if not closed and (reference.position.closed or reference.readings.bit_count() == 1):
            self.revision += 1
        return peak
