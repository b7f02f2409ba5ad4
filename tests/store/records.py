"""Seeded records for the store's tests, and the sums that they should come to."""

import numpy as np

from daq.acquisition import Cursor
from daq.analysis.peak import Peak
from daq.monitor import LineReading
from daq.spectrum import Calibration, Slice
from daq.store import Message, Record

MIDNIGHT = 1_767_225_600.0  # 1 January 2026
MINUTE, HOUR, DAY = 60, 3600, 86400


def reading(time, position=100.0, name="cs137", drift=0.0, severity=0):
    peak = Peak(position, 0.2, 7.0, 0.3, 900.0, 31.0, 25.0, 1.0, True)
    return LineReading(name, time, peak, drift, 0.2, severity, 661.657, 100.0, 7.0, 0.5, 1.0)


class Detector:
    """Keeps its own histogram. Its stabilised counts lie a quarter of a channel higher."""

    def __init__(self, name="nai1", channels=64, seed=0):
        self.name, self.seq, self.time = name, 0, MIDNIGHT
        self.random = np.random.default_rng(seed)
        self.total = np.zeros(channels, np.int64)
        self.stabilized = np.zeros(channels)

    def record(self, real_s=5.0):
        self.seq += 1
        self.time += real_s
        counts = self.random.poisson(np.linspace(300, 0, len(self.total)))
        stabilized = 0.75 * counts + 0.25 * np.roll(counts, 1)
        self.total = self.total + counts
        self.stabilized += stabilized
        scale = Calibration((1.0, 3.0))
        topic, payload = f"detector/{self.name}", b'{"seq":%d}' % self.seq
        return Record(
            self.name,
            self.time,
            Slice(counts, 0.75 * real_s, real_s, self.time, False, 21.5, 800.0, scale),
            stabilized,
            cursor=Cursor(self.time, self.total, self.time - MIDNIGHT, None, "serial 7"),
            seq=self.seq,
            results=[Message(f"{topic}/peaks", payload), Message(f"{topic}/line/cs137", payload)],
            lines=[reading(self.time, 100 + self.random.normal(0, 0.2))],
        )

    def records(self, count, real_s=5.0):
        return [self.record(real_s) for _ in range(count)]


def thin_fully(store, now):
    steps = 0
    while store.thin(now):
        steps += 1
        assert steps < 100_000
    return steps
