"""Every driver, on each of its links, against the suite that plugin authors get."""

import asyncio
from types import MappingProxyType as Table

import pytest

from daq import testing

QUICK = Table({"reply_timeout_s": 0.1})


class TestSim(testing.DriverContract):
    driver = "sim"


class TestDp5Serial(testing.EmulatedDriverContract):
    driver, link = "amptek-dp5", "serial"
    options, emulator_options = QUICK, Table({"seed": 1})


class TestDp5Udp(TestDp5Serial):
    link = "udp"


class TestDp5Usb(TestDp5Serial):
    link = "usb"


class TestKromek(testing.EmulatedDriverContract):
    driver, keeps_histogram = "kromek", False
    emulator_options = Table({"seed": 2})


class TestAtomSpectra(testing.EmulatedDriverContract):
    driver, options = "atomspectra", QUICK
    emulator_options = Table({"seed": 3, "push_s": 0.03, "speed": 100})


class TestOpenGammaAsked(testing.EmulatedDriverContract):
    driver, options = "open-gamma", Table({**QUICK, "ask_every_s": 0.01})
    emulator_options = Table({"seed": 4, "push_s": 0.05})


class TestOpenGammaPushed(TestOpenGammaAsked):
    emulator_options = Table({"seed": 5, "push_s": 0.02, "out": "spectrum"})


class TestRadiaCode(testing.EmulatedDriverContract):
    driver, options = "radiacode", QUICK
    emulator_options = Table({"seed": 6, "speed": 100})


class TestFolder(testing.EmulatedDriverContract):
    driver, options = "folder", Table({"settle_s": 0.01})
    emulator_options = Table({"seed": 7, "speed": 100})


class TestFolderOfRunningTotals(TestFolder):
    emulator_options = Table({"seed": 8, "speed": 100, "cumulative": True})

    def test_a_host_that_lags_finds_the_gap_too(self, monkeypatch):
        monkeypatch.setattr(testing.Tally, "analysed", lambda _: asyncio.sleep(0.1))
        self.test_a_power_cycle_leaves_a_gap_and_no_spike()


class TestEpics(testing.EmulatedDriverContract):
    driver, emulator_options = "epics", Table({"seed": 9})


class TestMcpha(testing.EmulatedDriverContract):
    driver, emulator_options = "redpitaya-mcpha", Table({"seed": 10})


class TestMcphaOfGenerationA(TestMcpha):
    options = Table({"input": 2})
    emulator_options = Table({"seed": 11, "generation": "A", "input": 2})


class TestDigiBaseRh(testing.EmulatedDriverContract):
    driver, emulator_options = "ortec-digibase", Table({"seed": 12})
    volts = 800

    @pytest.fixture(autouse=True)
    def configured(self, firmware):
        self.options = {**QUICK, "firmware": firmware, "high_voltage_v": self.volts}


class TestDigiBase(TestDigiBaseRh):
    emulator_options, volts = Table({"seed": 13, "model": "digiBASE"}), 750
