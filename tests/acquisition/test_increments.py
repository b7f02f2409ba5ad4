import numpy as np
import pytest

from daq.acquisition import Cursor
from daq.acquisition.increments import Origin, check, increment
from daq.driver import DeviceError, Readout
from daq.spectrum import Calibration

WRAP = 1 << 24


def take(counts, real_s, *, before=(10, 20, 30), before_s=100.0, elapsed_s=1.0, device="a", **more):
    readout = Readout(counts=np.array(counts), cumulative=True, real_s=real_s, **more)
    cursor = Cursor(0.0, np.array(before), before_s, before_s, "a")
    return increment(readout, cursor, device=device, now=9.0, elapsed_s=elapsed_s, watched_s=1e9)


def test_totals_become_differences():
    new = take([11, 20, 35], 101.0, live_s=100.75)
    assert new.slice.counts.tolist() == [1, 0, 5]
    assert (new.slice.real_s, new.slice.live_s, new.slice.times_estimated) == (1.0, 0.75, False)
    assert new.cursor.counts.tolist() == [11, 20, 35]
    assert new.lost is None


def test_a_channel_wraps():
    new = take([3, 25, 30], 101.0, before=(WRAP - 2, 20, 30), wraps_at=WRAP)
    assert (new.slice.counts.tolist(), new.lost) == ([5, 5, 0], None)


def test_a_wrap_during_a_long_absence_is_told_from_the_channels_rate():
    new = take([2_000_000, 60, 90], 300.0, before=(6_000_000, 20, 30), elapsed_s=200, wraps_at=WRAP)
    assert new.slice.counts.tolist() == [WRAP - 4_000_000, 40, 60]


@pytest.mark.parametrize("real_s", [0.5, None])
def test_a_clear_of_a_nearly_full_device_is_no_wrap(real_s):
    new = take([3, 1, 0], real_s, before=(WRAP - 2, 20, 30), wraps_at=WRAP)
    assert new.slice.counts.tolist() == [3, 1, 0]
    assert "cleared" in new.lost


def test_a_restart_is_believed_even_if_the_totals_have_outgrown_the_cursor():
    new = take([50, 60, 70], 500.0, elapsed_s=600, restarted=True)
    assert (new.slice.counts.tolist(), new.origin) == ([50, 60, 70], Origin.ZERO)


def test_a_restart_that_the_clock_rules_out_is_not_believed():
    assert take([11, 20, 30], 101.0, restarted=True).slice.counts.tolist() == [1, 0, 0]


def test_a_clock_that_wraps_doubles_nothing():
    new = take([11, 20, 31], 0.2, before_s=4_294_967.0)
    assert new.slice.counts.tolist() == [1, 0, 1]
    assert (new.slice.real_s, new.slice.times_estimated) == (1.0, True)


@pytest.mark.parametrize(
    ("counts", "real_s", "device", "taken", "reason"),
    [
        ([1, 2], 0.5, "a", 3, "channels changed from 3 to 2"),
        ([40, 21], 101.0, "a", 0, "channels changed from 3 to 2"),
        ([1, 2, 3], 0.5, "b", 6, "from a to b"),
        ([99, 99, 99], 5000.0, "b", 0, "from a to b"),
        ([99, 19, 30], 101.0, "a", 0, "counts fell"),
    ],
)
def test_totals_that_break_off_are_taken_only_if_new(counts, real_s, device, taken, reason):
    new = take(counts, real_s, device=device)
    assert new.slice.counts.sum() == taken
    assert reason in new.lost
    assert new.cursor.counts.tolist() == counts


def test_estimated_live_time_stays_between_a_hundredth_and_all_of_real_time():
    assert take([20, 20, 30], 101.0, dead_per_count_s=0.01).slice.live_s == pytest.approx(0.9)
    assert take([20, 20, 30], 101.0, dead_per_count_s=1.0).slice.live_s == 0.01
    assert take([20, 20, 30], 101.0, live_s=101.0, live_share=0.5).slice.live_s == 0.5
    assert take([20, 20, 30], 101.0, live_s=102.0).slice.live_s == 1


def test_broken_readings_are_dropped_and_the_counts_kept():
    new = take([11, 20, 30], 101.0, temperature_c=np.nan, calibration=Calibration((0.0, 0.0)))
    assert (new.slice.temperature_c, new.slice.calibration, new.slice.counts[0]) == (None, None, 1)


@pytest.mark.parametrize(
    "fields",
    [
        {"counts": [1, 2]},
        {"counts": np.array([1.5])},
        {"counts": np.array([[1]])},
        {"counts": np.array([], int)},
        {"counts": np.zeros(131_073, int)},
        {"counts": np.array([-1], np.int8)},
        {"counts": np.array([2**63], np.uint64)},
        {"real_s": np.nan},
        {"live_s": -1.0},
        {"real_s": "1"},
    ],
)
def test_nonsense_is_refused(fields):
    with pytest.raises(DeviceError, match="the driver"):
        check(Readout(**{"counts": np.array([1]), "cumulative": True, **fields}))
