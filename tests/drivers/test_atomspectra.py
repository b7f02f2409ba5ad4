import struct

import numpy as np
import pytest

from daq.testing import Tally
from daq_drivers.atomspectra import protocol
from daq_drivers.atomspectra.driver import AtomSpectraDriver, AtomSpectraOptions
from daq_drivers.atomspectra.emulator import AtomSpectraEmulator
from daq_drivers.atomspectra.protocol import Frame, FrameDecoder, Kind

STATUS = struct.pack("<IHIII", 60, 7, 1234, 15, 100_000)


@pytest.mark.parametrize(
    ("kind", "payload", "wire"),
    [
        (Kind.TEXT, b"-inf", "FFFE 03 2D696E66 153A A5"),
        (Kind.TEXT, b"-cal", "FFFE 03 2D63616C B0CF A5"),
        (Kind.TEXT, b"-sta", "FFFE 03 2D737461 7E5F A5"),
        (Kind.TEXT, b"-sta -s", "FFFE 03 2D737461202D73 0497 A5"),
        (Kind.TEXT, b"-sto", "FFFE 03 2D73746F FF9B A5"),
        (Kind.TEXT, b"-rst", "FFFE 03 2D727374 EC60 A5"),
        (Kind.TEXT, b"-sho", "FFFE 03 2D73686F F75B A5"),
        (Kind.TEXT, b"-stt", "FFFE 03 2D737474 BF90 A5"),
        (Kind.TEXT, b"-mode 0", "FFFE 03 2D6D6F64652030 3753 A5"),
        (Kind.TEXT, b"-ok\r\n", "FFFE 03 2D6F6B0D0A 4471 A5"),
        (Kind.TEXT, b"-err\r\n", "FFFE 03 2D6572720D0A 5D81 A5"),
        (
            Kind.CHUNK,
            struct.pack("<H4I", 64, 1, 165, 65_022, 255),
            "FFFE 01 4000 01000000 FD5A000000 FD01FD020000 FF000000 D042 A5",
        ),
        (Kind.STATUS, STATUS, "FFFE 04 3C000000 0700 D2040000 0F000000 A0860100 B3FF A5"),
        (Kind.STATUS, STATUS[:10], "FFFE 04 3C000000 0700 D2040000 AA1A A5"),
    ],
)
def test_frames(kind, payload, wire):
    assert Frame(kind, payload).encode() == bytes.fromhex(wire)
    decoder, stream = FrameDecoder(), b"\x01\xa5\xfe\x02" + bytes.fromhex(wire)
    assert [each for byte in stream for each in decoder.feed(bytes([byte]))] == [(kind, payload)]


def test_an_escaped_ff_is_understood():
    assert FrameDecoder().feed(bytes.fromhex("FFFE 03 2D73746F FD009B A5")) == [(3, b"-sto")]


def test_long_and_short_status():
    assert protocol.decode_status(STATUS) == (60, 15)
    assert protocol.decode_status(STATUS[:10]) == (60, 0)


def test_a_calibration_counts_only_with_its_crc():
    def registers(crc):
        lines = ["C0140000", "00000000", "3FD80000", *["00000000"] * 7, crc, *["0000002A"] * 29]
        return protocol.decode_registers("".join(f"{line}\r\n" for line in lines).encode())

    assert registers("67393D06")[0].coefficients == (-5, 0.375, 0, 0, 0)
    assert registers("67393D07") == (None, "0000002A")


def test_dead_time_comes_from_the_tuning_unless_that_is_lost():
    text = b"VERSION 13 RISE 8 FALL 12 NOISE 15 F 3000000.00 t 9219\r\nT1 OFF T2 33.5 Tco [1 2]"
    assert protocol.decode_tuning(text) == protocol.Tuning(pytest.approx(7e-6), 0, 9219, 33.5)
    assert protocol.decode_tuning(b"VERSION 13 RISE 0 FALL 0 NOISE 0 F 1.00").dead_time_s == 0


@pytest.mark.parametrize(
    ("missing", "whole"), [(None, True), (0, False), (50, False), (127, False)]
)
def test_a_sweep_with_a_hole_is_dropped(missing, whole):
    sweep = protocol.SweepAssembler()
    for chunk in range(128):
        if chunk != missing:
            sweep.add(struct.pack("<H64I", 64 * chunk, *[chunk] * 64))
    assert (sweep.take() is not None) == whole


@pytest.mark.parametrize("slow_line", [False, True])
async def test_a_wrap_is_exact_and_the_overflow_channel_is_masked(slow_line):
    physics = {"push_s": 0.03, "speed": 100, "slow_line": slow_line, "seed": 1}
    with AtomSpectraEmulator.serve(None, physics) as device:
        device.emulator.add(np.bincount([9], minlength=8192) * (protocol.COUNT_WRAP - 5))
        driver = AtomSpectraDriver(device.address, AtomSpectraOptions())
        async with (tally := Tally()).polling(driver):
            await tally.more(1)
            with device.lock:
                device.emulator.add(np.bincount([9], minlength=8192) * 10)
                device.emulator.count(2.0)
                device.freeze()
            await tally.until(lambda: tally.total.sum() >= device.truth().sum())
    assert np.array_equal(tally.total, device.truth())
    assert device.emulator.histogram[-1] > tally.total[-1] == 0
