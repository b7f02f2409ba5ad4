"""What happens to a detector's counts each interval: search and fit, monitor, messages.

It reads no clock, so saved or simulated data runs through the very code that runs live.
"""

from dataclasses import dataclass

from daq.analysis import Peak, find_peaks
from daq.config.monitor import MonitorConfig
from daq.monitor import Assessment, Monitor
from daq.spectrum import Slice
from daq.station import messages
from daq.store.records import Message


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    window: Slice
    peaks: list[Peak]
    assessment: Assessment
    payload: messages.Peaks
    messages: list[Message]
    """The `peaks` message, then one for each of `assessment.lines`."""
    alarm_messages: list[Message]
    """One for each of `assessment.alarms`."""


class Pipeline:
    def __init__(
        self, name: str, config: MonitorConfig, seq: int = 0, saved: bytes | None = None
    ) -> None:
        self.name = name
        self.seq = seq
        self.monitor = Monitor(name, config, saved)

    def analyse(self, stretch: Slice, window: Slice, stream: str) -> Result:
        """`stretch` holds the counts since the last call, `window` those to search."""
        peaks = find_peaks(window.counts)
        assessment = self.monitor.update(stretch, window, peaks)

        calibration, topic = assessment.calibration, f"detector/{self.name}"
        fields = [messages.peak_fields(peak, calibration) for peak in peaks]
        payload = messages.peaks(stream, self.seq + 1, window, fields)
        results = [Message(f"{topic}/peaks", messages.encode(payload))]
        for reading in assessment.lines:
            line = messages.line(payload, reading, calibration)
            results.append(Message(f"{topic}/line/{reading.name}", messages.encode(line)))
        alarms = [messages.alarm_message(self.name, alarm) for alarm in assessment.alarms]
        self.seq += 1
        return Result(window, peaks, assessment, payload, results, alarms)
