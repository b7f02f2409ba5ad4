"""Finding lines, their references, and what persists."""

import json
from pathlib import Path

import numpy as np
import pytest

from bench.rig import Rig
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.monitor.monitor import Monitor
from daq.spectrum import Slice

CS = {"lines": {"cs": {"channel": 240}}}


def test_a_strong_line_is_read_from_the_first_interval_on():
    rig = Rig(config=CS, window=12)
    readings = [rig.step().lines for _ in range(5)]
    assert [len(lines) for lines in readings] == [1] * 5
    assert readings[0][0].drift_percent == 0
    assert readings[0][0].reference == pytest.approx(rig.line(662).position, abs=0.6)


def test_up_to_three_clean_peaks_are_adopted():
    rig = Rig(preset="hpge")
    rig.run(2)
    truth = [line.position for line in rig.sim.lines()]
    assert len(rig.readings) == 3
    for name, reading in rig.readings.items():
        assert name == f"ch{reading.reference:.0f}"
        assert min(abs(reading.reference - position) for position in truth) < 0.3


def test_hints_that_are_all_off_by_one_factor_find_the_right_lines():
    lines = {"low": {"channel": 445}, "high": {"channel": 505}}
    rig = Rig(config={"lines": lines}, sources={"Co-60": 3000})
    rig.step()
    references = {name: reading.reference for name, reading in rig.readings.items()}
    assert references == pytest.approx({"low": 400.5, "high": 454.8}, abs=2)


@pytest.mark.parametrize("calibrated", [True, False])
def test_energies_stand_in_for_channels(calibrated):
    lines = {"low": {"energy_kev": 1173.2}, "high": {"energy_kev": 1332.5}}
    rig = Rig(
        config={"lines": lines}, sources={"Co-60": 3000, "Cs-137": 3000}, calibrated=calibrated
    )
    rig.step()
    assert rig.readings["high"].reference == pytest.approx(454.8, abs=2)
    assert rig.readings["low"].reference == pytest.approx(400.5, abs=2)


def test_a_weak_line_gathers_disjoint_counts_and_has_honest_errors():
    rig = Rig(config=CS, sources={"Cs-137": 20})
    readings = [line for _ in range(1200) for line in rig.step().lines]
    assert 100 < len(readings) < 800
    area = sum(reading.peak.area for reading in readings)
    assert 0.6 < area / (rig.line(662).rate_cps * rig.sim.time_s) < 1.1
    assert 0.8 < np.std([each.drift_percent / each.drift_percent_err for each in readings]) < 1.2
    assert not rig.alarms


def test_slow_drift_cannot_hide_in_the_reference():
    rig = Rig(config=CS)
    first = rig.run(5).lines[0]
    for _ in range(200):
        rig.sim.gain_factor += 5e-5
        rig.step()
    assert rig.readings["cs"].reference == first.reference
    assert rig.active == {("gain-drift", "cs"): 1}


def test_drift_is_taken_from_the_zero_channel():
    rig = Rig(config={"zero_channel": 100, "lines": {"cs": {"channel": 326}}})
    rig.sim.offset_channels = 100
    rig.run(3)
    rig.sim.gain_factor = 1.2
    found = rig.step()
    assert found.lines[0].drift_percent == pytest.approx(20, abs=0.3)
    assert found.shift.offset(100) == pytest.approx(0, abs=1)


def test_a_stated_reference_is_used_at_once_until_a_rebase():
    rig = Rig(config={"lines": {"cs": {"reference_channel": 220, "reference_fwhm": 10}}})
    rig.step()
    assert rig.active == {("gain-drift", "cs"): 2, ("resolution", "cs"): 2}
    assert [alarm.severity for alarm in rig.monitor.rebase(rig.time, "cs")] == [0, 0]
    rig.step()
    rig.restart()
    assert rig.run(3).lines[0].reference == pytest.approx(225.8, abs=0.6)
    assert not rig.active


def test_references_alarms_and_acknowledgements_survive_a_restart():
    rig = Rig()
    before = rig.run(5).lines[0]
    rig.sim.gain_factor = 1.03
    rig.step()
    acknowledged = rig.monitor.acknowledge(rig.time)
    rig.restart()
    assert rig.monitor.line_names == [before.name]
    assert rig.monitor.alarms == acknowledged
    found = rig.step()
    assert found.lines[0].reference == before.reference
    assert not found.alarms


def test_a_rebase_takes_the_present_gain_as_the_reference():
    rig = Rig(config=CS, window=12)
    rig.run(5)
    rig.sim.gain_factor = 1.28
    rig.step()
    rig.monitor.rebase(rig.time)
    found = rig.run(3)
    assert found.lines[0].reference == pytest.approx(rig.line(662).position, abs=0.8)
    assert found.gain == pytest.approx(1, abs=0.003)
    assert not rig.active


def test_an_edited_hint_keeps_the_reference_unless_it_means_another_line():
    rig = Rig(config={"lines": {"co": {"channel": 400}}}, sources={"Co-60": 3000})
    reference = rig.run(30).lines[0].reference
    rig.restart({"lines": {"co": {"channel": 404}}})
    assert rig.step().lines[0].reference == reference
    rig.restart({"lines": {"co": {"channel": 455}}})
    assert rig.step().lines[0].reference == pytest.approx(455, abs=2)


