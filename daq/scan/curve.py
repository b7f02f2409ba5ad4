"""A scan's responses, and the figures of any part of them."""

import math
from dataclasses import asdict, fields
from typing import cast

import numpy as np

from daq.analysis import Peak
from daq.config.scan import ScanConfig, within
from daq.driver.places import Place, Span, along
from daq.scan import uniformity
from daq.scan.drift import Corrected
from daq.scan.record import Coordinate, Point
from daq.scan.uniformity import Figure


def as_json(place: Place) -> Coordinate:
    return list(place) if isinstance(place, tuple) else place


class Curve:
    """The responses of the points that can be used."""

    def __init__(self, config: ScanConfig, zero_channel: float, corrected: Corrected) -> None:
        self.corrected, self._config, self._zero = corrected, config, zero_channel
        self._planned = [config.positions[point] for point in corrected.points]
        base = np.array(
            [
                within(config.range, place)
                if config.relative_to is None
                else place == config.relative_to
                for place in self._planned
            ],
            bool,
        )
        self._rows: dict[int, int] = {}
        if base.any():
            self._rows = {point: row for row, point in enumerate(corrected.points)}
            self._responses, self._covariance = uniformity.relative(
                corrected.levels, corrected.covariance, base / base.sum()
            )

    def point(self, index: int) -> Point:
        position, visit = self._config.positions[index], self.corrected.visits.get(index)
        peak, part = (visit.peak, visit.slice) if visit else (None, None)
        problem = self.corrected.problems.get(index) if visit else "it was not reached"
        response = response_err = None
        if (row := self._rows.get(index)) is not None:
            response = float(self._responses[row])
            response_err = math.sqrt(max(self._covariance[row, row], 0))
        resolution, resolution_err = self._resolution(peak) if peak else (None, None)
        values = {
            "coordinate": as_json(visit.coordinate if visit else position),
            "in_range": within(self._config.range, position),
            "response_percent": response,
            "response_percent_err": response_err,
            "resolution_percent": resolution,
            "resolution_percent_err": resolution_err,
            **(asdict(peak) if peak else dict.fromkeys(field.name for field in fields(Peak))),
            "reliable": problem is None,
            "live_s": part.live_s if part else 0.0,
            "real_s": part.real_s if part else 0.0,
            "problem": problem,
        }
        return cast(Point, values)

    def figures(self, span: Span | None) -> tuple[dict[str, Figure], float | None]:
        """Those that can be had within the span, and the noise floor of the peak-to-peak."""
        corrected = self.corrected
        rows = np.flatnonzero([within(span, place) for place in self._planned])
        if len(rows) < 2 or not self._rows:
            return {}, None
        visits = [corrected.visits[corrected.points[row]] for row in rows]
        responses, covariance = self._responses[rows], self._covariance[np.ix_(rows, rows)]
        places = np.array([along(visit.coordinate) for visit in visits])
        widths, errors = np.array([self._resolution(each.peak) for each in visits if each.peak]).T
        height = float(np.exp(corrected.levels[rows]).mean())
        height_variance = corrected.covariance[np.ix_(rows, rows)].mean() + corrected.level_err**2
        return {
            "peak_to_peak_percent": uniformity.peak_to_peak(responses, covariance),
            "rms_percent": uniformity.rms(responses, covariance),
            **uniformity.slopes(places, responses, covariance),
            "resolution_percent": Figure(float(widths.mean()), math.hypot(*errors) / len(errors)),
            "pulse_height": Figure(height, height * math.sqrt(height_variance)),
        }, uniformity.noise_floor(covariance)

    def _resolution(self, peak: Peak) -> Figure:
        height = peak.position - self._zero
        err = math.hypot(peak.fwhm_err, peak.fwhm * peak.position_err / height)
        return Figure(100 * peak.fwhm / height, 100 * err / height)
