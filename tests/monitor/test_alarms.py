import re
from dataclasses import replace

import numpy as np
import pytest

from bench.rig import Rig
from daq.monitor.cusum import Limit

LIMITS = {"warn_percent": 0.5, "alarm_percent": 1.0}
DRIFT, LOST = ("gain-drift", "cs"), ("line-lost", "cs")


def settled(alarms=LIMITS, **device):
    rig = Rig(config={"lines": {"cs": {"channel": 226}}, "alarms": alarms}, **device)
    rig.run(10)
    return rig


def severities(rig):
    return [alarm.severity for alarm in rig.alarms]


def changes(values, err):
    limit, states = Limit(), [False]
    for value in values:
        limit.add(value, err, 0.0, 0.0, np.inf)
        states.append(limit.exceeded)
    return np.flatnonzero(np.diff(states)) + 1


@pytest.mark.parametrize("err", [0.05, 1 / 3, 1.0, 3.0])
def test_noise_raises_nothing_and_a_value_on_the_limit_raises_once(err):
    noise = np.random.default_rng(0).normal(0, err, 50_000).tolist()
    assert len(changes(noise, err)) == 0
    assert len(changes([1 + each for each in noise], err)) == 1


def test_a_value_that_is_surely_not_zero_but_within_the_limit_raises_nothing():
    assert len(changes(np.random.default_rng(0).normal(0.9, 0.05, 20_000).tolist(), 0.05)) == 0


def test_twice_the_limit_raises_within_three_readings_of_a_third():
    random = np.random.default_rng(0)
    raised = [len(changes(random.normal(2, 1 / 3, 3), 1 / 3)) for _ in range(2000)]
    assert np.mean(raised) > 0.995


@pytest.mark.parametrize("sign", [1, -1])
def test_a_drift_warns_alarms_and_clears_with_hysteresis(sign):
    rig = settled(sources={"Cs-137": 20_000})
    for percent, severity in ((0.4, 0), (0.7, 1), (1.3, 2), (0.8, 2), (0.45, 1), (0.1, 0)):
        rig.sim.gain_factor = 1 + sign * percent / 100
        assert rig.run(8).lines[0].severity == severity
    assert severities(rig) == [1, 2, 1, 0]


def test_the_message_says_which_line_how_far_since_when_and_how_fast():
    rig = settled(drift={"kind": "ramp", "percent_per_hour": -12, "at_s": 50})
    assert rig.until(lambda: rig.active.get(DRIFT) == 2, 100) < 100
    message = rig.alarms[-1].message
    assert re.match(r"d: line cs has drifted -1\.\d\d ± 0\.0\d %", message)
    assert "alarm limit 1 %" in message
    assert "since 2026-01-01T00:03" in message
    assert float(re.search(r"\((\S+) %/min\)", message)[1]) == pytest.approx(-0.2, abs=0.06)


@pytest.mark.parametrize("preset", ["nai", "hpge", "phototriode"])
def test_default_limits_follow_from_the_width(preset):
    reading = Rig(preset=preset).run(3).lines[0]
    fwhm_percent = 100 * reading.reference_fwhm / reading.reference
    assert reading.warn_percent == pytest.approx(fwhm_percent / 10)
    assert reading.alarm_percent == pytest.approx(fwhm_percent / 5)


def test_an_acknowledgement_lasts_until_it_gets_worse():
    rig = settled()
    rig.sim.gain_factor = 1.008
    rig.run(5)
    assert [alarm.acknowledged for alarm in rig.monitor.acknowledge(rig.time, *DRIFT)] == [True]
    assert rig.monitor.acknowledge(rig.time) == []
    rig.sim.gain_factor = 1.02
    rig.step()
    assert [(alarm.severity, alarm.acknowledged) for alarm in rig.monitor.alarms] == [(2, False)]


@pytest.mark.parametrize("lasting", [False, True])
def test_after_a_hold_only_what_still_holds_is_raised(lasting):
    rig = settled()
    rig.monitor.hold(rig.time, 60)
    rig.restart()
    rig.sim.gain_factor = 1.1
    assert rig.run(5).lines[0].drift_percent == pytest.approx(10, abs=0.3)
    rig.sim.gain_factor = 1.1 if lasting else 1.0
    rig.run(5)
    assert rig.monitor.held and not rig.alarms
    rig.run(4)
    assert not rig.monitor.held
    assert severities(rig) == [2] * lasting


def test_a_scan_raises_nothing():
    rig = settled()
    rig.monitor.set_scanning(rig.time, True)
    for rig.sim.light_yield in (0.9, 1.05, 1.0):
        rig.run(3)
    rig.monitor.set_scanning(rig.time, False)
    rig.run(5)
    assert not rig.alarms


def test_a_loss_of_resolution_is_that_and_nothing_else():
    rig = settled({})
    for rig.sim.resolution_factor, severity in ((1.22, 1), (1.8, 2), (1.0, 0)):
        rig.run(10)
        assert rig.active.get(("resolution", "cs"), 0) == severity
    assert {alarm.kind for alarm in rig.alarms} == {"resolution"}


def test_one_fit_that_swallows_a_faint_neighbour_is_no_loss_of_resolution():
    rig = Rig(333, interval_s=1, window=20, preset="hpge", channels=16384, calibrated=True)
    rig.step(rig.acquire(1.571))
    rig.run(30)
    blend = {reading.name: reading for reading in rig.step().lines}["ch443"]  # 81 and 79.6 keV
    assert blend.peak.fwhm > 1.25 * rig.line(81).fwhm
    rig.run(5)
    assert not rig.alarms
    rig.sim.resolution_factor = 1.4
    assert rig.until(lambda: ("resolution", "ch443") in rig.active, 30) <= 15


