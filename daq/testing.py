"""The contract that every analyzer driver must keep, as pytest tests.

Subclass `DriverContract`, or `EmulatedDriverContract` if the device has an emulator, under a name
that starts with `Test`.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from functools import wraps
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np

from daq.acquisition import Cursor, Gap, Poll, Poller
from daq.acquisition.increments import check
from daq.driver import DeviceError, DeviceInfo, Driver, Options, plugins
from daq.driver.emulation import Emulation
from daq.spectrum import Counts

__all__ = ["DriverContract", "EmulatedDriverContract", "Tally"]

_PATIENCE_S = 60.0


class Tally:
    """Sums what a driver delivers, as the daemon would."""

    def __init__(self) -> None:
        self.total: Counts = np.zeros(0, np.int64)
        self.real_s = 0.0
        self.slices = 0
        self.gaps: list[Gap] = []
        self.failures: list[str] = []
        self.online = False
        self.cursor: Cursor | None = None

    def connected(self, info: DeviceInfo) -> None:
        self.online = True

    def failed(self, reason: str) -> None:
        self.online = False
        self.failures.append(reason)

    def polled(self, poll: Poll) -> None:
        self.cursor = poll.cursor
        if poll.gap is not None:
            self.gaps.append(poll.gap)
        if (part := poll.slice) is not None:
            same_size = len(self.total) == len(part.counts)
            self.total = self.total + part.counts if same_size else part.counts
            self.real_s += part.real_s
            self.slices += 1

    async def checkpoint(self) -> None:
        """There is nothing to store."""

    async def analysed(self) -> None:
        """There is nothing to analyse, but others get their turn."""
        await asyncio.sleep(0)

    @asynccontextmanager
    async def polling(
        self, driver: Driver[Any], poll_s: float = 0.01, timeout_s: float = 10.0
    ) -> AsyncIterator[None]:
        """Poll inside this context, carrying on from any earlier one."""
        poller = Poller(driver, self, poll_s=poll_s, timeout_s=timeout_s, cursor=self.cursor)
        task = asyncio.create_task(poller.run())
        try:
            yield
        finally:
            poller.stop()
            await task
            self.online = False

    async def until(self, condition: Callable[[], object]) -> None:
        deadline_s = time.monotonic() + _PATIENCE_S
        while not condition():
            assert time.monotonic() < deadline_s, f"waited in vain; failures: {self.failures[-3:]}"
            await asyncio.sleep(0.005)

    async def more(self, slices: int = 3) -> None:
        """Wait for so many more slices, and for counts among them."""
        wanted, counts = self.slices + slices, self.total.sum()
        await self.until(lambda: self.slices >= wanted and self.total.sum() > counts)


def _run(test: Callable[[Any], Any]) -> Callable[[Any], None]:
    """So that the suite needs no pytest plugin for coroutines."""

    @wraps(test)
    def run(self: Any) -> None:
        asyncio.run(test(self))

    return run


class DriverContract:
    """Needs a device that counts, or a driver that needs none."""

    driver: ClassVar[str]
    """The name of the entry point."""
    address: ClassVar[str | None] = None
    options: ClassVar[Mapping[str, Any]] = {}

    def make(self, address: str | None) -> Driver[Any]:
        plugin = plugins.load(plugins.DRIVERS, self.driver)
        driver: Driver[Any] = plugin(address, plugin.options_model.model_validate(self.options))
        return driver

    @contextmanager
    def attached(self) -> Iterator[Driver[Any]]:
        """A driver whose device is there."""
        yield self.make(self.address)

    def test_is_a_driver_whose_options_are_documented(self) -> None:
        plugin = plugins.load(plugins.DRIVERS, self.driver)
        assert issubclass(plugin, Driver)
        assert issubclass(plugin.options_model, Options)
        for name, field in plugin.options_model.model_fields.items():
            assert field.description, f"the option {name} has no docstring"

    @_run
    async def test_closes_at_any_time_and_opens_again(self) -> None:
        with self.attached() as driver:
            await driver.close()
            for _ in range(2):
                assert (await driver.open()).model
                if (readout := await driver.read()) is not None:
                    check(readout)
                await driver.close()
                await driver.close()

    @_run
    async def test_delivers_counts_and_time_with_no_failure_or_gap(self) -> None:
        with self.attached() as driver:
            async with (tally := Tally()).polling(driver):
                await tally.more(5)
        assert tally.real_s > 0
        assert (tally.failures, tally.gaps) == ([], [])


class EmulatedDriverContract(DriverContract):
    """Also spoils, silences, unplugs and restarts the driver's emulator."""

    link: ClassVar[str | None] = None
    emulator_options: ClassVar[Mapping[str, Any]] = {}
    keeps_histogram: ClassVar[bool] = True

    def emulate(self) -> Emulation:
        emulator = resolve_name(plugins.load(plugins.DRIVERS, self.driver).emulator)
        served: Emulation = emulator.serve(self.link, self.emulator_options)
        return served

    @contextmanager
    def attached(self) -> Iterator[Driver[Any]]:
        with self.emulate() as device:
            yield self.make(device.address)
            assert device.harm == []

    async def _settle(self, device: Emulation, tally: Tally, exact: bool) -> None:
        """Freeze the device and let the sum catch up with its truth."""
        device.freeze()
        device.spoil_share = 0.0
        if exact:
            await tally.until(lambda: tally.total.sum() >= device.truth().sum())
            assert np.array_equal(tally.total, device.truth())
        else:
            assert tally.gaps, "counts were lost, but no gap says so"
            assert (tally.total <= device.truth()).all(), "counts were invented"
        assert device.harm == []

    @_run
    async def test_sum_equals_the_truth(self) -> None:
        with self.emulate() as device:
            async with (tally := Tally()).polling(self.make(device.address)):
                await tally.more()
                await self._settle(device, tally, exact=True)

    @_run
    async def test_spoilt_replies_cost_nothing_or_leave_a_gap(self) -> None:
        with self.emulate() as device:
            async with (tally := Tally()).polling(self.make(device.address)):
                await tally.more(1)
                device.spoil_share = 0.25
                await tally.more(12)
                await tally.until(lambda: self.keeps_histogram or tally.gaps)
                await self._settle(device, tally, self.keeps_histogram)

    @_run
    async def test_unplugging_is_reported_and_acquisition_resumes(self) -> None:
        with self.emulate() as device:
            async with (tally := Tally()).polling(self.make(device.address)):
                await tally.more()
                device.unplug()
                await tally.until(lambda: len(tally.failures) >= 2)
                device.plug()
                await tally.more()
                assert tally.online
                await self._settle(device, tally, self.keeps_histogram)
        assert not any(reason.startswith("the driver") for reason in tally.failures)

    @_run
    async def test_a_new_run_carries_on_from_the_cursor(self) -> None:
        with self.emulate() as device:
            async with (tally := Tally()).polling(self.make(device.address)):
                await tally.more()
            async with tally.polling(self.make(device.address)):
                await tally.more()
                await self._settle(device, tally, self.keeps_histogram)

    @_run
    async def test_a_power_cycle_leaves_a_gap_and_no_spike(self) -> None:
        with self.emulate() as device:
            async with (tally := Tally()).polling(self.make(device.address)):
                await tally.more(10)
                device.unplug()
                await tally.until(lambda: tally.failures)
                device.power_cycle()
                before = device.truth().sum()
                device.plug()
                # A driver that lags has counts from before to hand over first.
                await tally.until(lambda: tally.gaps or tally.total.sum() > before)
                await tally.more()
                await self._settle(device, tally, exact=False)

    @_run
    async def test_an_absent_device_is_a_device_error(self) -> None:
        with self.emulate() as device:
            device.unplug()
            driver = self.make(device.address)
            (outcome,) = await asyncio.gather(driver.open(), return_exceptions=True)
            await driver.close()
        assert isinstance(outcome, DeviceError)

    @_run
    async def test_waiting_for_a_silent_device_leaves_the_loop_free(self) -> None:
        with self.emulate() as device:
            device.silent = True
            driver = self.make(device.address)
            opening = asyncio.ensure_future(driver.open())
            await asyncio.sleep(0)
            assert not opening.done(), "open() did all its waiting without yielding"
            await asyncio.gather(opening, return_exceptions=True)
            await driver.close()

    @_run
    async def test_discovery_finds_the_device_and_changes_nothing(self) -> None:
        plugin = plugins.load(plugins.DRIVERS, self.driver)
        with self.emulate() as device:
            found = await plugin.discover([device.address])
            assert device.harm == []
        if plugin.discover.__func__ is not vars(Driver)["discover"].__func__:
            assert [(each.address, each.problem) for each in found] == [(device.address, None)]
