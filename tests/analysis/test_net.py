"""Regions, backgrounds and peaks that are asked for: each error against its scatter."""

import numpy as np
import pytest

import daq
from daq.analysis import net
from daq.errors import InputError
from daq.spectrum import Calibration, Spectrum

CHANNELS = np.arange(512)


def line(position, area, fwhm=8.0):
    sigma = fwhm / 2.3548
    return area * np.exp(-0.5 * ((CHANNELS - position) / sigma) ** 2) / (2.5066 * sigma)


def is_standard(pulls):
    return abs(np.mean(pulls)) < 0.3 and 0.8 < np.std(pulls) < 1.2


@pytest.mark.parametrize("shared", [False, True])
def test_a_region_and_a_peak_less_a_background_have_the_errors_of_their_scatter(shared):
    random, room = np.random.default_rng(1), 60 - CHANNELS / 20 + line(200, 800)
    sample, regions, areas = room + line(200, 3000) + line(300, 3000), [], []
    for _ in range(200):
        own, other = random.poisson(sample), random.poisson(2 * room)
        total = Spectrum(other + own, 300.0, 300.0) if shared else Spectrum(other, 200.0, 200.0)
        truth = 2000 if shared else 3000
        background = net.aligned(total, Spectrum(own, 100.0, 100.0), 100.0 * shared)
        values = own - background.weight * background.counts
        region = net.region(values, background.variance(own, background.counts), 185, 215)
        regions.append((region.net_counts - truth) / region.net_counts_err)
        found = [peak for peak in daq.find_peaks(own) if peak.area > 2000]
        peaks = net.less_background(found, background, daq.find_peaks(background.counts))
        areas += [(peak.area - truth) / peak.area_err for peak in peaks]
    assert is_standard(regions)
    assert is_standard(areas)


def test_a_background_of_another_gain_is_aligned_by_energy():
    own = Spectrum(np.round(line(200, 1e5)).astype(int), 10.0, calibration=Calibration((0, 3.0)))
    other = Spectrum(
        np.round(line(300, 2e5, 12)).astype(int), 20.0, calibration=Calibration((0, 2.0))
    )
    background = net.aligned(other, own, 0.0)
    assert background.weight * background.counts == pytest.approx(own.counts, abs=100)
    with pytest.raises(InputError, match="number of channels"):
        net.aligned(Spectrum(other.counts[:100], 20.0), own, 0.0)
    with pytest.raises(InputError, match="within the channels"):
        net.region(background.counts, background.counts, 500, 511)


def test_a_peak_too_faint_for_the_search_is_fitted_where_it_is_asked_for():
    random, missed = np.random.default_rng(2), []
    for _ in range(60):
        counts = random.poisson(100 + line(100, 9000) + line(400, 9000) + line(250, 150))
        if not any(abs(peak.position - 250) < 8 for peak in daq.find_peaks(counts)):
            missed.append(daq.fit_peak(counts, 252))
    fitted = [peak for peak in missed if peak]
    assert len(fitted) > len(missed) / 2 > 5
    assert all(abs(peak.area - 150) < 3 * peak.area_err for peak in fitted)
    assert daq.fit_peak(Spectrum(counts), 101.5) == daq.find_peaks(Spectrum(counts))[0]


def test_noise_is_seldom_a_reliable_peak_and_a_bad_channel_is_refused():
    random = np.random.default_rng(3)
    fits = [daq.fit_peak(random.poisson(100, 512), 250) for _ in range(100)]
    assert sum(bool(peak and peak.reliable) for peak in fits) <= 1
    for channel in (-1, 512, float("nan"), "x"):
        with pytest.raises(InputError, match="channel"):
            daq.fit_peak(np.ones(512), channel)
