"""What the pipeline makes of an interval, and what a detector carries on from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from daq.acquisition import Cursor
from daq.acquisition.accumulator import Command, Interval, Pause
from daq.alarms import Alarm
from daq.analysis.peak import Peak
from daq.monitor.values import LineReading
from daq.spectrum import Calibration, Doubles, Slice


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """An interval with all that it showed. It is stored whole or not at all."""

    interval: Interval
    seq: int | None = None
    """Set, like `window`, if counts were analysed."""
    window: Slice | None = None
    """The counts in which the peaks were found."""
    peaks: Sequence[Peak] = ()
    calibration: Calibration | None = None
    readings: Sequence[LineReading] = ()
    stabilized: Doubles | None = None
    """The interval's new counts at the reference gain. None: the raw ones stand in."""
    alarms: Sequence[Alarm] = ()
    """Those that changed."""
    raised: Sequence[Alarm] = ()
    lines: Sequence[str] = ()
    """Those that are followed or looked for."""
    held: bool = False
    errors: Mapping[Command, Exception] = field(default_factory=dict)
    monitor: bytes | None = None
    """The monitor's saved state, when it is time to store that."""


@dataclass(frozen=True, slots=True, eq=False)
class Checkpoint:
    """Where a detector carries on from."""

    seq: int = 0
    """The last one that was used."""
    cursor: Cursor | None = None
    pause: Pause = Pause.OFF
    monitor: bytes | None = None
