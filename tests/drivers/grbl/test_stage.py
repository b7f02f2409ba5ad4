import asyncio
import contextlib
import os
import termios

import pytest

from daq.driver import Bench, DeviceError
from daq_drivers.emulation import Server
from daq_drivers.grbl import protocol
from daq_drivers.grbl import stage as grbl
from daq_drivers.grbl.emulator import GrblEmulator
from tests.lab import until

QUICK = {25: 60_000, 110: 60_000, 120: 20_000}
HOMING = {**QUICK, 20: 1, 22: 1}


@pytest.fixture(autouse=True)
def _ask_often(monkeypatch):
    monkeypatch.setattr(grbl, "_STATUS_EVERY_S", 0.01)


@contextlib.asynccontextmanager
async def stage_on(emulator, unit="mm", boot_s=0.0):
    with Server(emulator) as server:
        bench = Bench(scan="s", quantity="x", unit=unit, analyzer=None, ask=None, exchange=None)
        options = grbl.GrblOptions(driver="grbl", address=server.address, boot_s=boot_s)
        stage = grbl.GrblStage(options, bench)
        try:
            yield stage, server
        finally:
            await stage.close()


async def test_it_homes_a_board_that_reboots_and_learns_the_travel():
    board = GrblEmulator({**HOMING, 130: 300}, reboots=True)
    async with stage_on(board, boot_s=5) as (stage, _):
        info = await stage.open()
        assert (info.travel, info.top_speed, info.floating) == ((-300, 0), 1000, False)
        await stage.move(-120.5)
        assert (board.state, board.position_mm) == ("Idle", -120.5)
        with pytest.raises(DeviceError, match="error 15: the target is beyond the soft limits"):
            await stage.move(5)


async def test_work_positions_in_inches_are_read_as_machine_positions_in_the_scans_unit():
    board = GrblEmulator({**QUICK, 10: 0, 13: 1})
    board.work_offset_mm = 33.0
    async with stage_on(board, unit="cm") as (stage, _):
        assert (await stage.open()).floating
        await stage.move(7.5)
        assert board.position_mm == 75
        assert await stage.position() == pytest.approx(7.5, abs=0.001)


async def test_stop_brakes_and_keeps_the_position():
    board = GrblEmulator(QUICK)
    async with stage_on(board) as (stage, _):
        await stage.open()
        moving = asyncio.create_task(stage.move(1000, speed=20))
        await until(lambda: board.position_mm > 0.5)
        moving.cancel()
        await stage.stop()
        assert board.state == "Idle"
        assert await stage.position() == pytest.approx(board.position_mm, abs=0.001)
        assert board.position_mm < 500


async def test_stop_interrupts_homing():
    board = GrblEmulator({**HOMING, 23: 1, 25: 60})
    async with stage_on(board) as (stage, _):
        opening = asyncio.create_task(stage.open())
        await until(lambda: board.state == "Home")
        opening.cancel()
        await stage.stop()
        assert board.state == "Alarm"


async def test_a_move_that_a_killed_program_left_is_ended_without_losing_the_position():
    board = GrblEmulator(QUICK)
    board.receive(b"$J=G21G90G53X1000F600\n")
    async with stage_on(board) as (stage, _):
        await stage.open()
        assert board.state == "Idle"
        assert 0 < await stage.position() < 1000


@pytest.mark.parametrize(
    ("mishap", "complaint"), [("hit_limit", "alarm 1: a limit switch"), ("power_cycle", "restart")]
)
async def test_a_mishap_at_rest_is_noticed(mishap, complaint):
    board = GrblEmulator(QUICK)
    async with stage_on(board) as (stage, server):
        await stage.open()
        await stage.move(10)
        with server.lock:
            getattr(board, mishap)()
        with pytest.raises(DeviceError, match=complaint):
            await stage.check()
        await stage.stop()


async def test_the_ok_of_a_failed_homing_is_not_taken_for_success():
    board = GrblEmulator(HOMING)
    board.has_switch = False
    async with stage_on(board) as (stage, _):
        with pytest.raises(DeviceError, match="alarm 9"):
            await stage.open()


async def test_a_locked_stage_that_cannot_home_is_not_unlocked():
    board = GrblEmulator(QUICK)
    board.hit_limit()
    async with stage_on(board) as (stage, _):
        with pytest.raises(DeviceError, match=r"unlock it with \$X"):
            await stage.open()
    assert board.state == "Alarm"


async def test_closing_the_port_will_not_drop_dtr():
    async with stage_on(GrblEmulator(QUICK)) as (stage, server):
        port = os.open(server.address, os.O_RDWR | os.O_NOCTTY)
        attributes = termios.tcgetattr(port)
        attributes[2] |= termios.HUPCL
        termios.tcsetattr(port, termios.TCSANOW, attributes)
        await stage.open()
        hangs_up = termios.tcgetattr(port)[2] & termios.HUPCL
        os.close(port)
    assert not hangs_up


def test_reports_are_read_past_unknown_fields_and_torn_ones_are_not():
    report = protocol.parse_report("<Hold:1|MPos:-2.180,0.000,0.000|FS:294,0|Ov:100,100,100>")
    assert report == protocol.Report("Hold:1", (-2.18, 0, 0), True, None)
    assert protocol.parse_report("<Idle|MPos:-2.1") is None


def test_a_build_that_zeroes_at_a_low_switch_counts_upward():
    lines = ["[OPT:VZH,15,128]", "$22=1", "$23=2", "$101=80.000", "$111=600.000", "$131=250.000"]
    axis = protocol.parse_axis(lines, "Y")
    assert (axis.travel_mm, axis.home_command, axis.top_speed_mm_s) == ((0, 250), "$HY", 10)


async def test_it_knows_the_slowest_speed_which_the_board_does_not_keep_below():
    async with stage_on(GrblEmulator({**QUICK, 100: 80})) as (stage, _):
        assert (await stage.open()).slowest_speed == pytest.approx(0.381, abs=1e-3)
        async with asyncio.timeout(60):
            await stage.move(0.1, speed=1e-4)
