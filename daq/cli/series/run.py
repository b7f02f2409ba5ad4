"""Saved spectra through the pipeline that runs live, each as one interval."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daq.acquisition.accumulator import Interval
from daq.alarms import Alarm
from daq.analysis import Peak
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.files.scales import as_polynomial
from daq.monitor.values import LineReading
from daq.report.causes.temperature import Log
from daq.result import Result
from daq.spectrum import Slice, Spectrum, iso_time
from daq.station.pipeline import Pipeline
from daq.steps import alone

UNTIMED_S = 60.0
_LOG_GAP_S = 3 * 3600.0


@dataclass(frozen=True, slots=True)
class Step:
    """What one spectrum showed."""

    label: str
    time: float
    counts: int
    live_s: float | None
    readings: dict[str, LineReading]
    alarms: Sequence[Alarm]


class Series:
    def __init__(self, detector: str, config: MonitorConfig, log: Log | None = None) -> None:
        self._pipeline, self._log = Pipeline(detector, config), log
        self._without_temperature = 0
        self._channels = 0
        self._untimed = self._undated = 0
        self._simplified = ""
        self.steps: list[Step] = []

    @property
    def dated(self) -> bool:
        return not self._undated

    def add(
        self, path: Path, label: str, spectrum: Spectrum, peaks: list[Peak] | None = None
    ) -> Result:
        self._channels = self._channels or len(spectrum.counts)
        if len(spectrum.counts) != self._channels:
            raise InputError(
                f"{path}: left out, as it has {len(spectrum.counts):,} channels "
                f"and the first spectrum has {self._channels:,}"
            )
        part, pipeline = self._as_slice(spectrum), self._pipeline
        interval = Interval(pipeline.name, part.end, part, part)
        result = pipeline.filed(alone(pipeline.analyse(interval, part, part, peaks)))
        readings = {reading.name: reading for reading in result.readings}
        live_s = spectrum.live_s or spectrum.real_s
        self.steps.append(
            Step(label, part.end, int(part.counts.sum()), live_s, readings, result.alarms)
        )
        return result

    def _celsius(self, start: float, end: float) -> float | None:
        if (log := self._log) is None:
            return None
        first, last = np.searchsorted(log.times, (start, end))
        if first < last:
            return float(log.celsius[first:last].mean())
        if 0 < first < len(log.times) and log.times[first] - log.times[first - 1] <= _LOG_GAP_S:
            return float(np.interp((start + end) / 2, log.times, log.celsius))
        self._without_temperature += 1
        return None

    def _as_slice(self, spectrum: Spectrum) -> Slice:
        real_s = spectrum.real_s or spectrum.live_s or UNTIMED_S
        self._untimed += not (spectrum.real_s or spectrum.live_s)
        self._undated += spectrum.start is None
        previous = self.steps[-1].time if self.steps else 0.0
        start = spectrum.start.timestamp() if spectrum.start else previous
        scale, simplified = as_polynomial(spectrum.calibration)
        self._simplified = self._simplified or simplified
        return Slice(
            spectrum.counts,
            spectrum.live_s or real_s,
            real_s,
            start + real_s,
            times_estimated=not (spectrum.live_s and spectrum.real_s),
            temperature_c=self._celsius(start, start + real_s),
            calibration=scale,
        )

    def by_line(self) -> dict[str, list[tuple[int, LineReading]]]:
        """The readings of each line that has any, with the numbers of their spectra."""
        lines: dict[str, list[tuple[int, LineReading]]] = {}
        for number, step in enumerate(self.steps, 1):
            for name, reading in step.readings.items():
                lines.setdefault(name, []).append((number, reading))
        return dict(sorted(lines.items(), key=lambda item: item[1][-1][1].reference))

    def remarks(self) -> Iterator[str]:
        if self._simplified:
            yield self._simplified
        if self._undated:
            length = f", and one without a duration lasts {UNTIMED_S:g} s" * bool(self._untimed)
            yield f"a spectrum without a date follows the one before, from 1970 on{length}"
        times = [step.time for step in self.steps]
        if self.dated and times != sorted(times):
            yield "the spectra were taken as given, which is not the order of their dates"
        if self._log and self._without_temperature:
            first, last = (iso_time(time)[:16] for time in self._log.times[[0, -1]])
            yield (
                f"the temperature log, from {first} to {last}, says nothing of "
                f"{self._without_temperature} of the {len(times)} spectra"
            )
        found, names = self.by_line(), self._pipeline.monitor.line_names
        for name in names:
            if name not in found:
                yield f"line {name} was not found; `mca-daq analyze` lists the peaks of a file"
        if not names:
            yield "no peak is strong and clean enough to follow; name one with --line NAME=CHANNEL"
