import socket

import numpy as np
import pytest

from daq.driver import DeviceError
from daq.testing import Tally
from daq_drivers.links.link import host_and_port
from daq_drivers.redpitaya_mcpha import protocol
from daq_drivers.redpitaya_mcpha.driver import McphaDriver, McphaOptions
from daq_drivers.redpitaya_mcpha.emulator import McphaEmulator


def driver(board, **options):
    return McphaDriver(board.address, McphaOptions(**options))


def test_requests_are_those_of_the_authors_client():
    codes = protocol.C.codes
    assert protocol.request(codes["histogram"], 1).hex() == "000000000000100c"
    assert protocol.request(codes["limit"], 0, protocol.LONGEST_LIMIT).hex() == "ffffffffffff0f09"


@pytest.mark.parametrize(("generation", "channels"), [("A", 16_384), ("B", 16_384), ("C", 4096)])
async def test_a_fresh_board_is_identified_set_up_and_started(generation, channels):
    with McphaEmulator.serve(None, {"generation": generation, "running": False}) as board:
        async with (tally := Tally()).polling(driver(board, invert=True)):
            await tally.more()
        assert len(tally.total) == channels
        pulses = {"decimation": 4, "invert": 1, "hold_off": 100, "lower": 0, "upper": channels - 1}
        assert board.emulator.settings[0] == pulses | {"limit": protocol.LONGEST_LIMIT, "run": 1}


async def test_a_board_that_serves_another_client_is_sent_only_the_probe():
    with McphaEmulator.serve(None, {"generation": "A"}) as board:
        ours = driver(board, reply_timeout_s=0.1)
        with socket.create_connection(host_and_port(board.address)):
            with pytest.raises(DeviceError, match="one client at a time"):
                await ours.open()
            await ours.close()
        async with (tally := Tally()).polling(driver(board)):
            await tally.more()
        assert (board.emulator.codes, board.harm) == ({13, 14}, [])


async def test_two_detectors_share_a_board():
    with McphaEmulator.serve(None, {"input": 2}) as board:
        first, second = Tally(), Tally()
        async with first.polling(driver(board)), second.polling(driver(board, input=2)):
            await second.more(5)
            await first.until(lambda: first.real_s > 0)
            async with (third := Tally()).polling(driver(board)):
                await third.until(lambda: third.failures)
    assert (first.failures, second.failures, first.total.sum()) == ([], [], 0)
    assert "another detector has input 1" in third.failures[0]


async def test_a_board_is_cleared_with_no_loss_before_a_channel_is_full():
    with McphaEmulator.serve(None, {"seed": 1}) as board:
        async with (tally := Tally()).polling(driver(board)):
            await tally.more()
            with board.lock:
                board.emulator.add(2**31 * (np.arange(4096) == 100))
            await tally.until(lambda: board.emulator.clears)
            await tally.more()
            board.freeze()
            await tally.until(lambda: np.array_equal(tally.total, board.truth()))
        assert (tally.gaps, board.harm) == ([], [])
