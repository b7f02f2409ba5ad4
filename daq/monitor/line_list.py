"""The lines of one detector: those that are followed, and those that are still looked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from daq.analysis import Peak, fit_line
from daq.analysis.matching.evidence import CLEAR_PEAK, SAME_FWHM, Answer, Sought
from daq.analysis.peak import has_peak_at, moved
from daq.config.monitor import LineConfig, MonitorConfig
from daq.monitor import adoption
from daq.monitor.gathering import FADED
from daq.monitor.line import Line
from daq.monitor.line_reference import LineReference
from daq.monitor.reference import SLOW_GROWTH, ReferenceSpectrum
from daq.monitor.sums import Sum
from daq.spectrum import GainShift

_RESOLVED = 1.4
_NO_LIMITS = LineConfig(channel=1.0)


@dataclass(frozen=True, slots=True)
class Stated:
    """What the configuration last said of a line, so that an edit shows."""

    channel: float | None = None
    energy_kev: float | None = None
    reference_channel: float | None = None
    reference_fwhm: float | None = None


@dataclass(slots=True)
class LineState:
    """Places are in the detector's first channels."""

    stated: Stated | None = None
    """None if it was adopted."""
    hint: float | None = None
    hint_is_new: bool = False
    """The stated channel is meant at the present gain, which is yet to be measured."""
    peak: Peak | None = None
    """As the matcher last found it, with its area and significance for one second."""
    settled: bool = False
    """The spectrum has changed since, so its place is remembered and no longer a hint."""
    pulser_channel: float | None = None
    """Where it last was, if it stays put when the detector's response changes."""
    rebased: bool = False
    """A rebase has replaced the stated reference."""
    channel_ratio: float = 1.0
    """How many channels there now are for each of the stated reference's."""
    missed_spectra: int = 0
    """How many spectra in a row have not had it."""
    reference: LineReference | None = None

    @property
    def is_another_peak(self) -> bool:
        """Than that of its reference, which may also have been a blend of its first few counts."""
        if (reference := self.reference) is None or self.peak is None or self.pulser_channel:
            return False
        rough = not (self.settled or reference.shape_settled)
        resolved = rough and reference.shape_width > _RESOLVED * self.peak.fwhm
        return resolved or not _is_at(reference, self.peak)

    @property
    def place(self) -> float | None:
        if (reference := self.reference) is None:
            return self.peak.position if self.peak else None
        return reference.anchor if reference.lost_since is None else reference.home


@dataclass(slots=True)
class LinesState:
    lines: dict[str, LineState]
    spare: dict[str, LineReference]
    """The references of lines that an edit took away, for whichever line proves to be theirs."""


