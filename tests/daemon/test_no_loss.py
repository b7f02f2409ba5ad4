"""The daemon as a process, on an emulated DP5: no count is lost, doubled or taken from a pause."""

import asyncio
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from daq.station import control
from daq.store.reader import StoreReader
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from tests.lab import Forked, free_port, full_disk, simulated, wait_for, write_config


class Bench:
    def __init__(self, folder, device):
        self.folder, self.device, self.store = folder, device, StoreReader(folder / "data")

    def configure(self, poll_s=0.02, more="", dp5=True):
        table = (
            f'[detectors.dp5]\ndriver = "amptek-dp5"\naddress = "{self.device.address}"\n'
            f"poll_s = {poll_s}\ninterval_s = {poll_s}\ndevice.clear_at_counts = 1000\n"
        )
        return write_config(self.folder, free_port(), table * dp5 + more)

    def run(self, **keys):
        daemon = Forked(self.folder, "run", self.configure(**keys))
        daemon.says("running")
        return daemon

    def send(self, verb, detector="dp5"):
        return asyncio.run(control.ask(self.folder / "data", verb, {"detector": detector}))

    def status(self, detector="dp5"):
        return self.send("status", detector)["detectors"][detector]

    def add(self, channel, counts):
        with self.device.lock:
            self.device.emulator.add(counts * (np.arange(1024) == channel))

    @property
    def stored(self):
        return self.store.spectrum("dp5").spectrum.counts


@pytest.fixture
def bench(tmp_path):
    """Its device counts only what a test adds."""
    with Dp5Emulator.serve("serial", {"sources": {}, "background_cps": 0}) as device:
        yield Bench(tmp_path, device)


def test_a_full_device_is_not_cleared_while_the_disk_is_full(bench):
    emulator = bench.device.emulator
    with bench.run() as daemon, full_disk(daemon.process.pid):
        bench.add(100, 5000)
        daemon.says("a readout could not be stored")
        seq = bench.status()["seq"]
        wait_for(lambda: bench.status()["seq"] > seq + 3)
        assert (emulator.clears, emulator.counting) == (0, True)
        daemon.stop(signal.SIGKILL)
    with bench.run() as daemon:
        wait_for(lambda: emulator.clears and emulator.counting)
    assert bench.stored[100] == 5000


def test_a_pause_takes_the_counts_before_it_and_none_from_within(bench):
    with bench.run(poll_s=3600) as daemon:
        daemon.says("dp5: acquiring")
        for channel, verb in ((100, "pause"), (200, "resume"), (300, "pause")):
            bench.add(channel, 900)
            assert bench.send(verb) == {"detectors": ["dp5"]}
    assert bench.stored[[100, 200, 300]].tolist() == [900, 0, 900]
    assert [gap.reason for gap in bench.store.gaps("dp5")] == ["paused"]


def test_a_pause_that_ends_while_the_device_is_away_leaks_nothing_after_a_kill(bench):
    with bench.run() as daemon:
        bench.add(100, 900)
        bench.send("pause")
        bench.device.unplug()
        daemon.says("dp5: offline")
        bench.add(200, 900)
        bench.send("resume")
    bench.device.plug()
    with bench.run() as daemon:
        wait_for(lambda: bench.status()["seq"])
        bench.add(300, 900)
        daemon.stop()
    assert bench.stored[[100, 200, 300]].tolist() == [900, 0, 900]


def test_a_command_that_cannot_be_stored_is_obeyed_and_says_so(bench):
    with bench.run() as daemon, full_disk(daemon.process.pid):
        assert "a restart would undo this" in bench.send("pause")["warning"]
        assert bench.status()["state"] == "paused"


def test_a_detector_whose_cursor_is_damaged_is_added_and_counts_nothing_twice(bench):
    with bench.run() as daemon:
        bench.add(100, 900)
        daemon.stop()
    before = bench.stored
    with closing(sqlite3.connect(bench.store.path)) as db, db:
        db.execute("UPDATE cursors SET counts = x'00'")
    with bench.run(dp5=False, more=simulated()) as daemon:
        bench.configure(more=simulated(more="timeout_s = 9"))
        daemon.process.send_signal(signal.SIGHUP)
        daemon.says("reloaded")
        wait_for(lambda: bench.status()["seq"] and bench.status("nai")["seq"])
        bench.add(300, 900)
        daemon.stop()
    assert_array_equal((bench.stored - before)[[100, 300]], [0, 900])
    assert "read position was damaged" in bench.store.gaps("dp5")[-1].reason
    assert not list(bench.folder.glob("data/damaged*"))
