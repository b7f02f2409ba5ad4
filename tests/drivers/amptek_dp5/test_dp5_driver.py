import numpy as np
import pytest

from daq.driver import DeviceError
from daq.testing import Tally
from daq_drivers.amptek_dp5.driver import Dp5Driver
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from daq_drivers.amptek_dp5.settings import Dp5Options


@pytest.fixture
def dp5():
    with Dp5Emulator.serve("udp", {"seed": 1}) as served:
        yield served


def driver(address, **options):
    return Dp5Driver(address, Dp5Options(reply_timeout_s=0.3, **options))


async def first_readout(unit):
    try:
        await unit.open()
        return await unit.read()
    finally:
        await unit.close()


async def assert_exact(tally, served):
    served.freeze()
    await tally.until(lambda: tally.total.sum() >= served.truth().sum())
    assert np.array_equal(tally.total, served.truth())


def add(served, channel, counts):
    with served.lock:
        served.emulator.add(np.bincount([channel], minlength=1024) * counts)


async def test_what_the_unit_already_holds_is_kept_and_counted(dp5):
    add(dp5, 5, 1_000_000)
    async with (tally := Tally()).polling(driver(dp5.address)):
        await assert_exact(tally, dp5)
    assert (dp5.emulator.clears, dp5.harm) == (0, [])


@pytest.mark.parametrize("overflow", ["wrap", "stick"])
async def test_it_is_cleared_before_a_channel_fills(overflow):
    with Dp5Emulator.serve("serial", {"overflow": overflow, "seed": 2}) as dp5:
        async with (tally := Tally()).polling(driver(dp5.address)):
            for clears in range(1, 4):
                add(dp5, 5, 9_000_000)
                await tally.until(lambda clears=clears: dp5.emulator.clears == clears)
                await tally.until(lambda: dp5.emulator.counting)
            await tally.more()
            await assert_exact(tally, dp5)
    assert (tally.gaps, tally.failures) == ([], [])


async def test_it_is_cleared_before_its_clock_fills(dp5):
    dp5.emulator.real_s = 10 * 86_400.0
    async with (tally := Tally()).polling(driver(dp5.address)):
        await tally.until(lambda: dp5.emulator.clears)
        await assert_exact(tally, dp5)


async def test_a_channel_that_stuck_leaves_a_gap():
    with Dp5Emulator.serve("serial", {"overflow": "stick"}) as dp5:
        async with (tally := Tally()).polling(driver(dp5.address)):
            await tally.more(1)
            add(dp5, 5, 20_000_000)
            await tally.until(lambda: tally.gaps)
    assert "was full" in tally.gaps[0].reason


async def test_a_clear_by_someone_else_leaves_a_gap(dp5):
    async with (tally := Tally()).polling(driver(dp5.address)):
        await tally.more(10)
        dp5.clear()
        await tally.until(lambda: tally.gaps)
    assert (tally.total <= dp5.truth()).all()


async def test_live_time_follows_the_fast_channel_or_the_live_clock():
    for model, estimated in (("PX5", True), ("MCA8000D", False)):
        physics = {"model": model, "dead_time_us": 100, "seed": 3}
        with Dp5Emulator.serve("udp", physics) as dp5:
            dp5.freeze()
            with dp5.lock:
                dp5.emulator.count(100.0)
            readout = await first_readout(driver(dp5.address))
        assert readout.live_estimated == estimated
        assert readout.live_s * readout.live_share == pytest.approx(dp5.emulator.live_s, rel=1e-3)
        assert dp5.emulator.live_s < 0.9 * readout.real_s


async def test_settings_are_sent_once_without_flash_and_again_after_a_power_cycle(dp5):
    options = {"channels": 2048, "high_voltage_v": 650, "settings": {"GAIN": 4.2}}
    sent = ["GAIN=4.2", "MCAC=2048", "HVSE=650"]
    readout = await first_readout(driver(dp5.address, **options))
    assert (len(readout.counts), readout.high_voltage_v, readout.stopped) == (2048, 650, None)
    async with (tally := Tally()).polling(driver(dp5.address, **options)):
        await tally.more()
        assert dp5.harm == sent
        dp5.power_cycle()
        await tally.until(lambda: dp5.harm == 2 * sent)


async def test_a_refused_setting_is_named_and_not_sent_again(dp5):
    unit = driver(dp5.address, high_voltage_v=-500, write_flash=True)
    for _ in range(2):
        with pytest.raises(DeviceError, match="bad value HVSE=-500"):
            await first_readout(unit)
    assert dp5.harm == ["HVSE=-500", "flash written"]
    assert dp5.emulator.counting


