"""A reload succeeds whole or changes nothing."""

import asyncio
import resource
import socket

import pytest

from daq.config import load
from daq.daemon import Daemon
from daq.errors import InputError, OperationError
from daq.store.reader import StoreReader
from daq_drivers.sim.driver import SimDriver
from tests.lab import free_port, full_disk, simulated, until, write_config

CHANGED = simulated(more="timeout_s = 9") + simulated("added")


@pytest.fixture
async def daemon(tmp_path):
    async with Daemon(load(write_config(tmp_path, free_port(), simulated()))) as daemon:
        await until(lambda: daemon.station.snapshot().results)
        yield daemon


async def assert_unchanged(daemon, config, nai):
    station = daemon.station
    assert (station.config, station.detectors) == (config, {"nai": nai})
    seq = nai.snapshot.result.seq
    await until(lambda: nai.snapshot.result.seq > seq + 2)
    await asyncio.wait_for(station.responds(), 10)
    assert (await station.commands.execute("hold", {}))["detectors"] == ["nai"]


async def test_a_busy_port_changes_nothing(daemon, tmp_path):
    before = daemon.station.config, daemon.station.detectors["nai"]
    with socket.create_server(("127.0.0.1", 0)) as busy:
        tables = f"{CHANGED}[web]\nport = {busy.getsockname()[1]}"
        with pytest.raises(OperationError, match="another program"):
            await daemon.reconfigure(load(write_config(tmp_path, free_port(), tables)))
    await assert_unchanged(daemon, *before)


async def test_a_plugin_that_raises_changes_nothing(daemon, tmp_path, monkeypatch):
    before = daemon.station.config, daemon.station.detectors["nai"]
    monkeypatch.setattr(SimDriver, "__init__", lambda *_: {}["key"])
    with pytest.raises(OperationError, match="KeyError"):
        await daemon.reconfigure(load(write_config(tmp_path, free_port(), CHANGED)))
    await assert_unchanged(daemon, *before)


async def test_a_store_that_cannot_be_read_changes_nothing(daemon, tmp_path):
    before = daemon.station.config, daemon.station.detectors["nai"]
    config, files = (
        load(write_config(tmp_path, 1, CHANGED)),
        resource.getrlimit(resource.RLIMIT_NOFILE),
    )
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, files[1]))
    try:
        with full_disk():
            await daemon.station.commands.execute("release", {})
        with pytest.raises(OperationError, match="cannot use the store"):
            await daemon.reconfigure(config)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, files)
    await assert_unchanged(daemon, *before)


async def test_a_reload_on_a_full_disk_carries_everything_on(daemon, tmp_path):
    old, config = daemon.station.detectors["nai"], load(write_config(tmp_path, 1, CHANGED))
    with full_disk():
        await daemon.station.commands.execute("hold", {})
        await daemon.reconfigure(config)
        new = daemon.station.detectors["nai"]
        await until(lambda: new.snapshot.result)
    assert new.snapshot.held
    assert new.snapshot.result.seq > old.snapshot.result.seq
    await daemon.station.stop()
    stored = StoreReader(tmp_path / "data").spectrum("nai").spectrum.counts
    assert stored.tolist() == (old.driver.simulator.total + new.driver.simulator.total).tolist()


async def test_the_watchdog_starves_while_a_reload_hangs(daemon):
    async with daemon.station.reloading(daemon.station.config):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(daemon.station.responds(), 0.2)


async def test_a_running_scan_keeps_its_name_and_can_be_aborted(daemon, tmp_path):
    def config(name, detector="nai"):
        scan = f'detector = "{detector}"\npositions = [1, 2]\nstage.driver = "manual"'
        tables = f"{simulated()}{simulated('other')}[scans.{name}]\n{scan}"
        return load(write_config(tmp_path, 1, tables))

    execute = daemon.station.commands.execute
    await daemon.reconfigure(config("old"))
    await execute("scan-start", {"scan": "old", "samples": ["A"]})
    with pytest.raises(InputError, match=r"scans\.old cannot be renamed"):
        await daemon.reconfigure(config("new"))
    await daemon.reconfigure(config("old", "other"))
    with pytest.raises(OperationError, match="nai is busy"):
        await execute("scan-start", {"scan": "old", "samples": ["B"]})
    assert (await execute("scan-abort", {"scan": "old"}))["state"] == "aborted"
    await daemon.reconfigure(config("new"))
