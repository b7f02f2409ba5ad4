"""What real detectors and ADCs do to a spectrum, each against the simulator's truth."""

import numpy as np
import pytest
from scipy import stats

from daq import find_peaks
from daq.analysis.calibration import calibrate
from daq.analysis.matching.pattern import identify
from daq.analysis.ripple import without_ripple
from daq_drivers.sim import SimOptions, Simulator
from tests.analysis import synthetic
from tests.analysis.synthetic import core

SEEDS = range(4)


def count(seconds, **options):
    simulator = Simulator(SimOptions(**options))
    return find_peaks(simulator.acquire(seconds).counts), simulator.lines()


def at(peaks, line, reach=0.5):
    return [peak for peak in peaks if abs(peak.position - line.position) < reach * line.fwhm]


def false(peaks, lines):
    true = [peak for line in lines for peak in at(peaks, line, 0.8)]
    return [peak for peak in peaks if peak.reliable and peak not in true]


@pytest.mark.parametrize(
    "adc",
    [
        {"uneven_percent": 3},
        {"uneven_percent": 30},
        {"ripple_percent": 20, "ripple_channels": 2},
        {"ripple_percent": 8, "ripple_channels": 8},
        {"ripple_percent": 12, "ripple_channels": 23.3},
        {"missing_every": 16},
        {"missing_every": 100},
    ],
    ids=str,
)
@pytest.mark.parametrize(("preset", "channels"), [("nai", 4096), ("hpge", 16384)])
def test_an_uneven_adc_adds_no_peaks_and_hides_none(adc, preset, channels):
    falsely = 0
    for seed in SEEDS:
        options = {"preset": preset, "channels": channels, "sources": ["Cs-137"], "seed": seed}
        peaks, lines = count(300, **options, **adc)
        (peak,) = at(peaks, lines[0])
        assert peak.reliable
        assert peak.position == pytest.approx(lines[0].position, abs=0.2 * lines[0].fwhm)
        falsely += len(false(peaks, lines))
    assert falsely <= 2


def test_errors_include_the_unevenness():
    pulls = []
    for seed in range(60):
        peaks, lines = count(300, channels=2048, uneven_percent=10, seed=seed)
        (peak,) = at(peaks, lines[0])
        pulls.append((peak.position - lines[0].position) / peak.position_err)
    assert 0.5 < np.std(pulls) < 1.4


def test_a_ripple_is_taken_out_and_an_even_spectrum_left_alone():
    options = {"preset": "hpge", "seed": 1}
    rippled = Simulator(SimOptions(ripple_percent=10, **options)).acquire(3000).counts
    even = Simulator(SimOptions(**options))
    plain = even.acquire(3000).counts
    mean, flat = even.expected(3000) * plain.sum() / even.expected(3000).sum(), slice(1900, 2200)
    for counts, low, high in ((rippled, 4, 99), (without_ripple(rippled * 1.0), 0.7, 1.3)):
        assert low < np.mean((counts - mean)[flat] ** 2 / mean[flat]) < high
    assert without_ripple(plain * 1.0) is None


@pytest.mark.parametrize("skew", [{"tail_percent": 40}, {"high_tail_percent": 30}], ids=str)
@pytest.mark.parametrize("preset", ["nai", "hpge"])
@pytest.mark.parametrize("seconds", [20, 2000])
def test_a_skewed_line_is_one_reliable_peak(skew, preset, seconds):
    for seed in SEEDS:
        peaks, lines = count(seconds, preset=preset, sources=["Cs-137"], seed=seed, **skew)
        (peak,) = [peak for peak in at(peaks, lines[0], 2.5) if peak.reliable]
        assert peak.position == pytest.approx(lines[0].position, abs=0.15 * lines[0].fwhm)


def test_pile_up_leaves_the_line_and_adds_its_sum():
    peaks, lines = count(600, sources={"Cs-137": 20_000}, pile_up_us=3, seed=1)
    (line,) = at(peaks, lines[0])
    assert line.reliable
    assert line.position == pytest.approx(lines[0].position, abs=0.3)
    assert any(abs(peak.position - 2 * line.position) < 3 for peak in peaks)


@pytest.mark.parametrize("channel", [700, 1000])
def test_a_saturation_peak_does_not_set_the_widths(channel):
    options = {"sources": ["Th-232"], "saturation_channel": channel, "full_scale_kev": 2000}
    peaks, lines = count(60, seed=2, **options)
    assert any(abs(peak.position - channel) < 3 and peak.fwhm < 12 for peak in peaks)
    for line in lines:
        if round(line.energy_kev) in (239, 583) and line.source == "Th-232":
            assert [peak.fwhm for peak in at(peaks, line)] == pytest.approx([line.fwhm], rel=0.2)


