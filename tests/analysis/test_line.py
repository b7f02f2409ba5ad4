import math

import numpy as np
import pytest

from daq.analysis import LineShape, fit_line, learn_shape
from tests.analysis.synthetic import continuum, core, low_step, low_tail


def lone(gain):
    return continuum(1024, 2e-4) + core(1024, 500 * gain, 30)


def tailed(gain):
    place = 500 * gain
    peak = 0.85 * core(1024, place, 6) + 0.15 * low_tail(1024, place, 6, 0.9)
    return peak + 0.01 * low_step(1024, place, 6) + 1e-3


def paired(gain):
    return continuum(1024, 5e-4) + core(1024, 500 * gain, 28) + core(1024, 567 * gain, 30)


@pytest.mark.parametrize(("mean", "fwhm"), [(lone, 30), (tailed, 6), (paired, 28)])
@pytest.mark.parametrize("area", [500, 50_000])
def test_a_learned_line_is_followed_without_bias_and_with_true_errors(mean, fwhm, area):
    random = np.random.default_rng(5)
    shape, moved = learn_shape(random.poisson(1e7 * mean(1)), 500, fwhm), area * mean(1.01)
    pulls = []
    for _ in range(400):
        guess = 505 + random.uniform(-0.5, 0.5) * fwhm, fwhm * random.uniform(0.85, 1.15)
        peak = fit_line(random.poisson(moved), *guess, shape)
        pulls.append((peak.position - 505) / peak.position_err)
    assert np.mean(pulls) == pytest.approx(0, abs=0.3)
    assert np.std(pulls) == pytest.approx(1, abs=0.12)


def test_the_shape_holds_the_tail_the_step_and_the_neighbour():
    shape = learn_shape(1e7 * tailed(1), 500, 6)
    assert (shape.tail, shape.tail_length, shape.shelf) == pytest.approx((0.15, 0.9, 0.01), rel=0.1)
    (neighbour,) = learn_shape(1e6 * paired(1), 500, 28).neighbours
    assert neighbour == pytest.approx((67 / 28, 30 / 28), rel=0.02)


def test_a_fixed_width_is_kept():
    counts = np.random.default_rng(7).poisson(2000 * lone(1))
    peak = fit_line(counts, 495, 31, fixed_width=True)
    assert (peak.fwhm, peak.fwhm_err) == (31, 0)
    assert peak.position == pytest.approx(500, abs=1)


def test_a_fit_that_misses_the_counts_is_unreliable():
    counts = np.random.default_rng(8).poisson(1e5 * (lone(1) + 0.6 * core(1024, 540, 30)))
    assert not fit_line(counts, 500, 30, fixed_width=True).reliable


@pytest.mark.parametrize("position", [-50, 300, 5000])
def test_where_there_is_no_line_there_is_no_result(position):
    assert fit_line(np.full(1024, 40), position, 20) is None
    assert fit_line(np.zeros(1024), position, 20) is None
    assert learn_shape(np.zeros(1024), position, 20) == LineShape()


@pytest.mark.parametrize(("position", "fwhm"), [(math.nan, 5), (100, 0), (100, math.inf)])
def test_a_senseless_line_is_refused(position, fwhm):
    with pytest.raises(ValueError, match="positive FWHM"):
        fit_line(np.ones(200), position, fwhm)
