import numpy as np
import pytest

from daq.acquisition import Cursor, Poll
from daq.config import DetectorConfig
from daq.spectrum import Slice
from daq.station.intake import Cadence, Intake


def poll(tick, counts=None, period_s=1.0, **more):
    part = None if counts is None else Slice(np.array(counts, np.int64), 1.0, 1.0, float(tick))
    return Poll(tick, part, Cursor(float(tick)), (tick - 1) * period_s, tick * period_s, **more)


def test_a_backlog_goes_into_the_sums_but_not_into_a_result():
    intake = Intake("a", 10)
    intake.add(poll(0, [900, 900], backlog=True))
    intake.add(poll(1, [1, 2]))
    record, window = intake.take(1.0, for_result=True)
    assert window.counts.tolist() == record.stretch.counts.tolist() == [1, 2]
    assert [part.counts.tolist() for part in record.unanalysed] == [[900, 900]]
    assert record.cursor.time == 1


def test_a_change_of_the_channel_count_starts_a_new_window_and_loses_nothing():
    intake = Intake("a", 10)
    intake.add(poll(0, [1, 2]))
    intake.add(poll(1, [3, 4, 5]))
    record, window = intake.take(1.0, for_result=True)
    assert window.counts.tolist() == [3, 4, 5]
    assert [part.counts.tolist() for part in record.unanalysed] == [[1, 2]]


def test_a_device_with_nothing_new_still_gets_a_result_without_counts_twice():
    intake = Intake("a", 10)
    intake.add(poll(0, [1, 2]))
    intake.take(0.0, for_result=True)
    intake.add(poll(1))
    record, window = intake.take(1.0, for_result=True)
    assert (record.stretch.counts.tolist(), window.counts.tolist()) == ([0, 0], [1, 2])


@pytest.mark.parametrize(("poll_s", "interval_s"), [(1, 5), (0.1, 0.3), (2, 5), (5, 1), (1, 3600)])
def test_results_keep_their_interval_and_the_first_comes_early(poll_s, interval_s):
    config = DetectorConfig(driver="sim", poll_s=poll_s, interval_s=interval_s)
    cadence, period_s = Cadence(config), config.period_s
    ticks = range(20_000)
    due = [n * period_s for n in ticks if cadence.intervals_ended(poll(n, period_s=period_s))]
    assert due[0] <= 2
    lag = np.array(due) - due[0] - interval_s * np.arange(len(due))
    assert lag.min() > -1e-6
    assert lag.max() < period_s - 1e-6
