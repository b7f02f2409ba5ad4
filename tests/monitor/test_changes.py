"""Never green and wrong: what people change on a running detector."""

import pytest

from bench.changes import sequence
from bench.rig import Rig

CS, CO = 661.657, 1332.492
NAMED = {"lines": {"cs": {"channel": 226, "energy_kev": CS}}}


def settled(config=NAMED, **device):
    rig = Rig(config=config, **device)
    rig.run(20)
    return rig


def published(rig, energy_kev):
    scale = rig.step().calibration
    return scale and scale.energy_kev(rig.line(energy_kev).position)


def swap(rig, **sources):
    for name in rig.sim.sources:
        rig.sim.set_source(name, 0)
    for name, cps in sources.items():
        rig.sim.set_source(name.replace("_", "-"), cps)


@pytest.mark.parametrize("seed", range(24))
def test_random_changes_never_leave_it_ok_and_wrong(seed):
    seen, story = sequence(seed)
    assert seen["settled states"] > 3
    assert not seen["ok and wrong"] and not seen["blind with no alarm"], story


def test_a_first_reference_that_was_mostly_noise_does_not_leave_it_blind():
    rig = Rig(1797268992, preset="hpge", sources={}, config={"lines": {"k": {"channel": 3989}}})
    assert rig.until(lambda: rig.readings, 150) <= 150
    assert not rig.alarms


def test_it_learns_before_it_watches_and_again_after_a_restart():
    rig = Rig(sources={})
    assert rig.monitor.condition == "learning"
    assert rig.until(lambda: rig.monitor.condition == "watching", 40) <= 40
    rig.restart()
    assert (rig.monitor.condition, rig.monitor.current_lines) == ("learning", [])
    assert rig.until(lambda: rig.monitor.condition == "watching", 20) <= 20


@pytest.mark.parametrize("preset", ["nai", "hpge"])
@pytest.mark.parametrize("gain", [0.3, 0.5, 2.0, 3.0])
@pytest.mark.parametrize("rebased", ["at once", "later", "never"])
def test_a_line_and_its_energy_are_kept_through_any_gain(preset, gain, rebased):
    rig = settled({"lines": {"cs": {"energy_kev": CS}}}, preset=preset, sources={"Cs-137": 2000})
    rig.sim.gain_factor = gain
    if rebased == "later":
        rig.run(4)
    if rebased != "never":
        rig.monitor.rebase(rig.time)
    rig.run(10)
    truth = rig.line(CS)
    assert rig.monitor.condition == "watching"
    assert rig.readings["cs"].peak.position == pytest.approx(truth.position, abs=truth.fwhm / 4)
    assert published(rig, CS) == pytest.approx(CS, abs=3)
    assert rig.active == ({("gain-drift", "cs"): 2} if rebased == "never" else {})


@pytest.mark.parametrize("other", ["Na_22", "Mn_54", "Co_60"])
def test_another_source_is_a_lost_line_and_no_change_of_gain(other):
    rig = settled()
    rig.run(40)
    swap(rig, **{other: 1000})
    rig.run(60)
    assert rig.active == {("line-lost", "cs"): 2}
    assert rig.monitor.current_lines == []
    assert published(rig, 1460.8) == pytest.approx(1460.8, abs=15)
    rig.monitor.rebase(rig.time)
    rig.run(30)
    assert set(rig.active) == {("line-lost", "cs")}


def test_with_nothing_in_common_it_is_blind_and_says_so_until_the_change_is_undone():
    rig = settled(background_cps=0)
    swap(rig, Mn_54=3000)
    found = rig.run(15)
    assert (rig.monitor.condition, found.calibration, found.lines) == ("blind", None, [])
    assert rig.active == {("line-lost", "cs"): 2, ("calibration", None): 2}
    rig.restart()
    assert (rig.step().calibration, rig.monitor.condition) == (None, "blind")
    swap(rig, Cs_137=3000)
    assert published(rig, CS) == pytest.approx(CS, abs=3)
    assert (rig.monitor.condition, rig.active) == ("watching", {})


@pytest.mark.parametrize("other", ["Co_60", "Na_22"])
@pytest.mark.parametrize("share", [0.03, 0.05, 0.1, 0.2])
def test_the_last_counts_of_a_source_do_not_pull_the_energies_of_the_next(other, share):
    for seed in range(4):
        config = {"points": [[226, CS]]}
        rig = settled(config, seed=seed, sources={"Cs-137": 3000}, background_cps=0)
        before = rig.monitor.after_another_source().scale.energy_kev(455)
        swap(rig, Cs_137=3000 * share, **{other: 3000 * (1 - share)})
        rig.step()
        swap(rig, **{other: 3000})
        rig.step()
        kept = rig.monitor.after_another_source().scale
        assert kept.energy_kev(455) == pytest.approx(before, abs=0.5)


