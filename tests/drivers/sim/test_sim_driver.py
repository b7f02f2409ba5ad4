import asyncio

import numpy as np
import pytest

from daq.driver import DeviceError
from daq_drivers.sim import SimDriver, SimOptions
from tests.drivers.manual_clock import ManualClock


@pytest.fixture
async def clock(monkeypatch):
    return ManualClock(monkeypatch)


async def opened(**options):
    driver = SimDriver(None, SimOptions(seed=1, **options))
    await driver.open()
    return driver


async def test_readouts_follow_the_clock_times_the_speed_also_while_closed(clock):
    driver = await opened(speed=10)
    first = await clock.read_after(2, driver)
    await driver.close()
    clock.now_s += 3
    await driver.open()
    second = await clock.read_after(1, driver)
    assert (first.real_s, second.real_s) == (20, 40)
    assert first.live_s == pytest.approx(20 / (1 + 3100 * 5e-6))
    assert np.array_equal(first.counts + second.counts, driver.simulator.total)


async def test_a_change_after_advance_leaves_the_past_alone(clock):
    driver = await opened()
    clock.now_s += 1
    driver.advance()
    driver.simulator.rate_factor = 0
    assert (await clock.read_after(9, driver)).counts.sum() == pytest.approx(3050, rel=0.08)


async def test_a_disconnect_fails_read_and_open_and_reports_the_loss(clock):
    driver = await opened(faults={"kind": "disconnect", "at_s": 2, "duration_s": 5})
    with pytest.raises(DeviceError, match="disconnected"):
        await clock.read_after(3, driver)
    with pytest.raises(DeviceError, match="disconnected"):
        await driver.open()
    readout = await clock.read_after(5, driver)
    assert readout.real_s == 3 and readout.lost
    assert (await clock.read_after(1, driver)).lost is None


async def test_read_errors_by_chance_lose_nothing(clock):
    driver = await opened(faults={"kind": "read-error", "probability": 0.3})
    total, errors = 0, 0
    for _ in range(300):
        try:
            total = total + (await clock.read_after(1, driver)).counts
        except DeviceError:
            errors += 1
        else:
            assert np.array_equal(total, driver.simulator.total)
    assert 60 < errors < 120


async def test_a_hang_holds_the_read_until_it_ends(clock):
    driver = await opened()
    driver.inject("hang", 5)
    reading = asyncio.create_task(driver.read())
    for _ in range(4):
        clock.now_s += 1
        for _ in range(3):
            await asyncio.sleep(0)
        assert not reading.done()
    clock.now_s += 2
    assert (await reading).real_s == 6


@pytest.mark.parametrize(
    ("kind", "real_s", "live_cps"),
    [("stall", 0, 0), ("no-counts", 100, 0), ("no-source", 100, 100), ("surge", 100, 155_000)],
)
async def test_an_injected_fault_lasts_until_recovery(clock, kind, real_s, live_cps):
    driver = await opened()
    driver.inject(kind)
    faulty = await clock.read_after(100, driver)
    driver.recover()
    sound = await clock.read_after(100, driver)
    assert faulty.real_s == real_s
    assert faulty.counts.sum() == pytest.approx(live_cps * faulty.live_s, rel=0.04)
    assert sound.counts.sum() == pytest.approx(3100 * sound.live_s, rel=0.01)


async def test_broadening_lowers_a_line_by_a_third(clock):
    driver = await opened(preset="phototriode")
    sound = await clock.read_after(1000, driver)
    driver.inject("broadening")
    broad = await clock.read_after(1000, driver)
    assert sound.counts[510:515].sum() / broad.counts[510:515].sum() == pytest.approx(1.5, abs=0.03)
    assert sound.calibration is None


async def test_a_repeating_fault_takes_its_share_of_the_time(clock):
    driver = await opened(faults={"kind": "stall", "every_s": 0.3, "duration_s": 0.1})
    assert (await clock.read_after(30, driver)).real_s == pytest.approx(20)
