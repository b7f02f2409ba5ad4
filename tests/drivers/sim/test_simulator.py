import math

import numpy as np
import pytest
from scipy import stats

from daq_drivers.sim import Daily, Ramp, SimOptions, Simulator, Step
from daq_drivers.sim.sources import NUCLIDES

PRESETS = ["nai", "hpge", "phototriode"]
LONE_LINE = {"sources": {"LED": 1e4}, "background_cps": 0}


def simulator(**options):
    return Simulator(SimOptions(**{"seed": 1, **options}))


def moments(counts):
    channels = np.arange(len(counts))
    mean = np.average(channels, weights=counts)
    return mean, math.sqrt(np.average((channels - mean) ** 2, weights=counts))


def line_at(sim, energy_kev):
    return next(line for line in sim.lines() if abs(line.energy_kev - energy_kev) < 0.5)


@pytest.mark.parametrize("channels", [256, 1024, 16384])
@pytest.mark.parametrize("preset", PRESETS)
def test_a_line_is_the_gaussian_that_the_truth_tells(preset, channels):
    sim = simulator(preset=preset, channels=channels, **LONE_LINE)
    sim.expected(1)  # so that the settings have a cache to invalidate
    sim.gain_factor, sim.offset_channels, sim.light_yield = 1.037, -3.3, 0.9
    sim.resolution_factor, sim.rate_factor = 1.3, 2.0
    (line,) = sim.lines()
    assert line.position == pytest.approx(channels / 2 * 1.037 * 0.9 - 3.3)
    assert line.rate_cps == pytest.approx(2e4)
    below = stats.norm.cdf(np.arange(channels + 1) - 0.5, line.position, line.fwhm / 2.35482)
    exact = line.rate_cps * np.diff(below)
    assert sim.expected(1) == pytest.approx(exact, abs=1e-3 * exact.max())


@pytest.mark.parametrize("preset", PRESETS)
def test_counts_are_poisson_about_the_expected_spectrum(preset):
    sim = simulator(preset=preset)
    slices = [sim.acquire(50) for _ in range(20)]
    mean = sim.expected(slices[0].live_s)
    counts = np.array([each.counts for each in slices])
    pulls = (counts - mean)[:, mean > 5] / np.sqrt(mean[mean > 5])
    assert abs(pulls.mean()) < 4 / math.sqrt(pulls.size)
    assert abs(pulls.std() - 1) < 3 / math.sqrt(pulls.size)
    assert np.array_equal(sim.total, counts.sum(axis=0))


@pytest.mark.parametrize("preset", ["nai", "hpge"])
@pytest.mark.parametrize("reads", [1, 7])
@pytest.mark.parametrize(
    ("drift", "mean", "spread"),
    [
        (Ramp(percent_per_hour=0.6), 1.003, 0.006 / math.sqrt(12)),
        (Ramp(percent_per_hour=-2, at_s=900, duration_s=900), 0.996875, 0.0021949),
        (Step(percent=4, at_s=900), 1.03, 0.04 * math.sqrt(3 / 16)),
        (Daily(percent=0.5, period_s=7200), 1 + 0.01 / math.pi, 0.005 * 0.307758),
        (Daily(percent=0.5, period_s=36), 1.0, 0.005 / math.sqrt(2)),
    ],
)
def test_drift_within_a_read_moves_and_smears_a_line(preset, reads, drift, mean, spread):
    sim = simulator(preset=preset, drift=drift, **LONE_LINE)
    nominal, sigma = moments(sim.expected(1))
    for _ in range(reads):
        sim.acquire(3600 / reads)
    position, width = moments(sim.total)
    assert sim.gain(over_s=3600) == pytest.approx(mean, abs=1e-6)
    error = width / math.sqrt(sim.total.sum())
    assert position == pytest.approx(sim.lines(over_s=3600)[0].position, abs=4 * error)
    assert width == pytest.approx(math.hypot(sigma * mean, nominal * spread), rel=1e-3)


def test_drifts_multiply_and_the_room_cools_as_the_gain_rises():
    sim = simulator(drift=[Step(percent=10, at_s=5), Daily(percent=2)])
    sim.time_s = 21_600
    assert (sim.gain(), sim.temperature_c) == pytest.approx((1.1 * 1.02, 19))


@pytest.mark.parametrize("source", ["Cs-137", "Co-60", "Na-22"])
def test_a_photopeak_holds_the_counts_that_the_truth_tells(source):
    sim = simulator(preset="hpge", sources=[source])
    mean, line = sim.expected(1), sim.lines()[0]
    at = round(line.position)
    net = mean[at - 10 : at + 11].sum() - 21 * (mean[at - 11] + mean[at + 11]) / 2
    assert net == pytest.approx(line.rate_cps, rel=2e-3)
    assert sim.calibration.energy_kev(line.position) == pytest.approx(line.energy_kev)


