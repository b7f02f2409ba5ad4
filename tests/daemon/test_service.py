"""The systemd unit, and the daemon's side of its protocol on a real notify socket."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys

import pytest

from daq.store.reader import StoreReader
from tests.lab import PATIENCE_S, Running, free_port, mca_daq, simulated, wait_for, write_config
from tests.needs import ROOT, program

UNIT = ROOT / "systemd" / "mca-daq.service"
WATCHDOG_S = 0.2

# The daemon, with a store that never returns once the file `stick` exists.
STICKING = """
import os, threading
from daq.cli import main
from daq.store.writer import StoreWriter

def commit(*arguments, commit=StoreWriter.commit):
    if os.path.exists("stick"):
        print("stuck", flush=True)
        threading.Event().wait()
    return commit(*arguments)

StoreWriter.commit = commit
main()
"""


def run(name, *arguments):
    return subprocess.run([program(name), *arguments], capture_output=True, text=True)


def test_the_unit_verifies():
    verdict = run("systemd-analyze", "verify", UNIT)
    assert verdict.returncode == 0
    assert "mca-daq" not in verdict.stderr


def test_the_unit_is_exposed_no_more_than_three_in_ten():
    report = run("systemd-analyze", "security", "--offline=true", UNIT).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([0-9.]+)", report)[1]) <= 3.0


def test_sysusers_makes_the_units_user_and_group(tmp_path):
    (tmp_path / "etc").mkdir()
    made = run("systemd-sysusers", "--dry-run", f"--root={tmp_path}", UNIT.with_suffix(".sysusers"))
    assert made.returncode == 0
    for key in ("User", "Group"):
        name = re.search(rf"^{key}=(.*)", UNIT.read_text(), re.MULTILINE)[1]
        assert f"{key.lower()} '{name}'" in made.stderr


class Manager:
    """systemd's end of the notify socket."""

    def __init__(self, channel, address):
        channel.bind(address.replace("@", "\0", 1) if address.startswith("@") else address)
        self._channel = channel
        self.env = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": f"{WATCHDOG_S * 1e6:.0f}"}

    def hears(self, key):
        """The next message that has this key."""
        while key not in (message := self.next(PATIENCE_S)):
            assert message, f"no {key} came"
        return message

    def next(self, within_s):
        self._channel.settimeout(within_s)
        with contextlib.suppress(TimeoutError):
            return dict(
                line.split("=", 1) for line in self._channel.recv(4096).decode().split("\n")
            )
        return {}


@pytest.fixture
def channel():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        yield channel


def test_it_is_ready_and_alive_with_no_broker_and_no_device(tmp_path, tmp_path_factory, channel):
    manager = Manager(channel, str(tmp_path_factory.mktemp("n") / "notify"))
    absent = f'[detectors.dp5]\ndriver = "amptek-dp5"\naddress = "{tmp_path}/ttyUSB0"\n'
    config = write_config(tmp_path, free_port(), absent)
    with Running(tmp_path, "run", config, env=manager.env) as daemon:
        assert "1 detector" in manager.hears("READY")["STATUS"]
        assert "dp5" in mca_daq("status", config).stdout
        for _ in range(5):
            assert manager.hears("WATCHDOG") == {"WATCHDOG": "1"}

        write_config(tmp_path, free_port(), absent + simulated())
        daemon.process.send_signal(signal.SIGHUP)
        assert manager.hears("RELOADING")["MONOTONIC_USEC"].isdigit()
        assert "2 detectors" in manager.hears("READY")["STATUS"]
        config.write_text("not TOML")
        daemon.process.send_signal(signal.SIGHUP)
        assert "old configuration" in manager.hears("READY")["STATUS"]

        daemon.process.terminate()
        manager.hears("STOPPING")
        assert daemon.process.wait(PATIENCE_S) == 0


def test_the_watchdog_starves_when_the_work_is_stuck(tmp_path, channel):
    manager = Manager(channel, f"@mca-daq-{os.urandom(8).hex()}")
    config = write_config(tmp_path, free_port(), simulated())
    command = [sys.executable, "-c", STICKING]
    with Running(tmp_path, "run", config, command=command, env=manager.env) as daemon:
        manager.hears("READY")
        manager.hears("WATCHDOG")
        wait_for(lambda: StoreReader(tmp_path / "data").spectrum("nai"))
        (tmp_path / "stick").touch()
        daemon.says("stuck")
        wait_for(lambda: not manager.next(within_s=5 * WATCHDOG_S), patience_s=20)
        assert daemon.process.poll() is None
