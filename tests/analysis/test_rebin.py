import numpy as np
import pytest
from scipy.stats import norm

from daq.analysis.rebin import rebin
from daq.spectrum import GainShift

EDGES = np.arange(513) - 0.5


def line(position, fwhm):
    return 1e6 * np.diff(norm.cdf(EDGES, position, fwhm / 2.3548))


def test_without_a_shift_nothing_changes():
    counts = np.random.default_rng(0).poisson(50, 300).astype(float)
    assert rebin(counts, GainShift()) == pytest.approx(counts, abs=1e-9)


@pytest.mark.parametrize(
    "moved", [GainShift(0.7, 3.3), GainShift(1.3, -20.1), GainShift(1.001), GainShift(1, 900)]
)
@pytest.mark.parametrize("channels", [0, 1, 2, 7, 512])
def test_counts_are_conserved(moved, channels):
    counts = np.random.default_rng(1).poisson(3, channels).astype(float)
    assert rebin(counts, moved).sum() == pytest.approx(counts.sum())


@pytest.mark.parametrize("shift", [0.25, 0.5, -7.4])
def test_a_three_channel_peak_keeps_its_height_and_shape(shift):
    moved = GainShift(1.02, shift)
    back = rebin(line(moved.apply(200), 3 * moved.gain), moved)
    assert np.abs(back - line(200, 3)).max() < 0.01 * back.max()


def test_lone_counts_sum_to_a_peak_that_is_no_wider():
    counts, moved = line(200.5, 3), GainShift(1, 0.5)
    singly = sum(
        counts[channel] * rebin(np.eye(512)[channel], moved) for channel in range(190, 212)
    )
    assert singly == pytest.approx(rebin(counts, moved), abs=1e-3)


def test_shifts_compose_and_invert():
    first, second = GainShift.about(10, 1.2, 3), GainShift(0.9, -2)
    assert first.offset(10) == pytest.approx(3)
    assert second.after(first).apply(50) == pytest.approx(second.apply(first.apply(50)))
    assert first.inverse().apply(61) == pytest.approx(first.undo(61)) == pytest.approx(50)


@pytest.mark.parametrize("gain", [0.3, 0.98, 0.9997, 1, 1.0003, 1.02, 3])
def test_each_edge_is_interpolated_between_its_own_neighbours(gain):
    counts, moved = np.random.default_rng(2).poisson(50, 512).astype(float), GainShift(gain, -2.6)
    below = np.pad(np.cumsum([0, *counts]), 3, "edge")
    at_edges = []
    for edge in np.clip(moved.apply(EDGES[1:-1]) + 0.5, 0, 512):
        near = below[int(edge) + 1 : int(edge) + 7]
        at_edges.append(np.polyval(np.polyfit(np.arange(-2, 4), near, 5), edge % 1))
    assert rebin(counts, moved) == pytest.approx(np.diff([0, *at_edges, counts.sum()]), abs=1e-6)
