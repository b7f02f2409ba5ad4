import numpy as np
import pytest

from bench import months
from bench.report import from_readings, pull, rms
from daq.report.causes.temperature import Log
from daq.report.drift import explain


def test_the_coefficient_is_as_sure_as_it_says_whatever_the_slow_drift():
    random = np.random.default_rng(5)
    runs = [from_readings(random, kind) for kind in months.KINDS * 2]
    assert (
        0.4
        < rms([pull(got.percent_per_kelvin, made.percent_per_kelvin) for made, got in runs])
        < 1.7
    )
    assert np.median([got.percent_per_kelvin[1] for _, got in runs]) < 0.02


def test_a_trend_is_carried_to_the_limits_and_a_step_is_no_trend():
    random = np.random.default_rng(6)
    made = months.month(random, "straight")
    days = (made.times - made.times[0]) / months.DAY_S
    made.gain_percent = -0.02 * days
    drift = explain(months.LINE, *months.history(random, made), None, 0.0)
    assert (drift.days_to_warning[0], drift.days_to_alarm[0]) == pytest.approx((20, 70), abs=3)
    assert drift.withheld == {"percent_per_kelvin": "no temperature was recorded"}

    made.gain_percent = 0.8 * (days > 12)
    steady = Log(made.log.times, 0 * made.log.celsius + 21)
    drift = explain(months.LINE, *months.history(random, made), steady, 0.0)
    assert (drift.steps, drift.days_to_alarm, drift.percent_per_kelvin) == (1, None, None)
    assert abs(drift.percent_per_day[0]) < 0.002
