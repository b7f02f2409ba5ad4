"""Compiles or loads the monitor's kernels, without waiting for those of the search."""

import numpy as np

from daq.analysis import Peak
from daq.analysis.landmarks import heights, running_sum
from daq.analysis.matching.shift import find_shift
from daq.config.monitor import MonitorConfig
from daq.monitor.monitor import Monitor
from daq.monitor.reference import ReferenceSpectrum, ReferenceState
from daq.monitor.sums import Sum
from daq.spectrum import NO_SHIFT, Slice


def warm_up() -> None:
    counts = 50 + 500 * np.exp(-0.5 * ((np.arange(256) - 100) / 3) ** 2)
    peak = Peak(100.0, 0.1, 7.0, 0.1, 3800.0, 70.0, 50.0, 1.0, True)
    part, _ = Sum.above(Slice(counts.astype(np.int64), 1.0, 1.0, 0.0), 0)
    reference = ReferenceSpectrum(ReferenceState(part, part.total), 0.0, [peak])
    reference.follow(part.without(NO_SHIFT))
    find_shift(reference.measured, reference.measured, NO_SHIFT)
    heights(running_sum(counts), np.array([peak.position]), np.array([peak.fwhm]))
    Monitor("", MonitorConfig()).save()
