"""Turns one detector's intervals into results: the search over the window, then the monitor."""

import logging
import math
import random
import time

from daq.acquisition.accumulator import Command, Interval
from daq.alarms import Alarm
from daq.analysis import Peak, find_peaks
from daq.config.monitor import MonitorConfig
from daq.config.settings import Setting
from daq.errors import InputError
from daq.monitor.monitor import Monitor
from daq.monitor.values import EpochRecord
from daq.result import Note, Result
from daq.spectrum import NO_SHIFT, Counts, GainShift, Slice
from daq.steps import Steps
from daq.value import replace

log = logging.getLogger(__name__)

# Alarms and references are saved as they change; this is for the evidence gathered between, and
# for the references of a station that is behind, whose detectors all measure them at once.
_SAVE_EVERY_S = 120.0


class Pipeline:
    def __init__(
        self, name: str, config: MonitorConfig, seq: int = 0, saved: bytes | None = None
    ) -> None:
        self.name, self.seq = name, seq
        try:
            self.monitor = Monitor(name, config, saved)
        except Exception as error:
            self.monitor = Monitor(name, config)
            log.error("%s: %s; measuring new references", name, error)
        self.settings: tuple[Setting, ...] | None = None
        """None while no command has ever set anything, so that there is nothing to store."""
        self._early: tuple[Slice, Slice] | None = None
        """The counts from before the monitor began, and the window at their end."""
        self._device = ""
        self._revision: int | None = None
        self._save_at = math.inf
        self.begin_at = -math.inf
        """Before this monotonic time, results have only peaks, and the monitor's counts wait."""

    def analyse(
        self, interval: Interval, new: Slice, window: Slice, peaks: list[Peak] | None = None
    ) -> Steps[Result]:
        """It reads no clock, so saved or simulated data runs through the code that runs live."""
        peaks = find_peaks(window.counts) if peaks is None else peaks
        if interval.late:  # it tells nothing of the gain as it is now
            return self._peaks_alone(interval, window, peaks)
        seen = yield from self.monitor.updating(new, window, peaks, self._device)
        yield
        self.seq += 1
        stabilized = seen.stabilized if new is interval.new else None
        return Result(
            interval,
            self.seq,
            window,
            peaks,
            seen.calibration,
            seen.calibrated_from,
            self.monitor.condition,
            seen.lines,
            stabilized,
            seen.alarms,
        )

    def process(
        self, interval: Interval, prepared: bool, behind: bool, peaks: list[Peak] | None = None
    ) -> Steps[Result]:
        """Analyse, obey and save. It never raises: whatever fails, the counts reach the store.

        `peaks` are those of the interval's window, if it has been searched already.
        """
        result, epoch, shift, monitor = None, None, NO_SHIFT, self.monitor
        self._device = interval.cursor.device if interval.cursor else self._device
        try:
            if counts := self._to_analyse(interval, prepared and time.monotonic() > self.begin_at):
                result = yield from self.analyse(interval, *counts, peaks)
            elif interval.window and peaks is not None:
                result = self._peaks_alone(interval, interval.window, peaks)
            # Before the commands, since a rebase begins an epoch for the counts after these.
            epoch, shift = self._filing(interval)
        except Exception:
            log.exception("%s: the analysis failed; the counts are kept", self.name)
        yield
        result = result or Result(interval)
        alarms, errors = list(result.alarms), {}
        for command in interval.commands:
            try:
                alarms += self._obey(command)
            except Exception as error:
                if not isinstance(error, InputError):
                    log.exception("%s: the monitor failed", self.name)
                errors[command] = error
        return replace(
            result,
            epoch=epoch,
            shift=shift,
            alarms=alarms,
            errors=errors,
            raised=tuple(monitor.alarms),
            lines=tuple(monitor.line_names),
            current=tuple(monitor.current_lines),
            renamed=monitor.take_renamed(),
            condition=monitor.condition,
            held=monitor.held,
            monitor=self._save(bool(alarms) or interval.checkpoint, behind),
            settings=self.settings if interval.checkpoint else None,
            notes=[Note(each.time, each.text) for each in interval.commands if each.verb == "note"],
        )

    def filed(self, result: Result) -> Result:
        """With the epoch under which its counts are stored."""
        epoch, shift = self._filing(result.interval)
        return replace(result, epoch=epoch, shift=shift)

    def _peaks_alone(self, interval: Interval, window: Slice, peaks: list[Peak]) -> Result:
        self.seq += 1
        return Result(interval, self.seq, window, peaks)

    def _filing(self, interval: Interval) -> tuple[EpochRecord | None, GainShift]:
        part = interval.new or next(iter(interval.backlog), None)
        return (self.monitor.filing(part) if part else None) or (None, NO_SHIFT)

    def locate(self, line: str, counts: Counts) -> Peak | None:
        return self.monitor.locate(line, find_peaks(counts))

    def _to_analyse(self, interval: Interval, prepared: bool) -> tuple[Slice, Slice] | None:
        counts, self._early = self._early, None
        if (new := interval.new) and interval.window:
            if counts and len(counts[0].counts) == len(new.counts):
                new = counts[0].followed_by(new)
            counts = new, interval.window
        if prepared:
            return counts
        # Counts from before a rebase or a release must not be judged after it.
        rebased = any(each.verb in ("rebase", "other-source") for each in interval.commands)
        if not (self.monitor.held or rebased):
            self._early = counts
        return None

    def _obey(self, command: Command) -> list[Alarm]:
        monitor, now = self.monitor, command.time
        match command.verb:
            case "acknowledge":
                return monitor.acknowledge(now, command.kind, command.line)
            case "hold":
                return monitor.hold(now, command.duration_s)
            case "release":
                return monitor.release(now)
            case "rebase":
                return monitor.rebase(now, command.line)
            case "other-source":
                return monitor.take_another_source(now)
            case "calibrate":
                monitor.calibrate_anew()
                return []
            case "configure":
                assert command.config is not None
                self.settings = command.settings
                return monitor.configure(now, command.config)
            case "note":
                return []
            case "scan" | "scan-end":
                return monitor.set_scanning(now, command.verb == "scan")
            case "device":
                return monitor.device_state(now, command.problem)

    def _save(self, urgent: bool, behind: bool) -> bytes | None:
        now = time.monotonic()
        if self.monitor.revision != self._revision:
            self._revision = self.monitor.revision
            self._save_at = min(self._save_at, now + behind * random.uniform(0, _SAVE_EVERY_S))
        if not urgent and now < self._save_at:
            return None
        self._save_at = now + _SAVE_EVERY_S * random.uniform(0.5, 1.0)
        try:
            return self.monitor.save()
        except Exception:
            log.exception("%s: the monitor's state cannot be saved", self.name)
            return None
