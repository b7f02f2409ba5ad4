import math
from dataclasses import replace

import numpy as np
import pytest

from daq.analysis import Peak
from daq.analysis.calibration import adjust, calibrate, calibrate_width
from daq.analysis.matching.pattern import identify
from daq.analysis.nuclides import lines_of, source_name
from daq.analysis.peak import Match
from daq.errors import InputError
from daq.spectrum import Calibration


def peak(position, fwhm=3.0, area=1e4):
    error = fwhm / math.sqrt(area)
    return Peak(position, error / 2, fwhm, error, area, area**0.5, area**0.5, 1.0, True)


def germanium_peaks(sources, random, gain, offset):
    """The sources' lines behind a window, among weak peaks of no known source."""
    lines = [line for line in lines_of(sources) if line.energy_kev > 50]
    energies = [line.energy_kev for line in lines] + random.uniform(60, 1500, 10).tolist()
    shares = [line.intensity_percent for line in lines] + random.uniform(0.2, 1, 10).tolist()
    return [
        peak(
            offset + gain * (kev + random.normal(0, 0.05)),
            gain * math.sqrt(0.8 + 0.002 * kev),
            1e5 * share * max(kev, 100) ** -0.8 * random.lognormal(0, 0.15),
        )
        for kev, share in zip(energies, shares, strict=True)
    ]


@pytest.mark.parametrize("text", ["Co-60", "co60", "60Co", " CO 60 ", "cobalt-60", "60-co"])
def test_a_source_may_be_spelt_in_the_usual_ways(text):
    assert source_name(text) == "Co-60"


def test_an_unknown_source_gets_the_known_ones():
    with pytest.raises(InputError, match=r"'Co-61' is not known.*Co-60.*background"):
        source_name("Co-61")


def test_a_line_is_listed_once():
    assert lines_of(["background", "k40"]) == lines_of(["Th-232", "Ra-226", "K-40"])


def test_one_line_gives_a_scale_through_the_zero_channel():
    calibration = calibrate([Match(peak(110), 500)], zero_channel=10)
    assert calibration.coefficients == pytest.approx((-50, 5))


@pytest.mark.parametrize("truth", [(4, 0.5), (4, 0.5, 2e-5)])
def test_the_scale_is_curved_only_if_the_lines_ask_for_it(truth):
    matches = [Match(peak(at), np.polyval(truth[::-1], at)) for at in (200, 900, 1700, 3000)]
    assert calibrate(matches).coefficients == pytest.approx(truth)


@pytest.mark.parametrize(
    "points", [[], [(100, 662), (200, 511)], [(100, 511), (100, 662)], [(0, 511)], [(9, math.nan)]]
)
def test_lines_that_make_no_scale_are_refused(points):
    with pytest.raises(InputError):
        calibrate([Match(peak(at), kev) for at, kev in points])


def test_the_width_curve_passes_over_a_blend():
    def fwhm(channel):
        return math.sqrt(4 + 0.01 * channel)

    peaks = [peak(at, fwhm(at)) for at in (100, 400, 900, 1500, 3000)]
    curve = calibrate_width([*peaks, peak(1000, 2 * fwhm(1000), 1e6)])
    assert [curve.fwhm(at) for at in (50, 1000)] == pytest.approx([fwhm(50), fwhm(1000)])


def test_one_width_scales_as_a_root_and_none_gives_no_curve():
    assert calibrate_width([peak(100, 10)]).fwhm(400) == pytest.approx(20)
    assert calibrate_width([replace(peak(100), reliable=False)]) is None


@pytest.mark.parametrize(
    "sources",
    [["Cs-137"], ["Co-60"], ["Na-22"], ["Eu-152"], ["Ba-133", "Cs-137"], ["background"]],
)
def test_lines_are_identified_at_any_gain(sources):
    random = np.random.default_rng(5)
    for gain in (0.7, 2.3, 9.0):
        offset = gain * random.uniform(-10, 10)
        matches = identify(germanium_peaks(sources, random, gain, offset), sources)
        assert {match.source for match in matches} == {line.source for line in lines_of(sources)}
        for match in matches:
            assert (match.peak.position - offset) / gain == pytest.approx(match.energy_kev, abs=1)


@pytest.mark.parametrize(
    ("present", "named"),
    [
        ("Co-60", "Cs-137"),
        ("Cs-137", "Co-60"),
        ("Na-22", "Co-60"),
        ("Eu-152", "Co-60"),
        ("Co-60", "Eu-152"),
        ("background", "Cs-137"),
        ("Ba-133", "Eu-152"),
    ],
)
def test_the_wrong_source_is_refused(present, named):
    peaks = germanium_peaks([present], np.random.default_rng(6), 2.0, 0.0)
    assert identify(peaks, [named], channels=8192) == []


def test_no_peaks_identify_nothing():
    assert identify([], ["Co-60"]) == identify([peak(100)], []) == []


@pytest.mark.parametrize(("chi2_ndf", "anchors"), [(1.0, True), (2.2, True), (500.0, False)])
def test_a_precise_line_anchors_the_scale_unless_its_misfit_could_have_moved_it(chi2_ndf, anchors):
    strong = Peak(220.0, 0.03, 16.0, 0.1, 1e5, 400.0, 250.0, chi2_ndf, True)
    weak = Peak(441.0, 0.2, 22.0, 0.5, 5e3, 100.0, 50.0, 1.0, True)
    matches = [Match(strong, 660.0), Match(weak, 1320.0, energy_kev_err=2.0)]
    scale = adjust(Calibration((0.0, 3.0)), matches, 1024)
    assert (abs(scale.energy_kev(220.0) - 660.0) < 0.75) == anchors
