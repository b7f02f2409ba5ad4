"""Turns a point's spectrum into a reading of the line, and of the drift line if there is one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from daq import analysis
from daq.analysis import Peak
from daq.analysis.matching.evidence import Evidence, Sought
from daq.config import DetectorConfig
from daq.config.scan import ScanConfig
from daq.errors import InputError
from daq.scan.line_finder import ELECTRONICS_REACH, SAMPLE_REACH, LineFinder, same
from daq.scan.visit import Signature
from daq.spectrum import Slice

Signatures = tuple[Signature | None, Signature | None]


@dataclass(frozen=True, slots=True)
class Reading:
    peak: Peak | None = None
    drift_peak: Peak | None = None
    precision_percent: float = math.inf
    problem: str | None = None


class LineFitter:
    """For one sample. Its methods compute, so they are called off the event loop."""

    def __init__(
        self, config: ScanConfig, detector: DetectorConfig, channels: Mapping[str, float]
    ) -> None:
        """`channels` are where the monitor knows the lines to be, which is better than a hint."""
        lines = {
            name: Sought(channels.get(name) or line.channel or line.reference_channel, line.kev)
            for name, line in detector.lines.items()
        }
        zero, drift = detector.zero_channel, config.drift_line
        self._drift: LineFinder | None = None
        if drift is not None:
            alone = {drift: Sought(lines.pop(drift).channel)}
            evidence = Evidence(lines=alone, zero_channel=zero, reach=ELECTRONICS_REACH)
            self._drift = LineFinder(drift, evidence)
        evidence = Evidence(
            lines=lines, sources=detector.sources, zero_channel=zero, reach=SAMPLE_REACH
        )
        self._line = LineFinder(config.measured_line(detector.lines), evidence)

    @property
    def signatures(self) -> Signatures:
        return self._line.signature, self._drift.signature if self._drift else None

    @signatures.setter
    def signatures(self, signatures: Signatures) -> None:
        self._line.signature = signatures[0]
        if self._drift:
            self._drift.signature = signatures[1]

    def read(self, part: Slice, *, learn: bool) -> Reading:
        """With `learn`, a line that is seen for the first time is known by this spectrum.

        Raises InputError if it is then plainly not where it was said to be.
        """
        peaks = analysis.find_peaks(part.counts)
        drift_peak = self._measure(self._drift, part, peaks, learn) if self._drift else None
        if drift_peak:
            peaks = [peak for peak in peaks if not same(peak, drift_peak)]
        peak = self._measure(self._line, part, peaks, learn)
        if peak is None:
            if learn and self._line.signature is None and self._line.absence:
                raise InputError(self._line.absence)
            return Reading(None, drift_peak, problem="the line was not found")
        precision = self._line.precision_percent(peak)
        problem = f"the line {doubt}" if (doubt := LineFinder.doubt(peak)) else None
        if self._drift:
            if drift_peak is None:
                return Reading(peak, problem="the drift line was not found")
            precision = math.hypot(precision, self._drift.precision_percent(drift_peak))
            if doubt := LineFinder.doubt(drift_peak):
                problem = f"the drift line {doubt}"
        return Reading(peak, drift_peak, precision, problem)

    @staticmethod
    def _measure(finder: LineFinder, part: Slice, peaks: list[Peak], learn: bool) -> Peak | None:
        found = finder.search(part, peaks)
        # A fit at the old place may see what the blind search has missed.
        if not found and finder.signature and (peak := finder.fit(part, finder.signature.peak)):
            found = finder.search(part, [*peaks, peak])
        if not found:
            return None
        if finder.signature is None:
            if not learn:
                return found
            finder.learn(part, found, peaks)
        return finder.fit(part, found)
