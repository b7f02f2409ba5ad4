import dataclasses
import pickle

import numpy as np
import pytest

from daq.analysis import Peak, find_peaks, find_peaks_of_many, fit_line
from daq_drivers.sim import SimOptions, Simulator


def spectrum(**options):
    return Simulator(SimOptions(seed=1, **options)).acquire(60).counts


def test_many_spectra_give_what_each_gives_alone():
    rippled = np.rint(100 * spectrum() * (1 + 0.2 * np.sin(np.arange(1024.0) * np.pi / 2)))
    spectra = [
        np.zeros(1024, np.int64),
        spectrum(),
        spectrum(preset="hpge", channels=8192, sources={"Eu-152": 3000}),
        np.random.default_rng(0).poisson(rippled),
        np.ones(1, np.int64),
        spectrum(sources={"Co-60": 3000}),
    ]
    before = [each.copy() for each in spectra]
    assert find_peaks_of_many(spectra) == [find_peaks(each) for each in spectra]
    assert all(map(np.array_equal, spectra, before))
    assert find_peaks_of_many([]) == []


def test_a_peak_has_five_digits_of_each_error_and_as_many_places_of_its_value():
    counts = spectrum()
    for peak in [*find_peaks(counts), fit_line(counts, 226, 16)]:
        for name in ("position", "fwhm", "area"):
            value, error = getattr(peak, name), getattr(peak, f"{name}_err")
            places = 4 - int(np.floor(np.log10(error)))
            assert (round(value, places), round(error, places)) == (value, error)


def test_a_found_peak_is_an_ordinary_frozen_one():
    peak = find_peaks(spectrum())[0]
    assert pickle.loads(pickle.dumps(peak)) == Peak(*dataclasses.astuple(peak))
    assert isinstance(peak.reliable, bool)
    with pytest.raises(dataclasses.FrozenInstanceError):
        peak.position = 0.0
