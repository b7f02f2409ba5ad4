"""One detector's work off the event loop: from its harvest to a record for the store."""

import logging
import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from daq.config import DetectorConfig
from daq.errors import InputError
from daq.monitor import Alarm, Monitor
from daq.spectrum import Slice
from daq.station import messages
from daq.station.pipeline import Pipeline, Result
from daq.store.records import Record, Resume

log = logging.getLogger(__name__)

Errand = Callable[[Monitor], list[Alarm]]

# References and alarms are saved as they change; this is for the evidence gathered between.
_SAVE_EVERY_S = 120.0


@dataclass(frozen=True, slots=True, eq=False)
class Harvest:
    record: Record
    """The counts, gaps and cursor, with no result yet."""
    window: Slice | None
    """Set if a result is due."""
    errands: Sequence[Errand]
    save: bool


@dataclass(frozen=True, slots=True)
class Watch:
    """The monitor's state, as the event loop may read it."""

    alarms: tuple[Alarm, ...]
    """Those that are not clear."""
    lines: tuple[str, ...]
    held: bool


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    record: Record
    result: Result | None
    errors: Sequence[Exception | None]
    """One for each errand."""
    watch: Watch | None
    """None: unchanged."""


class Analyst:
    def __init__(self, name: str, config: DetectorConfig, resume: Resume) -> None:
        try:
            self.pipeline = Pipeline(name, config, resume.seq, resume.monitor)
        except ValueError:
            if resume.monitor is None:
                raise
            log.error("%s: the saved references cannot be read; measuring new ones", name)
            self.pipeline = Pipeline(name, config, resume.seq)
        self._revision: int | None = None
        self._save_at = math.inf

    def watch(self) -> Watch:
        monitor = self.pipeline.monitor
        active = tuple(alarm for alarm in monitor.alarms if alarm.severity)
        return Watch(active, tuple(monitor.line_names), monitor.held)

    def work(self, harvest: Harvest, stream: str, hurried: bool) -> Outcome:
        """Never raises: whatever goes wrong, the counts reach the store."""
        record, monitor = harvest.record, self.pipeline.monitor
        result = self._analyse(harvest, stream)
        alarms = list(result.assessment.alarms) if result else []
        errors = [self._run(errand, alarms) for errand in harvest.errands]

        changed, self._revision = monitor.revision != self._revision, monitor.revision
        saved = self._save(bool(alarms) or harvest.save, changed, hurried)

        record = replace(
            record,
            stabilized=result.assessment.stabilized if result else None,
            seq=self.pipeline.seq if result else None,
            results=result.messages if result else (),
            lines=result.assessment.lines if result else (),
            alarms=alarms,
            alarm_messages=[messages.alarm_message(record.detector, alarm) for alarm in alarms],
            monitor=saved,
        )
        return Outcome(record, result, errors, self.watch() if saved or changed or errors else None)

    def _save(self, urgent: bool, changed: bool, hurried: bool) -> bytes | None:
        """A whole calorimeter learns its references at once, so those saves are spread out."""
        now = time.monotonic()
        if changed:
            self._save_at = min(self._save_at, now + hurried * random.uniform(0, _SAVE_EVERY_S))
        if not urgent and now < self._save_at:
            return None
        self._save_at = now + _SAVE_EVERY_S * random.uniform(0.5, 1.0)
        try:
            return self.pipeline.monitor.save()
        except Exception:
            log.exception("%s: the monitor's state cannot be saved", self.pipeline.name)
            return None

    def _analyse(self, harvest: Harvest, stream: str) -> Result | None:
        if harvest.window is None or harvest.record.stretch is None:
            return None
        try:
            return self.pipeline.analyse(harvest.record.stretch, harvest.window, stream)
        except Exception:
            log.exception("%s: the analysis failed; the counts are kept", self.pipeline.name)
            return None

    def _run(self, errand: Errand, alarms: list[Alarm]) -> Exception | None:
        try:
            alarms += errand(self.pipeline.monitor)
        except Exception as error:
            if not isinstance(error, InputError):
                log.exception("%s: the monitor failed", self.pipeline.name)
            return error
        return None