async def test_old_firmware_is_configured_only_with_leave_to_write_flash(dp5):
    dp5.emulator.firmware = 0x67
    with pytest.raises(DeviceError, match="write_flash = true"):
        await first_readout(driver(dp5.address, channels=512))
    assert dp5.harm == []
    readout = await first_readout(driver(dp5.address, channels=512, write_flash=True))
    assert len(readout.counts) == 512


async def test_a_preset_stop_names_its_cure_and_the_cure_works(dp5):
    dp5.emulator.settings["PRER"] = "0.05"
    async with (tally := Tally()).polling(driver(dp5.address), timeout_s=0.5):
        await tally.until(lambda: any('PRER = "OFF"' in reason for reason in tally.failures))
    assert (dp5.emulator.clears, dp5.harm) == (0, [])
    async with tally.polling(driver(dp5.address, settings={"PRER": "OFF"})):
        await tally.more()
        await assert_exact(tally, dp5)


@pytest.mark.parametrize("link", Dp5Emulator.links)
async def test_an_x_ray_tube_controller_is_sent_nothing_but_a_status_request(link):
    with Dp5Emulator.serve(link, {"model": "Mini-X2"}) as tube:
        with pytest.raises(DeviceError, match="X-ray tube"):
            await first_readout(driver(tube.address, high_voltage_v=50))
        assert await Dp5Driver.discover([tube.address]) == []
    assert tube.harm == []


async def test_a_usb_unit_is_found_by_the_serial_number_in_its_status(usb_bus):
    usb_bus(Dp5Emulator, model="Mini-X2")
    usb_bus(Dp5Emulator, serial_number=7)
    usb_bus(Dp5Emulator, serial_number=8, channels=256)
    assert [found.address for found in await Dp5Driver.discover()] == ["usb:7", "usb:8"]
    assert len((await first_readout(driver("usb"))).counts) == 1024
    assert len((await first_readout(driver("usb:008"))).counts) == 256
    with pytest.raises(DeviceError, match="no Amptek analyzer with the serial number 9"):
        await first_readout(driver("usb:9"))


async def test_datagrams_out_of_order_make_no_spike(dp5):
    def swap(message, dice):
        dp5.spoil_share = 0.0
        return [message[:520], message[1040:1560], message[520:1040], message[1560:]]

    dp5.freeze()
    with dp5.lock:
        dp5.emulator.count(10.0)
    unit = driver(dp5.address)
    await unit.open()
    dp5.emulator.spoil, dp5.spoil_share = swap, 1.0
    readout = await unit.read()
    await unit.close()
    assert dp5.spoilt == 1
    assert np.array_equal(readout.counts, dp5.truth())


@pytest.mark.parametrize("options", [{}, {"channels": 2048}, {"high_voltage_v": 800}])
async def test_an_hpge_gets_its_bias_back_only_with_leave(options):
    with Dp5Emulator.serve("udp", {"model": "PX5-HPGe"}) as px5:
        async with (tally := Tally()).polling(driver(px5.address, **options)):
            await tally.until(lambda: tally.slices)
            sent = px5.harm
            px5.power_cycle()
            await tally.until(lambda: len(tally.failures) > 2)
        assert px5.harm == sent
        assert all("not configured" in reason and "is cold" in reason for reason in tally.failures)
        async with tally.polling(
            driver(px5.address, high_voltage_v=800, restore_high_voltage=True)
        ):
            await tally.more()
        assert px5.harm[len(sent) :] == ["HVSE=800"]


@pytest.mark.parametrize(("model", "cure"), [("PX5", "two beeps"), ("DP5", "BOOT=ON")])
async def test_an_unconfigured_unit_says_so_or_is_given_its_settings(model, cure):
    with Dp5Emulator.serve("udp", {"model": model}) as unit:
        unit.emulator.flash["BOOT"] = "OFF"
        unit.power_cycle()
        with pytest.raises(DeviceError, match=f"not configured.*{cure}"):
            await first_readout(driver(unit.address))
        async with (tally := Tally()).polling(driver(unit.address, high_voltage_v=800)):
            await tally.more()
        assert tally.failures == []


async def test_a_tb5_gives_its_detectors_temperature_not_its_boards(dp5):
    readout = await first_readout(driver(dp5.address))
    assert readout.temperature_c == pytest.approx(dp5.emulator.simulator.temperature_c, abs=0.2)


async def test_rise_time_discrimination_is_switched_on_before_it_is_set(dp5):
    await first_readout(driver(dp5.address, settings={"RTDD": 12, "RTDW": 20, "RTDE": "ON"}))
    assert dp5.harm == ["RTDE=ON", "RTDD=12", "RTDW=20"]
