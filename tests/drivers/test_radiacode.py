import random
import struct

import numpy as np
import pytest
from radiacode import RadiaCode

from bench.fuzz_devices import damage
from daq.acquisition.increments import increment
from daq.driver import DeviceError, Readout
from daq_drivers.radiacode import emulator, protocol
from daq_drivers.radiacode.driver import RadiaCodeDriver, RadiaCodeOptions
from daq_drivers.radiacode.emulator import RadiaCodeEmulator

hexed = bytes.fromhex
COUNTS = [0, 0, 5, 200, 190, 1000, 70_000, 9_985_280, *[0] * 1016]
CALIBRATION = "0000C0C0 00002040 0000003A"
SPECTRUM = (
    f"36000000 26080085 01000000 2A000000 3C000000 {CALIBRATION}"
    "2000 210005C8 1200F6 13002A03 1400880D01 1500904B9700 803F"
)


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        ("08000000 07000080 01FF12FF", "04000000 07000080"),
        ("0C000000 040A0081 150C1A00 2E010A00", "04000000 040A0081"),
        ("0C000000 25080082 04050000 00000000", "08000000 25080082 01000000"),
        (
            "08000000 26080084 02000000",
            "20000000 26080084 01000000 14000000" + b"SpecFormatVersion=1\n".hex(),
        ),
        (
            "08000000 26080086 08000000",
            "19000000 26080086 01000000 0D000000" + b"RC-103-000070".hex(),
        ),
        ("08000000 26080087 02020000", f"18000000 26080087 01000000 0C000000 {CALIBRATION}"),
        ("0C000000 2A080088 01000000 24800000", "0C000000 2A080088 01000000 0000B041"),
        ("04000000 0500008A", "08000000 0500008A 02000402"),
        ("04000000 0B00008B", "14000000 0B00008B 0C000000 1C003500 09504B46 53313920"),
        ("0C000000 2708008C 00020000 00000000", "08000000 2708008C 01000000"),
    ],
)
def test_the_emulator_answers_to_the_byte(sent, reply):
    unit = RadiaCodeEmulator()
    unit.calibration = hexed(CALIBRATION)
    assert unit.receive(hexed(sent)) == [hexed(reply)]


def test_a_reply_is_found_behind_a_late_one():
    decoder = protocol.ReplyDecoder(hexed("08000000 26080085 00020000"))
    stream = hexed("08000000 25080084 01000000" + SPECTRUM)
    *early, reply = (decoder.feed(stream[at : at + 5]) for at in range(0, len(stream), 5))
    assert (set(early), reply) == ({None}, hexed(SPECTRUM)[4:])


async def read(address):
    driver = RadiaCodeDriver(address, RadiaCodeOptions())
    try:
        return await driver.open(), await driver.read()
    finally:
        await driver.close()


async def test_the_driver_reads_a_spectrum_with_every_kind_of_run(usb_bus, monkeypatch):
    unit = usb_bus(RadiaCodeEmulator).emulator
    monkeypatch.setattr(emulator, "compress", lambda _: hexed(SPECTRUM)[32:])
    unit.calibration = hexed(CALIBRATION)
    info, readout = await read("usb:RC-103-000070")
    assert (info.model, readout.counts.tolist()) == ("RadiaCode 103", COUNTS)
    assert readout.calibration.coefficients == (-6, 2.5, 0.00048828125)


async def test_a_short_spectrum_is_refused(usb_bus, monkeypatch):
    usb_bus(RadiaCodeEmulator)
    monkeypatch.setattr(emulator, "compress", lambda _: struct.pack("<H", 1000 << 4))
    with pytest.raises(DeviceError, match="1000 channels of 1024"):
        await read("usb")


@pytest.mark.parametrize("has_register", [True, False])
async def test_temperature_comes_from_the_register_or_the_records(usb_bus, has_register):
    usb_bus(RadiaCodeEmulator).emulator.has_temperature_register = has_register
    assert (await read("usb"))[1].temperature_c == 22


def test_the_librarys_own_transport_reads_the_emulator(usb_bus):
    served = usb_bus(RadiaCodeEmulator)
    served.freeze()
    with served.lock:
        served.emulator.add(np.array(COUNTS))
    with RadiaCode() as client:
        assert client.spectrum().counts == served.emulator.histogram.tolist()
        assert client.fw_version()[1][:2] == (4, 14)


async def test_any_damage_inside_a_spectrum_is_a_device_error_or_1024_counts(usb_bus, monkeypatch):
    dice, refused = random.Random(1), 0
    usb_bus(RadiaCodeEmulator)
    monkeypatch.setattr(emulator, "compress", lambda _: damage(hexed(SPECTRUM)[32:], dice))
    driver = RadiaCodeDriver("usb", RadiaCodeOptions())
    await driver.open()
    for _ in range(100):
        try:
            assert len((await driver.read()).counts) == 1024
        except DeviceError:
            refused += 1
    await driver.close()
    assert 0 < refused < 100


@pytest.mark.parametrize(("dead_time_us", "dead_percent"), [(5, 30), (16.7, 99)])
def test_an_estimated_live_time_has_a_floor(dead_time_us, dead_percent):
    readout = Readout(
        counts=np.full(1000, 60), cumulative=False, real_s=1, dead_per_count_s=dead_time_us * 1e-6
    )
    part = increment(readout, None, device="", now=0, elapsed_s=1, watched_s=1).slice
    assert part.dead_percent == pytest.approx(dead_percent)
    assert 60_000 <= part.rate_cps <= 6e6
