"""The gain from the whole spectrum, and what depends on it."""

import numpy as np
import pytest

from bench.rig import Rig
from daq.analysis import fit_line
from daq_drivers.sim import Daily

COBALT = {"lines": {"low": {"channel": 400}, "high": {"channel": 455}}}


@pytest.mark.parametrize("gain", [0.7, 1173.2 / 1332.5, 1332.5 / 1173.2, 1.3])
def test_the_cobalt_lines_keep_their_identity_through_a_jump_and_back(gain):
    rig = Rig(config=COBALT, sources={"Co-60": 3000})
    rig.run(3)
    for rig.sim.gain_factor in (gain, 1.0):
        lines = rig.step().lines
        drifts = {line.name: line.drift_percent for line in lines}
        expected = 100 * (rig.sim.gain_factor - 1)
        assert drifts == pytest.approx({"low": expected, "high": expected}, abs=0.5)
    assert {alarm.kind for alarm in rig.alarms} == {"gain-drift"}


def test_a_jump_while_the_daemon_was_down_is_followed():
    rig = Rig(config=COBALT, sources={"Co-60": 3000})
    rig.run(3)
    rig.restart()
    rig.sim.gain_factor = 1.136
    assert rig.step().gain == pytest.approx(1.136, abs=0.004)
    assert rig.active == {("gain-drift", "low"): 2, ("gain-drift", "high"): 2}


def test_gain_and_offset_are_told_apart():
    rig = Rig(preset="hpge")
    rig.run(3)
    rig.sim.gain_factor, rig.sim.offset_channels = 1.1, 25.0
    found = rig.run(2)
    assert found.gain == pytest.approx(1.1, abs=1e-4)
    assert found.shift.offset(0) == pytest.approx(25, abs=0.3)


def test_the_error_of_the_gain_is_honest():
    rig = Rig()
    rig.run(30)
    found = [rig.step() for _ in range(300)]
    scatter = np.std([each.gain for each in found])
    assert 0.7 < scatter / np.mean([each.gain_err for each in found]) < 1.2


def test_natural_background_alone_gives_the_gain():
    rig = Rig(sources={}, interval_s=30)
    rig.run(40)
    rig.sim.gain_factor = 0.8
    assert rig.run(15).gain == pytest.approx(0.8, abs=0.008)


@pytest.mark.parametrize("visitor", ["Mn-54", "Co-60", "Ba-133", "Cs-134"])
def test_a_source_brought_near_is_no_change_of_gain(visitor):
    rig = Rig()
    rig.run(5)
    for cps in (20_000, 0):
        rig.sim.set_source(visitor, cps)
        assert all(abs(rig.step().gain - 1) < 0.01 for _ in range(12))
    assert not any(alarm.kind == "gain-drift" for alarm in rig.alarms)


def test_a_jump_is_followed_while_another_source_outshines_the_reference():
    rig = Rig()
    rig.run(5)
    rig.sim.set_source("Co-60", 30_000)
    rig.run(8)
    rig.sim.gain_factor = 0.8
    assert rig.run(2).gain == pytest.approx(0.8, abs=0.01)


def test_a_crystal_that_moves_alone_is_told_from_the_pulser():
    lines = {"cs": {"channel": 226}, "pulser": {"channel": 819}}
    rig = Rig(config={"lines": lines}, pulser_cps=1500)
    rig.run(5)
    rig.sim.light_yield = 0.8
    rig.run(3)
    assert rig.readings["cs"].drift_percent == pytest.approx(-20, abs=0.3)
    assert rig.active == {("gain-drift", "cs"): 2}


def test_the_stabilised_sum_is_sharp_and_holds_every_count():
    rig = Rig(drift=Daily(percent=3, period_s=1000))
    line, total = rig.line(662), 0.0
    for _ in range(200):
        part = rig.acquire()
        raw = part.counts.copy()
        total = total + rig.step(part).stabilized
        assert (part.counts == raw).all()
    widths = [
        fit_line(np.maximum(counts, 0), line.position, line.fwhm).fwhm
        for counts in (total, rig.sim.total, rig.sim.expected(1000))
    ]
    assert total.sum() == pytest.approx(rig.sim.total.sum())
    assert widths[0] == pytest.approx(widths[2], rel=0.01)
    assert widths[1] > 1.15 * widths[2]


def test_a_stated_reference_sets_the_reference_gain():
    rig = Rig(config={"lines": {"cs": {"reference_channel": 220}}})
    found = rig.run(2)
    assert found.gain == pytest.approx(rig.line(662).position / 220, abs=0.003)
    assert fit_line(np.maximum(found.stabilized, 0), 220, 16).position == pytest.approx(
        220, abs=0.4
    )


def energy_of_caesium(rig):
    result = rig.run(4)
    return result.calibration.energy_kev(max(rig.peaks, key=lambda peak: peak.area).position)


@pytest.mark.parametrize(
    "config",
    [{}, {"sources": ["Cs-137"]}, {"lines": {"cs": {"channel": 230, "energy_kev": 661.657}}}],
    ids=["device", "sources", "line"],
)
def test_published_energies_follow_the_gain_also_after_a_rebase_and_a_restart(config):
    rig = Rig(config=config, window=3, calibrated=not config)
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=2)
    rig.sim.gain_factor = 1.1
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=2)
    rig.monitor.rebase(rig.time)
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=2)
    rig.restart()
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=2)


def test_energies_are_those_of_the_whole_window_during_a_ramp():
    rig = Rig(window=12, calibrated=True, drift={"kind": "ramp", "percent_per_hour": 100})
    rig.run(20)
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=1.5)


def test_sources_that_prove_themselves_overrule_a_wrong_calibration_and_say_so():
    rig = Rig(config={"sources": ["Cs-137"]}, calibrated=True)
    rig.sim.gain_factor = 1.4
    rig.run(20)
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=2)
    assert rig.active == {("calibration", None): 1}
    assert "calibrate anew, or rebase" in rig.alarms[-1].message
    rig.monitor.rebase(rig.time)
    assert energy_of_caesium(rig) == pytest.approx(661.7, abs=2)
    assert not rig.active
