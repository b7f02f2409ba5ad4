"""What the monitor returns. Importing this does not import Numba."""

from dataclasses import dataclass
from typing import Literal

from daq.alarms import Alarm
from daq.analysis.peak import Origin, Peak
from daq.spectrum import Calibration, Doubles, GainShift
from daq.value import value

Condition = Literal["learning", "watching", "blind"]


@value()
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
    calibration: Calibration | None = None
    """The energy scale of its counts."""


@dataclass(frozen=True, slots=True)
class EpochRecord:
    """What the channels of some stored counts mean."""

    start: float
    """Which also tells it from the detector's others."""
    channels: int
    """0 until they are known."""
    first_start: float | None
    """Epochs that share this have known shifts between them. None if the gain is unknown."""
    shift: GainShift
    """From the channels of that first epoch to the reference gain of this one."""
    scale: Calibration | None
    position: float
    fwhm: float
    """These three are at the reference gain. The last two are of a strong peak."""

    @property
    def linked(self) -> bool:
        return self.first_start is not None


@dataclass(frozen=True, slots=True)
class Remains:
    """What still holds if the source was changed and the gain was not."""

    gone: list[str]
    """The lines that left with the source."""
    scale: Calibration | None
    scale_stands: bool
    """It rests on nothing that names a source, and the gain is measured."""
    channels: int


@value(eq=False)
class Assessment:
    """What one interval showed."""

    lines: list[LineReading]
    alarms: list[Alarm]
    """The alarms that changed."""
    calibration: Calibration | None
    """The energy scale of the window, at the measured gain."""
    calibrated_from: Origin | None
    stabilized: Doubles | None = None
    """The new counts rebinned to the reference gain, or None while the gain is unknown."""
    shift: GainShift | None = None
    """From the reference gain."""
    gain_err: float | None = None

    @property
    def gain(self) -> float | None:
        return self.shift.gain if self.shift else None
