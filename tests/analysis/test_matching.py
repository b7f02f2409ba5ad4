"""The matcher on peaks whose truth is known."""

from dataclasses import replace

import pytest

from daq.analysis import find_peaks
from daq.analysis.matching.evidence import Evidence, Sought
from daq.analysis.matching.lines import match, shift_by_known_lines
from daq.analysis.matching.shift import SURE_LEAD, Measured, find_shift
from daq.spectrum import NO_SHIFT, Calibration
from daq_drivers.sim import SimOptions, Simulator

SCALE = Calibration((0.0, 3000 / 1024))


def measured(sources, gain=1.0, offset=0.0, seed=0, **device):
    sim = Simulator(SimOptions(seed=seed, sources=sources, **device))
    sim.gain_factor, sim.offset_channels = gain, offset
    drawn = sim.acquire(120)
    return Measured(find_peaks(drawn.counts), drawn.live_s, 0.0, drawn.counts.astype(float))


def answer(sources, **evidence):
    seen = measured(sources)
    return match(seen.peaks, Evidence(channels=1024, total_counts=seen.counts.sum(), **evidence))


@pytest.mark.parametrize("preset", ["nai", "hpge"])
@pytest.mark.parametrize(("gain", "offset"), [(0.25, 0), (0.88, 0), (1, 9), (1.7, -6), (4, 0)])
def test_a_spectrum_is_found_again_under_any_gain_and_offset(preset, gain, offset):
    sources = {"Ba-133": 1000, "Cs-137": 2000}
    device = {"preset": preset, "channels": 16384 if preset == "hpge" else 1024}
    later = measured(sources, gain, offset, seed=1, **device)
    found = find_shift(measured(sources, **device), later, NO_SHIFT)
    assert found.lead > SURE_LEAD
    assert found.shift.gain == pytest.approx(gain, rel=0.015)
    assert found.shift.shift == pytest.approx(offset, abs=1.5)


def test_a_swap_of_sources_is_told_by_the_background_or_not_at_all():
    found = find_shift(measured({"Cs-137": 3000}), measured({"Mn-54": 3000}), NO_SHIFT)
    assert found.lead > SURE_LEAD and found.shift.gain == pytest.approx(1, abs=0.01)
    bare = [measured({name: 3000}, background_cps=0) for name in ("Cs-137", "Mn-54")]
    found = find_shift(*bare, NO_SHIFT)
    assert found is None or found.lead < SURE_LEAD


def test_a_channel_between_two_peaks_is_ambiguous_unless_the_energy_decides():
    cobalt = {"Co-60": 3000}
    assert set(answer(cobalt, lines={"co": Sought(428)}).ambiguous) == {"co"}
    decided = answer(cobalt, lines={"co": Sought(428, 1332.5)})
    assert decided.peaks["co"].position == pytest.approx(455, abs=2)


def test_a_line_whose_companion_is_missing_is_absent():
    found = answer({"Cs-137": 3000}, lines={"co": Sought(energy_kev=1332.5)})
    assert (found.peaks, found.scale) == ({}, None)


def test_a_named_line_that_is_absent_leaves_the_devices_scale():
    found = answer({"Co-60": 3000}, lines={"cs": Sought(energy_kev=661.657)}, device=SCALE)
    assert (found.peaks, found.scale, found.origin, found.doubt) == ({}, SCALE, "device", None)


def test_two_hinted_lines_give_a_scale_with_a_large_offset():
    seen = measured({"Cs-137": 3000, "Mn-54": 3000}, offset=40, background_cps=0)
    lines = {"cs": Sought(266, 661.657), "mn": Sought(325, 834.848)}
    scale = match(seen.peaks, Evidence(lines=lines, channels=1024)).scale
    assert scale.energy_kev(265.8) == pytest.approx(661.7, abs=5)
    assert scale.energy_kev(325) == pytest.approx(834.8, abs=5)


def test_well_known_lines_show_how_far_a_scale_is_off():
    seen = measured({"Eu-152": 3000})
    assert shift_by_known_lines(seen, SCALE) is NO_SHIFT
    stale = replace(SCALE, coefficients=(0.0, 1.2 * 3000 / 1024))
    assert shift_by_known_lines(seen, stale).gain == pytest.approx(1.2, abs=0.015)
