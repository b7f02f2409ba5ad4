"""One detector's monitor: each stretch of counts goes to the gain, the lines and the alarms."""

import logging
import math

import numpy as np

from daq.alarms import (
    ALARM,
    CLEAR,
    DETECTOR_KINDS,
    WARNING,
    Alarm,
    AlarmTable,
    moment,
)
from daq.analysis import Peak, find_peaks
from daq.analysis.nuclides import source_name
from daq.analysis.rebin import Warp, rebin
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.monitor import finding, state, wording
from daq.monitor.energy import EnergyScale, EnergyState, warped
from daq.monitor.health import outage
from daq.monitor.line import Line
from daq.monitor.roster import Roster
from daq.monitor.tally import Tally
from daq.monitor.tracker import GainState, GainTracker
from daq.monitor.values import Assessment, LineReading
from daq.spectrum import Doubles, Slice

log = logging.getLogger(__name__)

_NOISE_SHARE = 0.05
"""An unplugged detector can go on counting in this share of the channels."""
_OVERDUE_S, _OVERDUE_COUNTS, _LONG_OVERDUE_S = 600.0, 1e6, 6 * 3600.0
"""A line that has never shown is reported after the first two together, or after the third."""


class Monitor:
    """Not thread-safe. Each command returns the alarms that it changed."""

    def __init__(self, name: str, config: MonitorConfig, saved: bytes | None = None) -> None:
        """Raises ValueError if `saved` cannot be read."""
        self.name, self._config = name, config
        self._sources = tuple(map(source_name, config.sources))
        self._state = state.load(saved) if saved else state.State()
        self.scanning = False
        self.revision = 0
        """Changes when there is something new that a restart must not lose."""
        self._problem: str | None = None
        self._assemble()
        kept = [each for each in self._state.alarms if each.line in (None, *self._roster.states)]
        self._table = AlarmTable(name, kept)
        self._table.muted = self._state.held

    def _assemble(self) -> None:
        saved, zero = self._state, self._config.zero_channel
        self._tracker = GainTracker(saved.gain, zero)
        self._roster = Roster(self._config, saved.lines, saved.gain.warp)
        self._energy = EnergyScale(saved.energy, self._sources, zero)
        self._survey = finding.Survey()

    @property
    def held(self) -> bool:
        return self._state.held

    @property
    def alarms(self) -> list[Alarm]:
        """Those that are active."""
        return list(self._table.raised.values())

    @property
    def line_names(self) -> list[str]:
        return list(self._roster.states)

    def update(self, stretch: Slice, window: Slice, peaks: list[Peak]) -> Assessment:
        """`stretch` holds the counts since the last call; `peaks` are those of `window`."""
        time = stretch.end
        self._expire_hold(time)
        if len(stretch.counts) != self._state.channels:
            self._change_channels(len(stretch.counts), time)
        noise = _NOISE_SHARE * len(stretch.counts) if self._roster.lines else 0.0
        for line in self._roster.lines.values():
            noise = min(noise, line.track.last.position / 2)
        tally, above_noise = Tally.above(stretch, int(noise))
        self._energy.note_device(stretch.calibration, self._state.gain.warp)
        if tally.real_s > 0:
            self._check_health(tally, above_noise, time)
        read = []
        if (tally.total or tally.real_s > 0) and not self._state.health.silence.silent:
            read = self._check_lines(tally, window, peaks, time)

        gain, zero = self._state.gain, self._config.zero_channel
        calibration = self._energy.at_reference(self._roster.lines.values())
        if calibration is not None:
            mean = self._energy.window_warp(gain.warp, tally.total, tally.real_s, window.real_s)
            calibration = warped(calibration, mean)
        readings = [self._reading(line, peak, time) for line, peak in read]
        if gain.reference is None:
            return Assessment(readings, self._changes(), calibration, None, None, None, None)
        warp = self._from_stated_reference()
        offset_err = self._tracker.offset_err
        return Assessment(
            readings,
            self._changes(),
            calibration,
            rebin(tally.counts, warp),
            warp.gain,
            gain.gain_err,
            warp.offset(zero),
            offset_err if offset_err < math.inf else None,
        )

    def _check_health(self, tally: Tally, above_noise: float, time: float) -> None:
        health, limits, table = self._state.health, self._config.alarms, self._table
        health.add(tally, above_noise, time, limits)

        if table.would_change("no-counts", None, severity := health.silence_severity(limits)):
            table.set("no-counts", None, severity, time, health.silence_message())
        if health.silence.silent:
            self._start_afresh()
        if table.would_change("dead-time", None, health.dead.severity):
            table.set("dead-time", None, health.dead.severity, time, health.dead_message(limits))
        severity = max(health.low.severity, health.high.severity)
        if table.would_change("rate", None, severity) and not health.silence.suspected:
            table.set("rate", None, severity, time, health.rate_message(limits))

    def _check_lines(
        self, tally: Tally, window: Slice, peaks: list[Peak], time: float
    ) -> list[tuple[Line, Peak]]:
        tracker, gain = self._tracker, self._state.gain
        reference = gain.reference
        if tracker.add(tally, learning=not self._table.muted):
            self._forget_gathered()
            self.revision += 1
        read = []
        for line in self._roster.lines.values():
            line.gather(tally)
            if not tracker.doubtful and (peak := self._measure(line, peaks, time)):
                read.append((line, peak))
        if (gain.reference is None or self._roster.searching) and not self.scanning:
            read += [(line, line.track.last) for line in self._search(tally, window, peaks, time)]
        else:
            self._survey.tally = None
        if tracker.reference and (gain.reference is not reference or self._energy.wants_peaks):
            self._energy.identify(tracker.reference.peaks, len(tally.counts))
            self.revision += 1
        for line in self._roster.lines.values():
            self._report(line, time)
        return read

    def _measure(self, line: Line, peaks: list[Peak], time: float) -> Peak | None:
        track, warp = line.track, self._state.gain.warp
        closed = track.position.closed
        peak = line.measure(warp, time, peaks, learning=not self.scanning)
        if (missed := line.missed) and not self._tracker.changing:
            if moved := finding.strayed(track, warp.apply(track.anchor), missed, self._is_known):
                track.anchor = warp.undo(moved.position)
                line.gather(missed)
                peak = line.measure(warp, time, peaks, learning=False)
            if peak is None and track.lost_since is None:
                track.lost_since = time
        # A reference that is still being measured is saved each time its readings double.
        if peak and not closed and (track.position.closed or track.readings.bit_count() == 1):
            self.revision += 1
        return peak

    def _is_known(self, channel: float) -> bool:
        warp, reference = self._state.gain.warp, self._tracker.reference
        return self._roster.has_line_at(channel, warp) or (
            reference is not None and reference.match.has_landmark_at(warp.undo(channel))
        )

    def _search(self, tally: Tally, window: Slice, peaks: list[Peak], time: float) -> list[Line]:
        roster, gain, found = self._roster, self._state.gain, []
        calibration = self._energy.at_reference(roster.lines.values())
        if view := self._survey.add(tally, window, peaks):
            clear = any(peak.significance >= finding.CLEAR_PEAK for peak in view[1])
            if clear and gain.reference is None:
                self._tracker.start(*view)
                if self._tracker.reference:
                    self._energy.identify(view[1], len(tally.counts))
                    calibration = self._energy.at_reference(roster.lines.values())
            if clear and (found := roster.find(*view, gain.warp, calibration, time)):
                self.revision += 1
        survey = self._survey.tally or tally
        overdue = survey.real_s >= (
            _OVERDUE_S if survey.total >= _OVERDUE_COUNTS else _LONG_OVERDUE_S
        )
        for name in roster.states.keys() - roster.lines.keys():
            hint = roster.hint(name, gain.warp, calibration)
            if overdue or (hint or 0) > 1.3 * len(tally.counts):
                text = wording.never_found(name, hint, len(tally.counts))
                self._table.set("line-lost", name, WARNING, time, text)
        return found

    def _report(self, line: Line, time: float) -> None:
        table, name, track, limits = self._table, line.name, line.track, self._config.alarms
        if table.would_change("gain-drift", name, severity := line.drift.severity):
            table.set("gain-drift", name, severity, time, wording.drift(line, severity, time))
        if table.would_change("resolution", name, severity := track.wider.severity):
            warn, alarm = limits.resolution_warn_percent, limits.resolution_alarm_percent
            text = wording.resolution(line, severity, alarm if severity == ALARM else warn)
            table.set("resolution", name, severity, time, text)
        severity = CLEAR if track.lost_since is None else outage(track.lost_s, limits)
        if table.would_change("line-lost", name, severity):
            health = self._state.health
            if not (severity and (health.silence.suspected or health.dead.severity == ALARM)):
                place = self._state.gain.warp.apply(track.anchor)
                text = wording.lost(line, place, self._state.channels)
                table.set("line-lost", name, severity, time, text)

    def _reading(self, line: Line, peak: Peak, time: float) -> LineReading:
        return LineReading(
            line.name,
            time,
            peak,
            line.drift_percent,
            line.drift_percent_err,
            self._table.severity("gain-drift", line.name),
            line.given.energy_kev,
            line.track.position.value,
            line.reference_fwhm,
            line.warn_percent,
            line.alarm_percent,
        )

    def _from_stated_reference(self) -> Warp:
        """A `reference_channel` sets the reference gain, whatever the gain at the first start."""
        warp, zero = self._state.gain.warp, self._config.zero_channel
        for line in self._roster.lines.values():
            if stated := line.given.reference_channel:
                return warp.after(Warp.about(zero, (line.track.home - zero) / (stated - zero)))
        return warp

    def _change_channels(self, channels: int, time: float) -> None:
        if old := self._state.channels:
            text = f"{channels} channels where there were {old}: the references are taken anew"
            log.warning("%s: %s", self.name, text)
            for name in self.line_names:
                self._table.clear_line(name, time, text)
            self._state.gain, self._state.energy, self._state.lines = GainState(), EnergyState(), {}
            self._assemble()
        self._state.channels = channels

    def _forget_gathered(self) -> None:
        self._survey = finding.Survey()
        for line in self._roster.lines.values():
            line.forget_gathered()

    def _start_afresh(self) -> None:
        """Drop what was gathered, and whatever the tests concluded that raised no alarm."""
        table, health = self._table, self._state.health
        self._tracker.forget_pending()
        self._forget_gathered()
        health.low.restart(table.severity("rate"))
        health.high.restart(table.severity("rate"))
        for name, line in self._roster.lines.items():
            line.track.up.restart(table.severity("gain-drift", name))
            line.track.down.restart(table.severity("gain-drift", name))
            line.track.wider.restart(table.severity("resolution", name))
            line.track.position.drop_offers()
            if not table.severity("line-lost", name):
                line.track.lost_since, line.track.lost_s = None, 0.0

    def _changes(self) -> list[Alarm]:
        changes = self._table.take_changes()
        self.revision += bool(changes)
        return changes

    def device_state(self, time: float, problem: str | None) -> list[Alarm]:
        """Tell of each failure to reach the device, and with None that it answers."""
        self._problem = problem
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
        severity = max(outage(time - since, self._config.alarms), self._table.severity("offline"))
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
        if line is not None and line not in self._roster.states:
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
        self.revision += 1
        if was_muted and not self._table.muted:
            self._start_afresh()
            self._state.health.dead.restart(self._table.severity("dead-time"))
            if self._problem is not None:
                self._report_device(time)

    def rebase(self, time: float, line: str | None = None) -> list[Alarm]:
        """Measure the reference anew: of one line, or of all and of the gain."""
        self._check_line(line)
        warp = Warp() if line else self._state.gain.warp
        for name in [line] if line else self.line_names:
            self._table.clear_line(name, time, f"line {name} has been rebased")
            self._roster.rebase(name, warp)
        if line is None:
            self._energy.rebase(warp)
            self._state.gain = GainState()
            self._tracker = GainTracker(self._state.gain, self._config.zero_channel)
        self._survey = finding.Survey()
        self.revision += 1
        return self._changes()

    def locate(self, line: str, peaks: list[Peak]) -> Peak | None:
        """Which of these peaks is the line, if any."""
        calibration = self._energy.at_reference(self._roster.lines.values())
        levels = 0.0, 2 * finding.CLEAR_PEAK
        return self._roster.match(peaks, self._state.gain.warp, calibration, *levels).get(line)

    def save(self) -> bytes:
        self._state.lines, self._state.alarms = self._roster.states, self.alarms
        return state.dump(self._state)


def warm_up() -> None:
    """Compile the kernels, by following a made-up line through a jump."""
    monitor = Monitor("warm-up", MonitorConfig())
    for position, scale in ((100, 1), (100, 1), (120, 40)):
        shape: Doubles = 50 + 500 * np.exp(-0.5 * ((np.arange(256) - position) / 3) ** 2)
        part = Slice((scale * shape).astype(np.int64), 1.0, 1.0, 0.0)
        monitor.update(part, part, find_peaks(part.counts))
    monitor.save()
