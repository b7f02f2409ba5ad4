"""`mca-daq devices` and `mca-daq emulate`."""

import asyncio
import errno
import json
import subprocess
import tomllib

import pytest
import serial
import usb.core

from daq.cli.devices import devices
from daq.cli.emulate import emulate
from daq.config import load
from daq.errors import InputError, OperationError
from daq.testing import Tally
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from daq_drivers.kromek.emulator import KromekEmulator
from daq_drivers.links.usb_loopback import LoopbackBackend
from daq_drivers.radiacode.emulator import RadiaCodeEmulator
from tests.needs import MCA_DAQ


def test_each_usb_analyzer_gets_a_stanza_and_no_serial_port_is_opened(
    usb_bus, capsys, monkeypatch, tmp_path
):
    opened = []
    monkeypatch.setattr(serial, "serial_for_url", lambda *port, **_: opened.append(port))
    attached = [usb_bus(each) for each in (Dp5Emulator, KromekEmulator, RadiaCodeEmulator)]
    usb_bus(KromekEmulator, serial_number='odd "one"\n[x]')
    devices()
    (config := tmp_path / "lab.toml").write_text(capsys.readouterr().out)
    assert [(each.driver, each.address) for each in load(config).detectors.values()] == [
        ("amptek-dp5", "usb:1234"),
        ("kromek", "usb:1234"),
        ("kromek", 'usb:odd "one"\n[x]'),
        ("radiacode", "usb:RC-103-000070"),
    ]
    assert (opened, [each.harm for each in attached]) == ([], [[], [], []])


def test_a_device_without_permission_is_listed_with_the_cure(usb_bus, capsys, monkeypatch):
    def deny(*_):
        raise usb.core.USBError("Access denied", errno=errno.EACCES)

    usb_bus(Dp5Emulator)
    usb_bus(KromekEmulator)
    monkeypatch.setattr(LoopbackBackend, "open_device", deny)
    devices()
    printed = capsys.readouterr().out
    assert printed.count("60-mca-daq.rules") == len(tomllib.loads(printed)["detectors"]) == 2


def test_probing_a_missing_port_says_so(tmp_path):
    with pytest.raises(OperationError, match="there is no"):
        devices([str(tmp_path / "tty")])


def test_the_emulators_stanza_acquires_its_truth(tmp_path):
    async def acquire(driver):
        async with (tally := Tally()).polling(driver):
            await tally.more()
            process.stdin.write("freeze\n")
            process.stdin.flush()
            assert (await asyncio.to_thread(process.stdout.readline)).startswith("ok")
        return tally.total.tolist()

    config, truth = tmp_path / "lab.toml", tmp_path / "truth.json"
    command = [*MCA_DAQ, "emulate", "amptek-dp5", "--set", "channels=256", "--truth", truth]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            config.write_text("".join(process.stdout.readline() for _ in range(3)))
            total = asyncio.run(acquire(load(config).detectors["emulated"].make_driver()))
        finally:
            process.terminate()
    assert (process.returncode, len(total), total) == (0, 256, json.loads(truth.read_text()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"driver": "sim"}, "choose from amptek-dp5"),
        ({"driver": "kromek", "link": "udp"}, "no udp link, only usb"),
        ({"driver": "kromek", "settings": ["chanels=5"]}, "nearest is 'channels'"),
        ({"driver": "kromek", "settings": ["channels=5"]}, "has 4096 channels"),
        ({"driver": "kromek", "settings": ["seed"]}, "KEY=VALUE"),
    ],
)
def test_a_mistake_in_emulate_gets_one_message(arguments, message):
    with pytest.raises(InputError, match=message):
        emulate(**arguments)
