"""Turns a point's spectrum into a reading of the line, and of the drift line if there is one."""

import math
from dataclasses import dataclass

from daq import analysis
from daq.analysis import Peak
from daq.config import DetectorConfig
from daq.config.scan import ScanConfig
from daq.scan.tracker import Tracker, same
from daq.scan.visit import Signature
from daq.spectrum import Slice

Signatures = tuple[Signature | None, Signature | None]


@dataclass(frozen=True, slots=True)
class Reading:
    peak: Peak | None = None
    drift_peak: Peak | None = None
    precision_percent: float = math.inf
    problem: str | None = None


class Gauge:
    """For one sample. Its methods compute, so they are called off the event loop."""

    def __init__(self, config: ScanConfig, detector: DetectorConfig, hint: float | None) -> None:
        self._line = Tracker(detector.zero_channel, hint)
        self._drift: Tracker | None = None
        if config.drift_line is not None:
            line = detector.lines[config.drift_line]
            channel = line.channel or line.reference_channel
            self._drift = Tracker(detector.zero_channel, channel, steady=True)

    @property
    def signatures(self) -> Signatures:
        return self._line.signature, self._drift.signature if self._drift else None

    @signatures.setter
    def signatures(self, signatures: Signatures) -> None:
        self._line.signature = signatures[0]
        if self._drift:
            self._drift.signature = signatures[1]

    def read(self, part: Slice, *, learn: bool) -> Reading:
        """With `learn`, a line that is seen for the first time is known by this spectrum."""
        peaks = analysis.find_peaks(part.counts)
        drift_peak = self._measure(self._drift, part, peaks, learn) if self._drift else None
        if drift_peak:
            peaks = [peak for peak in peaks if not same(peak, drift_peak)]
        peak = self._measure(self._line, part, peaks, learn)
        if peak is None:
            return Reading(None, drift_peak, problem="the line was not found")
        precision = self._line.precision_percent(peak)
        problem = f"the line {doubt}" if (doubt := Tracker.doubt(peak)) else None
        if self._drift:
            if drift_peak is None:
                return Reading(peak, problem="the drift line was not found")
            precision = math.hypot(precision, self._drift.precision_percent(drift_peak))
            if doubt := Tracker.doubt(drift_peak):
                problem = f"the drift line {doubt}"
        return Reading(peak, drift_peak, precision, problem)

    @staticmethod
    def _measure(tracker: Tracker, part: Slice, peaks: list[Peak], learn: bool) -> Peak | None:
        found = tracker.search(part, peaks)
        # A fit at the old place may see what the blind search has missed.
        if not found and tracker.signature and (peak := tracker.fit(part, tracker.signature.peak)):
            found = tracker.search(part, [*peaks, peak])
        if not found:
            return None
        if tracker.signature is None:
            if not learn:
                return found
            tracker.learn(part, found, peaks)
        return tracker.fit(part, found)
