import dataclasses
import json
import math

import numpy as np
import pytest
from scipy import special

from daq import find_peaks, read_spectrum
from daq.analysis import fit_curves, fit_line, learn_shape
from daq.analysis.kernels.search import search
from daq_drivers.sim import SimOptions, Simulator
from tests.analysis import synthetic
from tests.analysis.synthetic import core, is_exact
from tests.needs import measured_spectra

KINDS = pytest.mark.parametrize("kind", ["nai", "hpge"])


@pytest.fixture
def random():
    return np.random.default_rng(11)


def positions(counts, fwhm=None):
    return [peak.position for peak in find_peaks(counts, fwhm)]


@KINDS
@pytest.mark.parametrize("hinted", [False, True])
def test_clear_lines_are_found_and_nothing_else(random, kind, hinted):
    samples = [synthetic.spectrum(random, kind, [10, 15, 40, 200]) for _ in range(40)]
    exact = [is_exact(s, find_peaks(s.counts, s.widths if hinted else None)) for s in samples]
    assert sum(exact) >= 37


@KINDS
def test_noise_is_seldom_taken_for_a_peak(random, kind):
    assert (
        sum(len(find_peaks(synthetic.spectrum(random, kind, []).counts)) for _ in range(200)) < 10
    )


@KINDS
def test_doublets_are_split(random, kind):
    samples = [synthetic.doublet(random, kind) for _ in range(40)]
    assert sum(is_exact(sample, find_peaks(sample.counts)) for sample in samples) >= 36


@KINDS
def test_errors_are_one_standard_deviation(random, kind):
    pulls = []
    for _ in range(300):
        sample = synthetic.spectrum(random, kind, [random.uniform(15, 100)])
        line, peak = sample.lines[0], max(find_peaks(sample.counts), key=lambda p: p.significance)
        assert peak.reliable
        pulls.append(
            [
                (getattr(peak, name) - getattr(line, name)) / getattr(peak, f"{name}_err")
                for name in ("position", "fwhm", "area")
            ]
        )
    assert np.mean(pulls, axis=0) == pytest.approx([0, 0, 0], abs=0.25)
    assert np.std(pulls, axis=0) == pytest.approx([1, 1, 1], abs=0.15)


@pytest.mark.parametrize("fwhm", [4, 40])
def test_a_billion_counts_with_a_tail_are_one_peak(random, fwhm):
    shape = 0.92 * core(2048, 900.3, fwhm) + 0.08 * synthetic.low_tail(2048, 900.3, fwhm, 0.8)
    shape += 0.004 * synthetic.low_step(2048, 900.3, fwhm) + 1e-3 / fwhm
    (peak,) = find_peaks(random.poisson(1e9 * shape))
    assert peak.position == pytest.approx(900.3, abs=0.01 * fwhm)
    assert (peak.fwhm, peak.area) == pytest.approx((fwhm, 1e9), rel=0.01)


@pytest.mark.parametrize("area", [60, 1e3, 1e6])
@pytest.mark.parametrize("fwhm", [1.6, 5, 30, 150])
def test_a_line_with_no_background_is_found(random, area, fwhm):
    (peak,) = find_peaks(random.poisson(area * core(1024, 500.2, fwhm)))
    assert abs(peak.position - 500.2) < 4 * peak.position_err
    assert abs(peak.area - area) < 4 * peak.area_err


@pytest.mark.parametrize("preset", ["nai", "hpge", "phototriode"])
@pytest.mark.parametrize("seconds", [5, 600])
def test_edges_and_humps_of_a_simulated_detector_are_no_peaks(preset, seconds):
    simulator = Simulator(SimOptions(preset=preset, seed=4))
    found, lines = positions(simulator.acquire(seconds).counts), simulator.lines()
    assert any(abs(place - lines[0].position) < 0.1 * lines[0].fwhm for place in found)
    assert [p for p in found if all(abs(p - line.position) > line.fwhm for line in lines)] == []


@pytest.mark.parametrize("rise", [0.1, 2, 8])
def test_a_threshold_spikes_and_overflows_are_no_peaks(random, rise):
    mean = synthetic.continuum(1024, 300) + 2e4 * core(1024, 500, 30)
    counts = random.poisson(mean * special.ndtr((np.arange(1024) - 60) / rise))
    counts[[0, 1, 300, 505, 1023]] = 3600, 3700, 9000, 9000, 50_000
    counts[700] = 0
    assert positions(counts) == pytest.approx([500], abs=1)


def test_a_narrow_pulser_and_the_lines_beside_it_are_all_found(random):
    mean = synthetic.continuum(1024, 20) + 3e4 * core(1024, 300, 22) + 1500 * core(1024, 660, 33)
    counts = random.poisson(mean + 5e4 * core(1024, 820, 4))
    assert positions(counts) == pytest.approx([300, 660, 820], abs=4)


