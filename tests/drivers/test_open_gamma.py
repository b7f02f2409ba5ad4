import numpy as np
import pytest

from daq.testing import Tally
from daq_drivers.open_gamma import protocol
from daq_drivers.open_gamma.driver import OpenGammaDriver, OpenGammaOptions
from daq_drivers.open_gamma.emulator import OpenGammaEmulator

EVENTS = bytes.fromhex("3531323B 313033333B 303B 38373B 0D0A")
LINE = b"".join(b"%d;" % channel for channel in range(4096)) + b"\r\n"


def histograms(data):
    return [
        item.tolist() for item in protocol.TextDecoder().feed(data) if not isinstance(item, str)
    ]


def driver(device, **options):
    return OpenGammaDriver(device.address, OpenGammaOptions(ask_every_s=0.01, **options))


def test_the_shell_echoes_answers_and_prompts():
    emulator = OpenGammaEmulator()
    assert emulator.receive(bytes.fromhex("736574206F7574206576656E74730A")) == [
        b"set out events\r\n[#] Set serial output mode to events.\r\n> "
    ]
    assert emulator.receive(b"se\x03") == [b"se^C\r\n> "]
    assert emulator.receive(b"what\n")[0].startswith(b"what\r\nCommand not found.\r\n")


def test_only_a_line_of_4096_numbers_each_with_its_separator_is_a_histogram():
    assert histograms(EVENTS + b"> " + LINE) == [list(range(4096))]
    assert histograms(LINE[:-3] + b"\r\n" + LINE[2:] + b"1;" + LINE + b"-" + LINE) == []


def test_a_printed_histogram_may_have_events_between_its_lines():
    numbers = [b"%d\r\n" % channel for channel in range(4096)]
    heading = b"\r\n[#] Pulse height histogram:\r\n"
    whole = b"".join([heading, *numbers[:99], EVENTS, *numbers[99:], b"\r\n"])
    assert histograms(whole) == [list(range(4096))]
    assert histograms(b"".join([heading, *numbers[1:], b"\r\n"])) == []
    assert histograms(b"".join([heading, b"7\r\n", *numbers, b"\r\n"])) == []


@pytest.mark.parametrize("wrong", [0, 900])
def test_a_wrong_digit_is_neither_a_spike_nor_a_reset(wrong):
    witnesses = protocol.Witnesses()
    lines = [100, 110, 120, wrong, 140, 150, 160, 170]
    vouched = [witnesses.add(np.array([count]), 0.0) for count in lines]
    taken = [int(each[0][0]) for each in vouched if each]
    assert taken == sorted(taken)
    assert (wrong in taken, taken[-1]) == (False, 160)


async def test_geiger_mode_names_its_cure_and_flash_is_written_only_with_leave():
    with OpenGammaEmulator.serve(None, {"seed": 1, "push_s": 0.02}) as device:
        device.emulator.settings["mode"] = "geiger"
        async with (tally := Tally()).polling(driver(device)):
            await tally.until(lambda: any("Geiger mode" in reason for reason in tally.failures))
        assert device.harm == []
        async with tally.polling(driver(device, write_flash=True)):
            await tally.more()
        assert device.emulator.settings == {"out": "spectrum", "mode": "energy", "trng": "off"}
    assert tally.total[0] == 0


async def test_what_the_device_already_holds_is_timed_by_its_uptime():
    with OpenGammaEmulator.serve(None, {"seed": 2}) as device:
        with device.lock:
            device.emulator.count(1000.0)
        async with (tally := Tally()).polling(driver(device)):
            await tally.more(1)
    assert 1000 < tally.real_s < 1060