class LineList:
    def __init__(self, config: MonitorConfig, state: LinesState) -> None:
        self._config, self._spare = config, state.spare
        self.zero_channel = config.zero_channel
        self.edited = False
        """A line has been given a place that has not been looked at yet."""
        self.renamed: dict[str, str] = {}
        self.moved: list[str] = []
        """Lines that have turned out to be another peak, or were given up."""
        saved = dict(state.lines)
        self.states = state.lines = {
            name: self._reconciled(name, saved.pop(name, None), given)
            for name, given in config.lines.items()
        } or {name: saved.pop(name) for name in list(saved) if saved[name].stated is None}
        self._spare |= {name: each.reference for name, each in saved.items() if each.reference}
        self.followed: dict[str, Line] = {}
        self._gathered: dict[str, tuple[Sum, float]] = {}
        self._adopt_until = 0.0 if self.states else math.inf
        self._young: set[str] = set()
        """Lines whose places rest on the link of the present reference spectrum."""

    def start(self, zero_channel: float, running: Mapping[str, Line]) -> None:
        """Called once the number of channels is known, on which the zero depends."""
        self.zero_channel = zero_channel
        for name, state in self.states.items():
            if name in running and running[name].reference is state.reference:
                self.followed[name] = running[name]
                running[name].configure(self.given(name), self._config)
            elif state.reference:
                self._follow(name, state.reference)

    @property
    def awaited(self) -> list[str]:
        return [name for name in self.states if name not in self.followed]

    @property
    def hungry(self) -> bool:
        return len(self.followed) < (len(self.states) or 1)

    def given(self, name: str) -> LineConfig:
        given, state = self._config.lines.get(name, _NO_LIMITS), self.states[name]
        ratio = 0.0 if state.rebased else state.channel_ratio
        return given.model_copy(
            update={
                key: (getattr(given, key) or 0.0) * ratio or None
                for key in ("reference_channel", "reference_fwhm")
            }
        )

    def sought(self, spectrum: ReferenceSpectrum) -> dict[str, Sought]:
        """What is known of each line, in the channels of that spectrum."""
        link, lines = spectrum.state.link, {}
        for name, state in self.states.items():
            stated = state.stated or Stated()
            if state.hint_is_new and (channel := stated.channel or stated.reference_channel):
                state.hint = spectrum.shift.undo(channel)
            state.hint_is_new = False
            place, fwhm = state.hint, None
            if state.peak and (state.settled or state.stated is None):
                place, fwhm = state.place or state.peak.position, link.gain * state.peak.fwhm
            channel = None if place is None else link.apply(place)
            for pulser in spectrum.pulsers:
                now = spectrum.state.drift.apply(pulser.position)
                if abs(now - (state.pulser_channel or math.inf)) < pulser.fwhm:
                    channel = pulser.position
            lines[name] = Sought(channel, stated.energy_kev, fwhm)
        self.edited = False
        return lines

    def take(self, answer: Answer, spectrum: ReferenceSpectrum) -> None:
        """A line that is absent or ambiguous now keeps the place that it had."""
        for name, state in self.states.items():
            if name in self.followed:
                self.followed[name].gathering.displaced = name in answer.displaced
            if (peak := answer.peaks.get(name)) is None:
                state.missed_spectra += 1
                if name in answer.refuted and not state.settled:
                    self._unfollow(name)
                    state.peak = None
                continue
            # Where a line was, another source may have an edge.
            if state.peak and state.settled and name not in self.followed:
                faded = FADED * peak.area < state.peak.area * spectrum.state.counts.real_s
                off = abs(spectrum.state.link.undo(peak.position) - state.peak.position)
                in_doubt = state.peak.reliable and not peak.reliable
                if (faded or in_doubt) and (
                    off > state.peak.fwhm / 6 or not adoption.stands_out(peak, spectrum.whole)
                ):
                    state.missed_spectra += 1
                    continue
            self._place(name, peak, spectrum)
            if state.is_another_peak:
                self._unfollow(name)
            self._inherit(name)

    def adopt(self, spectrum: ReferenceSpectrum, base: GainShift, time: float) -> list[Line]:
        """Give a detector with no named lines some. Returns those that have a first reading."""
        changing, total = self._config.changing_samples, spectrum.state.counts.total
        for name, state in list(self.states.items()):
            if state.missed_spectra and not state.reference and not state.settled:
                del self.states[name]
        present = [name for name, state in self.states.items() if not state.missed_spectra]
        if not self.states or (changing and len(present) < adoption.LEAST_PRESENT):
            self._adopt_until = math.inf
        found: list[Line] = []
        worthy = adoption.worth_adopting(spectrum, changing) if total <= self._adopt_until else ()
        for peak in worthy:
            name = f"ch{spectrum.state.drift.apply(peak.position):.0f}"
            place = spectrum.state.link.undo(peak.position)
            taken = has_peak_at((each.peak for each in self.states.values() if each.peak), place)
            if len(present) >= adoption.MOST_PRESENT or name in self.states or taken:
                continue
            self.states[name] = LineState()
            self._place(name, peak, spectrum)
            self._inherit(name)
            if name not in self.followed and spectrum.is_fresh:
                line = self._take_reference(name, spectrum.whole, peak, spectrum, base, time)
                if line is None:
                    del self.states[name]
                    continue
                found.append(line)
            present.append(name)
            self._adopt_until = min(self._adopt_until, adoption.counts_to_go_on(peak, total))
        while len(self.states) > adoption.MOST_KEPT:
            self.drop(max(self.states, key=lambda name: self.states[name].missed_spectra))
        return found

    def take_references(
        self, new: Sum, spectrum: ReferenceSpectrum, base: GainShift, time: float, fresh: bool
    ) -> list[Line]:
        """Of the lines whose peaks are known. A `fresh` spectrum's own counts are the latest."""
        found = []
        for name in self.awaited:
            state = self.states[name]
            if state.peak is None or (state.missed_spectra and (state.settled or not state.stated)):
                continue
            earlier, tried_total = self._gathered.get(name, (None, 0.0))
            part = spectrum.whole if fresh else new.added_to(earlier)
            self._gathered[name] = part, tried_total
            if part.total <= SLOW_GROWTH * tried_total:
                continue
            self._gathered[name] = part, part.total
            near = moved(state.peak, spectrum.shift)
            significance = near.significance * math.sqrt(part.real_s or 1.0)
            if not fresh:
                fit = fit_line(part.counts, near.position, near.fwhm, fixed_width=True)
                significance = fit.significance if fit else 0.0
            near = replace(near, significance=significance)
            if significance >= CLEAR_PEAK and (
                line := self._take_reference(name, part, near, spectrum, base, time)
            ):
                found.append(line)
        return found

    def forget_gathered(self) -> None:
        self._gathered = {}
        for line in self.followed.values():
            line.interrupt()

    def settle(self) -> None:
        """The spectrum has changed, so what it showed is from now on remembered."""
        self._young, self._adopt_until = set(), 0.0
        for name, state in self.states.items():
            state.settled |= name in self.followed
            if state.pulser_channel and state.reference:
                state.pulser_channel = state.reference.last.position

    def relink(self, correction: GainShift) -> None:
        """More counts have given the present reference spectrum a better link."""
        for name in self._young & self.followed.keys():
            self.followed[name].reference.move(correction)

    def rebase(self, name: str) -> None:
        """Forget a line's reference, but not which peak it is."""
        state = self.states[name]
        self.followed.pop(name, None)
        self._gathered.pop(name, None)
        if reference := state.reference:
            assert state.peak is not None
            state.peak = replace(state.peak, position=state.place or reference.anchor)
            state.settled = True
        state.reference = None
        if state.stated is None and (reference is None or reference.lost_since is not None):
            del self.states[name]

    def rebase_all(self, channel_ratio: float) -> None:
        self._spare.clear()
        for name, state in list(self.states.items()):
            self.rebase(name)
            state.channel_ratio *= channel_ratio

    def forget(self) -> None:
        """The channels have begun anew, and nothing links them to the old ones."""
        for name, state in list(self.states.items()):
            if state.stated is None:
                self.drop(name)
            else:
                self._unfollow(name)
            state.hint = state.peak = state.pulser_channel = None
            state.settled = False

    def drop(self, name: str) -> None:
        del self.states[name]
        self.followed.pop(name, None)
        self.moved.append(name)

    def _reconciled(self, name: str, state: LineState | None, given: LineConfig) -> LineState:
        """The saved state of a line, as far as the configuration still means the same by it."""
        new = Stated(given.channel, given.kev, given.reference_channel, given.reference_fwhm)
        old = state.stated if state else None
        if state and old and old.energy_kev == 0:  # the first format did not keep it
            old = replace(old, energy_kev=new.energy_kev)
        same_place = old and (
            new.channel == old.channel if new.channel else new.energy_kev == old.energy_kev
        )
        if state is None or old is None or not same_place or not (state.peak or old == new):
            if state and state.reference:
                self._spare[name] = state.reference
            self.edited = True
            return LineState(new, hint_is_new=True)
        if (
            old.reference_channel != new.reference_channel
            or old.reference_fwhm != new.reference_fwhm
        ):
            state.rebased, state.channel_ratio = False, 1.0
            if old.reference_channel and not new.reference_channel:
                state.reference, state.settled = None, True
        state.stated = new
        return state

    def _place(self, name: str, peak: Peak, spectrum: ReferenceSpectrum) -> None:
        state, real_s = self.states[name], spectrum.state.counts.real_s or 1.0
        state.peak = replace(
            moved(peak, spectrum.state.link.inverse()),
            area=peak.area / real_s,
            significance=peak.significance / math.sqrt(real_s),
        )
        state.missed_spectra = 0
        if peak in spectrum.pulsers:
            state.pulser_channel = spectrum.state.drift.apply(peak.position)

    def _inherit(self, name: str) -> None:
        state = self.states[name]
        for old_name, reference in list(self._spare.items()):
            if state.reference is None and state.peak and _is_at(reference, state.peak):
                state.reference, state.settled = self._spare.pop(old_name), True
                self._follow(name, reference)
                if state.stated and old_name not in self.states:
                    self.renamed[old_name] = name

    def _unfollow(self, name: str) -> None:
        if self.followed.pop(name, None):
            self.moved.append(name)
        self.states[name].reference = None

    def _follow(self, name: str, reference: LineReference) -> None:
        line = Line(name, self.given(name), self._config, self.zero_channel, reference)
        line.take_given()
        self.followed[name] = line

    def _take_reference(
        self,
        name: str,
        part: Sum,
        near: Peak,
        spectrum: ReferenceSpectrum,
        base: GainShift,
        time: float,
    ) -> Line | None:
        state, given, shift = self.states[name], self.given(name), spectrum.shift
        line = Line.found(name, given, self._config, self.zero_channel, part, near, shift, time)
        if line is None or (
            state.settled
            and abs(line.reference.last.position - near.position)
            > SAME_FWHM * near.fwhm + 2 * line.reference.last.position_err
        ):
            return None
        # Its sample was not there at the start, but its drift shall agree with the others'.
        if self._config.changing_samples and spectrum.state.link != base and not state.stated:
            line.refer_to(base, spectrum.state.link_err)
        self.followed[name], state.reference = line, line.reference
        self._gathered.pop(name, None)
        self._spare.pop(name, None)
        self._young.add(name)
        return line


def _is_at(reference: LineReference, peak: Peak) -> bool:
    return abs(reference.anchor - peak.position) < max(reference.width, peak.fwhm) / 2
