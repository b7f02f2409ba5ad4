"""What the pipeline makes of an interval, and what a detector carries on from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from daq.acquisition import Cursor
from daq.acquisition.accumulator import Command, Interval, Pause
from daq.alarms import Alarm
from daq.analysis.peak import Origin, Peak
from daq.config.settings import Setting
from daq.monitor.values import Condition, EpochRecord, LineReading
from daq.spectrum import NO_SHIFT, Calibration, Doubles, GainShift, Slice
from daq.value import value


@dataclass(frozen=True, slots=True)
class Note:
    time: float
    text: str


@value(eq=False)
class Result:
    """An interval with all that it showed. It is stored whole or not at all."""

    interval: Interval
    seq: int | None = None
    """Set, like `window`, if counts were analysed."""
    window: Slice | None = None
    """The counts in which the peaks were found."""
    peaks: Sequence[Peak] = ()
    calibration: Calibration | None = None
    calibrated_from: Origin | None = None
    condition: Condition = "learning"
    readings: Sequence[LineReading] = ()
    stabilized: Doubles | None = None
    """The interval's new counts at the reference gain. None: the raw ones stand in."""
    alarms: Sequence[Alarm] = ()
    """Those that changed."""
    raised: Sequence[Alarm] = ()
    lines: Sequence[str] = ()
    """Those that are followed or looked for."""
    current: Sequence[str] = ()
    """Those whose latest reading still holds."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """The new name of each line that has just got one."""
    epoch: EpochRecord | None = None
    shift: GainShift = NO_SHIFT
    """The epoch of the interval's counts, and their shift from its reference gain."""
    held: bool = False
    errors: Mapping[Command, Exception] = field(default_factory=dict)
    monitor: bytes | None = None
    """The monitor's saved state, when it is time to store that."""
    settings: tuple[Setting, ...] | None = None
    """Likewise, all that commands have set."""
    notes: Sequence[Note] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Checkpoint:
    """Where a detector carries on from."""

    seq: int = 0
    """The last one that was used."""
    cursor: Cursor | None = None
    pause: Pause = Pause.OFF
    monitor: bytes | None = None
    settings: tuple[Setting, ...] = ()
