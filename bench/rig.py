"""A simulated detector behind the real search and monitor, on simulated time."""

from collections import deque

from daq.analysis import find_peaks
from daq.config.monitor import MonitorConfig
from daq.monitor.monitor import Monitor
from daq.spectrum import Slice
from daq_drivers.sim.options import SimOptions
from daq_drivers.sim.simulator import Simulator

START = 1_767_225_600.0  # 2026-01-01


class Rig:
    """`device` holds the simulator's options, and `config` those of the monitor."""

    def __init__(self, seed=0, *, interval_s=5.0, window=1, config=None, **device):
        self.sim = Simulator(SimOptions(**{"seed": seed, "calibrated": False, **device}))
        self.config = MonitorConfig.model_validate(config or {})
        self.monitor = Monitor("d", self.config)
        self.peaks = []
        self.device = "unit 0"
        self.interval_s = interval_s
        self.alarms = []
        """Every change so far."""
        self.readings = {}
        """The latest of each line."""
        self._recent, self._window = deque(), window
        self._sum = 0

    @property
    def time(self):
        return START + self.sim.time_s

    @property
    def active(self):
        return {(alarm.kind, alarm.line): alarm.severity for alarm in self.monitor.alarms}

    def restart(self, config=None):
        if config is not None:
            self.config = MonitorConfig.model_validate(config)
        self.monitor = Monitor("d", self.config, self.monitor.save())
        self._recent, self._sum = deque(), 0

    def line(self, energy_kev):
        """The truth about a line."""
        return min(self.sim.lines(), key=lambda line: abs((line.energy_kev or 0) - energy_kev))

    def acquire(self, real_s=None):
        drawn = self.sim.acquire(real_s or self.interval_s)
        return Slice(
            drawn.counts, drawn.live_s, drawn.real_s, self.time, calibration=self.sim.calibration
        )

    def step(self, new=None):
        new = new or self.acquire()
        if self._recent and len(self._sum) != len(new.counts):
            self._recent, self._sum = deque(), 0
        self._recent.append(new)
        self._sum = self._sum + new.counts
        if len(self._recent) > self._window:
            self._sum = self._sum - self._recent.popleft().counts
        live_s = sum([part.live_s for part in self._recent])
        real_s = sum([part.real_s for part in self._recent])
        window, self.peaks = Slice(self._sum, live_s, real_s, new.end), find_peaks(self._sum)
        result = self.monitor.update(new, window, self.peaks, self.device)
        self.alarms += result.alarms
        self.readings.update({reading.name: reading for reading in result.lines})
        return result

    def run(self, intervals):
        """Returns the last result."""
        for _ in range(intervals):
            result = self.step()
        return result

    def until(self, condition, most):
        """How many intervals it takes; more than `most` if that is not enough."""
        for done in range(1, most + 1):
            self.step()
            if condition():
                return done
        return most + 1
