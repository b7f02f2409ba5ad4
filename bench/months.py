"""Made-up months of a room's temperature and of a gain that follows it, with their truth."""

from dataclasses import dataclass

import numpy as np

from daq.report.causes.temperature import Log
from daq.store.history import RATE, READING
from daq.store.reader import StoredLine

START, STEP_S, DAY_S = 1_767_225_600.0, 300.0, 86_400.0
KINDS = "straight", "settling", "random walk", "wandering", "step and gaps", "clock off"
LINE = StoredLine("line", None, 500.0, 35.0, 1.0, 2.0)


@dataclass
class Month:
    times: np.ndarray
    gain_percent: np.ndarray
    log: Log
    percent_per_kelvin: float
    percent_per_day: float
    lag_s: float


def forgetting(values, memory_s):
    kept, level, out = np.exp(-STEP_S / memory_s), values[0], []
    for value in values.tolist():
        out.append(level := value + (level - value) * kept)
    return np.array(out)


def wander(random, size, memory_s):
    noise = random.normal(size=size + 3000) * np.sqrt(2 * memory_s / STEP_S)
    noise[0] = 0
    return forgetting(noise, memory_s)[3000:]


def month(random, kind, days=30):
    """The room cools or warms as the gain ages, which is what misleads a plain regression."""
    times = START + STEP_S * np.arange(-3 * 288, days * 288)
    day, size = (times - START) / DAY_S, len(times)
    air = 21 + random.uniform(0.3, 2) * np.sin(2 * np.pi * (day + random.random()))
    air += random.uniform(-0.12, 0.12) * day + random.uniform(0.2, 1) * wander(
        random, size, 2 * DAY_S
    )
    lag_s, per_kelvin = 3600 * random.uniform(0.1, 6), random.uniform(-0.6, 0.2)
    per_day = random.uniform(-0.08, 0.08)
    ends = forgetting(air, lag_s)
    felt = (ends + np.roll(ends, 1)) / 2  # in the middle of each step
    gain = per_kelvin * (felt - felt[3 * 288]) + per_day * day
    if kind == "settling":
        gain += random.uniform(-2, 2) * np.exp(-day / random.uniform(3, 15))
    if kind == "random walk":
        gain += np.cumsum(random.normal(0, random.uniform(0.02, 0.15) / np.sqrt(288), size))
    if kind == "wandering":
        gain += random.uniform(0.02, 0.1) * wander(random, size, 3600 * random.uniform(2, 24))
    logged = day >= 0
    if kind == "step and gaps":
        gain += random.uniform(2, 4) * (day > random.uniform(5, days - 5))
        for gap in random.uniform(0, days, 3):
            logged &= abs(day - gap) > 0.5
    reading = np.round(air + random.normal(0, 0.03, size), 1)
    off_s = random.uniform(-1800, 1800) * (kind == "clock off")
    log = Log(times[logged] + off_s, reading[logged])
    return Month(times[day >= 0], gain[day >= 0], log, per_kelvin, per_day, lag_s)


def history(random, made, steps=12, err_percent=0.02):
    """A line's readings, each over so many steps, and the rates that go with them."""
    gains = made.gain_percent.reshape(-1, steps).mean(axis=1)
    gains = gains + random.normal(0, err_percent, len(gains))
    points, rates = np.zeros(len(gains), READING), np.zeros(len(gains), RATE)
    points["time"] = rates["time"] = made.times[steps - 1 :: steps] + STEP_S / 2
    points["readings"] = rates["readings"] = 1
    rates["real_s"] = rates["live_s"] = steps * STEP_S
    points["position"] = LINE.reference * np.exp(gains / 100)
    points["position_err"] = points["position"] * err_percent / 100
    points["drift_percent"] = 100 * np.expm1(gains / 100)
    return points, rates
