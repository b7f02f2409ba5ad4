from dataclasses import replace

import numpy as np
import pytest

from daq.acquisition import Cursor, Poll
from daq.acquisition.accumulator import Accumulator, Command, Pause
from daq.config import DetectorConfig
from daq.spectrum import Slice


def poll(tick, counts=None, period_s=1.0, **more):
    part = None if counts is None else Slice(np.array(counts, np.int64), 1.0, 1.0, float(tick))
    return Poll(tick, part, Cursor(float(tick)), (tick - 1) * period_s, tick * period_s, **more)


def gathered(*polls, pause=Pause.OFF):
    accumulator = Accumulator("a", DetectorConfig(driver="sim", interval_s=1), Cursor(-1.0), pause)
    for each in polls:
        accumulator.add(each)
    return accumulator


def test_a_backlog_goes_into_the_sums_but_not_into_a_result():
    interval = gathered(poll(0, [900, 900], backlog=True), poll(1, [1, 2])).collect(1.0, 1.0)
    assert interval.window.counts.tolist() == interval.new.counts.tolist() == [1, 2]
    assert [part.counts.tolist() for part in interval.backlog] == [[900, 900]]
    assert interval.cursor.time == 1


def test_a_change_of_the_channel_count_starts_a_new_window_and_loses_nothing():
    interval = gathered(poll(0, [1, 2]), poll(1, [3, 4, 5])).collect(1.0, 1.0)
    assert interval.window.counts.tolist() == [3, 4, 5]
    assert [part.counts.tolist() for part in interval.backlog] == [[1, 2]]


def test_a_device_with_nothing_new_still_gets_a_result_without_counts_twice():
    accumulator = gathered(poll(0), poll(1, [1, 2]))
    accumulator.collect(1.0, 1.0)
    accumulator.add(poll(2))
    interval = accumulator.collect(2.0, 2.0)
    assert (interval.new.counts.tolist(), interval.window.counts.tolist()) == ([0, 0], [1, 2])


def test_a_command_alone_takes_neither_the_counts_nor_their_cursor():
    accumulator = gathered(poll(0, [1, 2]))
    accumulator.commands.append(Command("device", 0.0))
    interval = accumulator.collect(0.0, 0.0)
    assert (interval.new, interval.cursor, len(interval.commands)) == (None, None, 1)


def test_a_pause_that_ends_unread_leaves_out_one_more_readout():
    accumulator = gathered(poll(0, [7]), poll(1, [7]), pause=Pause.ON)
    accumulator.pause = Pause.ENDING
    for each in (replace(poll(2), cursor=Cursor(1.0)), poll(3, [7]), poll(4, [1])):
        accumulator.add(each)
    interval = accumulator.collect(4.0, 4.0)
    assert (interval.new.counts.tolist(), interval.pause) == ([1], Pause.OFF)
    assert sum(gap.end - gap.start for gap in interval.gaps) == 4


@pytest.mark.parametrize(("poll_s", "interval_s"), [(1, 5), (0.1, 0.3), (2, 5), (5, 1), (1, 3600)])
def test_results_keep_their_interval_and_the_first_comes_early(poll_s, interval_s):
    config = DetectorConfig(driver="sim", poll_s=poll_s, interval_s=interval_s)
    accumulator, period_s, due = Accumulator("a", config, None, Pause.OFF), config.period_s, []
    for tick in range(20_000):
        if accumulator.add(poll(tick, period_s=period_s)):
            due.append(accumulator.collect(tick * period_s, 0.0).time)
    assert due[0] <= 2
    lag = np.array(due) - due[0] - interval_s * np.arange(len(due))
    assert lag.min() > -1e-6
    assert lag.max() < period_s - 1e-6
