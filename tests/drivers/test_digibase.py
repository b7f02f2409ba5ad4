import numpy as np
import pytest

from daq.config import load
from daq.driver import DeviceError
from daq.testing import Tally
from daq_drivers.ortec_digibase import protocol
from daq_drivers.ortec_digibase.driver import DigiBaseDriver, DigiBaseOptions
from daq_drivers.ortec_digibase.emulator import DigiBaseEmulator
from daq_drivers.ortec_digibase.protocol import Block


def driver(unit, **options):
    return DigiBaseDriver(unit.address, DigiBaseOptions(reply_timeout_s=0.1, **options))


def writes_to(unit):
    writes, receive = [], unit.emulator.receive

    def noting(data):
        writes.extend([Block(data[1:])] if data.startswith(protocol.WRITE_BLOCK) else [])
        return receive(data)

    unit.emulator.receive = noting
    return writes


def test_settings_have_the_bytes_that_other_clients_write():
    block = Block(protocol.RH.first_block)
    assert (block.set_point_v, block.high_voltage_v, block.lower_level) == (800, 0, 10)
    assert block.with_high_voltage(1000).data[42:44].hex() == "2003"
    assert block.with_fine_gain(1.0).data[16:20].hex() == "0000c000"
    assert block.with_lower_level(24).data[20:24].hex() == "00600000"


async def test_a_unit_that_is_counting_is_written_nothing():
    with DigiBaseEmulator.serve() as unit:
        writes = writes_to(unit)
        async with (tally := Tally()).polling(driver(unit)):
            await tally.more()
    assert writes == []


@pytest.mark.parametrize("model", ["digiBASE", "digiBASE-RH"])
async def test_the_bias_stays_off_after_a_power_up_unless_it_is_given(model, firmware, caplog):
    with DigiBaseEmulator.serve(None, {"model": model, "running": False}) as unit:
        writes = writes_to(unit)
        async with (tally := Tally()).polling(driver(unit, firmware=firmware)):
            await tally.until(lambda: tally.real_s > 0)
        assert writes
        assert not any(block.high_voltage_v for block in writes)
        assert "set high_voltage_v" in caplog.text
        async with tally.polling(driver(unit, high_voltage_v=900, fine_gain=0.6, lower_level=20)):
            await tally.more()
        block = unit.emulator.block
    assert (block.high_voltage_v, round(block.fine_gain, 4), block.lower_level) == (900, 0.6, 20)


@pytest.mark.parametrize(("name", "cure"), [(None, "set `firmware`"), ("digiBase.rbf", "size")])
async def test_missing_or_wrong_firmware_is_named(firmware, name, cure):
    with DigiBaseEmulator.serve(None, {"running": False}) as unit:
        ours = driver(unit, firmware=name and firmware / name)
        with pytest.raises(DeviceError, match=f"needs digiBaseRH.rbf.*{cure}"):
            await ours.open()
        await ours.close()


@pytest.mark.parametrize("at", [0, 41, 42, 43])
async def test_a_damaged_block_is_never_written_back(at):
    with DigiBaseEmulator.serve() as unit:
        receive, replies = unit.emulator.receive, []

        def damaging(data):
            answer = receive(data)
            if data == protocol.READ_BLOCK and len(answer[0]) == 80:
                replies.append(answer)
                if len(replies) == 1:
                    return [Block(answer[0]).with_number(at, 1, answer[0][at] ^ 0x40).data]
            return answer

        unit.emulator.receive = damaging
        async with (tally := Tally()).polling(driver(unit, lower_level=20)):
            await tally.more()
        assert (unit.harm, unit.emulator.block.lower_level) == ([], 20)


async def test_it_counts_past_a_preset_and_is_cleared_with_no_loss():
    with DigiBaseEmulator.serve() as unit:
        with unit.lock:
            preset = unit.emulator.block.with_number(32, 4, 1)
            unit.emulator.block = preset.switched(on=protocol.REAL_PRESET)
        async with (tally := Tally()).polling(driver(unit)):
            await tally.more(5)
            with unit.lock:
                unit.emulator.add(2**30 * (np.arange(1024) == 100))
            await tally.until(lambda: unit.emulator.clears)
            await tally.more()
            unit.freeze()
            await tally.until(lambda: np.array_equal(tally.total, unit.truth()))
        assert (tally.gaps, unit.harm) == ([], [])


def test_the_firmware_lies_beside_the_configuration(tmp_path):
    table = '[detectors.d]\ndriver = "ortec-digibase"\naddress = "usb"\ndevice.firmware = "a.rbf"'
    (tmp_path / "lab.toml").write_text(table)
    ours = load(tmp_path / "lab.toml").detectors["d"].make_driver()
    assert ours.options.firmware == tmp_path / "a.rbf"
