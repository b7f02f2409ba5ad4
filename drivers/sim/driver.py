"""The simulator as an analyzer: it follows the event loop's clock, and fails on request."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from daq.driver import DeviceError, DeviceInfo, Driver, Readout

from .faults import FaultKind, Schedule
from .options import SimOptions
from .presets import PRESETS
from .simulator import SimSlice, Simulator

_BROADENING = 1.5
_SURGE = 50.0
_HANG_CHECK_S = 0.05


class SimDriver(Driver[SimOptions]):
    """Counts from its first `open` on, like an analyzer that keeps its histogram while closed."""

    options_model = SimOptions
    needs_address = False

    def __init__(self, address: str | None = None, options: SimOptions | None = None) -> None:
        super().__init__(address, options or SimOptions())
        self.simulator = Simulator(self.options)
        self._faults = Schedule(self.options.faults, self.options.seed)
        self._advanced_to: float | None = None
        self._unread: SimSlice | None = None
        self._lost: str | None = None

    async def open(self) -> DeviceInfo:
        if self._advanced_to is None:
            self._advanced_to = asyncio.get_running_loop().time()
        self.advance()
        await self._reach()
        return DeviceInfo(model=PRESETS[self.options.preset].model)

    async def read(self) -> Readout:
        self.advance()
        if self._faults:
            struck = self._faults.throw_dice(self.simulator.time_s)
            if "read-error" in struck | await self._reach():
                raise DeviceError("the reply was spoilt (a simulated fault)")
        unread, self._unread = self._unread or self._nothing(0.0), None
        lost, self._lost = self._lost, None
        return Readout(
            counts=unread.counts,
            cumulative=False,
            real_s=unread.real_s,
            live_s=unread.live_s,
            temperature_c=self.simulator.temperature_c,
            calibration=self.simulator.calibration,
            lost=lost,
        )

    async def close(self) -> None:
        """There is nothing to release."""

    def advance(self) -> None:
        """Count up to now under the present settings, and keep the counts for the next read.

        Call it before changing `simulator`, so that the change does not reach into the past.
        """
        if self._advanced_to is None:
            return
        now = asyncio.get_running_loop().time()
        end_s = self.simulator.time_s + (now - self._advanced_to) * self.options.speed
        self._advanced_to = now
        while self.simulator.time_s < end_s:
            active, change_s = self._faults.state(self.simulator.time_s)
            until_s = min(change_s, end_s)
            self._count(until_s - self.simulator.time_s, active)
            self.simulator.time_s = until_s

    def inject(self, kind: FaultKind, duration_s: float | None = None) -> None:
        """Start a fault now, for so many simulated seconds or until `recover`."""
        self.advance()
        self._faults.start(kind, self.simulator.time_s, duration_s)

    def recover(self, kind: FaultKind | None = None) -> None:
        """End the faults of this kind, or all, that have begun. They do not repeat."""
        self.advance()
        self._faults.end(kind, self.simulator.time_s)

    async def _reach(self) -> set[FaultKind]:
        """Wait out a hang and fail if disconnected. Returns the faults that are left."""
        while "hang" in (active := self._faults.state(self.simulator.time_s)[0]):
            await asyncio.sleep(_HANG_CHECK_S)
            self.advance()
        if "disconnect" in active:
            raise DeviceError("the analyzer is disconnected (a simulated fault)")
        return active

    def _count(self, real_s: float, faults: set[FaultKind]) -> None:
        if "disconnect" in faults:
            self._lost = "the analyzer was disconnected"
            return
        if "stall" in faults:
            return
        if not faults:
            new = self.simulator.acquire(real_s)
        elif "no-counts" in faults:
            new = self._nothing(real_s)
        else:
            with _impaired(self.simulator, faults):
                new = self.simulator.acquire(real_s)
        if (old := self._unread) is not None:
            new = SimSlice(old.counts + new.counts, old.live_s + new.live_s, old.real_s + real_s)
        self._unread = new

    def _nothing(self, real_s: float) -> SimSlice:
        return SimSlice(np.zeros(self.options.channels, np.int64), real_s, real_s)


@contextmanager
def _impaired(simulator: Simulator, faults: set[FaultKind]) -> Iterator[None]:
    """Applies the faults that change the spectrum, leaving the caller's own settings intact."""
    resolution, rate = simulator.resolution_factor, simulator.rate_factor
    removed = simulator.sources if "no-source" in faults else {}
    if "broadening" in faults:
        simulator.resolution_factor *= _BROADENING
    if "surge" in faults:
        simulator.rate_factor *= _SURGE
    for name in removed:
        simulator.set_source(name, 0.0)
    try:
        yield
    finally:
        simulator.resolution_factor, simulator.rate_factor = resolution, rate
        for name, cps in removed.items():
            simulator.set_source(name, cps)
