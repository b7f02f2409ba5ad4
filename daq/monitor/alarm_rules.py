"""Which alarms the rates, the lines and the energy scale call for."""

from daq.alarms import ALARM, CLEAR, WARNING, AlarmTable
from daq.monitor import alarm_text
from daq.monitor.absence import PLAIN_S
from daq.monitor.line import Line
from daq.monitor.rates import Rates, outage
from daq.monitor.sums import Sum
from daq.monitor.watch import Watch

_BLINDING = "line-lost", "calibration", "no-counts", "offline"


class AlarmRules:
    def __init__(self, table: AlarmTable, watch: Watch, rates: Rates) -> None:
        self._table, self._watch, self._rates = table, watch, rates

    @property
    def blinding(self) -> bool:
        """Whether an active alarm says why the detector cannot be watched."""
        return any(kind in _BLINDING for kind, _ in self._table.raised)

    def check_rates(self, new: Sum, above_noise: float, time: float) -> None:
        rates, limits, table = self._rates, self._watch.config.alarms, self._table
        rates.add(new, above_noise, time, self._watch.config)

        if table.would_change("no-counts", None, severity := rates.silence_severity(limits)):
            table.set("no-counts", None, severity, time, rates.silence_message(limits))
        if rates.silence.silent:
            self._watch.gain.interrupt()
            self.start_afresh()
        if table.would_change("dead-time", None, rates.dead.severity):
            table.set("dead-time", None, rates.dead.severity, time, rates.dead_message(limits))
        severity = max(rates.low.severity, rates.high.severity)
        if table.would_change("rate", None, severity) and not rates.silence.suspected:
            table.set("rate", None, severity, time, rates.rate_message(limits))

    def report_lines(self, read: list[Line], time: float) -> None:
        table, watch, lines = self._table, self._watch, self._watch.lines
        while lines.moved:
            name = lines.moved.pop()
            table.clear_line(name, time, f"line {name} is no longer followed at that peak")
        for line in read:
            self._report_reading(line, time)
        for line in lines.followed.values():
            self._report_loss(line, time)
        overdue = watch.overdue
        for name, absence in watch.absent.items():
            if name in lines.awaited and (overdue or watch.looked_s >= absence.patience_s):
                if lines.states[name].stated is None:
                    lines.drop(name)
                    watch.look_again()
                else:
                    table.clear_line(name, time, f"line {name} is looked for anew", but="line-lost")
                    table.set("line-lost", name, WARNING, time, absence.text)
        if read and not any(line.drift.severity for line in read) and watch.config.changing_samples:
            for name, each in lines.states.items():
                if each.missed_spectra and each.stated is None:
                    table.clear_line(name, time, f"line {name} has left with its sample")

    def _report_reading(self, line: Line, time: float) -> None:
        table, name, limits = self._table, line.name, self._watch.config.alarms
        if table.would_change("gain-drift", name, severity := line.drift.severity):
            table.set("gain-drift", name, severity, time, alarm_text.drift(line, severity, time))
        if table.would_change("resolution", name, severity := line.reference.wider.severity):
            warn, alarm = limits.resolution_warn_percent, limits.resolution_alarm_percent
            text = alarm_text.resolution(line, severity, alarm if severity == ALARM else warn)
            table.set("resolution", name, severity, time, text)

    def _report_loss(self, line: Line, time: float) -> None:
        reference, rates = line.reference, self._rates
        lost = reference.lost_since is not None
        severity = outage(reference.lost_s, self._watch.config.alarms) if lost else CLEAR
        if self._table.would_change("line-lost", line.name, severity) and not (
            lost and (rates.silence.suspected or rates.dead.severity == ALARM)
        ):
            place = self._watch.gain.shift.apply(reference.anchor)
            text = alarm_text.lost(line, place, self._watch.epoch.channels)
            self._table.set("line-lost", line.name, severity, time, text)

    def report_scale(self, time: float) -> None:
        """While the gain is merely yet to be found, the alarm stays as it is."""
        watch, table, scale = self._watch, self._table, self._watch.scale
        if watch.gain.current:
            severity, text = self._scale_trouble()
        elif not watch.is_blind:
            return
        elif scale.calibration or table.severity("calibration") or not self.blinding:
            severity, text = ALARM, alarm_text.NO_PEAK
            if watch.gain.candidate or watch.gain.just_changed:
                text = alarm_text.unknown_gain(time - watch.gain.unknown_s)
        else:
            return
        table.set("calibration", None, severity, time, text)

    def _scale_trouble(self) -> tuple[int, str]:
        watch, scale = self._watch, self._watch.scale
        withheld, overdue = scale.calibration is None, watch.overdue
        # A weak spectrum may yet settle what it has left open.
        plain = overdue or (watch.stands_out and watch.looked_s >= PLAIN_S)
        standing = self._table.severity("calibration") > CLEAR
        if scale.doubt and (plain or standing or watch.stands_out or watch.looked_s >= PLAIN_S):
            text = alarm_text.doubt(scale.doubt, withheld, scale.overruled)
            return ALARM if withheld else WARNING, text
        if withheld and watch.sources and (plain or standing):
            return WARNING, alarm_text.unconfirmed(watch.sources)
        if withheld and scale.points and not (scale.by_points or scale.points_are_new):
            return WARNING, alarm_text.STALE_POINTS
        if withheld and scale.given and not scale.device and not scale.points:
            return WARNING, alarm_text.STALE_DEVICE
        if overdue and not watch.lines.states:
            return WARNING, alarm_text.NO_PEAK
        return CLEAR, alarm_text.CLEARED

    def start_afresh(self) -> None:
        """Drop what was gathered, and whatever the tests concluded that raised no alarm."""
        table, rates = self._table, self._rates
        self._watch.lines.forget_gathered()
        rates.low.restart(table.severity("rate"))
        rates.high.restart(table.severity("rate"))
        for name, line in self._watch.lines.followed.items():
            reference = line.reference
            reference.up.restart(table.severity("gain-drift", name))
            reference.down.restart(table.severity("gain-drift", name))
            reference.wider.restart(table.severity("resolution", name))
            reference.position.drop_offers()
            if not table.severity("line-lost", name):
                reference.lost_since, reference.lost_s = None, 0.0
