"""What the monitor returns. Importing this does not import Numba."""

from dataclasses import dataclass

from daq.alarms import Alarm
from daq.analysis.peak import Peak
from daq.spectrum import Calibration, Doubles


@dataclass(frozen=True, slots=True)
class LineReading:
    """One measurement of a line, from counts that no other reading has used."""

    name: str
    time: float
    peak: Peak
    drift_percent: float
    drift_percent_err: float
    severity: int
    """How far the line has drifted, by the sequential test: 0 clear, 1 warning, 2 alarm."""
    energy_kev: float | None
    reference: float
    """The position from which drift is measured."""
    reference_fwhm: float
    warn_percent: float
    alarm_percent: float


@dataclass(frozen=True, slots=True, eq=False)
class Assessment:
    """What one stretch of data showed."""

    lines: list[LineReading]
    alarms: list[Alarm]
    """The alarms that changed."""
    calibration: Calibration | None
    """The energy scale of the window, at the measured gain."""
    stabilized: Doubles | None
    """The stretch rebinned to the reference gain, or None while there is no reference."""
    gain: float | None
    """What was at channel x is now at `zero_channel + gain * (x - zero_channel) + offset`."""
    gain_err: float | None
    offset: float | None
    offset_err: float | None = None
    """None while the spectrum has too little structure to tell an offset from a gain."""
