import pytest

from daq.testing import Tally
from daq_drivers.kromek import protocol
from daq_drivers.kromek.driver import KromekDriver, KromekOptions
from daq_drivers.kromek.emulator import KromekEmulator


def report(text):
    return bytes.fromhex(text).ljust(63, b"\0")


def test_reports():
    assert protocol.decode(report("04 2961 0001 FFF1")) == [662, 0, 4095]
    assert protocol.encode([662, 0, 4095]) == report("04 2961 0001 FFF1")
    assert protocol.decode(report("04 800F 1230 4561")) == [2048]
    assert protocol.decode(report("04")) == []
    assert protocol.decode(report("04" + "0011" * 31)) == [1] * 31
    assert protocol.decode(report("04 2961")[:62]) is None


async def test_live_time_is_estimated_from_the_models_dead_time(usb_bus):
    usb_bus(KromekEmulator, model="SIGMA50")
    driver = KromekDriver("usb", KromekOptions())
    assert (await driver.open()).model == "Kromek SIGMA50"
    readout = await driver.read()
    await driver.close()
    assert (readout.live_s, readout.dead_per_count_s) == (None, pytest.approx(58.13e-6))


async def test_a_saturated_link_leaves_a_gap(usb_bus):
    usb_bus(KromekEmulator, sources={"cs137": 1e6}, dead_time_us=0)
    async with (tally := Tally()).polling(KromekDriver("usb", KromekOptions()), poll_s=0.2):
        await tally.until(lambda: tally.gaps)
    assert "31,000 a second" in tally.gaps[0].reason