def test_curves_hold_the_peaks_and_follow_the_counts(random):
    counts = synthetic.spectrum(random, "nai", [30, 60, 200], channels=8192).counts
    curves = fit_curves(counts)
    assert [peak for curve in curves for peak in curve.peaks] == find_peaks(counts)
    for curve in curves:
        measured = counts[curve.first : curve.first + len(curve.model)]
        assert np.mean((measured - curve.model) ** 2 / curve.model) == pytest.approx(1, abs=0.15)
        net = (curve.model - curve.background).sum()
        assert net == pytest.approx(sum(peak.area for peak in curve.peaks), rel=0.01)


@pytest.mark.parametrize("level", [0, 1, 1e4, 2**32 - 1, 2**63])
@pytest.mark.parametrize("channels", [0, 1, 2, 7, 8, 33, 64, 1024])
def test_flat_and_tiny_spectra_have_no_peaks(channels, level):
    assert find_peaks(np.full(channels, level)) == find_peaks(np.full(channels, level), 3) == []


def test_any_counts_give_finite_peaks_in_order(random):
    for _ in range(200):
        n = int(2 ** random.uniform(3, 12))
        mean = np.exp(np.cumsum(random.normal(0, 10 ** random.uniform(-2, 0.3), n)).clip(-9, 9))
        for _ in range(random.integers(12)):
            width = 10 ** random.uniform(-0.5, 2.5)
            mean += 10 ** random.uniform(0, 7) * core(n, random.uniform(-5, n + 5), width)
        counts = random.poisson(mean * 10 ** random.uniform(-2, 7)).clip(
            0, 2 ** random.integers(62)
        )
        place, width = random.uniform(-5, n + 5), 10 ** random.uniform(-1, 3)
        peaks = find_peaks(counts, random.choice([None, width]))
        assert peaks == sorted(peaks, key=lambda peak: peak.position)
        line = fit_line(counts, place, width, learn_shape(counts, place, width))
        for peak in [*peaks, line] if line else peaks:
            assert all(math.isfinite(value) and value >= 0 for value in dataclasses.astuple(peak))
            assert peak.position < n


def test_every_type_and_layout_gives_the_same_result_from_one_compilation(random):
    counts = random.poisson(20 + 3000 * core(512, 200, 12))
    counts[400] = 5000
    frozen = counts.astype(float)
    frozen.flags.writeable = False
    forms = [counts.tolist(), counts.astype(">u2"), counts.astype("f4"), counts.repeat(2)[::2]]
    assert all(find_peaks(form) == find_peaks(counts) for form in [*forms, frozen])
    assert len(find_peaks(counts, 12)) == len(find_peaks(counts, [12] * 512)) == 1
    assert len(search.signatures) == 1
    assert frozen[400] == 5000


@pytest.mark.parametrize(
    ("counts", "fwhm", "message"),
    [
        ([1, -2, 3], None, "channel 1 holds -2"),
        ([1, 2, math.nan], None, "channel 2 holds nan"),
        ([math.inf], None, "finite"),
        ([[1, 2], [3, 4]], None, r"shape \(2, 2\)"),
        ([[1, 2], [3]], None, "one row"),
        (5, None, "one row"),
        (["a"], None, "real numbers"),
        ([1j], None, "real numbers"),
        (np.zeros(131_073), None, "131,072"),
        ([1, 2, 3], 0, "positive"),
        ([1, 2, 3], math.nan, "positive"),
        ([1, 2, 3], [1, 2], "each of the 3 channels"),
    ],
)
def test_bad_input_is_refused_with_its_cause(counts, fwhm, message):
    with pytest.raises(ValueError, match=message):
        find_peaks(counts, fwhm)


@pytest.mark.parametrize("kept", [1, 0.5])
def test_the_lines_of_measured_spectra_are_found(random, kept):
    folder, hits = measured_spectra(), []
    for entry in json.loads((folder / "manifest.json").read_text()):
        if "_add" not in entry["file"]:  # there, every line is a doublet
            found = np.array(
                positions(random.binomial(read_spectrum(folder / entry["file"]).counts, kept))
            )
            hits += [
                (abs(found - line["channel"]) <= 0.2 * line["fwhm_channels"] + 0.3).any()
                for line in entry["lines"]
            ]
    assert np.mean(hits) >= 0.98


@pytest.mark.parametrize("seed", range(4))
def test_the_error_of_a_doppler_broadened_line_reaches_its_visible_width(seed):
    broad = 16_500 * core(8192, 2480, 13) + 13_500 * core(8192, 2480, 23.5)
    narrow = sum(500 * core(8192, position, 7.5) for position in (1200, 3212, 5700))
    counts = np.random.default_rng(seed).poisson(
        20 * np.exp(-np.arange(8192) / 3000) + broad + narrow
    )
    (peak,) = (peak for peak in find_peaks(counts) if abs(peak.position - 2480) < 40)
    assert peak.fwhm == pytest.approx(np.sum(broad > broad.max() / 2), abs=1.5 * peak.fwhm_err)
