import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from pydantic import ValidationError

from daq.driver import DeviceError
from daq.testing import Tally
from daq_drivers.epics.driver import EpicsDriver, EpicsOptions
from daq_drivers.epics.emulator import RecordEmulator
from tests.lab import free_port, listening, wait_for

WAVEFORM = """
record(waveform, "t:SPEC") {
  field(FTVL, "LONG") field(NELM, "8192") field(INP, [%s]) field(PINI, "YES")
}
record(ai, "t:SPEC:REAL") { field(VAL, "12.5") }
record(ai, "t:SPEC:LIVE") { field(VAL, "12") }
record(ai, "t:TEMP") { field(VAL, "-180") }
"""


def on_loopback(port):
    return os.environ | {
        **dict.fromkeys(("EPICS_CA_AUTO_ADDR_LIST", "EPICS_CAS_AUTO_BEACON_ADDR_LIST"), "NO"),
        **dict.fromkeys(("EPICS_CAS_INTF_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST"), "127.0.0.1"),
        "EPICS_CA_ADDR_LIST": f"127.0.0.1:{port}",
        "EPICS_CA_SERVER_PORT": str(port),
    }


def driver(address, **options):
    return EpicsDriver(address, EpicsOptions(**options))


@pytest.mark.parametrize("name", [".ERAS", ".ERST", ".STOP", "dxp:EraseStart"])
def test_the_field_that_is_written_cannot_be_one_that_controls(name):
    with pytest.raises(ValidationError, match="more than read"):
        EpicsOptions(read=name)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [("other", {}, "no record lab:other"), ("mca1", {"live_time": ":LT"}, "no lab:mca1:LT")],
)
async def test_a_name_that_the_server_lacks_is_reported(record, options, message):
    with RecordEmulator.serve() as server:
        ours = driver(server.address.replace("mca1", record), **options)
        with pytest.raises(DeviceError, match=message):
            await ours.open()
        await ours.close()


async def test_an_erase_by_someone_else_is_a_gap_and_no_spectrum_of_one_channel():
    with RecordEmulator.serve(None, {"seed": 1}) as server:
        async with (tally := Tally()).polling(driver(server.address)):
            await tally.more(10)
            server.clear()
            await tally.until(lambda: tally.gaps)
            await tally.more()
        assert len(tally.total) == 1024
        assert (tally.total <= server.truth()).all()


async def test_a_stopped_record_is_left_stopped_and_reported():
    with RecordEmulator.serve() as server:
        async with (tally := Tally()).polling(driver(server.address), timeout_s=0.5):
            await tally.more()
            server.emulator.counting = False
            await tally.until(lambda: tally.failures)
        assert "the record is not acquiring" in tally.failures[0]
        assert (server.harm, server.emulator.counting) == ([], False)


async def test_an_independent_client_reads_the_emulator():
    with RecordEmulator.serve(None, {"channels": 8192}) as server:
        async with (tally := Tally()).polling(driver(server.address)):
            await tally.more()
            server.freeze()
            await tally.until(lambda: np.array_equal(tally.total, server.truth()))
        code = "from caproto.sync.client import read; print(*read('lab:mca1', repeater=False).data)"
        env = on_loopback(server.address.split("/")[2].rpartition(":")[2])
        client = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True)  # noqa: ASYNC221
    assert list(map(int, client.stdout.split())) == tally.total.tolist()


@pytest.fixture
def soft_ioc(tmp_path):
    if (program := shutil.which("softIoc")) is None:
        pytest.skip("optional: softIoc, of EPICS base, is not installed")
    counts, port = np.random.default_rng(1).poisson(50, 100), free_port()
    (tmp_path / "t.db").write_text(WAVEFORM % ",".join(map(str, counts)))
    command = [program, "-S", "-d", tmp_path / "t.db"]
    with subprocess.Popen(command, env=on_loopback(port), stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: listening(port))
            yield f"ca://127.0.0.1:{port}/t:SPEC", counts
        finally:
            server.kill()


async def test_a_waveform_of_a_real_server_is_read_under_other_names(soft_ioc):
    address, counts = soft_ioc
    ours = driver(address, real_time=":REAL", live_time=":LIVE", temperature="t:TEMP")
    await ours.open()
    readout, again = await ours.read(), await ours.read()
    await ours.close()
    assert readout.counts.tolist() == counts.tolist()
    assert (readout.real_s, readout.live_s, readout.temperature_c) == (12.5, 12, -180)
    assert again is None