def test_the_revision_rests_once_the_references_are_complete():
    rig = Rig(config=CS)
    rig.run(100)
    revision = rig.monitor.revision
    rig.run(50)
    assert rig.monitor.revision == revision > 0


def test_another_number_of_channels_starts_anew():
    rig = Rig()
    rig.run(3)
    rig.sim.gain_factor = 1.1
    rig.step()
    finer = Rig(channels=2048)
    finer.monitor = rig.monitor
    found = finer.step()
    assert [alarm.severity for alarm in found.alarms] == [0]
    assert found.lines[0].reference == pytest.approx(451.6, abs=1.5)


@pytest.mark.parametrize("channels", [1, 5, 1024])
def test_empty_flat_and_timeless_intervals_are_harmless(channels):
    monitor = Monitor("d", MonitorConfig())
    for level, seconds in ((0, 0), (7, 0), (0, 1), (10**9, 1)):
        part = Slice(np.full(channels, level), seconds, seconds, 0.0)
        found = monitor.update(part, part, [])
        assert (found.lines, found.alarms, found.stabilized) == ([], [], None)
    assert Monitor("d", MonitorConfig(), monitor.save()).line_names == []


def test_locate_picks_the_line_among_a_scans_peaks():
    rig = Rig(config={"lines": {"high": {"channel": 455}}}, sources={"Co-60": 3000})
    rig.run(2)
    rig.monitor.set_scanning(rig.time, True)
    rig.sim.light_yield = 1.13
    rig.step()
    peaks = rig.peaks
    assert rig.monitor.locate("high", peaks).position == pytest.approx(514, abs=3)
    assert rig.monitor.locate("high", []) is None


def test_the_first_saved_format_still_opens():
    rig = Rig(config=CS)
    saved = (Path(__file__).parent / "state-1.json").read_bytes()
    monitor = Monitor("d", rig.config, saved)
    assert [(alarm.kind, alarm.acknowledged) for alarm in monitor.alarms] == [("gain-drift", True)]
    rig.monitor, rig.sim.gain_factor = monitor, 0.8
    assert rig.step().lines[0].drift_percent == pytest.approx(-20, abs=0.4)


@pytest.mark.parametrize("number", [2, 3])
def test_what_is_saved_has_the_keys_and_values_of_the_third_format(number):
    saved, third = ((Path(__file__).parent / f"state-{n}.json").read_bytes() for n in (number, 3))
    config = {"lines": {"cs": {"channel": 240, "energy_kev": 661.657}}}
    rig = Rig(config=config)
    rig.monitor = Monitor("d", rig.config, saved)
    assert json.loads(rig.monitor.save()) == json.loads(third)
    rig.sim.gain_factor = 0.8
    found = rig.run(2)
    assert found.lines[0].drift_percent == pytest.approx(-20, abs=0.4)
    assert found.calibration.energy_kev(rig.line(662).position) == pytest.approx(661.7, abs=2)


@pytest.mark.parametrize(
    ("saved", "why"),
    [
        (b'{"version": 4}', "later release"),
        (b"\xff junk", "damaged"),
        (b'{"gain": {"reference": {"counts": "AAAA"}}}', "damaged"),
    ],
)
def test_a_saved_state_that_cannot_be_read_is_refused(saved, why):
    with pytest.raises(ValueError, match=why):
        Monitor("d", MonitorConfig(), saved)


def test_commands_name_what_is_wrong():
    monitor = Rig(config=CS).monitor
    with pytest.raises(InputError, match="it has cs"):
        monitor.rebase(0, "k40")
    with pytest.raises(InputError, match="gain-drift"):
        monitor.acknowledge(0, "drift")
    with pytest.raises(InputError, match="more than 0 s"):
        monitor.hold(0, -1)


@pytest.mark.parametrize("split_for", [2, 12])
def test_a_channel_on_a_peak_is_called_ambiguous_only_if_more_counts_leave_it_so(split_for):
    rig = Rig(interval_s=60, config={"lines": {"it": {"channel": 501}}})
    channels, random = np.arange(1024), np.random.default_rng(1)
    for number in range(12):
        # Ever more counts, so that the later ones decide the sum's shape.
        apart, height = (4.2, 3000) if number < split_for else (0, 300_000)
        peaks = sum(np.exp(-0.5 * ((channels - 500 - side) / 3) ** 2) for side in (-apart, apart))
        rig.acquire()
        rig.step(Slice(random.poisson(20 + height * peaks), 60, 60, rig.time))
    asked = [alarm.time for alarm in rig.alarms if "more than one peak" in alarm.message]
    assert bool(asked) == (split_for > 2)


def test_a_line_that_is_too_narrow_to_fit_is_called_that():
    rig = Rig(preset="hpge", channels=2048, config={"lines": {"ba": {"channel": 243}}})
    rig.until(lambda: rig.active, 150)
    assert rig.monitor.condition == "blind"
    assert "too narrow to fit: use more channels" in rig.alarms[0].message
