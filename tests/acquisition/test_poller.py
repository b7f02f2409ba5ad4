"""The poller on a loop whose time is virtual, against a device whose truth is arithmetic."""

import asyncio
import inspect
import itertools
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from daq.acquisition import Poller
from daq.driver import DeviceError, DeviceInfo, Driver, Options, Readout
from daq.testing import Tally
from tests.virtual_time import run_virtually

RATES = np.array([1000, 3000])


def now():
    return asyncio.get_running_loop().time()


class Device(Driver):
    """Takes one count a millisecond in channel 0 and three in channel 1."""

    def __init__(self, full_at_s=np.inf, call_s=0.0):
        super().__init__(None, Options())
        self.held_ms = self.counted_ms = self.opened = self.closed = self.cleared = 0
        self.counting, self.script = True, iter(())
        self._full_at_s, self._call_s, self._at_ms = full_at_s, call_s, round(1000 * now())

    def truth(self):
        passed_ms, self._at_ms = round(1000 * now()) - self._at_ms, round(1000 * now())
        self.held_ms += passed_ms * self.counting
        self.counted_ms += passed_ms * self.counting
        return RATES * self.counted_ms // 1000

    async def _travel(self):
        await asyncio.sleep(self._call_s)
        self.truth()

    async def open(self):
        self.opened += 1
        return DeviceInfo(model="arithmetic")

    async def read(self):
        await self._travel()
        readout = Readout(
            counts=RATES * self.held_ms // 1000,
            cumulative=True,
            real_s=self.held_ms / 1000,
            stopped=None if self.counting else "it is paused",
            full=self.held_ms >= 1000 * self._full_at_s,
        )
        twist = next(self.script, None)
        return readout if twist is None else await twist(readout)

    async def close(self):
        self.closed += 1

    async def pause(self):
        await self._travel()
        self.counting = False

    async def resume(self):
        await self._travel()
        self.counting = True

    async def clear(self):
        await self._travel()
        self.held_ms, self.cleared = 0, self.cleared + 1


class Log(Tally):
    def __init__(self):
        super().__init__()
        self.polls, self.failed_at, self.connections = [], [], 0

    def connected(self, info):
        super().connected(info)
        self.connections += 1

    def failed(self, reason):
        super().failed(reason)
        self.failed_at.append(now())

    def polled(self, poll):
        super().polled(poll)
        self.polls.append(poll)


def virtual(test):
    def run(**parameters):
        run_virtually(test(**parameters))

    run.__signature__ = inspect.signature(test)
    return run


async def poll(device, seconds, log=None, poll_s=1.0, **more):
    log = log or Log()
    more.setdefault("wall_clock", now)
    poller = Poller(device, log, poll_s=poll_s, timeout_s=5.0, cursor=log.cursor, **more)
    asyncio.get_running_loop().call_later(seconds, poller.stop)
    await poller.run()
    return log


async def spoilt(readout):
    raise DeviceError("spoilt")


@virtual
async def test_reads_at_once_then_on_the_grid_and_last_when_stopped():
    await asyncio.sleep(0.3 - now() % 1 + 1)
    start, log = now(), await poll(device := Device(), 2.5)
    assert [each.until_s - start for each in log.polls] == pytest.approx([0, 0.7, 1.7, 2.5])
    assert [each.tick for each in log.polls] == [0, 1, 2, 2]
    assert [each.backlog for each in log.polls] == [True, False, False, False]
    assert log.total.tolist() == device.truth().tolist()
    assert (device.opened, device.closed, log.gaps) == (1, 1, [])


@virtual
async def test_a_step_of_the_wall_clock_disturbs_nothing():
    step_s = now() + 3
    log = await poll(Device(), 6.5, wall_clock=lambda: now() - 3600 * (now() > step_s))
    assert log.real_s == pytest.approx(6.5)
    assert (log.gaps, log.failures) == ([], [])


@virtual
async def test_a_spoilt_reply_is_asked_for_again_without_reopening():
    async def fallen(readout):
        return replace(readout, counts=readout.counts[::-1])

    device = Device()
    device.script = iter([None] * 5 + [spoilt, spoilt, None, fallen])
    log = await poll(device, 9)
    assert (device.opened, log.failures, log.gaps) == (1, [], [])
    assert log.total.tolist() == device.truth().tolist()


@virtual
async def test_attempts_back_off_and_a_long_outage_comes_as_backlog():
    device = Device()
    device.script = iter([None] * 2 + [spoilt] * 4 * 8)
    log = await poll(device, 40)
    assert np.diff(log.failed_at) == pytest.approx([0.25, 0.5, 1, 2, 4, 5, 5])
    assert [each.backlog for each in log.polls[:4]] == [True, False, True, False]
    assert (log.connections, log.gaps) == (2, [])
    assert log.total.tolist() == device.truth().tolist()


@virtual
async def test_a_stall_is_reported_until_the_clock_moves_and_leaves_a_gap():
    device = Device()
    device.resume = lambda: asyncio.sleep(0)
    loop = asyncio.get_running_loop()
    for at_s, counting in ((3, False), (33, True)):
        loop.call_later(at_s, lambda on=counting: (device.truth(), setattr(device, "counting", on)))
    log = await poll(device, 45)
    assert set(log.failures) == {"the device has stalled: it is paused"}
    assert log.connections == 2
    assert [gap.end - gap.start for gap in log.gaps] == pytest.approx([30], abs=0.01)


