"""What goes into the store, and what comes out of it for delivery."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from daq.acquisition import Cursor, Gap
from daq.monitor import Alarm, LineReading
from daq.spectrum import Slice


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    """Below `mca/<station>/`."""
    payload: bytes
    retain: bool = True


class Lane(IntEnum):
    """Each lane is delivered in its own order, so that alarms never wait behind results."""

    ALARMS = 0
    RESULTS = 1


@dataclass(frozen=True, slots=True)
class Parcel:
    """The messages that one record put into one lane. Ids rise within a lane, for good."""

    lane: Lane
    id: int
    messages: Sequence[Message]


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    """What happened to one detector since its last record. It is stored whole or not at all."""

    detector: str
    """Empty for the station's own alarms."""
    time: float
    stretch: Slice | None = None
    """The live counts since the last record."""
    stabilized: NDArray[np.float64] | None = None
    """`stretch` at the reference gain. None: the raw counts stand in."""
    unanalysed: Sequence[Slice] = ()
    """Earlier counts that only go into the sums: a backlog, or those of another channel count."""
    cursor: Cursor | None = None
    """The device's position after all the counts above. None: unchanged."""
    gaps: Sequence[Gap] = ()
    seq: int | None = None
    """Set if the record holds a result."""
    results: Sequence[Message] = ()
    """The `peaks` message, then those of the lines."""
    lines: Sequence[LineReading] = ()
    alarms: Sequence[Alarm] = ()
    alarm_messages: Sequence[Message] = ()
    """One for each of `alarms`."""
    monitor: bytes | None = None
    """The monitor's saved state. None: unchanged."""
    paused: bool | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Resume:
    """Where a detector carries on from."""

    seq: int = 0
    """The last one that was used."""
    cursor: Cursor | None = None
    monitor: bytes | None = None
    paused: bool = False
