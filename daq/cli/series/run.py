"""Saved spectra through the pipeline that runs live, each as one interval."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from daq.acquisition.accumulator import Interval
from daq.alarms import Alarm
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.files.read import read_spectra
from daq.files.scales import as_polynomial
from daq.monitor.values import LineReading
from daq.result import Result
from daq.spectrum import Slice, Spectrum
from daq.station.pipeline import Pipeline

UNTIMED_S = 60.0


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
    def __init__(self, detector: str, config: MonitorConfig) -> None:
        self._pipeline = Pipeline(detector, config)
        self._channels = 0
        self._untimed = self._undated = 0
        self._simplified = ""
        self.steps: list[Step] = []

    @property
    def dated(self) -> bool:
        return not self._undated

    def add_file(self, path: Path) -> Iterator[Result]:
        spectra = read_spectra(path)
        spectra = [spectrum for spectrum in spectra if not spectrum.background] or spectra
        for index, spectrum in enumerate(spectra):
            self._channels = self._channels or len(spectrum.counts)
            if len(spectrum.counts) != self._channels:
                raise InputError(
                    f"{path}: left out, as it has {len(spectrum.counts):,} channels "
                    f"and the first spectrum has {self._channels:,}"
                )
            part = self._as_slice(spectrum)
            result = self._pipeline.analyse(Interval(self._pipeline.name, part.end), part, part)
            self.steps.append(
                Step(
                    f"{path.name}[{index}]" if len(spectra) > 1 else path.name,
                    part.end,
                    int(part.counts.sum()),
                    spectrum.live_s or spectrum.real_s,
                    {reading.name: reading for reading in result.readings},
                    result.alarms,
                )
            )
            yield result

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
        found, names = self.by_line(), self._pipeline.monitor.line_names
        for name in names:
            if name not in found:
                yield f"line {name} was not found; `mca-daq analyze` lists the peaks of a file"
        if not names:
            yield "no peak is strong and clean enough to follow; name one with --line NAME=CHANNEL"