def test_a_rebase_does_not_put_a_line_on_a_stranger():
    rig = settled(background_cps=0)
    swap(rig, Mn_54=3000)
    rig.sim.gain_factor = CS / 834.8 * 1.2
    rig.monitor.rebase(rig.time)
    found = rig.run(90)
    assert (rig.monitor.condition, found.calibration, found.lines) == ("blind", None, [])


def test_a_fading_line_is_lost_and_takes_no_neighbour():
    rig = Rig(config={"lines": {"cs": {"channel": 226}, "na": {"channel": 435}}})
    for number in range(220):
        rig.sim.set_source("Na-22", 6000 * 0.5 ** (number / 15))
        rig.step()
    assert {(a.kind, a.line) for a in rig.alarms} == {("line-lost", "na")}


@pytest.mark.parametrize("sources", [{"Co-60": 3000}, {"Co-60": 3000, "Cs-137": 3000}])
@pytest.mark.parametrize(
    "first", [{}, {"sources": ["Mn-54"]}, {"lines": {"co": {"energy_kev": 1173.228}}}]
)
def test_an_edited_configuration_settles_where_a_fresh_start_does(sources, first):
    config = {"lines": {"co": {"energy_kev": CO}}}
    edited, fresh = settled(first, sources=sources), settled(config, sources=sources)
    edited.restart(config)
    for rig in (edited, fresh):
        rig.run(10)
        assert rig.readings["co"].peak.position == pytest.approx(rig.line(CO).position, abs=2)
        assert published(rig, 1173.2) == pytest.approx(1173.2, abs=4)
        assert (rig.step().calibrated_from, rig.active) == ("lines", {})


def test_naming_an_adopted_line_keeps_its_reference():
    rig = settled({})
    (adopted,) = rig.readings.values()
    rig.sim.gain_factor = 1.02
    rig.restart({"lines": {"cs": {"channel": 230}}})
    (named,) = rig.run(2).lines
    assert named.reference == adopted.reference
    assert rig.monitor.take_renamed() == {adopted.name: "cs"}
    assert rig.active == {("gain-drift", "cs"): 2}


def test_settings_in_channels_keep_their_meaning_when_the_channels_double():
    config = {"lines": {"cs": {"reference_channel": 226, "energy_kev": CS}}}
    sources = {"Cs-137": 3000, "Ba-133": 3000}
    rig, finer = settled(config, sources=sources), Rig(channels=2048, sources=sources)
    finer.monitor = rig.monitor
    (reading,) = finer.run(5).lines
    assert (reading.reference, reading.drift_percent) == pytest.approx((452, -0.07), abs=0.3)
    assert published(finer, 356) == pytest.approx(356, abs=5)
    assert not finer.active


def test_a_unit_that_brings_its_own_calibration_is_not_corrected_again():
    rig, other = settled({}, calibrated=True), Rig(calibrated=True, full_scale_kev=2700)
    other.monitor = rig.monitor
    assert other.run(3).calibrated_from == "device"
    assert published(other, CS) == pytest.approx(CS, abs=2)
    assert not other.active


def test_another_unit_gets_references_of_its_own():
    rig = settled()
    rig.device, rig.sim.gain_factor = "another", 1.1
    assert rig.run(3).lines[0].drift_percent == pytest.approx(0, abs=0.3)
    assert published(rig, CS) == pytest.approx(CS, abs=3)


def test_a_window_that_holds_a_jump_has_no_energies_though_the_reading_has():
    rig = settled(window=6)
    rig.sim.gain_factor = 1.3
    results = [rig.step() for _ in range(6)]
    assert [each.calibrated_from for each in results] == [None] * 5 + ["lines"]
    reading = results[0].lines[0]
    assert reading.calibration.energy_kev(reading.peak.position) == pytest.approx(CS, abs=3)


@pytest.mark.parametrize(
    ("config", "sources"),
    [
        ({"lines": {"cs": {"channel": 226, "energy_kev": 560}}}, {"Cs-137": 3000}),
        ({"sources": ["Mn-54"]}, {"Cs-137": 3000}),
    ],
)
def test_witnesses_that_disagree_leave_no_wrong_energy(config, sources):
    rig = settled(config, sources=sources, calibrated=True, background_cps=0)
    assert published(rig, CS) in (None, pytest.approx(CS, abs=3))
    assert any(kind in ("calibration", "line-lost") for kind, _ in rig.active)


