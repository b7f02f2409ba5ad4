"""A sample's pulse height against the standard's, at a stated temperature if there is one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq.config.scan import ScanConfig
from daq.scan.record import DriftReading, Head, ScanResult, figure_of
from daq.scan.uniformity import Figure


@dataclass(frozen=True, slots=True)
class Standard:
    """A good scan of the standard."""

    time: str
    pulse_height: Figure
    change: float
    """Its relative change since the scan before, which is how far the bench may have drifted."""

    @classmethod
    def of(
        cls, config: ScanConfig, scan: ScanResult, before: ScanResult | None
    ) -> "Standard | None":
        """None unless the scan has every point, and any temperature that is needed."""
        height, earlier = (_good_height(config, each) if each else None for each in (scan, before))
        if height is None:
            return None
        return cls(scan["time"], height, height.value / earlier.value - 1 if earlier else 0.0)


def _good_height(config: ScanConfig, scan: ScanResult) -> Figure | None:
    whole = all(point["reliable"] for point in scan["points"])
    height = figure_of(scan, "pulse_height")
    if not (whole and height and scan["drift_line"] == config.drift_line):
        return None
    return at_the_reference(config, height, scan.get("temperature_c"))


def at_the_reference(config: ScanConfig, height: Figure, celsius: float | None) -> Figure | None:
    if (table := config.temperature) is None:
        return height
    if celsius is None:
        return None
    factor = math.exp(table.percent_per_kelvin / 100 * (table.reference_c - celsius))
    return Figure(factor * height.value, factor * height.err)


def light_yield(
    scan: Head, height: Figure, standard: Standard, drift: Sequence[DriftReading]
) -> Figure:
    wander = abs(standard.change)
    if scan["drift_line"] is None and drift:
        # Revisits see no drift between samples, but it is hardly less than that within one.
        wander = max(wander, float(np.ptp([each["drift_percent"] for each in drift])) / 100)
    value, other = 100 * height.value / standard.pulse_height.value, standard.pulse_height
    return Figure(
        value, value * math.hypot(height.err / height.value, other.err / other.value, wander)
    )