@pytest.mark.parametrize("preset", ["nai", "hpge"])
def test_shield_x_rays_are_peaks_and_do_not_upset_a_calibration(preset):
    peaks, lines = count(120, preset=preset, sources=["Co-60"], shield_x_ray_percent=5, seed=3)
    assert at(peaks, next(line for line in lines if round(line.energy_kev) == 75))
    scale = calibrate(identify(peaks, ["Co-60"]))
    assert scale.energy_kev(lines[0].position) == pytest.approx(lines[0].energy_kev, rel=0.005)


@pytest.mark.parametrize("source", ["Th-232", "Ra-226", "Eu-152"])
@pytest.mark.parametrize("percent", [10, 20])
def test_a_crystal_that_is_not_linear_is_calibrated(source, percent):
    peaks, lines = count(300, sources=[source], non_linearity_percent=percent, seed=5)
    matches = identify(peaks, [source], channels=1024)
    assert len(matches) >= 4
    for match in matches:
        line = min(lines, key=lambda line: abs(line.energy_kev - match.energy_kev))
        assert abs(match.peak.position - line.position) < line.fwhm


def test_a_source_is_identified_on_a_large_pedestal():
    simulator = Simulator(SimOptions(sources=["Ra-226"], channels=2048, seed=6))
    simulator.offset_channels = 120
    scale = calibrate(identify(find_peaks(simulator.acquire(120).counts), ["Ra-226"]))
    line = simulator.lines()[0]
    assert scale.energy_kev(line.position) == pytest.approx(line.energy_kev, rel=0.01)


@pytest.mark.parametrize("photoelectrons", [1, 2, 4, 6, 9])
@pytest.mark.parametrize("seconds", [20, 600])
def test_a_photoelectron_comb_keeps_every_tooth(photoelectrons, seconds):
    peaks, lines = count(seconds, preset="phototriode", photoelectrons=photoelectrons, seed=7)
    teeth = [line for line in lines if line.rate_cps > 30 and line.position < 980]
    assert [len(at(peaks, tooth)) for tooth in teeth] == [1] * len(teeth)
    assert not false(peaks, lines)


def test_a_comb_of_equal_pulser_peaks_is_no_ripple():
    places = 37 + 50.6 * np.arange(10)
    mean = 25 + sum(2400 * core(512, at, 13) for at in places)
    peaks = find_peaks(np.random.default_rng(8).poisson(mean))
    assert [peak.position for peak in peaks] == pytest.approx(places, abs=1)


def test_a_comb_whose_teeth_overlap_keeps_its_first_and_largest():
    places = 230 + 32 * np.arange(8)
    mean = sum(stats.poisson.pmf(n, 1.5) * core(1024, at, 22) for n, at in enumerate(places))
    peaks = find_peaks(np.random.default_rng(8).poisson(1e6 * mean))
    assert [peak.position for peak in peaks][:4] == pytest.approx(places[:4], abs=2)


@pytest.mark.parametrize("source", ["Cs-137", "Mn-54", "Co-60", "Na-22"])
def test_edges_and_humps_are_seldom_reliable(source):
    runs = [count(seconds, sources=[source], seed=s) for s in range(10) for seconds in (10, 300)]
    assert sum(len(false(peaks, lines)) for peaks, lines in runs) <= 2


def test_a_photopeak_on_a_large_step_is_a_peak():
    mean = 30 + 3e4 * core(2048, 960, 70) + 250 * stats.norm.sf(np.arange(2048), 960, 30)
    (peak,) = find_peaks(np.random.default_rng(9).poisson(20 * mean))
    assert peak.reliable
    assert peak.position == pytest.approx(960, abs=5)


def test_a_line_far_from_the_width_curve_is_found():
    mean = synthetic.continuum(2048, 200) + 2e5 * core(2048, 130, 9) + 5e4 * core(2048, 1300, 120)
    peaks = find_peaks(np.random.default_rng(10).poisson(mean))
    assert [peak.position for peak in peaks] == pytest.approx([130, 1300], abs=3)


def test_an_x_ray_just_above_the_threshold_is_not_taken_for_it():
    for seed in SEEDS:
        peaks, lines = count(5, sources={"Co-60": 3000, "Cs-137": 3000}, seed=seed)
        assert at(peaks, next(line for line in lines if round(line.energy_kev) == 32))
