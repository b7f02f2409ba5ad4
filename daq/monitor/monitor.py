"""One detector's monitor: its condition, what it reports, and the commands that it obeys."""

import logging
import math
from collections.abc import Sequence

from daq.alarms import CLEAR, DETECTOR_KINDS, Alarm, AlarmTable, moment
from daq.analysis import Peak
from daq.analysis.matching.evidence import Evidence, Sought
from daq.analysis.matching.lines import match
from daq.analysis.peak import has_peak_at, moved
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.monitor import state
from daq.monitor.alarm_rules import AlarmRules
from daq.monitor.line import Line
from daq.monitor.rates import outage
from daq.monitor.sums import Sum
from daq.monitor.values import Assessment, Condition, EpochRecord, LineReading, Remains
from daq.monitor.watch import Watch
from daq.spectrum import NO_SHIFT, Calibration, Counts, GainShift, Slice
from daq.steps import Steps, alone

log = logging.getLogger(__name__)

_NOISE_SHARE = 0.05
"""An unplugged detector can go on counting in this share of the channels."""


class Monitor:
    """Not thread-safe. Each command returns the alarms that it changed."""

    def __init__(self, name: str, config: MonitorConfig, saved: bytes | None = None) -> None:
        """Raises ValueError if `saved` cannot be read."""
        self.name = name
        self._state = state.load(saved) if saved else state.State()
        self._watch = Watch(name, config, self._state)
        self.scanning = False
        self._revision = 0
        self._problem: str | None = None
        kept = [
            each for each in self._state.alarms if each.line in (None, *self._watch.lines.states)
        ]
        self._table = AlarmTable(name, kept)
        self._table.muted = self._state.held
        self._rules = AlarmRules(self._table, self._watch, self._state.rates)

    @property
    def revision(self) -> int:
        """Changes when there is something new that a restart must not lose."""
        return self._revision + self._watch.revision

    @property
    def held(self) -> bool:
        return self._state.held

    @property
    def alarms(self) -> list[Alarm]:
        """Those that are active."""
        return list(self._table.raised.values())

    @property
    def line_names(self) -> list[str]:
        return list(self._watch.lines.states)

    @property
    def current_lines(self) -> list[str]:
        """Those whose last reading still holds."""
        lines = self._watch.lines.followed.items() if self._watch.gain.current else ()
        return [name for name, line in lines if line.is_current]

    @property
    def condition(self) -> Condition:
        if self._watch.gain.current and (
            self._watch.lines.followed or self._watch.config.changing_samples
        ):
            return "watching"
        return "blind" if self._rules.blinding else "learning"

    def filing(self, part: Slice) -> tuple[EpochRecord, GainShift] | None:
        """The epoch of the latest counts, and their shift from its reference gain."""
        watch = self._watch
        if watch.epoch.channels not in (0, len(part.counts)):
            return None
        if watch.gain.state.reference is None and part.calibration:  # they may not be analysed yet
            watch.epoch.file(part.end, NO_SHIFT, None if watch.scale.named else part.calibration)
        elif watch.epoch.record is None:
            watch.file(part.end)
        record = watch.epoch.record
        assert record is not None
        return record, watch.gain.shift.after(record.shift.inverse()) if record.linked else NO_SHIFT

    def take_renamed(self) -> dict[str, str]:
        """The new name of each line that has got one since the last call."""
        renamed, self._watch.lines.renamed = self._watch.lines.renamed, {}
        return renamed

    def update(self, new: Slice, window: Slice, peaks: list[Peak], device: str = "") -> Assessment:
        """`new` holds the counts since the last call; `peaks` are those of `window`."""
        return alone(self.updating(new, window, peaks, device))

    def updating(
        self, new: Slice, window: Slice, peaks: list[Peak], device: str
    ) -> Steps[Assessment]:
        time, watch, channels = new.end, self._watch, len(new.counts)
        revision = watch.revision
        self._expire_hold(time)
        if why := watch.end_of_epoch(new, device):
            log.warning("%s: %s, so the references are taken anew", self.name, why)
            self._end_epoch(time, f"{why}, so the references are taken anew", channels)
        noise = _NOISE_SHARE * channels if self._watch.lines.followed else 0.0
        for line in self._watch.lines.followed.values():
            noise = min(noise, line.reference.last.position / 2)
        part, above_noise = Sum.above(new, int(noise))
        yield
        if part.real_s > 0:
            self._rules.check_rates(part, above_noise, time)
        read = []
        if (part.total or part.real_s > 0) and not self._state.rates.silence.silent:
            read = yield from watch.add(part, window, peaks, time, self.scanning, self.held)
            self._rules.report_lines([line for line, _ in read], time)
            self._rules.report_scale(time)
        if watch.revision != revision or watch.gain.unknown_s or watch.gain.state.reference is None:
            watch.file(time)
        yield

        gain = watch.gain
        calibration, now = watch.energy_scale(watch.window_shift), watch.energy_scale(gain.shift)
        origin = (watch.scale.origin or "device") if calibration else None
        readings = [self._reading(line, peak, time, now) for line, peak in read]
        if gain.state.reference is None or gain.state.ended or watch.is_blind:
            return Assessment(readings, self._changes(), calibration, origin)
        base, spectrum = watch.base, gain.current
        shift = gain.shift.after(base.inverse())
        yield
        if spectrum and spectrum.state.link == base:
            stabilized = spectrum.steadied(part)
        else:
            stabilized = part.without(shift)
        changes, err = self._changes(), shift.gain * gain.gain_err
        return Assessment(readings, changes, calibration, origin, stabilized.counts, shift, err)

    def _reading(
        self, line: Line, peak: Peak, time: float, scale: Calibration | None
    ) -> LineReading:
        return LineReading(
            line.name,
            time,
            peak,
            line.drift_percent,
            line.drift_percent_err,
            self._table.severity("gain-drift", line.name),
            line.given.kev,
            line.reference.position.value,
            line.reference_fwhm,
            line.warn_percent,
            line.alarm_percent,
            scale,
        )

    def _end_epoch(self, time: float, text: str, channels: int | None = None) -> None:
        for name in self.line_names:
            self._table.clear_line(name, time, text)
        self._table.set("calibration", None, CLEAR, time, text)
        self._watch.end_epoch(channels)

    def _changes(self) -> list[Alarm]:
        changes = self._table.take_changes()
        self._revision += bool(changes)
        return changes

    def device_state(self, time: float, problem: str | None) -> list[Alarm]:
        """Tell of each failure to reach the device, and with None that it answers."""
        self._problem = problem
        if problem is not None:
            self._watch.gain.interrupt()
        self._expire_hold(time)
        self._report_device(time)
        return self._changes()

    def _report_device(self, time: float) -> None:
        saved = self._state
        if self._problem is None:
            saved.offline_since = None
            self._table.set("offline", None, CLEAR, time, "online again")
            return
        since = saved.offline_since = time if saved.offline_since is None else saved.offline_since
        severity = max(
            outage(time - since, self._watch.config.alarms), self._table.severity("offline")
        )
        text = f"offline since {moment(since)}: {self._problem}"
        self._table.set("offline", None, severity, time, text)

    def acknowledge(
        self, time: float, kind: str | None = None, line: str | None = None
    ) -> list[Alarm]:
        if kind is not None and kind not in DETECTOR_KINDS:
            kinds = ", ".join(DETECTOR_KINDS)
            raise InputError(f"there is no alarm {kind!r}; the kinds are {kinds}")
        self._check_line(line)
        self._table.acknowledge(time, kind, line)
        return self._changes()

    def _check_line(self, line: str | None) -> None:
        if line is not None and line not in self._watch.lines.states:
            names = ", ".join(self.line_names) or "none yet"
            raise InputError(f"{self.name} has no line {line!r}; it has {names}")

    def hold(self, time: float, duration_s: float | None = None) -> list[Alarm]:
        """Raise no alarm until `release`, or for `duration_s`."""
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise InputError(f"a hold must last more than 0 s, not {duration_s:g}")
        self._state.held = True
        self._state.held_until = None if duration_s is None else time + duration_s
        self._set_muted(time)
        return self._changes()

    def release(self, time: float) -> list[Alarm]:
        self._state.held, self._state.held_until = False, None
        self._set_muted(time)
        return self._changes()

    def set_scanning(self, time: float, on: bool) -> list[Alarm]:
        """A scan moves the lines on purpose: it holds the alarms, and gives no reference."""
        self.scanning = on
        self._set_muted(time)
        return self._changes()

    def _expire_hold(self, time: float) -> None:
        if self._state.held_until is not None and time >= self._state.held_until:
            self._state.held, self._state.held_until = False, None
            self._set_muted(time)

    def _set_muted(self, time: float) -> None:
        was_muted, self._table.muted = self._table.muted, self.held or self.scanning
        self._revision += 1
        if was_muted and not self._table.muted:
            self._rules.start_afresh()
            self._state.rates.dead.restart(self._table.severity("dead-time"))
            if self._problem is not None:
                self._report_device(time)

    def rebase(self, time: float, line: str | None = None) -> list[Alarm]:
        """Measure the reference anew: of one line, or of all and of the gain."""
        self._check_line(line)
        for name in [line] if line else self.line_names:
            self._table.clear_line(name, time, f"line {name} has been rebased")
            self._watch.lines.states[name].rebased = True
        if line is None:
            self._watch.scale.rebase()
            self._end_epoch(time, "the detector has been rebased")
        else:
            self._watch.lines.rebase(line)
            self._watch.look_again()
        return self._changes()

    def configure(self, time: float, config: MonitorConfig) -> list[Alarm]:
        before = self.line_names
        self._watch.configure(config)
        for name in before:
            if name not in self._watch.lines.states:
                self._table.clear_line(name, time, f"line {name} is no longer followed")
        return self._changes()

    def calibrate_anew(self) -> None:
        self._watch.calibrate_anew()

    @property
    def _has_jumped(self) -> bool:
        watch = self._watch
        return watch.gain.current is not None and watch.epoch.is_jump(watch.base, watch.gain.shift)

    def after_another_source(self) -> Remains:
        """If the spectrum showed a jump of the gain, it contradicts the user: nothing holds."""
        watch, channels = self._watch, self._state.epoch.channels
        if self._has_jumped:
            return Remains(self.line_names, None, False, channels)
        gone = [name for name in self.line_names if name not in self.current_lines]
        stands = watch.gain.current is not None and watch.scale.origin not in ("lines", "sources")
        return Remains(gone, watch.energy_scale(watch.gain.shift), stands, channels)

    def take_another_source(self, time: float) -> list[Alarm]:
        watch, left = self._watch, self.after_another_source()
        if self._has_jumped:
            watch.scale.forget()
        if not left.scale_stands:
            watch.scale.take_points(())
            watch.scale.earlier = watch.scale.calibration = watch.scale.origin = None
        changes = self.rebase(time)
        for name in left.gone:
            if name in self._watch.lines.states and self._watch.lines.states[name].stated is None:
                self._watch.lines.drop(name)
        return changes

    def places(self) -> dict[str, float]:
        """Where each line is, or would be."""
        places = {name: each.place for name, each in self._watch.lines.states.items()}
        return {name: self._watch.gain.shift.apply(at) for name, at in places.items() if at}

    def evidence(
        self, window: Slice, peaks: Sequence[Peak]
    ) -> tuple[Counts | None, list[Peak], Evidence]:
        """Counts, peaks and all else that a calibration must suit, in the present channels.

        The reference spectrum adds its faint peaks, and stands in for a window that holds a jump.
        """
        watch, spectrum, shift = self._watch, self._watch.gain.current, self._watch.gain.shift
        whole = spectrum is None or watch.window_shift is not None
        found, lines = list(peaks) if whole else [], {}
        for peak in (moved(p, spectrum.state.drift) for p in spectrum.peaks) if spectrum else ():
            if not has_peak_at(found, peak.position):
                found.append(peak)
        for name in self.current_lines:
            last = self._watch.lines.followed[name].reference.last
            lines[name] = Sought(last.position, self._watch.lines.given(name).kev, last.fwhm)
        device = watch.scale.device if spectrum else None
        evidence = Evidence(
            lines=lines,
            device=device and shift.carry(device),
            zero_channel=watch.zero_channel,
            channels=len(window.counts),
            total_counts=float(window.counts.sum()),
        )
        found.sort(key=lambda peak: peak.position)
        return window.counts if whole else None, found, evidence

    def reference_channels(self) -> dict[str, float]:
        return {
            name: line.reference.position.value for name, line in self._watch.lines.followed.items()
        }

    def locate(self, line: str, peaks: list[Peak]) -> Peak | None:
        """Which of these peaks is the line, if any."""
        found = self._watch.lines.states.get(line)
        if found is None or (place := found.place) is None:
            return None
        sought = {line: Sought(self._watch.gain.shift.apply(place))}
        evidence = Evidence(lines=sought, reach=1.0, least_significance=0.0)
        return match(peaks, evidence).peaks.get(line)

    def save(self) -> bytes:
        self._state.alarms = self.alarms
        return state.dump(self._state)
