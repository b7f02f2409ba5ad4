import numpy as np
import pytest

from daq.acquisition import Ring
from daq.acquisition.ring import MAX_SLOTS
from daq.spectrum import Slice


def part(counts, end=0.0):
    return Slice(np.asarray(counts, np.int64), 0.9, 1.0, end)


def test_the_window_is_the_exact_sum_of_the_latest_polls_when_ticks_skip_and_repeat():
    rng, ring, history, tick = np.random.default_rng(1), Ring(16, 7), [], 0
    for _ in range(500):
        tick += int(rng.choice([0, 1, 1, 1, 3, 20]))
        history.append((tick, rng.poisson(50, 16)))
        ring.add(part(history[-1][1], end=tick), tick)
        inside = [counts for then, counts in history if then > tick - 7]
        window = ring.window()
        assert window.counts.tolist() == sum(inside).tolist()
        assert (window.real_s, window.end) == (len(inside), tick)
        assert window.live_s == pytest.approx(0.9 * len(inside))


@pytest.mark.parametrize("first", [0, 127, 128, 2**15, 2**31 - 1, 2**31])
def test_counts_of_any_size_enter_and_leave_exactly(first):
    ring = Ring(2, 2)
    for tick, counts in enumerate([[first, 1], [2**40 + 1, 2], [3, 4]]):
        ring.add(part(counts), tick)
    assert ring.window().counts.tolist() == [2**40 + 4, 6]


def test_a_long_window_shares_slots_and_keeps_its_length_to_one_slot():
    ticks = 10 * MAX_SLOTS
    ring = Ring(1, ticks)
    for tick in range(3 * ticks + 5):
        ring.add(part([1]), tick)
    assert ticks - 10 <= ring.window().counts[0] <= ticks


def test_a_cleared_ring_is_empty_and_a_window_is_a_copy():
    ring = Ring(2, 4)
    assert ring.window() is None
    ring.add(part([1, 2]), 0)
    before = ring.window()
    ring.clear()
    assert (ring.window().counts.tolist(), ring.window().real_s) == ([0, 0], 0)
    assert before.counts.tolist() == [1, 2]
