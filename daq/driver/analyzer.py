"""An analyzer driver: three coroutines and an options model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from daq.driver.options import Options
from daq.errors import OperationError
from daq.spectrum import Calibration
from daq.value import value


class DeviceError(OperationError):
    """The device cannot be used just now. The message says why, and names the cure if it can."""


@dataclass(frozen=True, slots=True, kw_only=True)
class DeviceInfo:
    model: str
    serial_number: str | None = None
    latency_s: float = 0.0
    """How old the newest counts of a readout can be, for a device that reports at its own pace."""
    uptime_s: float | None = None
    """For a histogram with no clock: how long it can have been filling before `open`."""
    recorded: bool = False
    """It hands over finished counts, each with its own `end`. Each becomes one result, and only
    the driver can tell how long a silence may last."""


@value(eq=False, kw_only=True)
class Readout:
    """Counts and clocks, read together. Only the first two fields are required."""

    counts: NDArray[np.integer[Any]]
    cumulative: bool
    """True if counts and clocks are running totals, False if they are since the last readout."""
    real_s: float | None = None
    """None if the device has no clock: the host's is then used, and marked as an estimate."""
    live_s: float | None = None
    live_estimated: bool = False
    live_share: float = 1.0
    """Scales the new live time, for a device that measures its losses apart from its clocks."""
    dead_per_count_s: float = 0.0
    """Taken off the live time for each new count, for a device with no live clock."""
    age_s: float = 0.0
    """How long before `read` returned the data ended, for a device that pushes it."""
    temperature_c: float | None = None
    high_voltage_v: float | None = None
    calibration: Calibration | None = None
    lost: str | None = None
    """Why counts before this readout are missing, if the driver knows that some are."""
    wraps_at: int | None = None
    """The count at which a channel starts again from zero."""
    restarted: bool = False
    """The device says that it has started from zero since the last readout."""
    stopped: str | None = None
    """Why the device is not counting. The daemon then calls `resume`."""
    full: bool = False
    """A counter is nearly full. The daemon then pauses, reads, stores, clears and resumes."""
    end: float | None = None
    """When a recorded count ended, in POSIX time. Without it, only `remember` is taken."""
    late: bool = False
    """A later count has been handed over already."""
    remember: Mapping[str, str | None] = field(default_factory=dict)
    """Changes to the driver's `memory`, stored together with these counts. None forgets a key."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Found:
    """An attached analyzer."""

    address: str
    info: DeviceInfo
    problem: str | None = None
    """Why it cannot be used as things are, and the cure."""


OptionsT = TypeVar("OptionsT", bound=Options)


class Driver(ABC, Generic[OptionsT]):
    """Fetches readouts. Time-outs, retries and differencing are the daemon's job.

    One instance serves a detector for good: after a failure it is closed and opened again.
    The constructor does no I/O, and raises ValueError for an address that can never work.
    No method may block the event loop.
    """

    options_model: ClassVar[type[Options]] = Options
    needs_address: ClassVar[bool] = True
    emulator: ClassVar[str | None] = None
    """`module:Class` of the emulator that `mca-daq emulate` serves."""
    memory: Mapping[str, str] | None = None
    """What recorded readouts have asked to remember, in any run. It is set before `open`."""

    def __init__(self, address: str | None, options: OptionsT) -> None:
        self.address = address
        self.options = options

    @abstractmethod
    async def open(self) -> DeviceInfo:
        """Connect and identify the device, leaving its histogram alone."""

    @abstractmethod
    async def read(self) -> Readout | None:
        """Counts and clocks, or None if the device has nothing new."""

    @abstractmethod
    async def close(self) -> None:
        """Release the device. Also called after a failed `open`."""

    async def pause(self) -> None:
        """Stop counting and keep the histogram, so that nothing slips in before `clear`."""

    async def resume(self) -> None:
        """Count on, clearing nothing."""

    async def clear(self) -> None:
        """Empty the histogram and its clocks. Only called after a readout that is `full`."""
        raise DeviceError("the device is nearly full, and its driver cannot clear it")

    @classmethod
    async def discover(cls, ports: Sequence[str] = ()) -> list[Found]:
        """Attached devices of this kind. Only asks, and touches no serial port but `ports`."""
        return []