@pytest.mark.parametrize("percent", [2, 5, 9, 20])
def test_a_step_within_an_interval_is_no_loss_of_resolution(percent):
    rig = settled(drift={"kind": "step", "percent": percent, "at_s": 52.5})
    rig.run(5)
    assert {alarm.kind for alarm in rig.alarms} == {"gain-drift"}


def test_a_source_taken_away_is_a_lost_line_until_it_returns():
    rig = settled()
    rig.sim.set_source("Cs-137", 0)
    assert rig.until(lambda: rig.active, 10) <= 4
    rig.run(200)
    assert rig.active == {LOST: 2}
    rig.sim.set_source("Cs-137", 3000)
    rig.step()
    assert [(alarm.kind, alarm.severity) for alarm in rig.alarms] == [
        ("line-lost", severity) for severity in (1, 2, 0)
    ]


def test_a_line_that_never_shows_is_reported():
    rig = Rig(config={"lines": {"cs": {"channel": 226}, "typo": {"channel": 2260}}})
    rig.step()
    assert rig.active == {("line-lost", "typo"): 1}
    assert "2260 of 1024" in rig.alarms[0].message


@pytest.mark.parametrize("noise", [0, 200])
def test_an_unplugged_detector_is_one_alarm(noise):
    rig = Rig(preset="hpge", config={"alarms": {"rate_low_warn_cps": 1000}})
    rig.run(5)
    for _ in range(10):
        counts = np.zeros(8192, np.int64)
        counts[40:45] = noise
        rig.step(replace(rig.acquire(), counts=counts))
    rig.run(2)
    assert [(alarm.kind, alarm.severity) for alarm in rig.alarms] == [
        ("no-counts", severity) for severity in (1, 2, 0)
    ]


def test_empty_intervals_of_a_slow_detector_are_no_alarm():
    rig = Rig(sources={}, background_cps=1, interval_s=0.5)
    rig.run(2000)
    assert not rig.alarms


def test_a_detector_that_never_counts_is_reported():
    rig = Rig(sources={}, background_cps=0)
    rig.run(3)
    assert rig.active == {("no-counts", None): 1}


def test_the_rate_is_watched_only_where_it_has_limits():
    limits = {"rate_low_warn_cps": 1000, "rate_high_warn_cps": 5000, "rate_high_alarm_cps": 9000}
    watched, free = settled(limits), settled({})
    for rig in (watched, free):
        for rig.sim.rate_factor in (2, 4, 1, 1 / 6, 1):
            rig.run(3)
    assert {alarm.kind for alarm in watched.alarms} == {"rate"}
    assert severities(watched) == [1, 2, 0, 1, 0]
    assert not free.alarms


def test_dead_time_has_two_levels():
    rig = settled({}, dead_time_us=50)
    for rig.sim.rate_factor in (4, 15, 1):
        rig.run(4)
    assert [(alarm.kind, alarm.severity) for alarm in rig.alarms] == [
        ("dead-time", severity) for severity in (1, 2, 0)
    ]


def test_a_device_that_stays_offline_goes_from_warning_to_alarm():
    monitor = Rig().monitor
    told = [monitor.device_state(time, "no reply") for time in (0, 10, 31, 5)]
    assert [[alarm.severity for alarm in each] for each in told] == [[1], [], [2], []]
    assert "no reply" in monitor.alarms[0].message
    assert [alarm.severity for alarm in monitor.device_state(50, None)] == [0]


def test_a_device_that_is_still_offline_after_a_hold_is_reported_then():
    monitor = Rig().monitor
    monitor.hold(0)
    assert monitor.device_state(1, "unplugged") == []
    assert [(alarm.kind, alarm.severity) for alarm in monitor.release(100)] == [("offline", 2)]


def test_a_weak_line_is_read_again_soon_after_a_bright_source_has_left():
    rig = Rig(config={"lines": {"k": {"channel": 499}}}, sources={}, interval_s=30)
    rig.run(20)
    rig.sim.set_source("Cs-137", 20_000)
    rig.run(30)
    rig.sim.set_source("Cs-137", 0)
    left = rig.time
    assert rig.until(lambda: rig.readings["k"].time > left, 5) <= 5
    assert not rig.alarms


def test_an_led_that_goes_dark_is_one_alarm():
    rig = Rig(preset="phototriode")
    rig.run(5)
    rig.sim.set_source("LED", 0)
    rig.run(20)
    assert [(alarm.kind, alarm.severity) for alarm in rig.monitor.alarms] == [("line-lost", 2)]


@pytest.mark.parametrize("seed", range(4))
def test_learning_a_skewed_lines_shape_is_no_loss_of_resolution(seed):
    rig = Rig(seed, tail_percent=60, sources={"Cs-137": 1500}, background_cps=0)
    rig.run(30)
    assert rig.readings
    assert not rig.alarms


@pytest.mark.parametrize(("live_s", "called"), [(1.9, "overload"), (4.9, "no counts above")])
def test_silence_after_saturation_is_called_overload(live_s, called):
    rig = Rig(sources={"Cs-137": 100_000})
    for _ in range(6):
        rig.step(replace(rig.acquire(), live_s=live_s))
    for _ in range(20):
        part = rig.acquire()
        rig.step(replace(part, counts=0 * part.counts, live_s=part.real_s))
    (silence,) = (alarm for alarm in rig.monitor.alarms if alarm.kind == "no-counts")
    assert called in silence.message
    assert (("dead-time", None) in rig.active) == (called == "overload")