@pytest.mark.parametrize(("preset", "percent"), [("nai", 7.0), ("hpge", 0.21)])
def test_width_grows_with_energy_but_more_slowly(preset, percent):
    sim = simulator(preset=preset, sources=["Co-57", "Cs-137", "Co-60"])
    low, middle, high = (line_at(sim, kev) for kev in (122, 662, 1332.5))
    assert 100 * middle.fwhm / middle.position == pytest.approx(percent)
    assert low.fwhm < middle.fwhm < high.fwhm
    assert low.fwhm / low.position > percent / 100 > high.fwhm / high.position


def test_the_compton_edge_and_the_backscatter_peak_are_where_kinematics_puts_them():
    mean = simulator(preset="hpge", channels=3000, sources=["Cs-137"], background_cps=0).expected(1)
    assert 300 + np.argmin(np.diff(mean[300:600])) + 0.5 == pytest.approx(477.3, abs=1)
    assert 100 + np.argmax(mean[100:300]) == pytest.approx(184.3, abs=3)
    assert mean[470] > 1.3 * mean[320] > 3 * mean[600] > 0


def test_natural_background_has_potassium_and_thallium():
    sim = simulator(sources=[])
    mean = sim.expected(1)
    for energy_kev in (1460.8, 2614.5):
        line = line_at(sim, energy_kev)
        assert mean[round(line.position)] > 3 * mean[round(line.position + 1.2 * line.fwhm)]


def test_a_tail_takes_its_counts_from_the_core_and_lies_below_it():
    plain, tailed = (simulator(preset="hpge", tail_percent=percent) for percent in (0, 20))
    line = line_at(tailed, 662)
    assert line.rate_cps == pytest.approx(0.8 * line_at(plain, 662).rate_cps)
    below = round(line.position - 2 * line.fwhm)
    assert tailed.expected(1)[below] > 2 * plain.expected(1)[below]


def test_dead_time_is_non_paralysable():
    sim = simulator(dead_time_us=100, **LONE_LINE)
    sim.rate_factor = 3
    counted = sim.acquire(100)
    assert counted.live_s == pytest.approx(25)
    assert counted.counts.sum() / counted.live_s == pytest.approx(3e4, rel=5e-3)


def test_the_pulser_follows_the_gain_but_not_the_light():
    sim = simulator(sources=[], background_cps=0, pulser_cps=100, pulser_channel=800)
    sim.light_yield, sim.gain_factor = 0.5, 1.1
    assert sim.lines()[0].position == pytest.approx(880)
    assert moments(sim.expected(1))[0] == pytest.approx(880)


def test_a_source_can_be_brought_and_taken_away():
    sim = simulator(background_cps=0)
    assert sim.acquire(10).counts[400:].sum() == 0
    sim.set_source("co60", 500)
    sim.set_source("Cs-137", 0)
    assert {line.source for line in sim.lines()} == {"Co-60"}
    assert sim.acquire(10).counts[400:].sum() > 100


def test_only_a_seed_repeats_the_counts():
    draws = [simulator(seed=seed).acquire(1).counts.tobytes() for seed in (7, 7, 8, None, None)]
    assert draws[0] == draws[1]
    assert len(set(draws)) == 4


@pytest.mark.parametrize("preset", PRESETS)
def test_every_source_gives_its_configured_rate(preset):
    for name in NUCLIDES:
        options = {"sources": {name: 1000}, "background_cps": 0, "threshold_kev": 15}
        assert simulator(preset=preset, **options).expected(1).sum() == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("name", ["gain_factor", "light_yield", "rate_factor", "resolution_factor"])
@pytest.mark.parametrize("value", [-1.0, math.nan, math.inf])
def test_an_impossible_setting_is_named(name, value):
    sim = simulator()
    setattr(sim, name, value)
    with pytest.raises(ValueError, match=name.removesuffix("_factor")):
        sim.acquire(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": ["Cs-173"]}, "did you mean 'Cs-137'"),
        ({"sources": {"cs137": 1, "Cs-137": 2}}, "named twice"),
        ({"preset": "germanium"}, "'hpge'"),
        ({"threshold_kev": 3000}, "below full_scale_kev"),
        ({"faults": {"kind": "stall", "every_s": 5}}, "needs a duration_s"),
    ],
)
def test_bad_options_say_what_is_wrong(options, message):
    with pytest.raises(ValueError, match=message):
        SimOptions(**options)
