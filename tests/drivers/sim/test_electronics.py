"""The options that make a simulated spectrum as unkind as a real one."""

import numpy as np
import pytest
from pydantic import ValidationError

from daq_drivers.sim import SimOptions, Simulator

ABOVE_THRESHOLD = slice(20, 1000)


def expected(**options):
    return Simulator(SimOptions(seed=1, **options)).expected(1.0)


def widths(**options):
    return expected(**options)[ABOVE_THRESHOLD] / expected()[ABOVE_THRESHOLD]


def test_channel_widths_scatter_as_told():
    ratio = widths(uneven_percent=20)
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 0.2), abs=0.02)


@pytest.mark.parametrize("period", [2, 7.5, 16])
def test_a_ripple_has_its_depth_and_period(period):
    ratio = widths(ripple_percent=10, ripple_channels=period) - 1
    assert np.quantile(abs(ratio), 0.95) == pytest.approx(0.1, rel=0.1)
    assert len(ratio) / abs(np.fft.rfft(ratio)).argmax() == pytest.approx(period, rel=0.02)


def test_a_missing_code_gives_its_counts_to_the_next():
    even, gapped = expected(), expected(missing_every=16)
    assert not gapped[15::16].any()
    assert gapped[16::16] == pytest.approx(even[15:-1:16] + even[16::16])


def test_pile_up_moves_the_right_share_of_a_line_to_higher_channels():
    options = {"preset": "phototriode", "background_cps": 0, "full_scale_kev": 6000}
    single, piled = expected(**options), expected(pile_up_us=100, **options)
    assert piled.sum() == pytest.approx(single.sum(), rel=1e-3)
    assert piled[480:545].sum() / piled.sum() == pytest.approx(0.0952 * 0.56, rel=0.1)


def test_saturation_gathers_all_that_is_higher():
    options = {"sources": ["Co-60"], "background_cps": 0}
    free, clipped = expected(**options), expected(saturation_channel=300, **options)
    assert clipped[280:320].sum() == pytest.approx(free[280:].sum(), rel=1e-6)
    assert clipped[330:].sum() == pytest.approx(0, abs=1e-6)


def test_the_lines_tell_the_truth_of_a_crystal_that_is_not_linear():
    simulator = Simulator(SimOptions(preset="hpge", sources=["Co-57"], non_linearity_percent=10))
    line, mean = simulator.lines()[0], simulator.expected(1.0)
    assert line.position / line.energy_kev * 3000 / 8192 == pytest.approx(1.089, abs=0.001)
    assert mean.argmax() == round(line.position)


def test_a_high_tail_takes_its_share_from_the_core():
    plain, skewed = (Simulator(SimOptions(high_tail_percent=p)) for p in (0, 30))
    assert skewed.lines()[0].rate_cps == pytest.approx(0.7 * plain.lines()[0].rate_cps, rel=1e-3)
    assert skewed.expected(1)[245:260].sum() > 3 * plain.expected(1)[245:260].sum()


def test_a_comb_has_poisson_teeth():
    teeth = Simulator(SimOptions(preset="phototriode", photoelectrons=2.5)).lines()
    first, second, third = sorted(teeth, key=lambda line: line.position)[:3]
    assert (second.position, third.position) == pytest.approx((409.6, 614.4))
    assert second.rate_cps / first.rate_cps == pytest.approx(2.5 / 2)


@pytest.mark.parametrize(
    "options", [{"saturation_channel": 1024}, {"tail_percent": 60, "high_tail_percent": 40}]
)
def test_impossible_options_are_refused(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        SimOptions(**options)
