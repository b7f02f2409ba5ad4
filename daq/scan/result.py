"""From a sample's visits to its `result.json`. It reads no clock."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Literal, cast

import numpy as np
from typing_extensions import TypedDict

from daq.analysis import Peak
from daq.config.scan import ScanConfig
from daq.scan import uniformity
from daq.scan.drift import Corrected, Floats, correct
from daq.scan.uniformity import Figure
from daq.scan.verdict import LABELS, Check, Verdict, judge, overall, reason
from daq.scan.visit import Visit
from daq.spectrum import iso_time

_IMPRECISE = 1.5  # times the wanted precision, beyond which a point gets a note


class Point(TypedDict):
    """One position of a scan. The fit is as measured; only the response is free of drift."""

    coordinate: float
    in_range: bool
    response_percent: float | None
    response_percent_err: float | None
    resolution_percent: float | None
    resolution_percent_err: float | None
    position: float | None
    position_err: float | None
    fwhm: float | None
    fwhm_err: float | None
    area: float | None
    area_err: float | None
    significance: float | None
    chi2_ndf: float | None
    reliable: bool
    live_s: float
    real_s: float
    problem: str | None


class DriftReading(TypedDict):
    """The gain at a reference visit or of the drift line, against the first such reading."""

    time: str
    drift_percent: float
    drift_percent_err: float


class Figures(TypedDict):
    """A figure that could not be measured is null."""

    peak_to_peak_percent: float | None
    peak_to_peak_percent_err: float | None
    rms_percent: float | None
    rms_percent_err: float | None
    slope_percent_per_unit: float | None
    slope_percent_per_unit_err: float | None
    resolution_percent: float | None
    resolution_percent_err: float | None
    light_yield_percent: float | None
    light_yield_percent_err: float | None
    pulse_height: float | None
    pulse_height_err: float | None


class Setup(TypedDict):
    """What was measured, and with what."""

    station: str
    scan: str
    detector: str
    analyzer: str | None
    line: str | None
    software: str


class ScanResult(Figures, Setup):
    """`scan/<name>/result`, and `result.json`."""

    schema: Literal[1]
    sample: str
    verdict: Verdict
    reasons: list[str]
    notes: list[str]
    checks: list[Check]
    time: str
    counting_s: float
    quantity: str
    unit: str
    mode: Literal["step", "continuous"]
    range: list[float]
    relative_to: float | None
    noise_floor_percent: float | None
    standard: str | None
    standard_time: str | None
    drift_line: str | None
    revisit_at: float | None
    drift: list[DriftReading]
    points: list[Point]


@dataclass(frozen=True, slots=True)
class Standard:
    """The latest good scan of the standard."""

    time: float
    pulse_height: Figure
    change: float
    """Its relative change since the scan before, which is how far the bench may have drifted."""


def figure_of(figures: Figures | Point, name: str) -> Figure | None:
    values = cast(dict[str, float | None], figures)
    value, err = values[name], values[f"{name}_err"]
    return None if value is None or err is None else Figure(value, err)


def points_so_far(config: ScanConfig, zero_channel: float, visits: Sequence[Visit]) -> list[Point]:
    """The points that have been reached. One that awaits its revisit has no response yet."""
    curve = _Curve(config, zero_channel, correct(config, zero_channel, visits))
    return [curve.point(index) for index in sorted(curve.corrected.visits)]


def evaluate(
    config: ScanConfig,
    zero_channel: float,
    visits: Sequence[Visit],
    *,
    sample: str,
    setup: Setup,
    standard: Standard | None = None,
) -> ScanResult:
    corrected = correct(config, zero_channel, visits)
    curve = _Curve(config, zero_channel, corrected)
    points = [curve.point(index) for index in range(len(config.positions))]
    drift = _drift(config, zero_channel, visits)
    figures, floor = curve.figures()
    limits = config.limits.model_dump(exclude_none=True)
    if sample == config.standard:
        limits.pop("light_yield_percent", None)
        standard = None
    if standard and (height := figures.get("pulse_height")):
        figures["light_yield_percent"] = _light_yield(config, height, standard, drift)

    checks = [
        Check(figure=name, limit=limit, verdict=judge(name, figures.get(name), limit, floor or 0))
        for name, limit in limits.items()
    ]
    unmet = (check for check in checks if check["verdict"] != "pass")
    reasons = [reason(check, figures.get(check["figure"]), config.unit) for check in unmet]
    problems = _problems(config, points)
    notes = _notes(config, zero_channel, corrected, visits)
    if "light_yield_percent" in limits and standard is None:
        notes.append(f"the standard {config.standard} has no good scan that still holds")
    flat: dict[str, float | None] = {}
    for name in (*LABELS, "pulse_height"):
        flat[name], flat[f"{name}_err"] = figures.get(name, (None, None))
    slices = [visit.slice for visit in visits if visit.slice]
    inside = [position for position in config.positions if config.in_range(position)]
    return {
        "schema": 1,
        "sample": sample,
        "verdict": overall(checks, complete=not problems),
        "reasons": problems + reasons,
        "notes": notes,
        **cast(Figures, flat),
        "noise_floor_percent": floor,
        "checks": checks,
        **setup,
        "time": iso_time(slices[-1].end),
        "counting_s": sum(part.real_s for part in slices),
        "quantity": config.quantity,
        "unit": config.unit,
        "mode": config.mode,
        "range": [min(inside), max(inside)],
        "relative_to": config.relative_to,
        "standard": config.standard,
        "standard_time": iso_time(standard.time) if standard else None,
        "drift_line": config.drift_line,
        "revisit_at": config.reference if config.points_between_revisits else None,
        "drift": drift,
        "points": points,
    }


class _Curve:
    """The responses of the points that can be used."""

    def __init__(self, config: ScanConfig, zero_channel: float, corrected: Corrected) -> None:
        self.corrected, self._config, self._zero = corrected, config, zero_channel
        planned = np.array([config.positions[point] for point in corrected.points])
        self._inside = np.array([config.in_range(position) for position in planned], bool)
        base = self._inside if config.relative_to is None else planned == config.relative_to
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
            "coordinate": visit.coordinate if visit else position,
            "in_range": self._config.in_range(position),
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

    def figures(self) -> tuple[dict[str, Figure], float | None]:
        """Those that can be had, and the noise floor of the peak-to-peak."""
        corrected, rows = self.corrected, np.flatnonzero(self._inside)
        if len(rows) < 2 or not self._rows:
            return {}, None
        visits = [corrected.visits[corrected.points[row]] for row in rows]
        responses, covariance = self._responses[rows], self._covariance[np.ix_(rows, rows)]
        coordinates: Floats = np.array([visit.coordinate for visit in visits])
        widths, errors = np.array([self._resolution(each.peak) for each in visits if each.peak]).T
        height = float(np.exp(corrected.levels[rows]).mean())
        height_variance = corrected.covariance[np.ix_(rows, rows)].mean() + corrected.level_err**2
        return {
            "peak_to_peak_percent": uniformity.peak_to_peak(responses, covariance),
            "rms_percent": uniformity.rms(responses, covariance),
            "slope_percent_per_unit": uniformity.slope(coordinates, responses, covariance),
            "resolution_percent": Figure(float(widths.mean()), math.hypot(*errors) / len(errors)),
            "pulse_height": Figure(height, height * math.sqrt(height_variance)),
        }, uniformity.noise_floor(covariance)

    def _resolution(self, peak: Peak) -> Figure:
        height = peak.position - self._zero
        err = math.hypot(peak.fwhm_err, peak.fwhm * peak.position_err / height)
        return Figure(100 * peak.fwhm / height, 100 * err / height)


def _drift(config: ScanConfig, zero_channel: float, visits: Sequence[Visit]) -> list[DriftReading]:
    if config.points_between_revisits:
        seen = [
            (each.slice, each.peak) for each in visits if each.point is None and not each.problem
        ]
    else:
        seen = [(each.slice, each.drift_peak) for each in visits if not each.problem]
    gains = [(part.end, peak) for part, peak in seen if part and peak]
    first = gains[0][1].position - zero_channel if gains else 1.0
    return [
        DriftReading(
            time=iso_time(time),
            drift_percent=100 * ((peak.position - zero_channel) / first - 1),
            drift_percent_err=100 * peak.position_err / first,
        )
        for time, peak in gains
    ]


def _light_yield(
    config: ScanConfig, height: Figure, standard: Standard, drift: Sequence[DriftReading]
) -> Figure:
    wander = abs(standard.change)
    if config.drift_line is None and drift:
        # Revisits see no drift between samples, but it is hardly less than that within one.
        wander = max(wander, float(np.ptp([each["drift_percent"] for each in drift])) / 100)
    value, other = 100 * height.value / standard.pulse_height.value, standard.pulse_height
    return Figure(
        value, value * math.hypot(height.err / height.value, other.err / other.value, wander)
    )


def _problems(config: ScanConfig, points: Sequence[Point]) -> list[str]:
    places: dict[str, list[float]] = {}
    for position, point in zip(config.positions, points, strict=True):
        if point["problem"]:
            places.setdefault(point["problem"], []).append(position)
    return [f"{_at(config, positions)}: {problem}" for problem, positions in places.items()]


def _at(config: ScanConfig, positions: Sequence[float]) -> str:
    if len(positions) == len(config.positions):
        return "at every point"
    more = f" and {len(positions) - 6} more" if len(positions) > 6 else ""
    return f"at {', '.join(f'{position:g}' for position in positions[:6])} {config.unit}{more}"


def _notes(
    config: ScanConfig, zero_channel: float, corrected: Corrected, visits: Sequence[Visit]
) -> list[str]:
    notes = []
    worst = _IMPRECISE * config.precision_percent / 100
    if rough := [
        config.positions[point]
        for point, visit in sorted(corrected.visits.items())
        if visit.peak and visit.peak.position_err > worst * (visit.peak.position - zero_channel)
    ]:
        notes.append(f"{_at(config, rough)}: too few counts for the wanted precision")
    if corrected.jump:
        notes.append(f"the errors allow for a sudden gain change of {100 * corrected.jump:.1f} %")
    if lost := sum(visit.point is None and visit.problem is not None for visit in visits):
        notes.append(f"{lost} of the reference visits could not be used")
    if not config.points_between_revisits and config.drift_line is None:
        notes.append("drift was not corrected")
    if visits[-1].leg:
        notes.append("the scan was interrupted and resumed")
    return notes
