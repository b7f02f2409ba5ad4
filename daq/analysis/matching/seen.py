"""The peaks of a spectrum as trials weigh them: their order, scatter and shares."""

import math
import statistics
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from daq.analysis.peak import Peak
from daq.spectrum import Calibration

_TRIED_PEAKS = 8
_MAX_PEAKS = 200
_HUMP_BREADTH = 8.0
_MIN_SIGNIFICANCE = 8.0
"""Of the peak that a trial starts from."""
SCATTER_FWHM, _DOUBTFUL_SCATTER_FWHM = 0.1, 0.2
_DOUBTFUL_SHARE = 0.3
"""The chance that an unreliable peak is a line, and so needs explaining."""
_DOUBTFUL_AREA = 0.7
"""How far its ln(area) may be off, since continuum may be part of it."""


class Seen:
    """The peaks, strongest first. Positions are taken from the zero channel, or are
    energies on a given `scale`."""

    def __init__(
        self,
        peaks: Sequence[Peak],
        zero_channel: float,
        channels: float,
        scale: Calibration | None = None,
        total_counts: float = 0.0,
    ) -> None:
        self.total_counts, self._channels = total_counts, channels
        self.scale = scale = scale or Calibration((-zero_channel, 1.0))
        pairs = [(peak, _on_scale(peak, scale)) for peak in peaks]
        pairs = [(peak, p) for peak, p in pairs if p.position > 0 and p.area > 0 and p.fwhm > 0]
        # A hump of the continuum can hold more counts than any line.
        breadths = [p.fwhm / math.sqrt(p.position) for _, p in pairs]
        widest = _HUMP_BREADTH * statistics.median_low(breadths or [0])
        pairs = [pair for pair, breadth in zip(pairs, breadths, strict=True) if breadth <= widest]
        pairs = sorted(pairs, key=lambda pair: -_strength(pair[1]))[:_MAX_PEAKS]
        self.peaks, scaled = [peak for peak, _ in pairs], [peak for _, peak in pairs]

        self.significance = [max(p.significance, p.area / (p.area_err or 1)) for p in scaled]
        self.end = scale.energy_kev(channels) if channels < math.inf else channels
        self.position = [peak.position for peak in scaled]
        self.fwhm = [peak.fwhm for peak in scaled]
        self.log_area = [math.log(peak.area) for peak in scaled]
        self.variance = [
            p.position_err**2
            + ((SCATTER_FWHM if p.reliable else _DOUBTFUL_SCATTER_FWHM) * p.fwhm) ** 2
            for p in scaled
        ]
        self.log_area_variance = [
            (p.area_err / p.area) ** 2 + _DOUBTFUL_AREA**2 * (not p.reliable) for p in scaled
        ]
        total = sum(map(_strength, scaled))
        self.share = [_strength(peak) / total for peak in scaled]
        self._by_position = sorted(range(len(scaled)), key=self.position.__getitem__)
        self._rising = sorted(self.position)

    def between(self, low: float, high: float) -> list[int]:
        return self._by_position[bisect_left(self._rising, low) : bisect_left(self._rising, high)]

    def on_scale(self, scale: Calibration) -> "Seen":
        return Seen(self.peaks, 0.0, self._channels, scale, self.total_counts)

    def anchors(self) -> list[int]:
        """The peaks that trials start from."""
        tried = self.significance[:_TRIED_PEAKS]
        return [index for index, each in enumerate(tried) if each >= _MIN_SIGNIFICANCE]


def _strength(peak: Peak) -> float:
    return peak.area * peak.position * (1 if peak.reliable else _DOUBTFUL_SHARE)


def _on_scale(peak: Peak, scale: Calibration) -> Peak:
    slope = scale.kev_per_channel(peak.position)
    position, err = scale.energy_kev(peak.position), slope * peak.position_err
    return replace(peak, position=position, position_err=err, fwhm=slope * peak.fwhm)