def test_a_channel_and_an_energy_of_different_peaks_are_reported():
    rig = settled({"lines": {"co": {"channel": 400, "energy_kev": CO}}}, sources={"Co-60": 3000})
    assert ("calibration", None) in rig.active and not rig.readings
    assert "belong to different peaks" in rig.monitor.alarms[0].message + rig.alarms[-1].message


@pytest.mark.parametrize("calibrated", [True, False])
def test_an_energy_typed_as_a_channel_is_reported_at_once(calibrated):
    rig = Rig(config={"lines": {"cs": {"channel": 662}}}, calibrated=calibrated)
    rig.step()
    (alarm,) = rig.alarms
    assert (
        "the strongest peak is at channel 226; 662 looks like keV: use energy_kev" in alarm.message
    )
    rig.run(200)
    assert (rig.monitor.condition, rig.readings) == ("blind", {})


def test_a_misplaced_line_is_reported_soon_but_a_weak_one_is_waited_for():
    rig = Rig(config={"lines": {"nothing": {"channel": 720}, "k": {"channel": 499}}})
    rig.run(7)
    assert rig.active == {("line-lost", "nothing"): 1}
    rig.run(30)
    assert len(rig.alarms) == 1 and "k" in rig.readings


def test_a_source_that_arrives_after_hours_of_continuum_is_soon_found():
    rig = Rig(config=NAMED, preset="phototriode", sources={}, window=3)
    rig.run(500)
    rig.sim.set_source("LED", 20)
    rig.restart({})
    assert rig.until(lambda: rig.readings, 10) <= 10


def test_changing_samples_come_and_go_quietly_while_the_gain_is_carried():
    rig = Rig(config={"changing_samples": True}, preset="hpge", interval_s=600, sources={})
    samples = ["Eu_152", "Co_60", "Ba_133", "Cs_137", "Y_88", "Co_60", "Bi_207", "Eu_152"]
    for number, sample in enumerate(samples):
        swap(rig, **{sample: 50})
        rig.sim.gain_factor = 1 + 2e-4 * number
        for found in (rig.step(), rig.step()):
            assert rig.monitor.condition == "watching" and found.lines
            for line in found.lines:
                assert line.drift_percent == pytest.approx(
                    2e-2 * number, abs=4 * line.drift_percent_err + 0.003
                )
    assert {alarm.kind for alarm in rig.alarms} == {"gain-drift"}


@pytest.mark.parametrize("changing_samples", [False, True])
def test_few_counts_or_soft_ones_are_not_no_counts(changing_samples):
    config = {"changing_samples": changing_samples}
    rig = settled(config, preset="hpge", interval_s=600, background_cps=0.05)
    for sources in ({}, {"Am_241": 800}):
        swap(rig, **sources)
        rig.run(5)
    assert "no-counts" not in {alarm.kind for alarm in rig.alarms}


def test_an_alarm_after_a_restart_tells_the_drift_that_was_read():
    rig = settled()
    rig.monitor.set_scanning(rig.time, True)
    rig.sim.gain_factor = 0.97
    rig.run(3)
    rig.restart()
    rig.step(rig.acquire(0.001))
    rig.run(2)
    assert (
        "has drifted -3.0" in rig.alarms[0].message or "has drifted -2.9" in rig.alarms[0].message
    )


def test_acknowledging_keeps_the_time_at_which_it_was_raised():
    rig = settled()
    rig.sim.gain_factor = 1.03
    (raised,) = rig.step().alarms
    (seen,) = rig.monitor.acknowledge(rig.time + 100)
    assert (seen.time, seen.acknowledged_at) == (raised.time, rig.time + 100)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_of_the_offset_is_not_taken_for_one_of_the_gain(seed):
    config = {"lines": {"zn": {"energy_kev": 1115.539}}}
    rig = settled(config, seed=seed, interval_s=10, sources={"Zn-65": 3600})
    rig.sim.offset_channels = 13
    rig.run(10)
    assert published(rig, 511) == pytest.approx(511, abs=8)


def test_a_scale_that_misses_a_named_line_is_withheld():
    """With this offset, the peaks of 511 keV and 1332 keV lie as those of Na-22 would with none."""
    lines = {"co": {"channel": 404, "energy_kev": 1173.228}}
    rig = Rig(interval_s=10, config={"lines": lines}, sources={"Co-60": 3400})
    rig.sim.gain_factor, rig.sim.offset_channels = 0.9806, 11.9
    rig.run(20)
    rig.sim.set_source("Na-22", 2800)
    rig.run(20)
    rig.restart({"lines": lines, "sources": ["Co-60", "Na-22"]})
    rig.run(20)
    assert published(rig, 1173.2) in (None, pytest.approx(1173.2, abs=15))