@virtual
async def test_a_stream_that_falls_silent_is_a_stall():
    device = Device()
    device.script = itertools.chain([None] * 2, itertools.repeat(lambda _: asyncio.sleep(0)))
    log = await poll(device, 20)
    assert set(log.failures) == {"the device has stalled: it sends no data"}
    assert log.connections == 1


@virtual
async def test_counts_wait_for_a_clock_of_whole_seconds():
    async def coarse(readout):
        return replace(readout, real_s=readout.real_s // 1)

    device = Device()
    device.script = itertools.repeat(coarse)
    log = await poll(device, 4.5, poll_s=0.1)
    assert [each.slice.real_s for each in log.polls[1:-1] if each.slice] == [1] * 4
    assert log.total.tolist() == device.truth().tolist()


@virtual
async def test_counts_from_between_two_runs_are_a_backlog():
    log = await poll(device := Device(), 3)
    await asyncio.sleep(1000)
    log.polls.clear()
    await poll(device, 3, log)
    assert (log.polls[0].backlog, log.polls[0].slice.real_s) == (True, pytest.approx(1000))
    assert (log.total.tolist(), log.gaps) == (device.truth().tolist(), [])


@virtual
async def test_a_device_without_a_histogram_loses_the_time_between_two_runs():
    async def events(readout):
        return Readout(counts=np.array([1]), cumulative=False)

    device = Device()
    device.script = itertools.repeat(events)
    log = await poll(device, 3)
    await asyncio.sleep(100)
    await poll(device, 3, log)
    assert [gap.end - gap.start for gap in log.gaps] == pytest.approx([100])
    assert log.real_s == pytest.approx(6)
    assert not any(each.backlog for each in log.polls)


async def _raise(error):
    raise error


@pytest.mark.parametrize(
    ("twist", "reason"),
    [
        (lambda _: _raise(KeyError("x")), "the driver failed: KeyError: 'x'"),
        (lambda _: _raise(asyncio.CancelledError()), "the driver raised CancelledError"),
        (lambda _: sys.exit(1), "the driver raised SystemExit"),
        (lambda _: asyncio.sleep(1e6), "the device did not answer within 5 s"),
        (lambda _: asyncio.sleep(0, "counts"), "the driver returned str, not a Readout"),
    ],
)
@virtual
async def test_a_bad_plugin_is_offline_and_harms_no_other(twist, reason):
    bad, good = Device(), Device()
    bad.script = itertools.repeat(twist)
    bad.close = lambda: twist(None)
    bad_log, good_log = await asyncio.gather(poll(bad, 30), poll(good, 30.5))
    assert (set(bad_log.failures), bad_log.polls) == ({reason}, [])
    assert [each.tick for each in good_log.polls][:30] == list(range(30))


@virtual
async def test_cancelling_closes_the_device():
    device = Device()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(poll(device, 100), 3)
    assert device.closed == 1


@virtual
async def test_a_full_device_is_cleared_with_no_loss_and_no_gap():
    log = await poll(device := Device(full_at_s=3, call_s=0.01), 20)
    assert device.cleared >= 4
    assert (log.total.tolist(), log.gaps) == (device.truth().tolist(), [])


@virtual
async def test_a_device_stays_paused_until_its_clear_is_stored():
    device, log = Device(full_at_s=3), Log()

    async def checkpoint():
        if device.cleared:
            raise OSError("the disk is full")

    log.checkpoint = checkpoint
    await poll(device, 15, log)
    assert (device.cleared, device.counting) == (1, False)
    assert "stays paused until the store" in log.failures[-1]


@virtual
async def test_catching_up_reads_off_the_grid_and_waits_for_a_device_that_lags():
    for latency_s in (0.0, 1.5):
        await asyncio.sleep(10 - now() % 10)
        device, log = Device(), Log()
        device.open = partial(asyncio.sleep, 0, DeviceInfo(model="", latency_s=latency_s))
        poller = Poller(device, log, poll_s=10, timeout_s=5)
        running = asyncio.create_task(poller.run())
        await asyncio.sleep(3)
        assert await poller.catch_up()
        assert log.real_s == pytest.approx(3 + latency_s, abs=0.06)
        await asyncio.sleep(8)
        poller.stop()
        await running
        assert [each.tick for each in log.polls[-3:]] == [0, 1, 1]


class Durable(Log):
    """Only what a checkpoint wrote outlives a kill."""

    stored = (np.zeros(0, np.int64), None)

    async def checkpoint(self):
        state = self.total, self.cursor
        await asyncio.sleep(0.01)
        self.stored = state
        await asyncio.sleep(0.01)


@virtual
async def test_a_kill_at_any_step_of_a_clear_loses_and_doubles_nothing():
    states = set()
    for kill_ms in range(0, 120, 5):
        await asyncio.sleep(1 - now() % 1)
        device, log = Device(full_at_s=2, call_s=0.01), Durable()
        # The second run dies at once too, and the device then has time to outgrow the cursor.
        for life_s in (2.0025 + kill_ms / 1000, 0.045):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(poll(device, 100, log), life_s)
            states.add((device.counting, device.cleared))
            log.total, log.cursor = log.stored
            await asyncio.sleep(10)
        await poll(device, 0.5, log)
        assert log.total.tolist() == device.truth().tolist(), kill_ms
    assert states >= {(True, 0), (False, 0), (False, 1), (True, 1)}
