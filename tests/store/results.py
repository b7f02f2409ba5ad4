"""Seeded results for the store's tests, and the sums that they should come to."""

from dataclasses import replace

import numpy as np

from daq.acquisition import Cursor
from daq.acquisition.accumulator import Interval
from daq.analysis.peak import Peak
from daq.monitor.values import LineReading
from daq.result import Result
from daq.spectrum import Calibration, Slice

MIDNIGHT = 1_767_225_600.0  # 1 January 2026
MINUTE, HOUR, DAY = 60, 3600, 86400


def reading(time, position=100.0, name="cs137", drift=0.0, severity=0):
    peak = Peak(position, 0.2, 7.0, 0.3, 900.0, 31.0, 25.0, 1.0, True)
    return LineReading(name, time, peak, drift, 0.2, severity, 661.657, 100.0, 7.0, 0.5, 1.0)


def changed(result, **fields):
    """With these fields of its own or of its interval replaced."""
    inner = {key: fields.pop(key) for key in list(fields) if hasattr(result.interval, key)}
    if "window" in inner:
        fields["window"] = inner["window"]
    return replace(result, interval=replace(result.interval, **inner), **fields)


def bare(detector, time, **fields):
    return changed(Result(Interval(detector, time)), **fields)


class Detector:
    """Keeps its own histogram. Its stabilised counts lie a quarter of a channel higher."""

    def __init__(self, name="nai1", channels=64, seed=0):
        self.name, self.seq, self.time = name, 0, MIDNIGHT
        self.random = np.random.default_rng(seed)
        self.total = np.zeros(channels, np.int64)
        self.stabilized = np.zeros(channels)

    def result(self, real_s=5.0):
        self.seq += 1
        self.time += real_s
        counts = self.random.poisson(np.linspace(300, 0, len(self.total)))
        stabilized = 0.75 * counts + 0.25 * np.roll(counts, 1)
        self.total = self.total + counts
        self.stabilized += stabilized
        scale = Calibration((1.0, 3.0))
        new = Slice(counts, 0.75 * real_s, real_s, self.time, False, 21.5, 800.0, scale)
        cursor = Cursor(self.time, self.total, self.time - MIDNIGHT, None, "serial 7")
        readings = [reading(self.time, 100 + self.random.normal(0, 0.2))]
        interval = Interval(self.name, self.time, new, new, cursor=cursor)
        return Result(interval, self.seq, new, readings=readings, stabilized=stabilized)

    def results(self, count, real_s=5.0):
        return [self.result(real_s) for _ in range(count)]


def thin_fully(store, now):
    steps = 0
    while store.thin(now):
        steps += 1
        assert steps < 100_000
    return steps
